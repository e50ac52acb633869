"""The compiled right-hand side of a flow, for one path or for a vector of them.

The fluxes are looped over by way of the tables, so that those of one shape share their code. Their
slopes are differences, flux by flux, so the Jacobian keeps the conservation laws exactly.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from splitlib.core.compiler import Array, Memory, Value, Variable, floats, holding, trace as tr
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.lowering import Lowering
from splitlib.core.engine.program import Channel, Program, slots_in
from splitlib.core.engine.tables import Ragged, Tables
from splitlib.core.network.timing import NOW
from splitlib.extensions.ode.flow import Flow
from splitlib.extensions.ode.pulses import Pulses

NUDGE = 1e-7
"""A slope is taken over this share of a value. Rounding and curvature then spoil it about alike."""

Term = tuple[int, int, float]
"""A target, a source and a weight."""


class Sums(Memory):
    """A sparse matrix, term by term."""

    def __init__(self, terms: Sequence[Term]) -> None:
        table = np.reshape(terms, (-1, 3))
        self.target, self.source = (holding(table[:, i].astype(np.int64)) for i in (0, 1))
        self.weight, self.count = (
            holding(table[:, 2].astype(float)),
            holding(np.array([len(table)])),
        )

    def add(self, totals: Array, values: Array) -> None:
        with tr.span(0, self.count[0]) as i:
            totals[self.target[i]] += self.weight[i] * values[self.source[i]]


class Pattern:
    """Which unknowns each flux reads and changes. With `clocked`, the time is the last of them."""

    def __init__(self, flow: Flow, lowering: Lowering, unknowns: list[str]) -> None:
        program, place = lowering.program, {key: i for i, key in enumerate(unknowns)}
        slots: dict[str, Any] = {**lowering.slots, NOW.value: program.flow_time}
        self.unknowns, self.slots = unknowns, [slots[key] for key in unknowns]
        self.moving_fluxes = flow.moving_fluxes
        of_slot = {slot: i for i, slot in enumerate(self.slots)}
        self.reads = [
            sorted(of_slot[slot] for slot in slots_in(x) if slot in of_slot) if flux.change else []
            for flux, x in zip(flow.fluxes, program.flow, strict=True)
        ]
        self.slopes = [(j, k) for j, reads in enumerate(self.reads) for k in reads]
        """The flux and the unknown of each."""
        changes = [[(place[key], by) for key, by in x.change.items()] for x in flow.fluxes]
        self.drift: list[Term] = [(i, j, by) for j, row in enumerate(changes) for i, by in row]
        self.jacobian = [
            (i, k, n, by) for n, (j, k) in enumerate(self.slopes) for i, by in changes[j]
        ]
        """For each term its row and column, then the number of a slope, and its weight."""

    def upstream(self, names: set[str]) -> set[str]:
        """Return some names, and all the unknowns whose flow can affect them."""
        links, found = (
            [(self.unknowns[i], self.unknowns[k]) for i, k, _, _ in self.jacobian],
            {*names},
        )
        while new := {source for target, source in links if target in found} - found:
            found |= new
        return found


class System(Memory):
    """A pattern, as a kernel reads it."""

    def __init__(self, pattern: Pattern, program: Program) -> None:
        self.network, self.reads = tables_for(program).network, Ragged(pattern.reads)
        self.slot, self.drift = (
            holding(np.array([*pattern.slots, 0], np.int64)),
            Sums(pattern.drift),
        )
        self.size, self.moving_fluxes = len(pattern.slots), pattern.moving_fluxes


class Values(Memory):
    """Each array has a column for each path under way."""

    def __init__(self, pattern: Pattern, program: Program, columns: int) -> None:
        self.state = floats(program.width + 1, columns, fill=1)
        self.flux, self.slope = (
            floats(len(program.flow), columns),
            floats(len(pattern.slopes), columns),
        )
        self.nudge = floats(len(pattern.slots) + 1, columns)  # of each unknown, for the slopes
        self.pulses = Pulses(program, columns)


@lru_cache(maxsize=32)
def tables_for(program: Program, watched: bool = False) -> Tables:
    """Return the tables of a flow's fluxes, or of its watches."""
    channels = [Channel(x, None, ()) for x in (program.watched if watched else program.flow)]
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
        """Find the slopes only if they are `wanted`. One loop traces each formula only once."""
        v, n = self.v, Variable(0)
        with tr.span(0, len(self.program.flow)) as j:
            reads = self.system.reads.row(j)
            with tr.span(-1, tr.select(wanted, reads[-1], 0)) as i:
                is_slope = i >= 0
                k = tr.select(is_slope, reads[i], 0)
                slot = self.system.slot[k]
                before = v.state[slot]
                v.state[slot] = nudged = tr.select(is_slope, before + v.nudge[k], before)
                flux = self._flux(j)
                v.state[slot] = before
                with tr.when(~is_slope):
                    v.flux[j] = flux
                with tr.when(is_slope):
                    v.slope[n] = (flux - v.flux[j]) / (nudged - before)
                    n.set(n + 1)

    def _flux(self, j: Value) -> Value:
        found = Variable(tr.broadcast(tr.known(0.0), self.v.state.width))

        def evaluate(shape: Channel, own: Scope) -> None:
            found.set(own.value(shape.rate))

        tables_for(self.program).with_formula(self.system.network, j, self.scope, evaluate)
        return found.get()

    def begin_step(self) -> None:
        self.v.pulses.begin(self.program, self.v.state)

    def hides_a_pulse(self) -> Value:
        return self.v.pulses.hidden(self.program, self.scope)
