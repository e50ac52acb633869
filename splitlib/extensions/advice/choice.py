"""What `choose_step` returns."""

import math
from dataclasses import dataclass

from splitlib.core.methods import Method
from splitlib.core.output import Table, two_digits
from splitlib.extensions.ode import Hybrid

_OPEN = "undecided", "not confirmed"
_LEAST_GROWTH = 4
"""So many times the paths halve a standard error."""
WORTHWHILE = 1.2
"""A smaller saving than this is within the error of the counted work."""


@dataclass(frozen=True)
class Trial:
    """One step on some paths. Each error is that at the worst of the times."""

    h: float
    n: int
    rms: float
    """The root-mean-square error, which is NaN if the split broke down."""
    upper: float
    """The upper confidence bound on `rms`."""
    verdict: str
    seed: int
    bias: float = math.nan
    """The worst error of a mean, as a share of its tolerance."""
    bias_upper: float = math.nan
    worst: str = ""
    """In space, the observable and the cell that have that error."""


@dataclass(frozen=True, repr=False)
class StepChoice:
    """What `choose_step` found. `h` is None if no tried step will do."""

    h: float | None
    method: Method
    tolerance: float | None
    """On the root-mean-square error."""
    confidence: float
    seed: int
    evidence: tuple[Trial, ...]
    """Every trial in order. If there is an `h`, the last is its confirmation."""
    bias: float | str | None = None
    """The tolerance on means, if it is one number, and otherwise words for it."""
    saving: float | None = None
    """How many times as fast as the exact run the method's fastest form should be at `h`."""
    where: str = "times"
    reference: str = "exact"
    """Or ``"refined"``, if errors were measured against finer steps."""
    has_floor: bool = False
    """Whether the error stays over the tolerance as h → 0, as a multiscale error does."""
    unresolved: str = ""
    """Why no refined reference could be had for a model with ODEs, if none could."""

    @property
    def undecided(self) -> int:
        """If more paths might show that a step will do, the `max_paths` to try; otherwise 0."""
        if self.has_floor:
            return 0
        last = {trial.h: trial for trial in self.evidence}.values()
        needs = []
        for x in (trial for trial in last if trial.verdict in _OPEN):
            excesses = x.bias_upper, (x.upper / (self.tolerance or math.nan)) ** 2
            factors = [2 * excess for excess in excesses if excess > 0]  # which leaves out NaN
            needs.append(math.ceil(x.n * max([_LEAST_GROWTH, *factors])))
        return min(max(needs, default=0), 2**32)

    @property
    def finding(self) -> str:
        """Which step meets the tolerance, and in space, where the last trial was worst."""
        if not self.evidence or not (last := self.evidence[-1]).worst:
            return self._verdict
        worst = f"{last.worst}, at {last.bias:.2g} times its tolerance"
        return f"{self._verdict} The worst mean at h = {last.h:.10g} is that of {worst}."

    @property
    def _verdict(self) -> str:
        goals = []
        if self.tolerance is not None:
            goals.append(f"a root-mean-square error of {self.tolerance:.4g}")
        if self.bias is not None:
            goals.append(self.bias if isinstance(self.bias, str) else f"a bias of {self.bias:.4g}")
        goal = f"{' and '.join(goals)} at {100 * self.confidence:g}% confidence"
        if self.where != "times":
            goal += ", at any time" if self.where == "anywhere" else ", at multiples of h only"
        if self.reference == "refined":
            goal += ", against a refined reference"
        if self.h is not None:
            return f"{self.method.name} with h = {self.h:.10g} meets {goal}."
        if self.unresolved:
            return f"Undecided: no error can be measured, since {self.unresolved}; shorten the run."
        if not self.evidence:
            return f"Undecided: refining did not settle the means, for {goal}; raise max_paths=."
        if self.has_floor:
            return f"No step of {self.method.name} meets {goal}. {self._floor}"
        if self.undecided:
            return (
                f"Undecided: the paths were too few to tell whether {self.method.name} meets "
                f"{goal}; pass max_paths={self.undecided}, or allow a larger error."
            )
        advice = "try smaller steps with h="
        if self.saving is not None:
            advice = "smaller ones would be far slower than the exact run"
        return f"No tried step of {self.method.name} meets {goal}; {advice}."

    @property
    def _floor(self) -> str:
        last, size = self.evidence[-1], f"{self.evidence[-1].rms:.3g}"
        if last.bias > 1:
            size = f"{last.bias:.3g} times the tolerance"
        return (
            f"The error has stopped falling, and is still {size} at h = {last.h:.3g}. That is the "
            "multiscale error, from the noise that the flowing reactions lose, so let fewer of "
            "them flow or allow a larger error."
        )

    @property
    def summary(self) -> str:
        """The finding, and what the method saves."""
        if self.saving is None or (self.h is None and self.undecided):
            return self.finding
        if self.h is not None and self.saving >= WORTHWHILE:
            times = f"{two_digits(self.saving)} times"
            how = "Expect" if isinstance(self.method, Hybrid) else "With coupled=False, expect"
            return f"{self.finding} {how} {times} the speed of the exact run."
        if self.h is not None and self.saving > 1:
            return f"{self.finding} It saves next to nothing: the exact run is about as cheap."
        return f"{self.finding} The exact run is cheaper."

    def table(self) -> Table:
        header: list[str] = ["h", "paths"]
        if self.tolerance is not None:
            header += ["error", "upper bound"]
        if self.bias is not None:
            header += ["bias over tolerance", "upper bound"]
        rows = []
        for trial in self.evidence:
            errors = [] if self.tolerance is None else [trial.rms, trial.upper]
            errors += [] if self.bias is None else [trial.bias, trial.bias_upper]
            shown = (f"{x:.4g}" for x in errors)
            rows.append((f"{trial.h:.6g}", f"{trial.n:,}", *shown, trial.verdict))
        return Table((*header, "verdict"), rows, self.summary)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()
