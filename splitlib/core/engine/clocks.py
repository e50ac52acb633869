"""When the next reaction fires. Both engines use these formulas, so they agree bit for bit.

Group 0 runs on the clock A₀(t) = ∫(1 + σ_h) and group 1 on A₁(t) = ∫(1 − σ_h). On its own clock
a group is an ordinary, unsplit process. While one clock runs the other stands at the end of its
last turn, and A₀ + A₁ = 2t, so no switch is ever visited. The exact process has one clock, t.
With k groups, the clocks add up to kt in the same way.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

from splitlib.core.compiler import Value, trace as tr

IDLE = 2.0**-800
"""Added to every rate, which changes none above 1e-224. A channel whose rate is zero is then due
unreachably late, and since scaling by a power of two is exact, keeps its operational time."""


FRESH = IDLE / 2
"""The rate of a channel that has just been given a gap. It differs from every real rate."""

_ONWARDS = 1 + 2.0**-48
"""A firing that is due at the very end of a turn, but for rounding, belongs to the next turn. That
is where a clock stands while it waits, and a very short wait does not move it."""


def waiting(gap: Value) -> Value:
    """Return when a channel is due if it has the operational time `gap` left, at rate `FRESH`."""
    return gap * (1 / FRESH)


def reschedule(due: Value, old: Value, new: Value, now: Value) -> Value:
    """Return when a channel is due, on its group's clock, once its rate has changed.

    This is the rescaling of Gibson and Bruck, J. Phys. Chem. A 104 (2000), 1876. The tiny addend
    stops a channel that is due at this very instant from firing after its rate has vanished.
    """
    left = tr.intrinsic("fma", due - now, old, 2.0**-200)
    return tr.select(new != old, now + left / new, due)


class Clocks:
    """The clocks of one group or two. `h` and `lead` are those of `Schedule`."""

    def __init__(self, h: Value, lead: Value) -> None:
        self.h, self.per_h, self.lead = h, 1.0 / h, lead

    def advance(
        self, now: Sequence[Value], due: Sequence[Value], who: Sequence[Value]
    ) -> tuple[Value, list[Value], Value]:
        """Given each group's next firing, return the earlier: who, the clocks and the time."""
        if len(due) == 1:
            return who[0], [due[0]], due[0]
        turn0 = tr.floor(due[0] * (self.per_h * _ONWARDS) + (1.0 - self.lead))
        turn1 = tr.floor(due[1] * (self.per_h * _ONWARDS))
        first = turn0 <= turn1
        clock0 = tr.select(first, due[0], (turn1 + self.lead) * self.h)
        clock1 = tr.select(first, turn0 * self.h, due[1])
        clocks = _between([clock0, clock1], now, due)
        return tr.select(first, who[0], who[1]), clocks, (clocks[0] + clocks[1]) * 0.5

    def at(self, time: Value, now: Sequence[Value], due: Sequence[Value]) -> list[Value]:
        """Return the clocks at a `time` that comes before the next firing."""
        if len(due) == 1:
            return [time]
        shift = (1.0 - self.lead) * 0.5
        steps = tr.floor(time * self.per_h + shift)
        stopped0, stopped1 = (steps + self.lead) * self.h, steps * self.h
        clock0 = tr.smaller(2.0 * time - stopped1, stopped0)
        return _between([clock0, tr.larger(2.0 * time - stopped0, stopped1)], now, due)


class Rounds(Clocks):
    """The clocks of more groups. In a *round* each has one turn, of length h on its own clock.

    For Strang a turn is h/2, and every other round goes through the groups backwards.
    """

    def __init__(self, h: Value, lead: Value) -> None:
        self.turn, self.per_turn, self.symmetric = h * lead, 1.0 / (h * lead), lead < 1.0

    def _goes_backwards(self, number: Value) -> Value:
        return self.symmetric & (number - 2.0 * tr.floor(number * 0.5) == 1.0)

    def advance(
        self, now: Sequence[Value], due: Sequence[Value], who: Sequence[Value]
    ) -> tuple[Value, list[Value], Value]:
        rounds = [tr.floor(x * (self.per_turn * _ONWARDS)) for x in due]
        soonest = reduce(tr.smaller, rounds)
        backwards, group, chosen = self._goes_backwards(soonest), tr.known(-1), who[0]
        for g, number in enumerate(rounds):
            wins = (number == soonest) & (backwards | (group < 0))
            group, chosen = tr.select(wins, g, group), tr.select(wins, who[g], chosen)
        clocks = []
        for g, own in enumerate(due):
            has_had_its_turn = (group > g) ^ backwards
            waiting_at = (soonest + has_had_its_turn.to_float()) * self.turn
            clocks.append(tr.select(group == g, own, waiting_at))
        clocks = _between(clocks, now, due)
        return chosen, clocks, reduce(add, clocks) / float(len(due))

    def at(self, time: Value, now: Sequence[Value], due: Sequence[Value]) -> list[Value]:
        number, k, clocks = tr.floor(time * self.per_turn), float(len(due)), []
        start, end = number * self.turn, (number + 1.0) * self.turn
        for g in range(len(due)):
            place = tr.select(self._goes_backwards(number), k - 1 - g, float(g))
            running = start + (k * (time - start) - place * self.turn)
            clocks.append(tr.smaller(tr.larger(running, start), end))
        return _between(clocks, now, due)


def clocks_of(groups: int, h: Value, lead: Value) -> Clocks:
    return Rounds(h, lead) if groups > 2 else Clocks(h, lead)


def turn_at(time: Value, groups: int, h: Value, lead: Value) -> tuple[Value, Value]:
    """Return the group whose turn it is just after a time, and when that turn ends."""
    if groups == 1:
        return tr.known(0.0), tr.known(math.inf)
    length, last = h * lead / float(groups), groups - 1.0
    turns = tr.floor(time / length)
    turns += ((turns + 1.0) * length <= time).to_float() - (turns * length > time).to_float()
    rounds = tr.floor(turns / float(groups))
    place, is_symmetric = turns - rounds * float(groups), lead < 1.0
    backwards = is_symmetric & (rounds - 2.0 * tr.floor(rounds * 0.5) == 1.0)
    end = (turns + tr.select(is_symmetric & (place == last), 2.0, 1.0)) * length
    return tr.select(backwards, last - place, place), end


def _between(clocks: Sequence[Value], now: Sequence[Value], due: Sequence[Value]) -> list[Value]:
    """Rounding must neither turn a clock back nor carry it past a pending firing."""
    return [
        tr.select(clock > limit, limit, tr.larger(clock, before))
        for clock, before, limit in zip(clocks, now, due, strict=True)
    ]
