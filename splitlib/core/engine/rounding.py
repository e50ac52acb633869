"""Break ties fairly, and notice where the rounding of the time could change a result.

The clock is *coarse* while the mean wait for the next firing is only some roundings. That can do
harm in two ways. Rivals no longer fire in the odds of their rates. And many rounded waits do not
add up to the right time, which shows if they last until an alarm, an output or the end of a turn.

A kernel takes `Notes` of these from the rates, whichever reaction fires, and `Notes.check` judges
them by the network.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from operator import or_
from typing import NamedTuple

import numpy as np

from splitlib.core.compiler import (
    Argument,
    Array,
    Memory,
    Value,
    Variable,
    floats,
    ints,
    trace as tr,
)
from splitlib.core.engine.failures import coarse_clock
from splitlib.core.engine.job import Job
from splitlib.core.network.reactions import Reaction

FAST, TIED, RACING, TIMED = 1, 2, 4, 8
"""What is noted of a reaction on a coarse clock: its own mean wait was short; it could have tied
with another; it was one of several fast ones; it kept the time up to an alarm or an output."""

_ROUNDING = 2.0**-52
"""The clock moves in steps of at most this share of the time."""
_SHORT = 2.0**12 * _ROUNDING
"""After a longer wait, a tie goes to the lower channel. That moves a rival's chance by under 10⁻⁴
of itself."""
_COARSE = 2.0**5 * _ROUNDING
"""Longer mean waits add up rightly, and with fair ties keep their odds, to about 10⁻⁴."""
_WAITS = 16.0
"""What keeps the time lasts for so many mean waits. A few molecules that pass just then do not."""
_MISPLACED = 1e-4
"""So many expected firings may be out of order in a whole block of paths."""


class Firing(NamedTuple):
    """The next firing of one path or of a vector. The sequences have an entry for each group."""

    now: Sequence[Value]
    due: Sequence[Value]
    later: Sequence[Value]
    """The clocks at the firing."""
    time: Value

    def is_soon(self) -> Value:
        """This is all that an ordinary firing has to test."""
        return reduce(or_, (x < now * (1 + _SHORT) for now, x in zip(*self[:2], strict=True)))


class Path(NamedTuple):
    """What the notes need of one path."""

    place: Value
    limit: Value
    """The time of its next alarm or output."""
    jumps: Value
    streak: Array
    """The bits of how long its clock has been coarse without a break, and `jumps` at the last."""
    groups: int
    channel: Callable[[Value], tuple[Value, Value, Value]]
    """Gives a reaction's group, its rate, and when it is due."""


