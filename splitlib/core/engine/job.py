"""What the engines take and give."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from operator import add
from typing import Any, NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine.ledger import Weights
from splitlib.core.engine.lowering import Lowering
from splitlib.core.engine.program import Program
from splitlib.core.network import TIME, Model, evaluate
from splitlib.core.network.definition import Structure
from splitlib.core.network.reactions import STOPPED, held_before
from splitlib.core.network.timing import FLOW_TIME
from splitlib.core.schedule import Schedule

MAX_EVENTS = 10**8
_FEW_STEPS = 10**6
"""So many steps are allowed whatever `max_events` is, since they take only moments."""

Tick = Callable[[float], None]
"""Told at each pause how many paths are done. It may raise to end the run."""

Product = TypeVar("Product")

_products: WeakKeyDictionary[Structure, dict[Any, Any]] = WeakKeyDictionary()
_recent: deque[Structure] = deque(maxlen=4)
"""A worker gets a new copy of the model with each block, so these are kept alive in between."""


def once(make: Callable[[Model], Product], model: Model) -> Product:
    """Return ``make(model)``, once for all copies. It must not depend on their values."""
    if model.structure not in _products:
        _recent.append(model.structure)
    products = _products.setdefault(model.structure, {})
    if make not in products:
        products[make] = make(model)
    return products[make]


def smooth_reactions(model: Model) -> list[str]:
    """Return the reactions whose rates vary continuously in time."""
    channels = zip(model.reactions, once(Lowering, model).program.channels, strict=True)
    return [name for name, channel in channels if channel.varies]


class SimulationError(RuntimeError):
    """A path cannot go on: a propensity is invalid, or the model explodes.

    `cause` says what went wrong, without when or where. `path` and `time` are None if unknown.
    `argument` names the limit that was passed, and `reaction` the one whose rate is to blame.
    """

    cause: str = ""
    argument: str = ""
    reaction: str = ""
    path: int | None = None
    time: float | None = None
    runaways: Sequence[int] = ()
    """The paths that had by then been seen to pass `max_events` or the largest count."""


@dataclass(frozen=True)
class Job:
    """All that a path depends on, other than its number, and the times at which to sample it."""

    model: Model
    times: NDArray[np.float64]
    schedule: Schedule
    seed: int
    cap: int | None = None
    max_events: int = MAX_EVENTS
    by_path: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """The parameters and initial counts that have a value for each path, from `first_path` on."""
    first_path: int = 0
    weights: Weights | None = None
    """Of the martingales that each path is to report."""
    start: float = 0.0
    carried: frozenset[str] = frozenset()
    """Those of `by_path` that are only the state of an earlier run, and no sweep."""
    record: Mapping[str, Any] = field(default_factory=dict)
    """The attrs that let a later run go on from this one."""
    bare: bool = False
    """Whether live paths may do without speeds, and lose track of their operational times."""

    def __getstate__(self) -> dict[str, Any]:
        """A worker finds again what is cached here."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @cached_property
    def lowering(self) -> Lowering:
        return once(Lowering, self.model)

    @property
    def program(self) -> Program:
        return self.lowering.program

    @property
    def slots(self) -> Mapping[str, int]:
        return self.lowering.slots

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self._initial.shape

    def uncoupled(self) -> "Job":
        return replace(self, schedule=replace(self.schedule, coupled=False))

    @property
    def visits_switches(self) -> bool:
        """Whether it is a split that integrates a smooth rate, which it does turn by turn."""
        return bool(self.schedule.group and self.program.signals)

    def check_steps(self) -> None:
        """For a method that visits every step, refuse too many, and output times inside them."""
        method, h = self.schedule.method, self.schedule.h
        assert method
        if method.stepwise:
            self.schedule.whole_steps(self.times, f"with {method.name}", "other times", self.start)
        if (steps := (self.times[-1] - self.start) / h) > max(self.max_events, _FEW_STEPS):
            raise ValueError(
                f"with {method.name}, h={h:g} means {steps:,.0f} steps on each path, which is past "
                "max_events=; take a larger step, or run the model exactly"
            )

    def only(self, paths: range) -> "Job":
        """Return the job without the values of other paths."""
        if not self.by_path:
            return self
        rows = slice(paths.start - self.first_path, paths.stop - self.first_path)
        kept = {name: values[rows] for name, values in self.by_path.items()}
        return replace(self, by_path=kept, first_path=paths.start)

    def constants(self, paths: range) -> NDArray[np.float64]:
        """Return the program's constants: a row for each path, or one row if they all agree."""
        own = self.only(paths).by_path
        changing = [
            i for i, x in enumerate(self.lowering.constants) if own and own.keys() & x.names()
        ]
        if not changing:
            return self._constants[None]
        rows, values = np.tile(self._constants, (len(paths), 1)), {**self._values, **own}
        for i in changing:
            rows[:, i] = evaluate(self.lowering.constants[i], values)
        return rows

    def initial(self, paths: range) -> NDArray[np.float64]:
        """Return the slots at the start: a state for each path, or one if they all agree."""
        own, slots = self.only(paths).by_path, self.slots
        states = np.repeat(self._initial[None], len(paths) if own.keys() & slots else 1, axis=0)
        for name in own.keys() & slots:
            states[..., slots[name]] = own[name]
        return states

    def capped(self, paths: range, highest: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return whether each path has touched the cap, given its `highest` count after a jump."""
        if self.cap is None:
            return np.zeros(len(paths), bool)
        counts = self.initial(paths)[..., : self.program.n_species]
        at_first = counts.reshape(len(counts), -1).max(axis=1, initial=0)
        return np.maximum(highest, at_first) >= self.cap

    @cached_property
    def _values(self) -> dict[str, Any]:
        triggers = {held_before(key): x.initial_value for key, x in self.model.events.items()}
        times = dict.fromkeys([TIME.value, FLOW_TIME.value], self.start)
        return {**self.model.initial_values(), **triggers, **times, STOPPED: np.inf}

    @cached_property
    def _constants(self) -> NDArray[np.float64]:
        return np.array([evaluate(x, self._values) for x in self.lowering.constants], dtype=float)

    @cached_property
    def _initial(self) -> NDArray[np.float64]:
        return np.array([self._values[name] for name in self.slots], dtype=float).T.copy()


class Tally(NamedTuple):
    """What adds up over the blocks and the pieces of a run."""

    events: int = 0
    """Those that were simulated one by one."""
    batched: int = 0
    """The other firings."""
    work: float = 0.0
    """As `costs` counts it."""
    warnings: frozenset[str] = frozenset()
    """What the user should be told."""
    own: tuple[float, ...] = ()
    """Any further totals that an extension's engine keeps."""

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            self.events + other.events,
            self.batched + other.batched,
            self.work + other.work,
            self.warnings | other.warnings,
            tuple(map(add, self.own, other.own)) or self.own or other.own,
        )


