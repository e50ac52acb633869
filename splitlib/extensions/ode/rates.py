"""The compiled right-hand side of a flow, for one path or for a vector of them.

The fluxes are looped over by way of the tables, so that those of one shape share their code. Their
slopes are differences, flux by flux, so the Jacobian keeps the conservation laws exactly.
"""

from collections.abc import Container, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from math import inf

import numpy as np

from splitlib.core.compiler import Array, Memory, Value, Variable, floats, holding, trace as tr
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.job import once
from splitlib.core.engine.lowering import Lowering
from splitlib.core.engine.program import Channel, Program, slots_in
from splitlib.core.engine.tables import Network, Tables
from splitlib.core.network import Expr, Model
from splitlib.core.network.timing import FLOW_TIME
from splitlib.extensions.ode.flow import Flow, flow_of
from splitlib.extensions.ode.pulses import Signals
from splitlib.extensions.ode.watches import Role

NUDGE = 1e-7
"""A slope is taken over this share of a value. Rounding and curvature then spoil it about alike."""
_OF_THE_TIME = 1e-5
"""The time's origin says nothing of its scale, so its nudge grows with it only past rounding."""
_UNDERFLOW = 1e-290
"""A count may rest far below a molecule, so its nudge shrinks with it, down to this size. At zero
the nudge is coarse, or a root's slope would be so steep that the count seemed to rest there."""
_IN_A_DIVISOR = 1e-7
"""A signed value's nudge shrinks only down to its usual size, since its rate may be a difference.
But in a divisor it goes on to this size, for the slope of x / (K + x) with a small K."""


class Sums(Memory):
    """A sparse matrix, term by term. A term is a target, a source and a weight."""

    def __init__(self, terms: Sequence[tuple[int, int, int]]) -> None:
        target, source, weight = np.array(terms, np.int64).reshape(-1, 3).T
        self.target, self.source = holding(target), holding(source)
        self.weight, self.count = holding(weight.astype(float)), holding(np.array([len(terms)]))

    def term(self, i: Value, values: Array) -> Value:
        return self.weight[i] * values[self.source[i]]

    def add(self, totals: Array, values: Array) -> None:
        with tr.span(0, self.count[0]) as i:
            totals[self.target[i]] += self.term(i, values)


class System(Memory):
    """A model's flow, as both solvers read it.

    If a formula reads the time, that is one more unknown, which is called the `clock`.
    """

    def __init__(self, model: Model) -> None:
        flow, lowering = flow_of(model), once(Lowering, model)
        program, place = lowering.program, {key: i for i, key in enumerate(flow.unknowns)}
        timed = any(program.flow_time in slots_in(x) for x in (*program.flow, *program.watched))
        self.size, self.clock = len(place) + timed, len(place) if timed else None
        slots = [*(lowering.slots[key] for key in place), lowering.slots[FLOW_TIME.value]]
        self.slot, unknown_in = holding(np.array(slots)), {s: i for i, s in enumerate(slots)}
        self.is_count = marks(flow, flow.never_negative)
        self.is_species = marks(flow, model.species)
        self.is_gap = marks(flow, {gap.value for gap in flow.gaps if gap.op == "name"})

        self.formulas = tuple(program.flow[: len(flow.fluxes)])
        self.network, self.moving_fluxes = (
            tables_for(program, self.formulas).network,
            flow.moving_fluxes,
        )
        first, drift, jacobian = [0], [], []
        varied: list[int] = []
        for j, (flux, formula) in enumerate(zip(flow.fluxes, self.formulas, strict=True)):
            change = [(place[key], by) for key, by in flux.change.items()]
            drift += [(i, j, by) for i, by in change]
            read = slots_in(formula) & unknown_in.keys() if change else set()
            for k in sorted(unknown_in[slot] for slot in read):
                jacobian += [(i * self.size + k, len(varied), by) for i, by in change]
                varied.append(k)
            first.append(len(varied))
        self.first_slope = holding(np.array(first))  # of each flux
        self.varied = holding(np.array([*varied, 0]))  # the unknown of each slope
        self.drift = Sums(drift)  # from the fluxes to the unknowns
        self.jacobian = Sums(jacobian)  # from the slopes to row × size + column

        self.nudges = 1 + any(watch.role == Role.BEND for watch in flow.watches.numbers)
        """For each slope. At a bend, as in min(F, M) with F = M, one side alone would mislead."""
        self.signals = Signals(self.formulas, slots, {lowering.slots[key] for key in flow.turning})


