"""Argument checks shared by the public functions. Each error names the argument."""

import difflib
import math
import numbers
import reprlib
import secrets
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from numpy.typing import ArrayLike, NDArray

MAX_COUNT = 2**53 - 1
"""The largest count. The engines hold counts as doubles, which skip integers above this."""

WHOLE_RELATIVE, WHOLE_ABSOLUTE = 1e-5, 1e-3
"""A computed count within both of these of a whole number is one, since files keep few digits."""
_SMALL = 2**26
"""So many bytes are taken to be free, since asking takes as long as a small run."""


class BadArgument(ValueError):
    """Its message begins with the `argument`, which a command replaces by the flag for it."""

    def __init__(self, argument: str, complaint: str = "") -> None:
        super().__init__(argument + complaint)
        self.argument = argument


@contextmanager
def located(where: str) -> Iterator[None]:
    """Prefix the message of a ValueError or TypeError with the element it concerns."""
    try:
        yield
    except BadArgument as error:
        error.args = (f"{where}: {error}",)
        raise
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{where}: {error}") from None


def nearly_whole(value: Any) -> Any:
    """Whether a computed count is a whole number but for rounding, as 24.999999 is."""
    with np.errstate(invalid="ignore"):
        nearest = np.round(value)
        return abs(value - nearest) <= np.minimum(WHOLE_RELATIVE * abs(nearest), WHOLE_ABSOLUTE)


def are_counts(values: Any) -> bool:
    """Whether all are whole but for rounding, and small enough to hold."""
    return bool(np.all(nearly_whole(values) & (abs(values) <= MAX_COUNT)))


def warn(message: str) -> None:
    """Warn from the line of the user's that called into splitlib."""
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def listed(items: Iterable[str], most: int = 8) -> str:
    items = list(items)
    rest = f", and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def at(place: list[int]) -> str:
    """Say where a value lies in an array, unless it is a single number."""
    return f" at {place}" if place else ""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not one of `known`, and suggest the nearest."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {folded[nearest[0]]!r}?"
    return f"unknown {kind} {name!r}; choose from: {listed(map(repr, known)) or '(none)'}"


def check_known(kind: str, names: Iterable[Any], known: Collection[str], where: str = "") -> None:
    """Refuse the first of `names` that is not `known`. `where` is the argument that holds them."""
    for name in names:
        if name not in known:
            raise ValueError((f"{where}: " if where else "") + unknown(kind, name, known))


def by_name(value: Any, what: str) -> dict[str, Any]:
    """Return a copy of a mapping from names, or of a pandas row or table. None is empty."""
    if value is None:
        return {}
    if not isinstance(value, Mapping | pd.Series | pd.DataFrame):
        raise TypeError(f"{what} must be a dict keyed by name, not {value!r}")
    copied = {}
    for key, x in value.items():
        if not isinstance(key, str) or not key:
            raise TypeError(f"the names in {what} must be non-empty strings, not {key!r}")
        if key in copied:
            raise BadArgument(what, f" has the name {key!r} twice")
        copied[key] = x
    return copied


def real(value: Any, what: str, *, least: float = -math.inf) -> float:
    """Return `value` as a finite float that is at least `least`."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not issubclass(type(value), numbers.Real):
        raise TypeError(f"{what} must be a number, not {value!r}")
    if not abs(value) <= sys.float_info.max:
        raise BadArgument(what, f" must be finite, not {value}")
    if value < least:
        bound = "must not be negative" if least == 0 else f"must be at least {least:g}"
        raise BadArgument(what, f" {bound}, but is {value}")
    return float(value)


def positive(value: Any, what: str) -> float:
    """Return `value` as a finite float above zero."""
    if real(value, what) <= 0:
        raise BadArgument(what, f" must be positive, but is {value}")
    return float(value)


def whole(value: Any, what: str, *, least: int = 0, most: int = MAX_COUNT) -> int:
    """Return `value` as an int from `least` to `most`. Whole floats such as 1e5 pass."""
    real(value, what, least=least)
    if value != int(value):
        raise BadArgument(what, f" must be a whole number, but is {value}")
    if int(value) > most:
        reason = " to hold exactly" if most == MAX_COUNT else ""
        raise BadArgument(what, f" is too large{reason}: {value} is above {most:,}")
    return int(value)


def number_array(given: Any, what: str) -> NDArray[Any]:
    """Return a copy of one number or many as an array, in which a masked one is NaN."""
    with suppress(TypeError, ValueError, OverflowError):
        array = np.array(given.astype(float).filled(np.nan) if np.ma.is_masked(given) else given)
        array = array.astype(float) if array.dtype == object else array
        if array.dtype.kind in "biuf":
            return array
    raise TypeError(f"{what} must be a number or an array of numbers, not {reprlib.repr(given)}")


def shaped(array: NDArray[Any], what: str, *shapes: tuple[int, ...]) -> NDArray[Any]:
    """Return `array` if it is one value, or has one of the `shapes`."""
    if array.shape not in ((), *shapes):
        allowed = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{what} must be one value or have the shape {allowed}, not {array.shape}")
    return array


def suspects(flat: NDArray[Any]) -> list[np.intp]:
    """Return where any fault in some numbers must show: their extremes, and the first fraction."""
    return [flat.argmin(), flat.argmax(), (flat != np.floor(flat)).argmax()]


def output_times(times: ArrayLike) -> NDArray[np.float64]:
    """Return `times`, one number or a sorted sequence, as a one-dimensional array."""
    try:
        array = np.array(times, ndmin=1)
        if array.dtype.kind in "mMc":  # of which a cast would drop the unit, or a part
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"times must be a number or a sequence of numbers, not {times!r}") from None
    if array.ndim != 1 or not array.size:
        raise BadArgument(
            "times", f" must be a flat, non-empty sequence, but has shape {array.shape}"
        )
    for i in (~((array >= 0) & (array <= 1e100))).nonzero()[0]:
        complaint = f" must be finite (up to 1e100) and not negative, but times[{i}] is {array[i]}"
        raise BadArgument("times", complaint)
    for i in (array[1:] < array[:-1]).nonzero()[0]:
        complaint = f" must be sorted, but {array[i + 1]:g} comes after {array[i]:g}"
        raise BadArgument("times", complaint)
    return array


def seed_or_fresh(seed: int | None) -> int:
    """Return the checked seed, or a fresh one for None."""
    return secrets.randbits(63) if seed is None else whole(seed, "seed", most=2**64 - 1)


def fits_in_memory(size: float, what: str, advice: str) -> None:
    """Raise MemoryError unless `size` bytes are free."""
    if size > _SMALL and size > (free := psutil.virtual_memory().available):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free; "
            + advice
        )
