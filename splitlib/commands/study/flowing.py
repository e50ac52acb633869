"""The study of a model with ODEs, which has no exact run: what step does `Hybrid` need?"""

from functools import cached_property

import xarray as xr

from splitlib.commands.options import in_flags
from splitlib.commands.study.fastest import Fastest
from splitlib.core.sampling.paths import simulate
from splitlib.extensions.advice.ladders import round_steps
from splitlib.extensions.ode import Hybrid

_STEPS = 10
"""So many round steps are tried, down to a ten-thousandth of the run."""
_FINER = 4
"""The paths shown as the reference have steps at least so many times shorter."""


class Flowing(Fastest):
    kind = "hybrid"

    @cached_property
    def leap(self) -> Hybrid:
        return Hybrid(self.setup.first or ())

    @property
    def steps(self) -> list[float]:
        return round_steps(self.spacing, _STEPS, self.spacing)

    @cached_property
    def beside(self) -> xr.DataArray:
        setup, pilot = self.setup, self.setup.pilot
        if self.h is None or self.h >= _FINER * setup.job.schedule.h:
            return self.exact
        options = {"h": self.h / _FINER, "n": len(pilot), **setup.remote}
        with setup.listening():
            return self._observed(simulate(self.model, pilot.time, Hybrid(), **options))

    @property
    def answer(self) -> str:
        assert self.choice
        if self.h is None:
            return in_flags(self.choice.finding)
        return (
            f"Hybrid with h = {self.h:.10g}. At 95% confidence it keeps {self.goal}. A model with "
            "an ODE has no exact run, so the reference is refined: finer steps on the same noise."
        )

    @cached_property
    def _for_means(self) -> tuple[str, bool]:
        return "Average the paths, since estimate does not take a model with an ODE.", True

    @property
    def code(self) -> str:
        lines, options = self._opening()
        if self.h:
            how = f"sl.{self.leap!r}, h={self.h!r}, n=1000, {options}"
            lines += [f"x = sl.simulate(model, times, {how})", 'means = x.mean("path")']
        return "\n".join([*lines, "ode = sl.rate_equations(model, times)"])
