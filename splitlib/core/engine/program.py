"""A model in the engines' terms: formulas over numbered slots and numbered constants.

The slots hold the counts, then the parameters that change, then the time if it matters,
and the time of any stop.
In a spatial model each cell has its own slots, which end with its exit rate and its volume.

A part of a rate that depends on time or events, but on no count, gets working slots after the
others: one if it is *held* between alarms, and its series through a window if it is a *signal* that
varies. A channel that reads a signal keeps its integral in further ones.
A table gets three: its value, the time of its next row, and the place of that row.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from splitlib.core.network import Event, Expr

NODES, TERMS = 16, 12
"""A signal is read at so many times in a window, and becomes a polynomial with so many terms."""
FACTOR, TARGET, INTEGRAL_SLOTS = range(3)
"""A smooth channel's own slots, which `integral` explains."""


class Part(IntEnum):
    """The slots of a formula's series through a window. A signal is one."""

    VALUE, LOW, HIGH, UNDEFINED = range(4)  # its present value, and its `Interval`
    DOUBT, MEAN = 4, 5  # how far it may be from its polynomial, and that polynomial's mean
    START, SCALE = 6, 7  # of the window: u is (time − START) × SCALE − 1
    TOTAL = 8  # the integral at u = 1
    INTEGRAL = 9  # the coefficients of u, u², ... in the polynomial's integral
    SAMPLES = INTEGRAL + TERMS  # the values at the nodes
    SIZE = SAMPLES + NODES


_TERMS_PER_DRAW = 400
"""A draw takes up to a microsecond, which is the time of about so many terms."""


@dataclass(frozen=True)
class Channel:
    """A reaction. The leaves of its formulas are "slot", "signal" and "constant", by index."""

    rate: Expr
    blocked: Expr | None
    """Holds where a firing would make a count negative. None if the rate is then zero anyway."""
    change: tuple[tuple[int, int], ...]
    """Pairs of a slot and the amount added to it."""

    @cached_property
    def coefficient(self) -> int | None:
        """For an unguarded constant times at most three slots, the number of the constant."""
        first, *others = self.rate.args if self.rate.op == "mul" else (self.rate,)
        counts = len(others) <= 3 and all(x.op == "slot" for x in others)
        return first.value if first.op == "constant" and counts and not self.blocked else None

    @cached_property
    def varies(self) -> bool:
        """Whether the rate varies continuously in time."""
        return reads_time(self.rate)

    @cached_property
    def scaled_signal(self) -> Expr | None:
        """The signal of a rate that is that signal times something steady."""
        part = self.rate
        while part.op != "signal":
            varying = [x for x in part.args if reads_time(x)]
            is_scaled = part.op == "mul" or (part.op == "div" and not reads_time(part.args[1]))
            if not is_scaled or len(varying) != 1:
                return None
            part = varying[0]
        return part

    def reads(self) -> set[int]:
        return slots_in(self.rate) | (slots_in(self.blocked) if self.blocked else set())


def reads_time(formula: Expr) -> bool:
    return any(x.op in ("signal", "now") for x in formula.leaves())


def slots_in(formula: Expr) -> set[int]:
    return {x.value for x in formula.leaves() if x.op == "slot"}


@dataclass(frozen=True, eq=False)
class Program:
    """All that a kernel may know of a model. It has no names and no values, so that models which
    differ only in those are equal programs, and share their kernels.
    """

    n_species: int
    n_slots: int
    width: int
    """The number of slots, with the working ones."""
    time_slot: int | None
    stop_slot: int | None
    channels: Sequence[Channel]
    local_channels: int
    """How many channels act within a cell. The rest are hops."""
    drawn: Mapping[int, Mapping[int, Expr]]
    """For some channels, the random amounts that a firing adds to some slots."""
    events: Sequence[Event]
    """The model's events, with slots for targets. Any stop is one more, which sets nothing."""
    alarms: Sequence[tuple[int, Expr]]
    """The instants at which a rate or a trigger may change: so many rows of each formula."""
    held: Mapping[Expr, int]
    signals: Mapping[Expr, int]
    integrals: Mapping[int, tuple[int, int]]
    """For each channel whose rate varies, where its own slots begin, and those of its series."""
    first_rows: Mapping[int, int]
    """For the slot of each table, where its rows begin."""
    real_valued: Mapping[int, float]
    """The slots of the species that need not be whole, and the least value of each."""
    flow: Sequence[Expr]
    """The formulas of any `Flow`. Their continuous time is in the `flow_time` slot."""
    watched: Sequence[Expr]
    """The comparisons and roundings whose changes it must find."""
    flow_time: int | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> bytes:
        """Of every field, so that none can be left out of a kernel's key."""
        return hashlib.sha256(repr(self).encode()).digest()

    @property
    def timed(self) -> bool:
        return self.time_slot is not None

    @property
    def window_size(self) -> int:
        """How many numbers of a path's `Timing` must be stored: its alarm, and any window."""
        return 6 if self.signals else int(self.timed)

    @cached_property
    def size(self) -> int:
        """The number of terms in all the rates."""
        return sum(channel.rate.size for channel in self.channels)

    @cached_property
    def drawing(self) -> int:
        """What the draws of one jump cost at worst, in terms. Kernels then pause sooner."""
        effects = [*self.drawn.values(), *(event.assignments for event in self.events)]
        draws = [sum(len(x.of_kind("draw")) for x in effect.values()) for effect in effects]
        return _TERMS_PER_DRAW * max(draws, default=0)

    @cached_property
    def alarms_follow_counts(self) -> bool:
        return any(self.reads_counts(x) for _, x in self.alarms)

    def reads_counts(self, formula: Expr) -> bool:
        return any(slot < self.n_species for slot in slots_in(formula))

    def changes(self) -> NDArray[np.float64]:
        """Return the stoichiometry, over (channel, species)."""
        matrix = np.zeros((len(self.channels), self.n_species))
        for r, channel in enumerate(self.channels):
            for slot, by in channel.change:
                matrix[r, slot] = by
        return matrix
