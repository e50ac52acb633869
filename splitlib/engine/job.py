"""What the engines take and give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from splitlib.engine.cache import once
from splitlib.engine.program import Program
from splitlib.methods import Schedule
from splitlib.network.model import Model

MAX_EVENTS = 10**8

Tick = Callable[[float], None]
"""Told at each pause how many paths are done. It may raise to end the run."""


class SimulationError(RuntimeError):
    """A path cannot go on: a propensity is invalid, or the model explodes.

    `cause` says what went wrong, without when or where. `path` and `time` are None if unknown.
    """

    cause: str = ""
    path: int | None = None
    time: float | None = None


@dataclass(frozen=True)
class Job:
    """All that a path depends on, other than its number, and the times at which to sample it."""

    model: Model
    times: NDArray[np.float64]
    schedule: Schedule
    seed: int
    cap: int | None = None
    max_events: int = MAX_EVENTS

    @property
    def program(self) -> Program:
        return once(Program, self.model)

    @cached_property
    def constants(self) -> NDArray[np.float64]:
        return self.program.constant_values(self.model)

    @cached_property
    def initial(self) -> NDArray[np.float64]:
        return self.program.initial_state(self.model)


@dataclass(frozen=True)
class Block:
    """The result of a job on consecutive paths."""

    samples: NDArray[np.float64]
    """Shape (path, time, slot), or (path, time, cell, slot)."""
    events: NDArray[np.int64]
    capped: NDArray[np.bool_]
    """Whether each path touched the cap."""
    overruled: set[str]
    """The reactions whose expression would have made a count negative."""
