"""A method with its step: which group each reaction is in, and what the groups' clocks read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import BadArgument, real
from splitlib.core.methods import Method, Split, check_method
from splitlib.core.network import Model

WHOLE_STEP = 1e-9
"""A number of steps that is within this share of a whole number is one, but for rounding."""


@dataclass(frozen=True)
class Schedule:
    """A method and a step, checked against a model. The default is the exact process."""

    h: float = 0.0
    shift: float = 0.0
    group: tuple[int, ...] = ()
    """The group of each reaction, in the model's order. Empty if there are no groups."""
    method: Method | None = None
    coupled: bool = True
    """Whether the run is on the exact run's Poisson processes."""

    @property
    def by_hand(self) -> bool:
        return self.method is not None and self.method.by_hand

    @property
    def groups(self) -> int:
        return group_count(self.group)

    @property
    def lead(self) -> float:
        """The length of the first group's first turn, as a fraction of a whole turn."""
        return 1 - 2 * self.shift

    def turns(self) -> list[tuple[int, float]]:
        """Return the turns in a step: each group, and how far its clock gets on."""
        assert isinstance(self.method, Split)
        return [(g, share * self.h) for g, share in self.method.turns(self.groups)]

    def clocks(self, time: ArrayLike) -> NDArray[np.float64]:
        """Return what each group's clock reads at a time, or at each of an array of times."""
        time, k = np.asarray(time, float), self.groups
        if not isinstance(self.method, Split) or not self.group or not time.any():
            return np.array([time] * k)
        if k == 2:
            ahead = self.method.kernel_integral(time, self.h)
            return np.array([time + ahead, time - ahead])
        turn = self.lead * self.h  # as in `engine.clocks.Rounds`
        rounds = np.floor(time / turn)
        backwards = (self.lead < 1) & (rounds % 2 == 1)
        places = np.array([np.where(backwards, k - 1 - g, g) for g in range(k)])
        return rounds * turn + np.clip(k * (time - rounds * turn) - places * turn, 0, turn)

    def check_pauses(self, times: NDArray[np.float64], remedy: str, start: float) -> None:
        """Refuse times at which live paths could not pause, and then go on."""
        if self.method and (self.by_hand or self.method.stepwise or not self.coupled):
            self.whole_steps(times, f"with {self.method.name}", remedy, start)

    def whole_steps(
        self, times: NDArray[np.float64], why: str, remedy: str, start: float = 0.0
    ) -> NDArray[np.int64]:
        """Return the number of steps up to each time, for a method that cannot stop inside one."""
        steps = np.round((times - start) / self.h)
        slack = WHOLE_STEP * steps + 2 * np.spacing(times) / self.h
        inside = (abs((times - start) / self.h - steps) > slack) | (steps > 2**53)
        if inside.any():
            after = f" after the start, {start:g}" if start else ""
            raise ValueError(
                f"{why}, times must be multiples of h={self.h:g}{after}, and "
                f"{times[inside][0]:g} is inside a step; choose another h=, or {remedy}"
            )
        return steps.astype(np.int64)


def group_count(group: tuple[int, ...]) -> int:
    """A split has at least two groups, though in space the second may be empty."""
    return max(2, max(group) + 1) if group else 1


def schedule(model: Model, method: Method | None, h: float | None) -> Schedule:
    """Check that `method` and `h` go together and fit `model`."""
    step = 0.0 if h is None else real(h, "h", least=0)
    if h is None and isinstance(method, Method) and method.reference(model):
        raise ValueError(f"{method!r} needs a step h")
    if not (model.flow and step):
        model.refuse_odes(method.name if isinstance(method, Method) and step else "the exact run")
    if method is None:
        if step:
            raise ValueError(f"h={step:g} needs a method, such as Lie([...]) or Strang([...])")
        return Schedule()
    check_method(method, model)
    if h is None:
        raise ValueError(f"{method!r} needs a step h; h=0 gives the exact process")
    if not step:
        return Schedule()
    if not 1e-100 <= step <= 1e100:
        raise BadArgument("h", f" must be 0 or lie between 1e-100 and 1e100, but is {step:g}")
    if not isinstance(method, Split) or method.by_hand:
        return Schedule(step, method=method)
    group = {r: g for g, names in enumerate(method.groups(model)) for r in names}
    return Schedule(step, method.shift, tuple(group[r] for r in model.reactions), method)
