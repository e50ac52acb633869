"""What the engines take and give, and how a run fails."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib._checks import MAX_COUNT
from splitlib.compiler import jit
from splitlib.engine.program import Program
from splitlib.methods import Schedule
from splitlib.network.model import Model, negative_rate_remedy

MAX_EVENTS = 10**8

DONE, PAUSED, INVALID, BAD_ASSIGNMENT, CROWDED = range(5)
"""What a kernel returns. It pauses every few milliseconds, which lets Python see Ctrl-C."""

Tick = Callable[[float], None]
"""Told at each pause how many paths are done. It may raise to end the run."""


class SimulationError(RuntimeError):
    """A path cannot go on: a propensity is invalid, or the model explodes."""

    @property
    def cause(self) -> str:
        """The message up to where it says when and on which path."""
        return re.split(r" at time | \(path | on path ", str(self))[0]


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
        return Program.of(self.model)

    @cached_property
    def constants(self) -> NDArray[np.float64]:
        return self.program.constant_values(self.model)

    @cached_property
    def initial(self) -> NDArray[np.float64]:
        return self.program.initial_state(self.model)

    def memory(self, paths: range, **own: Any) -> SimpleNamespace:
        """Return the kernel arguments that all engines share, joined by an engine's `own`."""
        return SimpleNamespace(
            seed=self.seed,
            first_path=paths.start,
            n_paths=len(paths),
            n_times=len(self.times),
            cells=len(self.model.space or [0]),
            h=self.schedule.h,
            lead=self.schedule.lead,
            cap=float(MAX_COUNT + 1 if self.cap is None else self.cap),
            constants=self.constants,
            initial=self.initial,
            times=np.append(self.times, np.inf),
            samples=np.empty((len(paths), len(self.times), *self.initial.shape)),
            events=jit.zeros(len(paths), np.int64),
            hops=jit.zeros(len(paths), np.int64),  # of the events; they cannot explode
            peak=jit.zeros(len(paths)),
            overruled=jit.zeros(len(self.program.channels), np.int64),
            **own,
        )

    def where(self, path: int, time: float, state: NDArray[np.float64], cell: int = 0) -> str:
        counts = [f"{name} = {x:.15g}" for name, x in zip(self.model.species, state, strict=False)]
        origin = f"(path {path}, seed {self.seed})"
        place = f" of cell {cell}" if self.model.space else ""
        return f"at time {time:.10g} in state {', '.join(counts)}{place} {origin}"

    def invalid_rate(self, reaction: int, rate: float, where: str) -> SimulationError:
        name, culprit = list(self.model.reactions.items())[reaction]
        kind = "NaN" if np.isnan(rate) else f"negative ({rate:g})" if rate < 0 else "infinite"
        message = f"the propensity of reaction {name!r}, {culprit.propensity}, is {kind} {where}"
        return SimulationError(f"{message}. {negative_rate_remedy(name)}" if rate < 0 else message)

    def bad_assignment(self, event: int, slot: int, value: float, where: str) -> SimulationError:
        wanted = "a count; floor() would make it whole" if 0 < value < np.inf else "a valid value"
        return SimulationError(
            f"event {list(self.model.events)[event]!r} sets {list(self.program.slots)[slot]!r} to "
            f"{value:.10g} {where}, and that is not {wanted}"
        )

    def too_many_events(self, where: str) -> SimulationError:
        return SimulationError(
            f"a path passed the limit of {self.max_events:,} events {where}. If the model "
            "explodes, bound its counts with cap=; if it is only busy, raise max_events="
            + ". Its events may also be triggering each other for ever"
            * bool(self.model.events)
        )

    def block(self, memory: SimpleNamespace) -> "Block":
        """Collect and check what a finished kernel left in `memory`."""
        worst = int((memory.events - memory.hops).argmax())
        if memory.events[worst] - memory.hops[worst] > self.max_events:
            raise self.too_many_events(f"(path {memory.first_path + worst}, seed {self.seed})")
        if memory.peak.max() > MAX_COUNT:
            raise SimulationError(
                f"a count grew too large to hold exactly (above {MAX_COUNT:,}) on path "
                f"{memory.first_path + memory.peak.argmax()}; bound the counts with cap="
            )
        at_first = self.initial[..., : self.program.n_species].max()
        capped = np.maximum(memory.peak, at_first) >= memory.cap
        names = list(self.model.reactions)
        overruled = {names[r] for r in np.flatnonzero(memory.overruled)}
        return Block(memory.samples, memory.events, capped, overruled)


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
