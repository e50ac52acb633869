"""What the paper says, beside what a notebook measured.

One rule, `RULE`, gives every verdict, and under it noise can only lead to "cannot tell". The range
of a figure in the paper is all that rounds to it, with ½ read as 0.5 and 1.0.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.core.schedule import WHOLE_STEP

Row = tuple[str, str, str, str, str]
Studies = Mapping[str, xr.Dataset]

RULE = (
    "The verdict is “yes” if our estimate, give or take three standard errors, lies wholly inside "
    "the range, “no” if it lies wholly outside, and “cannot tell” otherwise."
)

_HALF, _ONE = (0.45, 0.55), (0.95, 1.05)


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


def verdicts(rows: Sequence[Row]) -> Table:
    """Tabulate some results of `claim`, above the rule that judged them."""
    header = "", "the paper says", "range that agrees", "we measure", "agrees?"
    return Table(header, rows, note=f"± is one standard error. {RULE}")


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


def first_jumps(path: xr.Dataset, count: int = 6) -> Table:
    """List the beginning of a `trajectory`."""
    head = path.isel(jump=slice(count))
    jumps = zip(head.time.values, head.reaction.values, head.state.values, strict=True)
    rows = [(f"{t:.4f}", reaction or "(start)", *map(str, x)) for t, reaction, x in jumps]
    return Table(("time", "reaction", *path.species.values), rows)


def _last(study: xr.Dataset) -> xr.Dataset:
    return study.isel(time=-1)


def _pair(study: xr.Dataset, i: int) -> str:
    return f"h = {step_label(study.h[i - 1].item())} to {step_label(study.h[i].item())}"


def _finest_order(label: str, study: xr.Dataset) -> Row:
    at = _last(study).isel(h=-1)
    what = f"strong order, {label}, {_pair(study, len(study.h) - 1)}"
    return claim(what, "tends to 1/2", _HALF, at.order, at.order_se)


def _overall_order(label: str, study: xr.Dataset) -> Row:
    """Take the order across the four smallest steps, which is steadier than across two.

    Shared noise correlates the two ends positively, so leaving that out overstates the error.
    """
    ends = _last(study).isel(h=[-min(4, len(study.h)), -1])
    h, mse = ends.h.values, ends.mse.where(ends.mse_resolved).values
    with np.errstate(all="ignore"):
        run = 2 * np.log(h[0] / h[1])
        order, se = np.log(mse[0] / mse[1]) / run, np.hypot(*ends.mse_se.values / mse) / abs(run)
    return claim(f"strong order, {label}, {_pair(ends, 1)}", "tends to 1/2", _HALF, order, se)


def _ratio(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the ratio of two mean-square errors, and its standard error if their seeds differ."""
    a, b = _last(a), _last(b)
    ratio = (a.mse / b.mse).where(a.mse_resolved & b.mse_resolved)
    return ratio, ratio * np.hypot(a.mse_se / a.mse, b.mse_se / b.mse)


def birth_death(paths: xr.DataArray, study: xr.Dataset) -> Table:
    """Section 4.2, from exact `paths` and a Lie `study`."""
    x, n = paths.isel(time=-1, species=0).values.astype(float), paths.sizes["path"]
    mean, se = x.mean(), x.std(ddof=1) / np.sqrt(n)
    excess = (x - mean) ** 2 - x * x.var() / mean  # the ratio's influence function, times the mean
    events = paths.attrs["events"] / n
    ratio, ratio_se = x.var() / mean, excess.std() / mean / np.sqrt(n)
    rows = [
        claim("mean at the end", "near 100", (99.5, 100.5), mean, se),
        claim("variance over mean", "1 (Poisson)", _ONE, ratio, ratio_se),
        claim("events on a path", "about 1,000", (500, 1500), events, 0),
    ]
    return verdicts([*rows, _finest_order("Lie", study)])


def dimerization(studies: Studies, exact: Studies) -> Table:
    """Sections 4.3.1 and 4.3.2, from Lie studies of birth–death and dimerization, in that order.

    `exact` holds their weak errors from the master equation.
    """
    linear, dimer = studies.values()
    rows = [_finest_order(label, study) for label, study in studies.items()]
    ratio, se = _ratio(dimer, linear)
    small = ratio.h < 1
    what = "mean-square error, dimerization over birth–death, h < 1"
    rows.append(claim(what, "1.5 to 2.1", (1.45, 2.15), ratio[small], se[small]))
    for label, errors in exact.items():
        for f in errors.observable.values:
            order = _last(errors).weak_order.sel(observable=f)[1:]
            rows.append(claim(f"weak order, {label}, f = {f}", "1", _ONE, order, 0))
    linear_bias, dimer_bias = (_last(x).bias.isel(observable=0) for x in exact.values())
    what = "weak error, dimerization over birth–death"
    return verdicts([*rows, claim(what, "very similar", _ONE, dimer_bias / linear_bias, 0)])


def strang(strang: Studies, lie: Studies, exact: Studies) -> Table:
    """Section 4.3.3, from each method's studies of birth–death and dimerization, in that order.

    `exact` holds Strang's weak errors from the master equation.
    """
    linear, dimer = strang.values()
    rows = [_overall_order(label, study) for label, study in strang.items()]
    what = "mean-square error, dimerization over birth–death"
    rows.append(claim(what, "1.7 to 3.2", (1.65, 3.25), *_ratio(dimer, linear)))
    for label in strang:
        ratio, se = (x[x.h <= 1] for x in _ratio(lie[label], strang[label]))
        what = f"log₁₀ of Lie over Strang, {label}, h ≤ 1"
        rows.append(claim(what, "1.5 to 2", (1.45, 2.05), np.log10(ratio), se / ratio / np.log(10)))
    for label, errors in exact.items():
        order = _last(errors).weak_order[1:]
        rows.append(claim(f"weak order, {label}", "2, conjectured", (1.95, 2.05), order, 0))
    return verdicts(rows)
