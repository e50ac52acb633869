"""What the paper says, beside what a notebook measured.

One rule, `RULE`, gives every verdict, and under it noise can only lead to "cannot tell". The range
of a figure in the paper is all that rounds to it, with ½ read as 0.5 and 1.0. A run with other
parameters than the paper's gets no verdict.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from operator import itemgetter

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.core.schedule import WHOLE_STEP

Row = tuple[str, str, str, str, str]

RULE = (
    "The verdict is “yes” if our estimate, give or take three standard errors, lies wholly inside "
    "the range, “no” if it lies wholly outside, and “cannot tell” otherwise."
)

PAPER: dict[str, dict[str, float]] = {
    "birth–death": {"k": 5, "mu": 0.05, "x0": 50, "t_end": 100},
    "ill-posed": {"k": 10, "c": 1, "x0": 10, "cap": 1000, "t_end": 1},
}
"""The parameters of the paper's experiments. Dimerization's follow from birth–death's."""


def claim(
    what: str, says: str, within: tuple[float, float], value: ArrayLike, se: ArrayLike
) -> Row:
    """Compare one estimate, or one for each of several steps, with the paper's range.

    A step without an estimate, which is NaN, counts as one at which we cannot tell.
    """
    value, se = np.broadcast_arrays(np.ravel(value), np.ravel(se))
    (low, high), steps = within, value.size
    agreement = f"{low:g} to {high:g}" if np.isfinite(high) else f"above {low:g}"
    value, se = value[np.isfinite(value + se)], se[np.isfinite(value + se)]
    if not value.size:
        return what, says, agreement, "not resolved", "cannot tell"
    least, most = value - RESOLVED * se, value + RESOLVED * se
    yes, no = np.sum((least >= low) & (most <= high)), np.sum((most < low) | (least > high))
    if yes == steps:
        verdict = "yes"
    elif no == steps:
        verdict = f"no: {np.min(abs(value - np.clip(value, low, high))):.1g} outside"
    elif yes or no:
        counts = {"no": no, "cannot tell": steps - yes - no, "yes": yes}
        verdict = ", ".join(f"{word} at {count}" for word, count in counts.items() if count)
        verdict += f" of {steps} steps"
    else:
        verdict = "cannot tell"
    ends = dict.fromkeys([value.argmin(), value.argmax()])
    return what, says, agreement, " to ".join(estimate(value[i], se[i]) for i in ends), verdict


def strong_order(label: str, study: xr.Dataset, *, largest: float) -> Row:
    """Compare the order across the steps up to `largest` with its limit, at the last time.

    Larger steps say nothing of a limit. Shared noise correlates the two ends positively, so
    leaving that out overstates the error.
    """
    small = study.isel(time=-1, h=study.h.values <= largest).sortby("h")
    what, says = f"strong order, {label}", ("tends to 1/2", (0.45, 0.55))
    if len(small.h) < 2:
        return claim(f"{what}: needs two steps up to {step_label(largest)}", *says, [], [])
    ends = small.isel(h=[-1, 0])
    h, mse = ends.h.values, ends.mse.where(ends.mse_resolved).values
    run = 2 * np.log(h[0] / h[1])
    order, se = np.log(mse[0] / mse[1]) / run, np.hypot(*ends.mse_se.values / mse) / run
    return claim(f"{what}, h = {step_label(h[0])} to {step_label(h[1])}", *says, order, se)


def ratio(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the ratio of two final mean-square errors, and its error if their seeds differ."""
    a, b = a.isel(time=-1), b.isel(time=-1)
    value = (a.mse / b.mse).where(a.mse_resolved & b.mse_resolved)
    return value, value * np.hypot(a.mse_se / a.mse, b.mse_se / b.mse)


def verdicts(rows: Sequence[Row], experiment: str, **ours: float) -> Table:
    """Tabulate some results of `claim`, with verdicts only if `ours` are the paper's parameters."""
    others = [
        f"{name} = {ours[name]:.10g} (the paper has {value})"
        for name, value in PAPER[experiment].items()
        if ours[name] != value
    ]
    header = "", "the paper says", "range that agrees", "we measure", "agrees?"
    if not others:
        return Table(header, rows, note=f"± is one standard error. {RULE}")
    title = f"There are no verdicts, since this run has {', '.join(others)}."
    columns = itemgetter(0, 1, 3)
    return Table(columns(header), list(map(columns, rows)), title, "± is one standard error.")


def identities(sides: Mapping[str, tuple[Floats, Floats]]) -> Table:
    """Tabulate the means of two sides, given path by path, and say whether they agree to 5%."""
    rows = []
    for label, (left, right) in sides.items():
        percent = 100 * (left - right) / (left.mean() or math.nan)
        se = percent.std(ddof=1) / np.sqrt(len(left))
        *_, agreement, found, verdict = claim(label, "", (-5, 5), percent.mean(), se)
        rows.append((label, f"{left.mean():.3f}", f"{right.mean():.3f}", found, agreement, verdict))
    header = "", "left", "right", "difference, % of left", "range that agrees", "holds?"
    return Table(header, rows, note=f"± is one standard error. {RULE}")


def common_step(steps: Sequence[float]) -> float:
    """Return the shortest time that is a whole number of each of the steps."""
    exact = [Fraction(h).limit_denominator(round(1 / WHOLE_STEP)) for h in steps]
    return math.lcm(*(x.numerator for x in exact)) / math.gcd(*(x.denominator for x in exact))


def last_whole_step(t_end: float, steps: Sequence[float]) -> float:
    """Return the last time up to `t_end` at which every step ends, and say so if that is earlier.

    Inside a step a split path zigzags, by an amount that would pass for an error of order 1.
    """
    unit = common_step(steps)
    last = unit * math.floor(t_end / unit * (1 + WHOLE_STEP))
    if not last:
        raise ValueError(
            f"the steps {list(steps)} do not all end at any one time up to t_end={t_end:g}; "
            "choose steps that divide it"
        )
    if math.isclose(last, t_end, rel_tol=WHOLE_STEP):
        return t_end
    print(f"Not every step divides t_end = {t_end:g}, so the paths are read at t = {last:g}.")
    return last