Steered = Mapping[str, NDArray[np.float64]]
"""The parameters without a slot that a method's step has set, over (path, time)."""
NOTHING_STEERED: Steered = {}


class Block(NamedTuple):
    """The result of a job on consecutive paths."""

    samples: NDArray[np.float64]
    """Shape (path, time, slot), or (path, time, cell, slot)."""
    events: NDArray[np.int64]
    """Of each path since it began."""
    highest: NDArray[np.float64]
    """The highest count of each path, before the cap."""
    tally: Tally
    martingales: NDArray[np.float64] | None = None
    """For a job with weights, the M and Q of `ledger`: shape (path, 2, martingale)."""
    steered: Steered = NOTHING_STEERED


Rows = NDArray[np.float64] | None
"""The rows of a `State`, for a run that goes on from them and leaves its paths in them."""


class Runner(Protocol):
    """A job on a block of paths, with its memory."""

    def go(self, tick: Tick) -> Block:
        """Run the paths to the last output time."""


class Engine(NamedTuple):
    """The contract of every way to run a job. A compiled engine prepares a `Machine`."""

    prepare: Callable[[Job, range, Rows], Runner]
    granule: int
    """The multiple of paths that it likes in a block."""
    fewest: int = 1
    """The paths that a block needs, if its overhead is to be small."""

    def run(self, job: Job, paths: range, tick: Tick) -> Block:
        return self.prepare(job, paths, None).go(tick)