def marks(flow: Flow, names: Container[str]) -> Array:
    """Return 1 for each unknown that is among the `names`, and 0 for the others and the clock."""
    return holding(np.array([*(key in names for key in flow.unknowns), False], np.int64))


class Values(Memory):
    """Each array has a column for each path under way."""

    def __init__(self, system: System, program: Program, columns: int) -> None:
        self.state = floats(program.width + 1, columns, fill=1)
        self.start = floats(len(system.slot.numbers), columns)  # the unknowns as a step begins
        self.least = floats(len(system.slot.numbers), columns)  # errors are absolute below this
        self.flux = floats(len(system.formulas), columns)
        self.slope = floats(len(system.varied.numbers), columns)
        self.bounds = floats(system.signals.room, columns)


@lru_cache(maxsize=32)
def tables_for(program: Program, formulas: tuple[Expr, ...]) -> Tables:
    """Return the tables of some of a flow's formulas."""
    channels = [Channel(x, None, ()) for x in formulas]
    return Tables(replace(program, channels=channels, local_channels=len(channels)))


class Rates:
    """Traces what is asked of a flow, at the values in the slots."""

    def __init__(self, program: Program, system: System, v: Values, constants: Array) -> None:
        self.program, self.system, self.v = program, system, v
        self.scope = Scope(v.state, constants)

    def moving_fluxes(self) -> None:
        with tr.span(0, self.system.moving_fluxes) as j:
            self.v.flux[j] = self._flux(j)

    def fluxes_and_slopes(self, wanted: Value) -> None:
        """Find the slopes only if they are `wanted`."""
        system, v, nudges = self.system, self.v, self.system.nudges
        with tr.span(0, len(system.formulas)) as j:
            first, last = (nudges * system.first_slope[i] for i in (j, j + 1))
            with tr.span(first - 1, tr.select(wanted, last, first)) as m:
                n = tr.larger(m, first) // nudges
                is_slope, is_down, k = m >= first, m > nudges * n, system.varied[n]
                slot = system.slot[k]
                before = v.state[slot]
                size = abs(before) * tr.select(slot == self.program.flow_time, _OF_THE_TIME, 1.0)
                is_relative = (system.is_count[k] != 0) & (size > _UNDERFLOW)
                least = tr.smaller(v.least[k], tr.select(system.is_gap[k] != 0, _IN_A_DIVISOR, inf))
                up = NUDGE * (size + tr.select(is_relative, 0.0, least))
                nudged = before + tr.select(is_down & (abs(before) > up), -up, up)
                v.state[slot] = tr.select(is_slope, nudged, before)
                flux = self._flux(j)
                v.state[slot] = before
                with tr.when(~is_slope):
                    v.flux[j] = flux
                with tr.when(is_slope):
                    slope = (flux - v.flux[j]) / (nudged - before)
                    v.slope[n] = tr.select(is_down, 0.5 * (v.slope[n] + slope), slope)

    def _flux(self, j: Value) -> Value:
        return self.value("flux", self.system.formulas, self.system.network, j)

    def value(self, kind: str, formulas: tuple[Expr, ...], network: Network, j: Value) -> Value:
        """Return one of the `formulas` of a `kind`, whose tables have this `network`."""

        def body(state: Array, constants: Array, operands: Array, shape: Value) -> Value:
            found, scope = Variable(0.0, state.width), Scope(state, constants).through(operands)

            def evaluate(channel: Channel) -> None:
                found.set(scope.value(channel.rate))

            shapes = tables_for(self.program, formulas).shapes
            tr.switch(shape, [partial(evaluate, channel) for channel in shapes])
            return found.get()

        operands = network.operands.row(j)
        return tr.call(kind, body, self.v.state, self.scope.constants, operands, network.shape[j])

    def hides_a_pulse(self) -> Value:
        """Whether the step from `Values.start` to the slots may have passed over a pulse."""
        return self.system.signals.hide_a_pulse(self.scope, self.v.start, self.v.bounds)
