"""The places where a formula switches on a value that flows, as expressions.

A *watch* is a comparison or a rounding, whose value is its *side*. `crossings.py` ends a solver's
step where a side changes. A flowing rate reads the side from a slot, so it is smooth in a step.

A rate such as ``k if X < 5 else 0`` can push X to its threshold from both sides, and no solver can
follow that. The comparison then becomes a steep *ramp*, on which X comes to rest where the two
sides balance. That is Filippov's solution. The ramp lies where < holds, or where <= does not, so
that a test and its opposite share it. It ends at a crossing of either of its edges.
"""

from collections.abc import Iterator, Set
from dataclasses import replace
from enum import Enum
from itertools import combinations
from typing import NamedTuple

from splitlib.core.engine.piecewise import LONG
from splitlib.core.network import TIME, Expr, apply, formula, name, number
from splitlib.core.network.expression import COMPARISONS, ROUNDINGS
from splitlib.core.network.forms import parts, rebuilt
from splitlib.core.network.timing import FLOW_TIME, NOW, Steps

STEPPING = {*COMPARISONS, *ROUNDINGS}
SLOTS = SIDE, CROSSED, RAMP, MARGIN = "side", "crossed", "ramp", "margin"
"""Those of each watch: its side, whether it is at a crossing, its ramp's width or 0, and, in the
step after a crossing, how far rounding alone could take it back."""

_LOGIC = "and", "or", "not"
_MIRRORED = {"gt": "lt", "ge": "le"}
_ZERO = number(0)


class Role(Enum):
    """What reads a watch."""

    SWITCH = 0
    """A flowing rate, which jumps there."""
    BEND = 1
    """A flowing rate, which only bends there."""
    JUMP = 2
    TRIGGER = 3
    EQUALITY = 4
    """A trigger that holds only as its two sides meet."""


class Watch(NamedTuple):
    test: Expr
    role: Role


