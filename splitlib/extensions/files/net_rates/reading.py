"""The rule for one law with a minus sign: one channel or two, and whether that was a choice."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from splitlib.core.network import Expr, Reaction, apply, formula, number
from splitlib.core.network.forms import parts
from splitlib.extensions.files.net_rates.rooms import Finder, Room
from splitlib.extensions.files.net_rates.terms import Sides, Term, separate
from splitlib.extensions.files.net_rates.trials import Trials

_ZERO = number(0)
_FULL = Expr("full", value=0.0)
"""While signs are judged, a room that holds is max(room, _FULL). `_plain` undoes that."""


class Choice(Enum):
    """A reading that the user should be told of."""

    ONE = auto()
    TWO = auto()
    BY_SIGN = auto()


@dataclass(frozen=True)
class Reading:
    forward: Expr
    reverse: Expr | None = None
    choice: Choice | None = None
    rooms: frozenset[Room] = frozenset()
    """Those that it relies on."""
    freezes: str = ""
    """Where it stops for good, if the law could also be read as two channels."""
    is_turnover: bool = False
    """Whether two are then the likelier: it is flagged reversible, and one side reads no count."""


Readings = dict[str, Reading]


class Law:
    """Reads one reaction's law, given the rooms that something has been found to overfill."""

    def __init__(self, reaction: Reaction, sbml: Any, finder: Finder, trials: list[Trials]) -> None:
        self.reaction, self.reversible, self.finder = reaction, sbml.getReversible(), finder
        sides = sbml.getListOfReactants(), sbml.getListOfProducts()
        self.ends = [{x.getSpecies() for x in side} for side in sides]
        """The reactants and the products of the file, with the boundary species."""
        self.actual, self.possible, self.any_constants = trials
        self.expr, changes = reaction.propensity, reaction.change.values()
        converts = min(changes, default=0) < 0 < max(changes, default=0)
        self.believed = not self.reversible and not converts
        """Whether it is a birth or a death that is flagged irreversible."""
        self.rooms: list[Room] = []
        finder.rewritten(self.expr, self.rooms.append)

    def read(self, passed: Collection[Room]) -> Reading:
        written = self._within(self._is_room, passed)
        if not self.possible.goes_negative(written):
            return self._one(written)
        sides = self._separate(written)
        if self.believed or not sides:
            for law in written, self._within(lambda room: not self._is_gradient(room), passed):
                if not self.actual.goes_negative(law):
                    return self._one(law)
        if sides:
            hoped = self.finder.rewritten(
                self.expr, lambda x: _held(x) if self._may_stop(x) else None
            )
            doubt = not self.reversible or not self.possible.goes_negative(hoped)
            return self._two(sides, Choice.TWO if doubt else None)
        return self._two((self.expr, _ZERO), Choice.BY_SIGN)

    def as_irreversible(self, passed: Collection[Room]) -> Reading:
        """One channel, which stops where a room is used up, and wherever its law is negative."""
        law = self._within(self._is_room, passed)
        rate, used = self._rate(law), self._used(law)
        for room in filter(self._is_room, self.rooms):
            full = self.finder.rewritten(self.expr, {room: _ZERO}.get)
            if room not in used and not self.actual.signs(full):
                rate = apply("if", apply("gt", room.left, _ZERO), rate, _ZERO)
        return Reading(rate, rooms=used)

    def as_reversible(self, passed: Collection[Room]) -> Reading:
        written = self._within(self._is_room, passed)
        if sides := self._separate(written) or self._separate(self.expr):
            return self._two(sides, None)
        return Reading(_above_zero(self.expr), _above_zero(apply("neg", self.expr)), Choice.BY_SIGN)

    def _one(self, law: Expr) -> Reading:
        change, rooms = self.reaction.change, self._used(law)
        filled = sorted((x for x in rooms if x.change(change) < 0), key=lambda x: x.first)
        final = (x for x in filled if not self._is_undone(x, self.finder.possible_changes))
        frozen = next((self._when_full(x) for x in final if not self._spreads_into(x)), "")
        # A net rate subtracts only what it makes, as N − I − R does not.
        doubt = frozen or (self.reversible and all(x.loads <= {*change} for x in rooms))
        if not (sides := doubt and self._separate(self.expr)):
            return Reading(self._rate(law), rooms=rooms)
        steady = any(self.finder.counts.isdisjoint(side.names()) for side in sides)
        is_turnover = steady and self.reversible
        return Reading(self._rate(law), None, Choice.ONE, rooms, frozen, is_turnover)

    def _when_full(self, room: Room) -> str:
        if len(room.weights) > 1:
            return f"once {room.left} is zero"
        ((species, weight),) = room.weights
        return f"{species} at {self.finder.start[species] - room.first / weight:.15g}"

    def _spreads_into(self, room: Room) -> bool:
        """Whether it is written as room times what fills it, as an epidemic is, which does end."""
        factors = [x for x, power in Term.of(self.expr).powers.items() if power > 0]
        return room.is_written and sum(not room.loads.isdisjoint(x.names()) for x in factors) > 1

    def _two(self, sides: Sides, choice: Choice | None) -> Reading:
        """While one side is negative, as in an overfilled room, it adds to the other."""
        rates = [self._rate(side) for side in sides]
        turning = [i for i, side in enumerate(sides) if self._may_turn(side, side)]
        for i in turning:
            rates[i] = _above_zero(_plain(sides[i]))
        for i in turning:
            turned = formula("-x if x < 0 else 0", x=_plain(sides[i]))
            rates[1 - i] = turned if rates[1 - i] == _ZERO else apply("add", rates[1 - i], turned)
        return Reading(rates[0], rates[1], choice, self._used(apply("add", *sides)))

    def _may_turn(self, side: Expr, part: Expr) -> bool:
        """Whether a side, or a bracket in it, can be negative while the side is not zero."""
        if part.op == "add" or part is side:
            where_it_counts = formula("part if side != 0 else 0", part=part, side=side)
            if self.actual.goes_negative(part) and self.actual.goes_negative(where_it_counts):
                return True
        opened = part.args if part.op in ("add", "mul", "div", "neg") else ()
        return any(self._may_turn(side, x) for x in opened)

    def _rate(self, expr: Expr) -> Expr:
        return _above_zero(_plain(expr)) if self.actual.dips(expr) else _plain(expr)

    def _within(self, is_room: Callable[[Room], bool], passed: Collection[Room]) -> Expr:
        def hold(room: Room) -> Expr | None:
            return _held(room) if room.is_whole and room not in passed and is_room(room) else None

        return self.finder.rewritten(self.expr, hold)

    def _used(self, law: Expr) -> frozenset[Room]:
        return frozenset(room for room in self.rooms if _held(room) in parts(law))

    def _separate(self, law: Expr) -> Sides | None:
        """Find two rates. In a law that never changes its sign, look in brackets such as b − d."""
        steady = len(self.possible.signs(law)) < 2
        sides = separate(law, self.reaction, self.any_constants) if steady else None
        return sides or separate(law, self.reaction, self.possible)

    def _is_room(self, room: Room) -> bool:
        """Whether it is written as room. A bare 10 − X, with nothing against it, is turnover."""
        if not room.is_written or self._is_gradient(room):
            return False
        law = self.finder.rewritten(self.expr, {room: _FULL}.get)
        bare = [x for x, power in Term.of(law).powers.items() if power > 0] == [_FULL]
        return not (bare and self.reversible and self._is_unopposed(room))

    def _may_stop(self, room: Room) -> bool:
        """Whether the author might have meant the reaction to stop there."""
        ceiling = room.is_whole and room.sources.isdisjoint(self.finder.counts)
        return (ceiling or room.is_written) and not self._is_gradient(room)

    def _is_gradient(self, room: Room) -> bool:
        """Whether it is a reactant minus a product, or the other way round."""
        ends = self.ends
        across = any(room.sources & a and room.loads & b for a, b in (ends, ends[::-1]))
        return across and room.loads <= ends[0] | ends[1] and not self.believed

    def _is_unopposed(self, room: Room) -> bool:
        """Whether no other reaction or event undoes what this one does to the room."""
        is_assigned = self.finder.assigned.intersection(room.left.names())
        return not (is_assigned or self._is_undone(room, self.finder.changes))

    def _is_undone(self, room: Room, changes: list[dict[str, int]]) -> bool:
        own = self.reaction.change
        counted = [s for s, _ in room.weights if s in own]
        return any(
            room.change(change) > 0 or any(change.get(s, 0) * own[s] < 0 for s in counted)
            for change in changes
        )


def _above_zero(expr: Expr) -> Expr:
    return apply("max", expr, _ZERO)


def _held(room: Room) -> Expr:
    return apply("max", room.left, _FULL)


def _plain(expr: Expr) -> Expr:
    if _FULL in expr.args:
        return expr.args[0]
    return Expr(expr.op, tuple(map(_plain, expr.args))) if expr.args else expr
