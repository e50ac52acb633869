"""A table of values over time, each of which holds until the next."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_any_real_numeric_dtype, is_bool_dtype


class Series:
    """The checked rows of a pandas Series."""

    def __init__(self, table: pd.Series) -> None:
        if table.empty:
            raise ValueError("its table is empty; give it a row at time 0")
        if not is_any_real_numeric_dtype(table.index):
            raise TypeError(
                f"its index must be numbers in the model's unit of time, not {table.index.dtype}. "
                "For dates, set index = (index - index[0]) / pd.Timedelta(days=1)"
            )
        if not (is_any_real_numeric_dtype(table) or is_bool_dtype(table)):
            raise TypeError(f"its values must be numbers, not {table.dtype}; use astype(float)")
        self.times = table.index.to_numpy(float, copy=True, na_value=np.nan)
        self.values = table.to_numpy(float, copy=True, na_value=np.nan)
        gaps = np.diff(self.times, prepend=-np.inf)
        for faulty, complaint in (
            (~np.isfinite(self.times), "has the time {}; drop that row"),
            (gaps < 0, "is not sorted at time {}; use sort_index()"),
            (gaps == 0, "repeats the time {}; keep one row, as with groupby(level=0).last()"),
            (np.isnan(self.values), "has a missing value at time {}; use dropna() or fillna()"),
            (np.isinf(self.values), "is infinite at time {}; give it a finite value"),
        ):
            if faulty.any():
                raise ValueError("its table " + complaint.format(self.times[faulty.argmax()]))

    def at(self, time: Any) -> Any:
        return self.values[np.searchsorted(self.times[1:], time, "right")]

    def __str__(self) -> str:
        return f"table of {len(self.times):,} rows"
