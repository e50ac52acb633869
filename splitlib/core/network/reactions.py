"""The parts of a model: a reaction channel, an event, and a table over time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_any_real_numeric_dtype, is_bool_dtype

from splitlib.core.network.expression import Expr, evaluate, name, number

VOLUME = "volume"
"""In a spatial model, the name of a cell's size."""
DIFFUSION = "diffusion"
"""In a spatial model, the name of the transport."""
STOPPED = "(stopped)"
"""The name of the time at which a path met its stop, which until then is infinite."""
TAKEN = "path", "time", "species", "cell", "jump", "reaction", "state", "origin", "capped", "count"
"""In a result, a rule or a parameter with one of these names gains a _."""


def held_before(event: str) -> str:
    """Return the name of the value that an event's trigger has before the start."""
    return f"(before {event})"


@dataclass(frozen=True)
class Reaction:
    """One reaction channel."""

    reactants: Mapping[str, int]
    products: Mapping[str, int]
    propensity: Expr
    drawn: Mapping[str, Expr] = field(default_factory=dict)
    """Further products, whose numbers are worked out at each firing: draws, or formulas."""

    @property
    def change(self) -> dict[str, int]:
        """The net change of each species that a firing changes, without what is drawn."""
        involved = {**self.reactants, **self.products, **self.drawn}
        net = {s: self.products.get(s, 0) - self.reactants.get(s, 0) for s in involved}
        return {s: by for s, by in net.items() if by or s in self.drawn}

    @property
    def equation(self) -> str:
        left, right = (
            [s if n == 1 else f"{n} {s}" for s, n in side.items()]
            for side in (self.reactants, self.products)
        )
        for s, n in self.drawn.items():
            right.append(f"{n} {s}" if n.op.startswith(("draw", "name")) else f"({n}) {s}")
        return f"{' + '.join(left)} -> {' + '.join(right)}".strip()


FLOWING = Reaction({}, {}, number(0))
"""Among the jumps, this keeps the number of a reaction that an ODE solves."""


@dataclass(frozen=True)
class Event:
    """Sets species or parameters at the instant when `trigger` turns true, as in SBML.

    Parameters
    ----------
    trigger
        A condition on the state or the time, such as ``"time >= 25"``.
    assignments
        An expression for the new value of each species or parameter. It may hold random draws,
        such as ``"binomial(P, 0.5)"``.
    priority
        Of simultaneous events, the highest goes first. Equal priorities go in random order,
        and events without one go last, in the model's order.
    initial_value
        The trigger's value before time 0. If false, the event can fire at time 0.
    persistent
        Whether it still fires if a simultaneous event has made the trigger false again. If it
        does, it fires once for each time that the trigger has turned true.
    values_at_trigger
        Whether its values are computed before any simultaneous event fires.
    conversions
        For some of the targets, an expression that turns the assigned value, for which the
        target's name stands, into what is stored. It is computed when the event fires, as is the
        size that turns a concentration into a count.
    draws
        Random draws by name, for the assignments to use more than once, as in
        ``Event(..., {"S": "S - k", "V": "V + k"}, draws={"k": "binomial(S, 0.3)"})``.
    """

    trigger: Any
    assignments: Mapping[Any, Any]
    priority: Any = None
    initial_value: Any = False
    persistent: bool = True
    values_at_trigger: bool = True
    conversions: Mapping[Any, Any] = field(default_factory=dict)
    draws: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def stored(self) -> dict[str, Expr]:
        """Each assignment of a model's event, with its conversion."""
        return {
            target: self.conversions.get(target, name(target)).substitute({target: x})
            for target, x in self.assignments.items()
        }

    def outcome(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return what a model's event would store, if it fired at once in these states."""
        return {target: evaluate(x, values) for target, x in self.stored.items()}


def negative_rate_remedy(channel: str) -> str:
    """Say what to do about a channel whose rate turns negative."""
    if channel.endswith((".forward", ".reverse")):
        return "Write the reaction as two, each with a rate that cannot be negative"
    return (
        "Write the rate as max(0, ...) if the reaction should only stop. If it should run "
        f"backwards, write it as two reactions, or load its file with reversible=[{channel!r}]"
    )


class Series:
    """The checked rows of a pandas Series. Each value holds until the next."""

    def __init__(self, table: pd.Series) -> None:
        if table.empty:
            raise ValueError("its table is empty; give it a row at time 0")
        if not is_any_real_numeric_dtype(table.index):
            raise TypeError(
                f"its index must be numbers in the model's unit of time, not {table.index.dtype}. "
                "For dates, set index = (index - index[0]) / pd.Timedelta(days=1)"
            )
        if not (is_any_real_numeric_dtype(table) or is_bool_dtype(table)):
            raise TypeError(f"its values must be numbers, not {table.dtype}; use astype(float)")
        self.times = table.index.to_numpy(float, copy=True, na_value=np.nan)
        self.values = table.to_numpy(float, copy=True, na_value=np.nan)
        gaps = np.diff(self.times, prepend=-np.inf)
        for faulty, complaint in (
            (~np.isfinite(self.times), "has the time {}; drop that row"),
            (gaps < 0, "is not sorted at time {}; use sort_index()"),
            (gaps == 0, "repeats the time {}; keep one row, as with groupby(level=0).last()"),
            (np.isnan(self.values), "has a missing value at time {}; use dropna() or fillna()"),
            (np.isinf(self.values), "is infinite at time {}; give it a finite value"),
        ):
            if faulty.any():
                raise ValueError("its table " + complaint.format(self.times[faulty.argmax()]))

    def at(self, time: Any) -> Any:
        return self.values[np.searchsorted(self.times[1:], time, "right")]

    def __str__(self) -> str:
        return f"table of {len(self.times):,} rows"
