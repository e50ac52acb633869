"""Which species of a file are counts, and what counting does to their amounts."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from splitlib.core.checks import MAX_COUNT, are_counts, listed, nearly_whole
from splitlib.core.network import TIME, Event, Expr, Reaction, evaluate, formula, name
from splitlib.core.network.expression import WHOLE_DRAWS
from splitlib.core.network.forms import rebuilt
from splitlib.extensions.files import units
from splitlib.extensions.files.start import Start

_TRIALS = 1024


class Amounts:
    """All of them are in molecules, and not yet rounded."""

    def __init__(
        self, start: Start, reactions: Collection[Reaction], events: Collection[Event]
    ) -> None:
        self.start, self.symbols = start, start.symbols
        self.reacting = {s for x in reactions for s in (*x.reactants, *x.products)}
        self.first: dict[str, float] = {}
        """Of each count."""
        self.doses: dict[str, list[float]] = {}
        """The most that each event might set a count to at the start."""
        outcomes = [_possible_outcomes(event, start.values) for event in events]
        for s in self.symbols.species:
            if s in start.initial and s not in self.symbols.odes:
                assigned = [outcome[s] for outcome in outcomes if s in outcome]
                # One that no reaction changes need not be whole, and is then a parameter.
                if s in self.reacting or are_counts(np.hstack([start.values[s], *assigned])):
                    self.first[s] = start.values[s]
                    self.doses[s] = [float(np.max(x)) for x in assigned]
        sources = (x for x in reactions if x.products and not x.reactants)
        self.inflows = [float(evaluate(x.propensity, start.values)) for x in sources]

    def rounded(self, species: str, count: Expr) -> Expr:
        return formula("floor(x + 0.5)", x=count) if self._is_scaled(species) else count

    def unrounded(self, given: Mapping[str, float]) -> dict[str, float]:
        """Return the first counts that are not `given`, where an ODE starts."""
        values = self.start.evaluated(given)
        return {s: values[s] for s in self.first if s not in self.start.fixed and s not in given}

    def rule_counts(self, species: str) -> bool:
        """Whether a species' rule gives whole numbers on some trial states."""
        rng, rule = np.random.default_rng(0), self.start.written_out[species]
        trials: dict[str, Any] = dict(self.start.values)
        trials |= {s: rng.integers(1, 100, 64) for s in rule.names() if s in self.symbols.species}
        trials |= {s: 100 * rng.random(64) for s in rule.names() if s in self.symbols.odes}
        return are_counts(evaluate(rule, trials | {TIME.value: 10 ** rng.uniform(-3, 9, 64)}))

    def _is_scaled(self, species: str) -> bool:
        return self.symbols.option is not None or self.symbols.scales[species] != 1

    def sizes(self) -> list[float]:
        """Return the amounts above zero, or if there are none, what flows in per unit of time."""
        amounts = [x for s in self.reacting for x in (self.first[s], *self.doses[s])]
        return _positive(amounts) or _positive(self.inflows)

    def coarse(self) -> dict[str, float]:
        """Return the most that is given of each species, where rounding changes that much."""
        most = {s: max([x, *self.doses[s]]) for s, x in self.first.items()}
        rounded = {s: x for s, x in most.items() if x < 0.5 or self._is_scaled(s)}
        return {s: x for s, x in rounded.items() if 0 < x < math.inf and units.is_coarse(x)}

    def check(self) -> None:
        """Raise `NoScale` unless the amounts can be counted."""
        symbols = self.symbols
        for s, x in self.first.items():
            if MAX_COUNT < x < math.inf:
                raise units.NoScale(
                    f"{symbols.labels[s]} starts at {x:.3g} molecules, which is too many to hold"
                )
            if 0 < x < math.inf and not nearly_whole(x) and not self._is_scaled(s):
                raise units.NoScale(f"{symbols.labels[s]} starts at {x:.15g}, which is not a count")
        if symbols.option in (None, "declared"):
            self._check_the_file_s_unit()

    def _check_the_file_s_unit(self) -> None:
        symbols = self.symbols
        scales = {s: symbols.scales[s] for s in self.first if s in self.reacting}
        if set(scales.values()) <= {1}:
            return
        most = max([*_positive(self.inflows), *(self.sizes() or scales.values())])
        if most > MAX_COUNT:
            raise units.NoScale(
                f"in the file's unit a count would reach some {most:.2g}, which is too many to hold"
            )
        if symbols.option is not None:
            return
        for s in scales:
            if not units.is_stated(symbols.model, symbols.species[s]):
                raise units.NoScale(f"{symbols.labels[s]} has no unit, though others have one")
            for key in set(self.start.unsized).intersection(symbols.initial[s].names()):
                raise units.NoScale(f"{symbols.labels[key]} has no size")

    def may_be_moles(self) -> bool:
        """Whether they are counts in Level 2's default unit, which is then a fair guess."""
        model, species, sizes = self.symbols.model, self.symbols.species.values(), self.sizes()
        by_default = model.getLevel() < 3 and not any(units.is_stated(model, x) for x in species)
        return by_default and min(sizes, default=0) * units.AVOGADRO >= 1

    def notes(self, rounds: bool) -> list[str]:
        notes = []
        if unsized := listed(map(repr, self.start.unsized)):
            notes.append(
                f"Give each compartment a size. These have none, and are now taken as 1: {unsized}"
            )
        if unset := listed(map(repr, self.start.unset)):
            notes.append(
                f"Give each species an initial value. These have none, and now start at 0: {unset}"
            )
        coarse = {s: x for s, x in self.first.items() if rounds and units.is_coarse(x)}
        if changes := [f"{s} from {x:.4g} to {math.floor(x + 0.5)}" for s, x in coarse.items()]:
            notes.append(
                "Pass a larger molecules_per_unit= to keep the initial amounts. Rounding to whole "
                f"molecules now changes these by over {units.COARSE:.0%}: {listed(changes)}"
            )
        return notes


def _positive(values: Collection[float]) -> list[float]:
    return [x for x in values if 0 < x < math.inf]


def _possible_outcomes(event: Event, start: Mapping[str, float]) -> dict[str, Any]:
    """Return what an event might store at the start, for many values of each of its draws."""
    rng, values = np.random.default_rng(0), dict[str, Any](start)

    def on_trial(expr: Expr) -> Expr:
        word, args = expr.as_call()
        if word == expr.op:
            return expr
        share, key = rng.random(_TRIALS), f"(draw {len(values)})"
        if word == "uniform":
            low, high = (evaluate(x, values) for x in args)
            values[key] = low + share * (high - low)
        else:
            size = 10 ** (8 * share - 4)
            values[key] = np.floor(size) if word in WHOLE_DRAWS else size
        return name(key)

    assignments = {target: rebuilt(x, on_trial) for target, x in event.assignments.items()}
    return replace(event, assignments=assignments).outcome(values)
