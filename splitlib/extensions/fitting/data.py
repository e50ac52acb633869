"""Check a table of data. Each error names the row, and says what to do."""

import datetime
import numbers
import re
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_any_real_numeric_dtype, is_integer_dtype

from splitlib.core.checks import unknown
from splitlib.core.sampling.moments import Floats

_TIME = "time|timepoint|timestamp|datetime|date|second|minute|hour|day|week|month|year|elapsed"
_NAMES_THE_TIME = re.compile(rf"[\W_]*({_TIME})s?(?-i:(?![a-z]))", re.IGNORECASE)
_MAY_NAME_THE_TIME = re.compile(
    rf"{_TIME}|^\W*$|^\d+$|^unnamed|(?<![a-z])([tdh]|ms|sec|min|hr|wk|yr|[hd]pi|age|gen\w*)s?(?![a-z])",
    re.IGNORECASE,
)
"""Such a column looks like the time if it also rises."""
_DATE_OR_CLOCK = re.compile(r"\s*\d+([-/.]\w+[-/.]|:)\d")
"""How a date, a time of day or a duration is written."""
_DATES = datetime.date | datetime.timedelta | pd.Period


def refuse_row_numbers(data: pd.DataFrame | pd.Series, observed: Container[Any]) -> None:
    """An index of integers may only number the rows, unless its name says that it is the time."""
    index = data.index
    if not is_integer_dtype(index) or (index.name and _MAY_NAME_THE_TIME.search(str(index.name))):
        return
    is_default = index.name is None and index.equals(pd.RangeIndex(len(index)))
    remedy = "If the index is the time, say so by data.rename_axis('time')"
    if isinstance(data, pd.Series):
        if is_default and data.name is not None and data.notna().any():
            raise ValueError(
                f"the index of data only numbers the rows, as in a column {data.name!r} that was "
                f"cut from a table; first give that table its times, by set_index. {remedy}"
            )
        return
    others = [(label, x) for label, x in data.items() if label not in observed]
    if any(
        np.array_equal(x.to_numpy(object, na_value=None), index)
        for label, x in others
        if _names_the_time(label)
    ):
        return
    for label, column in sorted(others, key=lambda x: not _names_the_time(x[0])):
        if _names_the_time(label) or _holds_times(label, column.dropna(), is_default):
            raise ValueError(
                f"the index of data would be taken for the times, but column {label!r} looks like "
                f"the time; pass data.set_index({label!r}). {remedy}"
            )


def _names_the_time(label: Any) -> bool:
    return label == "t" or bool(_NAMES_THE_TIME.match(str(label)))


def _holds_times(label: Any, values: pd.Series, has_no_other: bool) -> bool:
    """Counts may rise too, so they need a hint in the name, or a table with no other time."""
    if values.empty:
        return False
    if not is_any_real_numeric_dtype(values):
        return isinstance(first := values.iloc[0], _DATES) or bool(_DATE_OR_CLOCK.match(str(first)))
    if not values.is_monotonic_increasing or list(values) == list(values.index):
        return False
    if _MAY_NAME_THE_TIME.search(str(label)):
        return len(values) == 1 or values.iloc[0] < values.iloc[-1]
    return len(values) > 1 and values.is_unique and (has_no_other or bool((values % 1).any()))


def _first_not_a_number(values: pd.Index | pd.Series, missing: Any) -> int | None:
    """One word makes text of a whole column, so a row that holds such a word is blamed first."""
    items = pd.Series(values.to_numpy(object), dtype=object)
    faulty = ~np.array([isinstance(x, numbers.Real | np.bool_) for x in items]) & ~missing
    words = faulty & pd.to_numeric(items.astype(str), errors="coerce").isna().to_numpy()
    return int((words if words.any() else faulty).argmax()) if faulty.any() else None


def _to_numbers(index: pd.Index, row: int) -> str:
    """Return how to mend an index whose `row` is no number."""
    if isinstance(index, pd.MultiIndex):
        return "Keep only the level that holds the times, by droplevel"
    if pd.to_numeric(index.map(str), errors="coerce").notna().any():
        return (
            "Set data.index = pd.to_numeric(data.index, errors='coerce'), and keep "
            "data[data.index.notna()]"
        )
    if isinstance(index[row], datetime.timedelta):
        return "For days, set data.index = data.index / pd.Timedelta(days=1)"
    return (
        "For dates, set data.index = (pd.to_datetime(data.index.astype(str)) - "
        "pd.Timestamp(first_day)) / pd.Timedelta(days=1)"
    )


def read_times(index: pd.Index, start: float, h: float | None) -> Floats:
    if index.empty:
        raise ValueError("data has no rows")
    if (row := _first_not_a_number(index, pd.isna(index.to_flat_index()))) is not None:
        raise TypeError(
            f"row {row} of data has the time {index[row]!r}, but the index must be numbers in "
            f"the model's unit of time. {_to_numbers(index, row)}"
        )
    times = index.to_numpy(float, copy=True, na_value=np.nan)
    if str(index.dtype).lower() == "float32":  # whose few digits stand for a decimal, or a step
        times = times.astype(np.float32).astype(str).astype(float)
        if h:
            steps = start + np.round((times - start) / h) * h
            times = np.where(np.isclose(times, steps, 4 * np.finfo("f4").eps, 0), steps, times)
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


def read_column(column: pd.Series, counts: bool, bounds: tuple[float, float]) -> Floats:
    """Return the values, with NaN for those that are missing."""

    def place(row: int) -> str:
        value = column.iloc[row : row + 1].tolist()[0]
        return f"row {row} of data, at time {column.index[row]:g}, holds {value!r}"

    def refuse(is_faulty: Callable[[Floats], Any], remedy: str) -> None:
        if (faulty := is_faulty(values) & ~missing).any():
            raise ValueError(place(int(faulty.argmax())) + remedy)

    missing = column.isna().to_numpy()
    if (row := _first_not_a_number(column, missing)) is not None:
        raise TypeError(
            f"{place(row)}, which is not a number; use pd.to_numeric, with errors='coerce' to "
            "make text missing"
        )
    values = column.mask(missing).to_numpy(float, copy=True, na_value=np.nan)
    refuse(lambda x: abs(x) == np.inf, "; write NaN for a missing value")
    if counts:
        refuse(lambda x: x < 0, ", and a count cannot be negative; if missing, write NaN")
        refuse(
            lambda x: x % 1 != 0,
            ", and a count must be whole; round it, or use a continuous distribution",
        )
    refuse(
        lambda x: (x < bounds[0]) | (x > bounds[1]),
        ", which its distribution never gives; use another, or write NaN if the value is missing",
    )
    return values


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