class Watches:
    """Gathers the watches on some `moving` values, of which some are `counts`."""

    def __init__(self, moving: Set[str], counts: Set[str], jumping: Set[str]) -> None:
        self.moving, self.counts, self.jumping = moving, counts, jumping
        self.numbers: dict[Watch, int] = {}

    @property
    def slots(self) -> list[str]:
        return [f"({kind} {j})" for j in self.numbers.values() for kind in SLOTS]

    @property
    def cut_steps(self) -> bool:
        """Whether a jump or a trigger reads some watch."""
        return any(watch.role.value >= Role.JUMP.value for watch in self.numbers)

    def in_flux(self, rate: Expr) -> Expr:
        """Watch a flowing rate, and return it in terms of the slots."""
        self._in_rate(rate, Role.SWITCH)
        return self._held(rate, Role.SWITCH)

    def in_jump(self, rate: Expr) -> Expr:
        """Watch a jump's rate. On a flowing rate's ramp, it has the same share of each side."""
        self._in_rate(rate, Role.JUMP)
        return self._in_flow_time(self._held(rate, Role.JUMP))

    def _in_rate(self, rate: Expr, role: Role) -> None:
        """An equality holds for no time at all, so it serves only to guard a division."""
        divisors = [x.args[-1] for x in parts(rate) if x.op in ("div", "log")]
        guarded = {key for x in divisors for key in x.names()} & self.moving
        for part in parts(rate):
            if part.op in ("eq", "ne") and self._flows(part) and guarded.isdisjoint(part.names()):
                raise ValueError(
                    f"its rate tests whether {part}, but that value flows, so it is not whole and "
                    "never stays equal; compare it with < or >, and leave some room"
                )
        self._watch(rate, role)

    def in_trigger(self, trigger: Expr) -> Expr:
        """Watch a trigger. Return it so that an equality holds as its two sides meet."""

        def at_crossings(test: Expr) -> Expr:
            if test.op not in COMPARISONS or not self._flows(test):
                return test
            if reason := self._why_never_seen(test):
                raise ValueError(f"it tests whether {test}, but {reason}")
            if test.op not in ("eq", "ne"):
                return test
            crossed = [self._slot(CROSSED, Watch(x, Role.EQUALITY)) for x in _tests(test)]
            meets = apply("or", apply("eq", *test.args), *crossed)
            return meets if test.op == "eq" else apply("not", meets)

        self._watch(_as_condition(trigger), Role.TRIGGER)
        return self._in_flow_time(rebuilt(trigger, at_crossings))

    def _why_never_seen(self, test: Expr) -> str:
        """Return why the two sides of a test may be equal without crossing, and what to write."""
        varying, is_equality = {*self.moving, TIME.value}, test.op in ("eq", "ne")
        inner = [x for side in test.args for x in parts(side) if not varying.isdisjoint(x.names())]
        steps = {x.op for x in inner} & STEPPING
        low, high = test.args[::-1] if test.op == "ge" or test.args[0] == _ZERO else test.args
        touches = high == _ZERO and (low.op == "abs" or not steps.isdisjoint(ROUNDINGS))
        if test.op == "eq" and high == _ZERO and low.value in self.counts:
            return "a count that flows only approaches zero; compare it with < 0.5"
        if is_equality and (jumped := sorted(self.jumping & {*test.names()})):
            return f"a jump in {jumped[0]!r} would pass over it; use >= or <="
        if (is_equality and steps) or (touches and test.op not in ("lt", "gt")):
            return "its sides may meet without crossing; leave some room, such as < 0.1 for == 0"
        return ""

    def _watch(self, expr: Expr, role: Role) -> None:
        bends = [x.args[0] for x in parts(expr) if _is_min_or_max(x)]
        for part in parts(expr):
            if part.op in ROUNDINGS and not self.counts.isdisjoint(part.names()):
                continue  # a step at each molecule is too many to stop at
            only_bends = part.op not in STEPPING or part in bends
            own = Role.BEND if role == Role.SWITCH and only_bends else role
            if part.op in ("eq", "ne") and self._flows(part):
                if role != Role.TRIGGER:
                    continue
                own = Role.EQUALITY
            for test in _tests(part):
                if self._varies(test, with_time=role == Role.SWITCH):
                    self.numbers.setdefault(Watch(test, own), len(self.numbers))

    def _in_flow_time(self, expr: Expr) -> Expr:
        """A value that is held must be compared with the time at which it is held."""

        def change(part: Expr) -> Expr:
            is_watched = part.op in STEPPING and not self.moving.isdisjoint(part.names())
            return part.substitute({TIME.value: FLOW_TIME}) if is_watched else part

        return rebuilt(expr, change)

    def _varies(self, test: Expr, with_time: bool) -> bool:
        """Where time enters linearly, alarms already give the instants."""
        names = test.names()
        if with_time and TIME.value in names and self.moving.isdisjoint(names):
            return NOW.value in Steps(lambda _: name("(held)")).rewritten(test).names()
        return not self.moving.isdisjoint(names)

    def _flows(self, test: Expr) -> bool:
        """Whether either side of a comparison changes continuously, and not only by steps."""

        def flows(x: Expr) -> bool:
            values = [*x.args[1::2], x.args[-1]] if x.op == "if" else x.args
            is_moving = x.op == "name" and x.value in self.moving
            return is_moving or (x.op not in STEPPING and any(map(flows, values)))

        return any(map(flows, test.args))

    def _slot(self, kind: str, watch: Watch) -> Expr:
        return name(f"({kind} {self.numbers[watch]})")

    def watch_of(self, x: Expr, role: Role) -> Watch | None:
        """Return the watch whose side is the value of `x`, if a flowing rate switches there."""
        if x.op not in STEPPING or x.op in ("eq", "ne"):
            return None
        watch = Watch(next(_tests(x)), role)
        switches = ({*other.test.args} for other in self.numbers if other.role == Role.SWITCH)
        may_slide = role == Role.SWITCH or (x.op in COMPARISONS and {*x.args} in switches)
        return watch if may_slide and watch in self.numbers else None

    def _is_held(self, x: Expr, role: Role) -> bool:
        if x.op in _LOGIC:
            return any(self._is_held(part, role) for part in x.args)
        return x.op in COMPARISONS and self.watch_of(x, role) is not None

    def _held(self, x: Expr, role: Role) -> Expr:
        if self._is_held(x, role):
            return self._share(x, role)
        if watch := self.watch_of(x, role):
            return self._slot(SIDE, watch)
        if not x.args or (x.op == "if" and len(x.args) > LONG):  # which stays a table
            return x
        if x.op != "if" or not any(self._is_held(part, role) for part in x.args[:-1:2]):
            return replace(x, args=tuple(self._held(part, role) for part in x.args))
        condition, first, *rest = x.args
        a, b = (self._held(x, role) for x in (first, apply("if", *rest) if rest[1:] else rest[0]))
        blend = "(w * a if w != 0 else 0) + ((1 - w) * b if w != 1 else 0)"
        return formula(blend, w=self._share(condition, role), a=a, b=b)

    def _share(self, condition: Expr, role: Role) -> Expr:
        """Return how far a condition holds: 0 or 1, or on a ramp something between."""
        if not self._is_held(condition, role):
            return apply("ne", self._held(condition, role), _ZERO)
        if condition.op == "not":
            return formula("1 - w", w=self._share(condition.args[0], role))
        if condition.op in _LOGIC:
            op = "min" if condition.op == "and" else "max"
            return apply(op, *(self._share(part, role) for part in condition.args))
        watch = self.watch_of(condition, role)
        assert watch
        rise = "(b - a) / ramp" if watch.test.op == "lt" else "1 - (a - b) / ramp"
        (a, b), side, ramp = watch.test.args, self._slot(SIDE, watch), self._slot(RAMP, watch)
        if role == Role.JUMP:  # whose firings may take it off the ramp, or to the other side
            side, rise = condition, f"min(max({rise}, 0), 1)"
        return formula(f"side if ramp == 0 else {rise}", a=a, b=b, side=side, ramp=ramp)


def _tests(x: Expr) -> Iterator[Expr]:
    """Yield the tests at whose change an operation jumps or bends: <, <= or a rounding."""
    if x.op in ("lt", "le", *ROUNDINGS):
        yield x
    elif x.op in _MIRRORED:
        yield apply(_MIRRORED[x.op], *x.args[::-1])
    elif x.op in ("eq", "ne"):
        yield from (apply("lt", *x.args), apply("lt", *x.args[::-1]))
    elif x.op in ("min", "max"):
        yield from (apply("lt", a, b) for a, b in combinations(x.args, 2))
    elif x.op == "abs":
        yield apply("lt", x.args[0], _ZERO)


def _is_min_or_max(x: Expr) -> bool:
    """Whether a conditional chooses between what it compares, as ``-x if x < 0 else 0`` does."""
    if x.op != "if" or len(x.args) != 3 or x.args[0].op not in ("lt", "le", *_MIRRORED):
        return False
    compared = x.args[0].args
    negated = {part if part == _ZERO else apply("neg", part) for part in compared}
    return set(x.args[1:]) in (set(compared), negated)


def _as_condition(x: Expr) -> Expr:
    if x.op in _LOGIC:
        return replace(x, args=tuple(map(_as_condition, x.args)))
    return x if x.op in COMPARISONS else apply("ne", x, _ZERO)
