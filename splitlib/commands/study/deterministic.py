"""Would the rate equations have done? Their solution is held to the study's reference paths."""

import numpy as np
import xarray as xr

import splitlib as sl
from splitlib.commands.options import relaying, sentence
from splitlib.commands.study.setup import Setup
from splitlib.core.output import estimate, two_digits
from splitlib.core.sampling.moments import RESOLVED, Floats

_CONFIDENT = 2.0
"""A mean passes if it is within its tolerance by so many standard errors."""
_NOISY = 0.1
"""Linear noise is judged where the paths' deviation is at least this share of its largest."""


class Deterministic:
    """`tolerance` is over (time, observable), for evenly spaced times among those of `paths`."""

    def __init__(
        self, setup: Setup, paths: xr.DataArray, tolerance: Floats, kind: str, settled: bool
    ) -> None:
        self.solution: xr.Dataset | None = None
        said: list[str] = []
        try:
            with relaying(said.append):
                self.solution = sl.rate_equations(setup.model, paths.time, list(setup.observables))
        except (sl.SimulationError, ValueError) as error:
            self.verdict = f"The rate equations could not be solved: {error}."
            return
        if not settled:
            self.verdict = "Undecided, since there is no reference to hold it to."
            return
        stride = (paths.sizes["time"] - 1) // len(tolerance)
        checked = {"time": slice(stride, None, stride)}
        x, ode = paths.isel(checked), self.solution.isel(checked)
        means = _on_means(x, ode["mean"].values, tolerance, kind)
        doubts = [sentence(text) for text in said if text not in setup.notes]
        self.verdict = " ".join([means, *_on_deviations(x.values, ode["sd"].values, kind), *doubts])


def deviation(paths: Floats) -> Floats:
    """Return that over the first axis. It is zero, with no rounding, where all agree."""
    return paths.std(axis=0, ddof=1) * (np.ptp(paths, axis=0) > 0)


def _on_means(paths: xr.DataArray, ode: Floats, tolerance: Floats, kind: str) -> str:
    n, mean = len(paths), paths.values.mean(axis=0)
    gap = np.nan_to_num(abs(ode - mean), nan=np.inf)
    error = deviation(paths.values) / np.sqrt(n)
    if (gap + _CONFIDENT * error <= tolerance).all():
        return "The ODE would have done for the means: each is within its tolerance."
    excess = (gap - RESOLVED * error) / tolerance
    fails = excess.max() > 1
    worst = np.unravel_index((excess if fails else gap / tolerance).argmax(), gap.shape)
    time, name = paths.time.values[worst[0]], paths.species.values[worst[1]]
    value, allowed = float(f"{ode[worst]:.4g}"), two_digits(float(tolerance[worst]))
    verdict = "would not have done" if fails else f"may have done, but {n:,} paths cannot tell"
    return (
        f"The ODE {verdict}. At t = {time:g} it gives {value:g} for {name}, whose {kind} "
        f"mean is {estimate(mean[worst], error[worst])}; the tolerance is {allowed}."
    )


def _on_deviations(paths: Floats, linear: Floats, kind: str) -> list[str]:
    true = deviation(paths)
    judged = (true > _NOISY * true.max(axis=0)) & (linear > 0)
    if not judged.any():
        return []
    ratios = linear[judged] / true[judged]
    low, high = f"{ratios.min():.0%}", f"{ratios.max():.0%}"
    span = low if low == high else f"{low} to {high}"
    return [f"Linear noise gives {span} of the {kind} deviations."]
