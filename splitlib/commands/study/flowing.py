"""The study of a model with ODEs, which has no exact run: what step does `Hybrid` need?"""

import math
from functools import cached_property

from matplotlib.figure import Figure

import splitlib as sl
from splitlib.commands.options import sentence
from splitlib.commands.study.fastest import Fastest
from splitlib.commands.study.round_numbers import round_steps
from splitlib.core.output import Table
from splitlib.extensions.advice.choice import Trial

_STEPS = 10
"""So many round steps are tried, down to a ten-thousandth of the run."""


class Flowing(Fastest):
    kind, fewest = "hybrid", 0

    @cached_property
    def leap(self) -> sl.Hybrid:
        return sl.Hybrid(self.setup.first or ())

    @property
    def steps(self) -> list[float]:
        return [] if self.setup.resolution[1] else round_steps(self.spacing, _STEPS, self.spacing)

    @property
    def _best_trial(self) -> Trial | None:
        """That with the least bound on its bias, unless every step broke down or none was tried."""
        trials = {x.h: x for x in self.choice.evidence} if self.choice else {}
        measured = [x for x in trials.values() if math.isfinite(x.bias_upper)]
        return min(measured, key=lambda x: (x.bias_upper, x.h), default=None)

    @property
    def best(self) -> float:
        return self.h or (self._best_trial.h if self._best_trial else self.setup.resolution[0])

    @property
    def answer(self) -> str:
        choice, trial = self.choice, self._best_trial
        refined = "A model with an ODE has no exact run, so the reference is refined: finer steps "
        refined += "on the same noise."
        if self.h:
            found = f"Hybrid with h = {self.h:.10g}. At 95% confidence it keeps {self.goal}."
            return f"{found} {refined}"
        if not (choice and trial):
            why = (choice and choice.unresolved) or self.setup.resolution[1]
            return (
                f"Undecided. {sentence(why or 'every step broke down')} The finest step that was "
                f"run is h = {self.best:.10g}, and its error is unknown. Pass an earlier --t-end."
            )
        verdict, advice = "No tried step was found to keep", "Pass an earlier --t-end"
        if choice.undecided:
            verdict = "Undecided. The paths were too few to tell whether a step keeps"
            advice = f"To settle it, pass --max-paths {choice.undecided}"
        elif choice.has_floor:
            advice = "The flowing reactions lose too much noise, so name fewer in --first"
        return (
            f"{verdict} {self.goal}. The best that was tried is Hybrid with h = {trial.h:.10g}. On "
            f"{trial.n:,} paths its worst bias is {trial.bias:.2g} times its tolerance, and at "
            f"95% confidence at most {trial.bias_upper:.2g}. {advice}, or a larger --bias. "
            f"{refined}"
        )

    def plot(self) -> Figure | None:
        return None if self.setup.resolution[1] else super().plot()

    def comparison(self) -> Table:
        if unresolved := self.setup.resolution[1]:
            return Table(("",), [(f"Not measured, since {unresolved}.",)])
        return super().comparison()

    @cached_property
    def for_means(self) -> tuple[str, bool]:
        return "Average the paths, since estimate does not take a model with an ODE.", True

    @property
    def code(self) -> str:
        lines, options = self._opening()
        how = f"sl.{self.leap!r}, h={self.best!r}, n=1000, {options}"
        doubt = "" if self.h else "  # not shown to meet the tolerance"
        lines += [f"x = sl.simulate(model, times, {how}){doubt}", 'means = x.mean("path")']
        return "\n".join([*lines, "ode = sl.rate_equations(model, times)"])
