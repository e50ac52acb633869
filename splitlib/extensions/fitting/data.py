"""Check a table of data. Each error names the row, and says what to do."""

import datetime
import math
import numbers
import re
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_any_real_numeric_dtype, is_integer_dtype

from splitlib.core.checks import unknown
from splitlib.core.sampling.moments import Floats

_NUMBERS_ROWS = re.compile(
    r"unnamed.*|level_0|index|idx|(.*[\W_])?id|(row|sample|obs|observation|record)s?([\W_].*)?"
    r"|n[or]?\.?|num|number|\W*",
    re.IGNORECASE,
)
"""The names that programs and people give to row numbers."""
_NAMES_THE_TIME = re.compile(r"time.*|t", re.IGNORECASE)
_DURATION = r"\s*([\d.]+\s*[a-zA-Z]+\s*)+|\d+(:\d\d){2}"
_SPARSE = 1.5
"""Row numbers, even of a table that has lost some rows, are on average no further apart."""


def refuse_row_numbers(data: pd.DataFrame | pd.Series, observed: Container[Any]) -> None:
    """Refuse an index of whole numbers that has no name of its own, if the time may be elsewhere.

    It may be in any column that is not observed, or in a table from which the data were cut.
    """
    index, name = data.index, "" if data.index.name is None else str(data.index.name)
    if not is_any_real_numeric_dtype(index) or index.empty or index.hasnans or any(index % 1):
        return
    others = [x for x in data.columns if x not in observed] if data.ndim == 2 else []
    has_a_rival = any(_NAMES_THE_TIME.fullmatch(str(x)) for x in others)
    if _NAMES_THE_TIME.fullmatch(name) or not (_NUMBERS_ROWS.fullmatch(name) or has_a_rival):
        return
    if isinstance(data, pd.Series):
        may_be_cut = data.name is not None
    else:
        may_be_cut = index.min() == 0 and index.max() <= _SPARSE * (len(index) - 1)
    if others:
        remedy = f"If the time is among the columns {others}, pass data.set_index(that_column)"
    elif may_be_cut and is_integer_dtype(index) and data.notna().any(axis=None):
        remedy = "If data was cut from a table, first give that table its times, by set_index"
    else:
        return
    raise ValueError(
        f"the index of data would be taken for the times, but it may only number the rows. "
        f"{remedy}. If the index is the time, say so by data.rename_axis('time')"
    )


def _first_not_a_number(values: pd.Index | pd.Series, missing: Any) -> int | None:
    """Return a row that is no number. One word makes text of a whole column, so it comes first."""
    items = pd.Series(values.to_numpy(object), dtype=object)
    faulty = ~np.array([isinstance(x, numbers.Real | np.bool_) for x in items]) & ~missing
    words = faulty & pd.to_numeric(items.astype(str), errors="coerce").isna().to_numpy()
    return int((words if words.any() else faulty).argmax()) if faulty.any() else None


def _to_numbers(index: pd.Index, row: int) -> str:
    """Return how to mend an index whose `row` is no number."""
    if isinstance(index, pd.MultiIndex):
        return "Keep only the level that holds the times, by droplevel"
    text = index.map(str)
    if text.str.fullmatch(r"\s*\d+,\d+\s*").any():
        return "Read the file with decimal=',' or thousands=',', whichever its commas mean"
    if pd.to_numeric(text, errors="coerce").notna().any():
        return (
            "Set data.index = pd.to_numeric(data.index, errors='coerce'), and keep "
            "data[data.index.notna()]"
        )
    if isinstance(index[row], datetime.timedelta) or re.fullmatch(_DURATION, text[row]):
        return "For days, set data.index = pd.to_timedelta(data.index) / pd.Timedelta(days=1)"
    kind, dates = "dates", "data.index.astype(str)"
    if isinstance(index[row], str):
        kind, dates = "dates in a form such as '%d/%m/%Y'", "data.index, format=form"
    return (
        f"For {kind}, set data.index = (pd.to_datetime({dates}) - pd.Timestamp(first_day)) / "
        "pd.Timedelta(days=1)"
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


def read_column(
    column: pd.Series, counts: bool = False, bounds: tuple[float, float] = (-math.inf, math.inf)
) -> Floats:
    """Return the values, with NaN for those that are missing."""

    def place(row: int) -> str:
        value = column.iloc[row : row + 1].tolist()[0]
        return f"row {row} of data, at time {column.index[row]:g}, holds {value!r}"

    missing = column.isna().to_numpy()
    if (row := _first_not_a_number(column, missing)) is not None:
        raise TypeError(
            f"{place(row)}, which is not a number; use pd.to_numeric, with errors='coerce' to "
            "make text missing"
        )
    values = column.mask(missing).to_numpy(float, copy=True, na_value=np.nan)
    for faulty, complaint in (
        (np.isinf(values), "; write NaN for a missing value"),
        (counts & (values < 0), ", and a count cannot be negative; if missing, write NaN"),
        (
            counts & (values > np.floor(values)),
            ", and a count must be whole; round it, or use a continuous distribution",
        ),
        (
            (values == 0) & (bounds[0] == math.ulp(0)),
            ", where its distribution has no density; use one that has, such as a normal with a "
            "constant in its spread, or write NaN if the value is missing",
        ),
        (
            (values < bounds[0]) | (values > bounds[1]),
            ", which its distribution never gives; use another, or write NaN if it is missing",
        ),
    ):
        if faulty.any():
            raise ValueError(place(int(faulty.argmax())) + complaint)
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
