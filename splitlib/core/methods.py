"""Methods: what a step does. In a split, groups of reactions take turns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import BadArgument, unknown
from splitlib.core.network import DIFFUSION, Model


class Method:
    """The base of every method. For one of your own, subclass it and write `step`.

    It then works in `simulate`, `convergence`, `choose_step`, `Paths` and the explorer. Steps
    are counted from the start of the run. An output time inside a step shows the paths as they
    are when the step's `run` reaches it.
    """

    stepwise: ClassVar[bool] = False
    """Whether a path has a state only at whole steps."""
    name: str = "Method"
    """What messages and plots call it: its class's name, unless it has been given another."""

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    def step(self, paths: Any, h: float) -> None:
        """Take some live `Paths` on by the time `h`, by running them and perhaps setting values.

        A run is made block by block, so each path must be treated on its own. Take any random
        numbers from ``paths.uniform()``.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self.name}()"

    @property
    def by_hand(self) -> bool:
        """Whether its `step` is called, which the built-in splits have no need of."""
        return type(self).step not in (Method.step, Split.step)

    def check(self, model: Model) -> None:
        """Raise unless the method suits the model."""
        if not self.by_hand:
            raise TypeError(f"{self.name} needs a method step(self, paths, h)")

    def adapted(self, model: Model) -> Model:
        """Return the model as the method runs it."""
        return model

    def reference(self, model: Model) -> "Method | None":
        """For a model that has no exact run, return the method whose small steps stand for one."""
        return None


Kind = TypeVar("Kind", bound=Method)
Names = Iterable[str] | str


@dataclass(frozen=True, init=False, repr=False)
class Split(Method):
    """Groups of reactions that take turns. With k groups, each runs at k times its rate.

    Each argument names a group's reactions, directly or by patterns such as ``"bind_*"``. The
    reactions that are left, if any, are the last group.
    """

    named: tuple[tuple[str, ...], ...]
    """The names or patterns of each group, as they were given."""

    shift: ClassVar[float]
    """With two groups, the kernel is σ_h(t + shift·h)."""
    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[int]
    _GROUP: ClassVar[str] = "the first group"

    def __init__(self, first: Names, *more: Names) -> None:
        given = [first, *more]
        titles = [self._GROUP, *(f"group {i}" for i in range(2, len(given) + 1))]
        named = tuple(map(name_list, given, titles))
        for names, title in zip(named, titles, strict=True):
            if not names:
                raise ValueError(f"{title} is empty: name at least one reaction")
        object.__setattr__(self, "named", named)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(str(list(names)) for names in self.named)})"

    @property
    def first(self) -> tuple[str, ...]:
        return self.named[0]

    @classmethod
    def kernel(cls, t: ArrayLike, h: float) -> NDArray[np.float64]:
        """Return +1 where the first of two groups runs and −1 where the second does."""
        return 1 - 2 * (np.floor(2 * (np.asarray(t) / h + cls.shift)) % 2)

    @classmethod
    def kernel_integral(cls, t: ArrayLike, h: float) -> NDArray[np.float64]:
        """Return the integral of the kernel up to `t`: how far the first group's clock is ahead."""
        return h * (0.5 - abs((np.asarray(t) / h + cls.shift) % 1 - 0.5) - cls.shift)

    @classmethod
    def turns(cls, groups: int) -> list[tuple[int, float]]:
        """Return the turns in a step: each group, and the share of h by which it gets on."""
        if groups > 2 and cls.shift == Strang.shift:
            halves = [(g, 0.5) for g in range(groups - 1)]
            return [*halves, (groups - 1, 1.0), *reversed(halves)]
        turns = [(0, 1 - 2 * cls.shift), *((g, 1.0) for g in range(1, groups))]
        return [*turns, (0, 2 * cls.shift)] if cls.shift else turns

    def step(self, paths: Any, h: float) -> None:
        """The same step on live paths, for a method of one's own to build on."""
        if self.stepwise:
            raise TypeError(f"{self.name} has no step to call; pass it to Paths as their method")
        groups = self.groups(paths.model)
        for g, share in self.turns(len(groups)):
            speeds = dict.fromkeys(groups[g], len(groups))
            paths.run(paths.time + share * h / len(groups), speeds=speeds)

    def groups(self, model: Model) -> tuple[list[str], ...]:
        """Return the names of the model's reactions in each group."""
        groups = [matching(model, names, self.name) for names in self.named]
        seen: set[str] = set()
        for group in groups:
            if twice := seen.intersection(group):
                raise BadArgument(self.name, f": reaction {min(twice)!r} is in two groups")
            seen.update(group)
        rest = [r for r in model.reactions if r not in seen]
        if len(groups) == 1:
            self._check(model, rest)
        return (*groups, rest) if rest or len(groups) == 1 else tuple(groups)

    def check(self, model: Model) -> None:
        count = len(self.groups(model))
        if self.by_hand:
            return
        for name in "kernel", "kernel_integral", "turns":
            if next(x for x in type(self).__mro__ if name in vars(x)) is not Split:
                raise TypeError(f"{self.name} overrides {name}, {_IGNORED}")
        usable = self.shift in (Lie.shift, Strang.shift) or (count == 2 and 0 < self.shift < 0.5)
        if not usable:
            raise TypeError(f"{self.name} has shift = {self.shift} for {count} groups, {_IGNORED}")

    def _check(self, model: Model, second: list[str]) -> None:
        if not second and model.hops < len(model.reactions):
            raise ValueError("the first group holds every reaction, so the second is empty")


