"""Notice where the rounding of the time could change a result.

A reaction is *fast* while its mean wait is only some roundings of the clock. That can do harm in
three ways. In a *tie* with a rival, the lower channel always wins. A wait that rounds to nothing
gives a slower rival no time to fire. And many rounded waits do not add up to the right time, which
shows if they last until an alarm, an output or the end of a turn.

A kernel takes `Notes` of these, and `Notes.check` judges them by the network.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from operator import add, or_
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
"""What is noted of a reaction: it was fast; it was in a tie in which one was fast; it was one of
several fast ones in a tie; it kept the time up to an alarm or an output."""

_SHORT = 2.0**-43
"""A wait below this share of the time is at most 1,024 roundings. Among longer mean waits, ties
move the chance of either rival by under 5·10⁻⁴."""
_COARSE = 2.0**-47
"""This share is at most 64 roundings. Longer mean waits add up rightly, to 4·10⁻⁵ of their sum."""
_NEAR, _WAITS, _STREAK = 2.0**-48, 64.0, 16
"""A reaction that keeps the time up to some limit fires, within these 16 roundings and mean waits
of it, at least so many times. A few molecules that pass just then by chance do not."""
_MISSED = 0.01
"""So many expected firings may be missing from a whole block of paths."""


class Firing(NamedTuple):
    """The next firing of one path or of a vector. The sequences have an entry for each group."""

    now: Sequence[Value]
    due: Sequence[Value]
    later: Sequence[Value]
    """The clocks at the firing."""
    time: Value

    def is_soon(self) -> Value:
        """This is all that an ordinary firing has to test."""
        return reduce(or_, map(_is_short, self.now, self.due))


def _is_short(now: Value, due: Value) -> Value:
    return due < now * (1 + _SHORT)


class Path(NamedTuple):
    """What the notes need of one path or of a vector."""

    limit: Value
    """The time of its next alarm or output."""
    jumps: Value
    streak: Array
    """How many firings in a row have kept the time near a limit, and `jumps` at the last."""
    channel: Callable[[Value], tuple[Value, Value, Value]]
    """Gives a reaction's group, when it is due, and its rate."""


class Notes(Memory):
    """Each array has an entry for each reaction."""

    def __init__(self, job: Job) -> None:
        self.reactions = Argument(len(job.program.channels))
        self.turn = Argument(job.schedule.h * job.schedule.lead)  # turns end at its multiples
        self.flags = ints(len(job.program.channels))
        self.missed = floats(len(job.program.channels))  # its expected firings in the lost waits

    def take(self, firing: Firing, path: Path) -> None:
        for g in range(len(firing.now)):
            self._take_of_group(firing, path, g)

    def _take_of_group(self, firing: Firing, path: Path, g: int) -> None:
        now, due = firing.now[g], firing.due[g]
        fires = _is_short(now, due) & (firing.later[g] == due) & (firing.time <= path.limit)

        def read(r: Value) -> tuple[Value, Value, Value]:
            """Return if a channel is due, if it is also fast, and its rate if it is running."""
            group, own, rate = path.channel(r)
            runs = fires & (group == g)
            is_due = runs & (own == due)
            return is_due, is_due & (rate * due * _SHORT > 1.0), tr.select(runs, rate, 0.0)

        n_due, n_fast, pace = (Variable(tr.broadcast(tr.known(0.0), due.width)) for _ in range(3))
        with tr.span(0, self.reactions) as r:
            is_due, is_fast, rate = read(r)
            n_due.set(n_due + is_due.to_float())
            n_fast.set(n_fast + is_fast.to_float())
            pace.set(pace + tr.select(is_due, rate, 0.0))

        is_coarse, left = pace * due * _COARSE > 1.0, path.limit - firing.time
        if len(firing.now) > 1:
            left = tr.smaller((tr.floor(due / self.turn) + 1.0) * self.turn - due, left)
        is_near = is_coarse & ((left - due * _NEAR) * pace < _WAITS)
        keeps_time = _streak(path, is_near, has_waited=due > now) >= _STREAK
        lost_wait = tr.select(is_coarse & (due == now), 1.0 / pace, 0.0)

        with tr.span(0, self.reactions) as r:
            is_due, is_fast, rate = read(r)
            found = {
                FAST: is_fast,
                TIED: is_due & (n_due > 1.0) & (n_fast > 0.0),
                RACING: is_fast & (n_fast > 1.0),
                TIMED: is_fast & keeps_time,
            }
            self.flags[r] |= reduce(or_, (x.any().to_int() * flag for flag, x in found.items()))
            missed = tr.select(is_due, 0.0, rate * lost_wait)
            self.missed[r] += missed.fold(add) if missed.width > 1 else missed

    def check(self, job: Job, time: float, shows_order: bool) -> None:
        """Raise if what has been noted by some `time` could have changed the result.

        With `shows_order`, the states that last no time are part of the result.
        """
        labels = list(job.model.reactions)
        fast, tied, racing, timed = (
            [labels[r] for r in np.flatnonzero(self.flags.numbers & flag)]
            for flag in (FAST, TIED, RACING, TIMED)
        )
        slighted = [labels[r] for r in np.flatnonzero(self.missed.numbers > _MISSED)]
        ties = [pair for pair in product(tied, tied) if set(pair).intersection(fast)]
        pairs = [*ties, *product(fast, slighted)]
        rivals = _stopping(job, pairs, shows_order) or _watched(job, tied + fast * bool(racing))
        if culprits := timed[:1] or rivals or (racing and _meeting(job, fast)):
            raise coarse_clock(culprits, time)


def _streak(path: Path, is_near: Value, has_waited: Value) -> Value:
    """Count a firing that `is_near` a limit. A burst that takes no time begins no streak."""
    length, last = path.streak[0], path.streak[1]
    goes_on = (length > 0) & (path.jumps > last) & (path.jumps <= last + _STREAK)
    counts = is_near & (goes_on | has_waited)
    path.streak[0] = tr.select(counts, tr.select(goes_on, length + 1, 1), length)
    path.streak[1] = tr.select(counts, path.jumps, last)
    return tr.select(counts, path.streak[0], 0)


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
