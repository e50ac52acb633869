"""The rule for one reaction whose law has a minus sign: one channel, or two, and any warning."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from splitlib.files.net_rates.forms import Direction, Part
from splitlib.files.net_rates.law import ZERO, Law, Parts
from splitlib.files.net_rates.trials import Room, Trials, negative_states, without_rounding
from splitlib.network.expression import Expr, apply, evaluate
from splitlib.network.parser import formula
from splitlib.network.reactions import Model, Reaction

if TYPE_CHECKING:
    from splitlib.files.net_rates import Declaration

Channels = dict[str, Reaction]
_MAX_BRANCHES = 512


class Reading:
    """`stopping`, `forced` and `decide` return the reaction's channels, and may leave a `note`."""

    def __init__(self, key: str, model: Model, declared: "Declaration", trials: Trials) -> None:
        self.key, self.model, self.declared, self.trials = key, model, declared, trials
        self.reaction = model.reactions[key]
        self.note = ""
        self.suspect = False
        """Whether it is left as one channel only because it does not separate."""
        self.rooms: set[Room] = set()
        """Those at which its two channels stop."""
        self._laws: dict[Expr, Law] = {}
        found = self._by_branch(self.reaction.propensity, lambda law: [law.whole])
        self.whole = found[0] if found else Part(self.reaction.propensity)
        if not trials.can_be_negative(self.reaction.propensity):  # so it needs no rewriting
            self.whole = Part(self.reaction.propensity, self.whole.rooms)

    def stopping(self) -> Channels:
        """Return one channel for a reaction that the user calls irreversible."""
        rate = self.whole.rate
        for room in self._passed_rooms():
            rate = formula("rate if left > 0 else 0", rate=rate, left=room.left)
        return self._one(rate)

    def _one(self, rate: Expr) -> Channels:
        reactants, products = self.reaction.reactants, self.reaction.products
        self.rooms = set()
        if (self._rate_at_rest or 0) < 0:  # as 0.3 − 0.1 × 3 is
            rate = without_rounding(rate)
        return {self.key: Reaction(reactants, products, rate)}

    def forced(self, rooms: set[Room]) -> Channels:
        """Return two channels for a reaction that the user calls reversible."""
        self.note = ""
        if parts := self._separate(rooms):
            return self._two(self._torn(parts, rooms) or parts)
        self.note = (
            f"{self.declared.where} does not separate into two rates, so it runs forwards where "
            "its rate is positive and backwards where it is negative. This understates the noise"
        )
        law = self.whole.rate
        return self._two([Part(apply("max", x, ZERO)) for x in (law, apply("neg", law))])

    def decide(self, rooms: set[Room]) -> Channels:
        """Apply the rule, given the `rooms` that the counts never overfill."""
        law, flagged = self.whole.rate, self.declared.reversible
        negative = self.trials.goes_negative(law, self.trials.states(law.names(), rooms))
        sides = (branch.spelt_out(rooms) for branch in self._laws.values())
        # A room that is a factor of the side as well has not come of merging the two sides.
        spelt_out = any(x and not x.forward.rooms & self.whole.rooms for x in sides)
        self.note, self.suspect = "", False
        if not negative and not (self.whole.rooms and spelt_out):
            plausible = flagged and (self._fills_alone(self.whole) or self._changes_a_total())
            if room := self._fires_beyond(rooms):
                self._doubt(f"written, so it fires even where {room.left} < 0", "irreversible")
            elif plausible and self._separate(rooms):
                self._doubt("one channel, since its rate never turns negative", "reversible")
            return self._one(law)
        parts = self._separate(rooms)
        if parts is None:
            self.suspect = negative and flagged
            if flagged and self._rate_at_rest is not None:
                self.note = (
                    f"{self.declared.where} is read as one channel, which stops where its rate is "
                    "zero. If it is a balance of two rates, write two reactions; "
                    f"irreversible=[{self.key!r}] keeps this reading, without the warning"
                )
            return self._one(law)
        if not flagged and not self._converts() and not negative_states(self.model, [self.key]):
            self._doubt("one channel, since it is flagged irreversible", "reversible")
            return self._one(law)
        if not flagged:
            self.note = (
                f"{self.declared.where} is flagged irreversible, but is read as two channels, "
                f"since its rate can be negative; pass irreversible=[{self.key!r}] if it never is "
                "in the states that the model reaches"
            )
        elif spelt_out:
            pass  # the modeller has said what the two rates are
        elif written := self._torn(parts, rooms):
            self.note = (
                f"{self.declared.where} is read as the two rates {parts[0].rate} and "
                f"{parts[1].rate}, which opens a bracket; pass reversible=[{self.key!r}] for "
                f"{written[0].rate} and {written[1].rate}"
            )
        elif any(map(self._is_a_ceiling, self.whole.rooms - rooms)):
            self._doubt("two channels, since the counts can pass its ceiling", "irreversible")
        elif room := next(filter(None, (x.passed_room(rooms) for x in self._laws.values())), None):
            self.note = (
                f"{self.declared.where} is read as the two rates {parts[0].rate} and "
                f"{parts[1].rate}, since the counts can make {room.left} negative, as they do if "
                f"a total is not whole. If one direction should stop there, write two reactions "
                f"and max(0, {room.left}); {self._to_keep}"
            )
        elif self._could_be_a_bath(parts, rooms):
            self.note = (
                f"{self.declared.where} is read as two channels, and the forward one, "
                f"{parts[0].rate}, stops at a ceiling. If the count may pass that, as in exchange "
                f"with a bath, write two reactions; {self._to_keep}"
            )
        elif not parts[0].rooms and self._rate_at_rest is not None:
            self._doubt("two channels, though its rate is zero at a whole count", "irreversible")
        return self._two(parts)

    @property
    def _to_keep(self) -> str:
        return f"reversible=[{self.key!r}] keeps this reading, without the warning"

    def _is_a_ceiling(self, room: Room) -> bool:
        """Whether its total could be meant as one, unlike the 6M that 3M − P/2 implies."""
        terms = room.size.args if room.size.op == "add" else [room.size]
        return not any(x.op == "mul" and self.trials.changing & set(x.names()) for x in terms)

    def _passed_rooms(self) -> list[Room]:
        """Return the law's rooms that are overfilled. The 1 − X of X(X − 1) is no true room."""
        law, found = self.whole.rate, []
        for room in sorted(self.whole.rooms & self.trials.passed, key=str):
            if (self.trials.signs(law, self.trials.states(law.names(), [room])) > 0).any():
                found.append(room)
        return found

    def _fires_beyond(self, rooms: set[Room]) -> Room | None:
        """Return a room that the law should stop at, but does not once it is overfilled."""
        states = self.trials.states(self.whole.rate.names(), rooms)
        fires = self.trials.signs(self.whole.rate, states) > 0
        for room in self._passed_rooms():
            if (fires & (evaluate(room.left, self.trials.start | states) < 0)).any():
                return room
        return None

    def _torn(self, parts: Sequence[Part], rooms: set[Room]) -> Sequence[Part] | None:
        """Return the two sides as written, if they are quieter than those that were taken."""
        law = self._laws.get(self.reaction.propensity)  # None if it was read branch by branch
        return law.quieter_as_written(Parts(*parts), rooms) if law else None

    def _doubt(self, reading: str, option: str) -> None:
        other = "is a net rate" if option == "reversible" else "only stops there"
        self.note = f"{self.declared.where} is read as {reading}; "
        self.note += f"pass {option}=[{self.key!r}] if it {other}"

    def _two(self, parts: Sequence[Part]) -> Channels:
        self.rooms = {room for part in parts for room in part.rooms}
        reactants, products = self.reaction.reactants, self.reaction.products
        return {
            f"{self.key}.forward": Reaction(reactants, products, parts[0].rate),
            f"{self.key}.reverse": Reaction(products, reactants, parts[1].rate),
        }

    def _separate(self, rooms: set[Room], own_rooms: bool = True) -> Sequence[Part] | None:
        trials = self.trials

        def separate(law: Law) -> Sequence[Part] | None:
            parts = law.separate(rooms, own_rooms)
            if parts or law.expr == self.reaction.propensity:
                return parts
            negative = trials.goes_negative(law.expr, trials.states(law.expr.names(), rooms))
            return None if negative else [law.whole, Part(ZERO)]

        parts = self._by_branch(self.reaction.propensity, separate)
        if parts and trials.signs(parts[1].rate, trials.states(parts[1].rate.names())).any():
            return parts
        return None

    def _by_branch(
        self, expr: Expr, read: Callable[[Law], Sequence[Part] | None]
    ) -> Sequence[Part] | None:
        """Read each branch of any piecewise that hides a sign, and join the rates again."""
        node = self._signed_piecewise(expr)
        if node is None:
            if expr not in self._laws and len(self._laws) < _MAX_BRANCHES:
                change = self.reaction.change
                forward = Direction(change, self.declared.reactants)
                reverse = Direction({s: -by for s, by in change.items()}, self.declared.products)
                self._laws[expr] = Law(expr, forward, reverse, self.trials)
            return read(self._laws[expr]) if expr in self._laws else None
        branches = {}
        for i in [*range(1, len(node.args), 2), len(node.args) - 1]:
            parts = self._by_branch(_replaced(expr, node, node.args[i]), read)
            if parts is None:
                return None
            branches[i] = parts
        joined = []
        for column in zip(*branches.values(), strict=True):
            rates = dict(zip(branches, (part.rate for part in column), strict=True))
            rate = apply("if", *(rates.get(i, arg) for i, arg in enumerate(node.args)))
            joined.append(Part(rate, frozenset(room for part in column for room in part.rooms)))
        return joined

    def _signed_piecewise(self, expr: Expr) -> Expr | None:
        if expr.op == "if":
            values = [*expr.args[1::2], expr.args[-1]]
            signed = any(x.names() and self.trials.can_be_negative(x) for x in values)
            return expr if signed else None
        if expr.op in ("add", "mul", "div", "neg"):
            return next(filter(None, map(self._signed_piecewise, expr.args)), None)
        return None

    def _converts(self) -> bool:
        changes = self.reaction.change.values()
        return min(changes, default=0) < 0 < max(changes, default=0)

    def _fills_alone(self, part: Part) -> bool:
        """Whether the rooms hold only what it changes. A net rate subtracts no other species."""
        return all(s in self.reaction.change for room in part.rooms for s, _ in room.loads)

    def _changes_a_total(self) -> bool:
        """Whether it uses up room by lowering the total, as X also would in relaxing towards Y."""
        return any(set(room.size.names()) & set(self.reaction.change) for room in self.whole.rooms)

    def _could_be_a_bath(self, parts: Sequence[Part], rooms: set[Room]) -> bool:
        """Whether an inflow such as k(N − X) − dX could be from a bath that X flows back to."""
        inflow = min(self.reaction.change.values(), default=0) > 0
        if inflow and len(parts[0].rooms) == 1 and self._fills_alone(parts[0]):
            return self._separate(rooms - parts[0].rooms, own_rooms=False) is not None
        return False

    @cached_property
    def _rate_at_rest(self) -> float | None:
        """If a birth or a death would stop by itself, return its rate there: 0 but for rounding."""
        change, law, start = self.reaction.change, self.whole.rate, self.trials.start
        others = set(law.names()) - set(change)
        if self._converts() or others & {*self.declared.reactants, *self.declared.products}:
            return None

        def rate(firings: int) -> float:
            counts = {s: start[s] + firings * by for s, by in change.items()}
            return float(evaluate(law, start | counts))

        if others & self.trials.changing or not rate(0) > 0:
            return None
        low, high = 0, 1
        while rate(high) > 0 and high < 2**40:
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if rate(middle) > 0 else (low, middle)
        least = min(rate(low), rate(high), key=abs)
        return least if abs(least) <= 1e-12 * rate(0) else None


def _replaced(expr: Expr, old: Expr, new: Expr) -> Expr:
    if expr == old:
        return new
    if not expr.args:
        return expr
    return Expr(expr.op, tuple(_replaced(arg, old, new) for arg in expr.args))