class Notes(Memory):
    """Each array has an entry for each reaction."""

    def __init__(self, job: Job) -> None:
        n = len(job.program.channels)
        self.reactions = Argument(n)
        self.turn = Argument(job.schedule.h * job.schedule.lead)  # turns end at its multiples
        self.flags = ints(n)
        self.misplaced = floats(n)  # its expected firings that rounding puts out of order
        self.worst, self.time, self.place = floats(n), floats(n), ints(n)  # its greatest harm

    def take(self, path: Path, first: Value, time: Value) -> Value:
        """Return the reaction that fires at `time`, where `first` is the lowest that is due.

        The last bit of the clock is the lot that decides a tie.
        """
        group, _, due = path.channel(first)
        winner, pace = Variable(first), Variable(0.0)
        is_odd = (due.reinterpret() & 1) == 1
        with tr.span(0, self.reactions) as r:
            own_group, rate, own_due = path.channel(r)
            winner.set(tr.select(is_odd & (own_group == group) & (own_due == due), r, winner))
            pace.set(pace + tr.select(own_group == group, rate, 0.0))
        with tr.when((pace * due * _COARSE > 1.0) & (time <= path.limit * (1 + _SHORT))):
            self._note(path, first, pace.get(), time)
        return winner.get()

    def _note(self, path: Path, first: Value, pace: Value, time: Value) -> None:
        """The clock is coarse at the `pace`, which is the sum of the running rates."""
        group, _, due = path.channel(first)
        left, span = path.limit - time, _extend_streak(path, 1.0 / pace)
        if path.groups > 1:
            left = tr.smaller((tr.floor(due / self.turn) + 1.0) * self.turn - due, left)
        keeps_time = (span * pace >= _WAITS) & (span > tr.larger(left, due * _ROUNDING))
        blur = tr.smaller(pace * due * _ROUNDING, 1.0)  # a fair lot errs only by its square

        with tr.span(0, self.reactions) as r:
            own_group, rate, _ = path.channel(r)
            rate = tr.select(own_group == group, rate, 0.0)
            contested = tr.smaller(rate, pace - rate)
            is_fast, is_racing = (x * due * _SHORT > 1.0 for x in (rate, contested))
            is_timed, misplaced = keeps_time & (r == first), contested / pace * blur * blur
            self.misplaced[r] += misplaced
            found = {
                FAST: is_fast,
                TIED: self.misplaced[r] > _MISPLACED,
                RACING: is_racing,
                TIMED: is_timed,
            }
            self.flags[r] |= reduce(or_, (x.to_int() * flag for flag, x in found.items()))
            with tr.when((harm := tr.select(is_timed, 1.0, misplaced)) > self.worst[r]):
                self.worst[r], self.time[r], self.place[r] = harm, time, path.place

    def check(self, job: Job, paths: range, end: float, shows_order: bool) -> None:
        """Raise if what has been noted on the way to `end` could have changed the result.

        With `shows_order`, the states that last no time are part of the result.
        """
        labels = list(job.model.reactions)
        fast, tied, racing, timed = (
            [labels[r] for r in np.flatnonzero(self.flags.numbers & flag)]
            for flag in (FAST, TIED, RACING, TIMED)
        )
        pairs = [pair for pair in product(tied, tied) if set(pair).intersection(fast)]
        rivals = _stopping(job, pairs, shows_order) or _watched(job, tied + fast * bool(racing))
        if culprits := timed[:1] or rivals or (racing and _meeting(job, fast)):
            r = max(map(labels.index, culprits), key=self.worst.numbers.item)
            if not self.worst.numbers[r]:  # as for a leap, which notes only flags
                raise coarse_clock(culprits, end)
            raise coarse_clock(culprits, self.time.numbers.item(r), paths[self.place.numbers[r]])


def _extend_streak(path: Path, wait: Value) -> Value:
    """Add a mean wait to those of the firings just before. Return their sum."""
    goes_on = path.jumps <= path.streak[1] + 1
    span = tr.select(goes_on, path.streak[0].reinterpret(), 0.0) + wait
    path.streak[0], path.streak[1] = span.reinterpret(), path.jumps
    return span


def _stopping(job: Job, pairs: list[tuple[str, str]], shows_order: bool) -> list[str]:
    """Find a pair whose first may stop its second. More of a reactant stops no mass action."""
    reactions = job.model.reactions
    channels = dict(zip(reactions, job.program.channels, strict=True))
    for one, other in pairs:
        only_lowering = channels[other].coefficient is not None and not shows_order
        if one != other and _changed(reactions[one], only_lowering) & _read(reactions[other]):
            return [one, other]
    return []


def _watched(job: Job, labels: list[str]) -> list[str]:
    """Find one that may trigger an event or the stop, which could then precede another."""
    triggers = [*(event.trigger for event in job.model.events.values()), job.model.structure.until]
    watched = {key for x in triggers if x for key in x.names()}
    found = [x for x in labels if watched & _changed(job.model.reactions[x])]
    return list(dict.fromkeys(found + labels))[:2] if found else []


def _meeting(job: Job, fast: list[str]) -> list[str]:
    """Find two which, in another order, may bring together what some reaction needs."""
    reactions, species = job.model.reactions, job.program.n_species
    for (label, reaction), channel in zip(reactions.items(), job.program.channels, strict=True):
        order = sum(x.op == "slot" and x.value < species for x in channel.rate.args)
        if channel.coefficient is None or order > 1 or reaction.drawn:
            movers = [x for x in fast if x == label or _changed(reactions[x]) & _read(reaction)]
            if len(movers) > 1:
                return movers[:2]
    return []


def _read(reaction: Reaction) -> set[str]:
    formulas = reaction.propensity, *reaction.drawn.values()
    return {key for x in formulas for key in x.names()}.union(reaction.reactants)


def _changed(reaction: Reaction, only_lowering: bool = False) -> set[str]:
    if only_lowering:
        return {s for s, by in reaction.change.items() if by < 0}
    return {*reaction.change, *reaction.drawn}
