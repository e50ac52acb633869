"""Split-step methods: which reactions go first, and when the two groups take turns."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import BadArgument, real, unknown
from splitlib.core.network import DIFFUSION, Model


@dataclass(frozen=True, init=False)
class Split:
    """Two groups of reactions that take turns of length h/2, each at twice its rate.

    `first` names the reactions of the first group, directly or by patterns such as ``"bind_*"``.
    """

    first: tuple[str, ...]

    shift: ClassVar[float]
    """The kernel is σ_h(t + shift·h)."""
    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[int]
    stepwise: ClassVar[bool] = False
    """Whether a path has a state only at whole steps."""
    _GROUP: ClassVar[str] = "the first group"

    def __init__(self, first: Iterable[str] | str) -> None:
        names = (first,) if isinstance(first, str) or not isinstance(first, Iterable) else first
        object.__setattr__(self, "first", tuple(dict.fromkeys(names)))
        if not all(isinstance(name, str) for name in self.first):
            raise TypeError(f"{self._GROUP} must be a list of reaction names, not {first!r}")
        if not self.first:
            raise ValueError(f"{self._GROUP} is empty: name at least one reaction")

    def __repr__(self) -> str:
        return f"{self.name}({list(self.first)})"

    @property
    def name(self) -> str:
        return type(self).__name__

    @classmethod
    def kernel(cls, t: ArrayLike, h: float) -> NDArray[np.float64]:
        """Return +1 where the first group runs and −1 where the second does."""
        return 1 - 2 * (np.floor(2 * (np.asarray(t) / h + cls.shift)) % 2)

    @classmethod
    def kernel_integral(cls, t: ArrayLike, h: float) -> NDArray[np.float64]:
        """Return the integral of the kernel up to `t`: how far the first group's clock is ahead."""
        return h * (0.5 - abs((np.asarray(t) / h + cls.shift) % 1 - 0.5) - cls.shift)

    def groups(self, model: Model) -> tuple[list[str], list[str]]:
        """Return the names of the model's reactions in the first and in the second group."""
        chosen = {name for name in self.first if name in model.reactions}
        for name in [name for name in self.first if name not in chosen]:
            matches = [r for r in model.reactions if fnmatchcase(r, name)]
            matches += [r for r in model.reactions if fnmatchcase(reaction_id(r), name)]
            if not matches:
                raise BadArgument(self.name, ": " + unknown("reaction", name, model.reactions))
            chosen.update(matches)
        names = list(model.reactions)
        first, second = [r for r in names if r in chosen], [r for r in names if r not in chosen]
        self._check(model, second)
        return first, second

    def _check(self, model: Model, second: list[str]) -> None:
        if not second and model.hops < len(model.reactions):
            raise ValueError("the first group holds every reaction, so the second is empty")

    def engine(self, job: Any) -> Any:
        """Return the `Engine` that runs a job, if the method has one of its own."""
        return None

    def attrs(self, batched: float) -> dict[str, float]:
        """Return what a result says of the share of events that were not simulated one by one."""
        return {}


def reaction_id(channel: str) -> str:
    """Return a channel's name, or that of the reversible reaction or transport it is part of."""
    if channel.startswith(f"{DIFFUSION}."):
        return DIFFUSION
    return channel.removesuffix(".forward").removesuffix(".reverse")


class Lie(Split):
    """Lie–Trotter splitting: a step h of the reactions in `first`, then one of the others."""

    shift = 0.0
    weak_order = 1


class Strang(Split):
    """Strang splitting: h/2 of the reactions in `first`, h of the others, h/2 of `first`."""

    shift = 0.25
    weak_order = 2


def require_jumps(method: object, what: str, advice: str) -> None:
    """Refuse a method that has no state inside a step."""
    if isinstance(method, Split) and method.stepwise:
        raise ValueError(f"{what} does not take {method.name}; {advice}")


def written_out(model: Model, method: Split | None) -> tuple[Model, Any]:
    """Return a spatial model and its split as an ordinary network and its; others unchanged."""
    flat, origins = model.written_out()
    if flat is model:
        return model, method
    if method is None:
        return flat, None
    first = check_method(method).groups(model)[0]
    return flat, type(method)([r for r, origin in origins.items() if origin in first])


@dataclass(frozen=True)
class Schedule:
    """A method and a step, checked against a model. The default is the exact process."""

    h: float = 0.0
    shift: float = 0.0
    group: tuple[int, ...] = ()
    """0 or 1 for each reaction, in the model's order. Empty for the exact process."""
    method: Split | None = None
    coupled: bool = True
    """Whether the run is on the exact run's Poisson processes."""
    detail: float = 1.0
    """A leap makes each of its steps this many times shorter, whatever sets their length."""

    @property
    def lead(self) -> float:
        """The length of the first group's first turn, as a fraction of a whole turn."""
        return 1 - 2 * self.shift

    def clocks(self, time: float) -> NDArray[np.float64]:
        """Return what the two groups' clocks read at a time."""
        ahead = self.method.kernel_integral(time, self.h) if self.method and time else 0
        return np.array([time + ahead, time - ahead], float)

    def whole_steps(
        self, times: NDArray[np.float64], why: str, remedy: str, start: float = 0.0
    ) -> NDArray[np.int64]:
        """Return the number of steps up to each time, for a method that cannot stop inside one."""
        steps = np.round((times - start) / self.h)
        inside = (abs((times - start) / self.h - steps) > 1e-9 * steps) | (steps > 2**53)
        if inside.any():
            after = f" after the start, {start:g}" if start else ""
            raise ValueError(
                f"{why}, times must be multiples of h={self.h:g}{after}, and "
                f"{times[inside][0]:g} is inside a step; choose another h=, or {remedy}"
            )
        return steps.astype(np.int64)


def check_method(method: object) -> Split:
    """Return `method` if it is a split."""
    if not isinstance(method, Split):
        raise TypeError(f"method must be Lie([...]), Strang([...]) or Leap([...]), not {method!r}")
    return method


def schedule(model: Model, method: Split | None, h: float | None) -> Schedule:
    """Check that `method` and `h` go together and fit `model`."""
    step = 0.0 if h is None else real(h, "h", least=0)
    if method is None:
        if step:
            raise ValueError(f"h={step:g} needs a method, such as Lie([...]) or Strang([...])")
        return Schedule()
    second = set(check_method(method).groups(model)[1])
    if h is None:
        raise ValueError(f"{method!r} needs a step h; h=0 gives the exact process")
    if not step:
        return Schedule()
    if not 1e-100 <= step <= 1e100:
        raise BadArgument("h", f" must be 0 or lie between 1e-100 and 1e100, but is {step:g}")
    group = tuple(int(r in second) for r in model.reactions)
    return Schedule(step, method.shift, group, method)