_IGNORED = "which the engines would ignore; write a method step(self, paths, h) instead"


class Lie(Split):
    """Lie–Trotter splitting: a step h of the reactions in `first`, then one of each other group."""

    shift = 0.0
    weak_order = 1


class Strang(Split):
    """Strang splitting: h/2 of each named group, h of the last group, and the halves in reverse."""

    shift = 0.25
    weak_order = 2


def name_list(given: Names, title: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{title} must be a list of reaction names, not {given!r}")
    return tuple(dict.fromkeys(names))


def matching(model: Model, names: Sequence[str], what: str) -> list[str]:
    """Return the reactions that some names or patterns stand for, in the model's order."""
    chosen = {name for name in names if name in model.reactions}
    for name in [name for name in names if name not in chosen]:
        matches = [r for r in model.reactions if fnmatchcase(r, name)]
        matches += [r for r in model.reactions if fnmatchcase(reaction_id(r), name)]
        if not matches:
            raise BadArgument(what, ": " + unknown("reaction", name, model.reactions))
        chosen.update(matches)
    return [r for r in model.reactions if r in chosen]


def reaction_id(channel: str) -> str:
    """Return a channel's name, or that of the reversible reaction or transport it is part of."""
    if channel.startswith(f"{DIFFUSION}."):
        return DIFFUSION
    return channel.removesuffix(".forward").removesuffix(".reverse")


def check_method(method: Kind | None, model: Model) -> Kind:
    """Return `method` if it is one that suits the model."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be Lie([...]), Strang([...]), Leap([...]), Hybrid([...]) or an instance "
            f"of a subclass of Method, not {method!r}"
        )
    method.check(model)
    return method


def require_jumps(method: object, what: str, advice: str) -> None:
    """Refuse a method that is not a split into exact groups."""
    if isinstance(method, Method) and (method.stepwise or method.by_hand):
        raise ValueError(f"{what} does not take {method.name}; {advice}")


def written_out(model: Model, method: Split | None) -> tuple[Model, Split | None]:
    """Return a spatial model and its split as an ordinary network and its; others unchanged."""
    flat, origins = model.written_out()
    if flat is model or method is None:
        return flat, method
    groups = check_method(method, model).groups(model)[: len(method.named)]
    return flat, type(method)(*([r for r in origins if origins[r] in group] for group in groups))
