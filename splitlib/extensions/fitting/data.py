"""Check a table of data. Each error names the row, and says what to do."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_any_real_numeric_dtype

from splitlib.core.checks import unknown
from splitlib.core.sampling.moments import Floats


def read_times(index: pd.Index, start: float) -> Floats:
    if index.empty:
        raise ValueError("data has no rows")
    if not is_any_real_numeric_dtype(index):
        for row, time in enumerate(index):
            if not isinstance(time, numbers.Real):
                raise TypeError(
                    f"row {row} of data has the time {time!r}, but the index must be numbers in "
                    "the model's unit of time. For dates, set index = (index - first_day) / "
                    "pd.Timedelta(days=1)"
                )
    times = index.to_numpy(float, copy=True, na_value=np.nan)
    gaps = np.diff(times, prepend=-np.inf)
    for faulty, complaint in (
        (~np.isfinite(times), "; drop that row"),
        (times < start, f", before the start at {start:g}; drop it, or shift the times"),
        (gaps < 0, ", which is before that of the row above; use sort_index()"),
        (gaps == 0, ", as the row above has; keep one row, or give each repeat its own column"),
    ):
        if faulty.any():
            row = int(faulty.argmax())
            raise ValueError(f"row {row} of data has the time {times[row]:g}{complaint}")
    return times


def read_column(column: pd.Series, counts: bool) -> Floats:
    """Return the values, with NaN for those that are missing."""

    def refuse(is_faulty: Callable[[float], bool], remedy: str, kind: type[Exception]) -> None:
        for row, (time, value) in enumerate(column.items()):
            if not missing[row] and is_faulty(value):
                raise kind(f"row {row} of data, at time {time:g}, holds {value!r}{remedy}")

    missing = column.isna().to_numpy()
    refuse(
        lambda x: not isinstance(x, numbers.Real | np.bool_),
        ", which is not a number; use pd.to_numeric, with errors='coerce' to make text missing",
        TypeError,
    )
    refuse(lambda x: abs(x) == np.inf, "; write NaN for a missing value", ValueError)
    if counts:
        refuse(
            lambda x: x < 0, ", and a count cannot be negative; if missing, write NaN", ValueError
        )
        refuse(
            lambda x: x % 1 != 0,
            ", and a count must be whole; round it, or use a continuous distribution",
            ValueError,
        )
    return column.to_numpy(float, copy=True, na_value=np.nan)


def paired(data: pd.DataFrame | pd.Series, observations: Any) -> dict[Any, tuple[pd.Series, Any]]:
    """Return each observed column with its observation. A lone column needs no name."""
    table = pd.DataFrame(data)
    if not isinstance(observations, Mapping):
        if table.shape[1] != 1:
            raise TypeError("observations must be a dict from the columns of data to distributions")
        observations = {table.columns[0]: observations}
    if isinstance(data, pd.Series) and data.name is None and len(observations) == 1:
        table.columns = list(observations)
    if not observations:
        raise ValueError("observations is empty; give a distribution for some column of data")
    for label in observations:
        if label not in table.columns:
            raise ValueError("observations: " + unknown("column", label, map(str, table.columns)))
        if list(table.columns).count(label) > 1:
            raise ValueError(f"data has two columns named {label!r}; rename one")
    return {label: (table[label], x) for label, x in observations.items()}
