"""Find a model that loads but cannot start, without compiling or simulating it."""

import math
from collections.abc import Mapping

from splitlib.core.methods import reaction_id
from splitlib.core.network.expression import TIME, evaluate
from splitlib.core.network.model import Model
from splitlib.core.network.reactions import negative_rate_remedy


def check_start(model: Model, labels: Mapping[str, str], cap: int | None) -> None:
    """Refuse a first rate that no path could use. `labels` names each reaction and its line."""
    start = model.initial_values()
    instants = start, {**start, TIME.value: 1e-300}  # what holds for time > 0 holds at once
    unsettled: set[str] = set()
    if any(evaluate(e.trigger, x) != 0 for e in model.events.values() for x in instants):
        unsettled = {target for event in model.events.values() for target in event.assignments}
    for key, reaction in model.reactions.items():
        after = [start[s] + by for s, by in reaction.change.items()]
        blocked = any(n < 0 or (cap is not None and n > cap) for n in after)
        if blocked or unsettled & {*reaction.propensity.names(), *reaction.change}:
            continue
        rates = [float(evaluate(reaction.propensity, x)) for x in instants]
        if any(0 <= rate < math.inf for rate in rates):
            continue
        if rates[0] < 0:
            kind, remedy = f"negative ({rates[0]:g})", negative_rate_remedy(key)
        else:
            kind = "NaN" if math.isnan(rates[0]) else "infinite"
            remedy = "Change the initial values or the rate law, so that it is finite there"
        names = [x for x in reaction.propensity.names() if x != TIME.value]
        state = ", ".join(f"{x} = {start[x]:.10g}" for x in names[:12])
        where = f", where {state}" if state else ""
        raise ValueError(
            f"{labels[reaction_id(key)]}: its rate is {kind} at the start{where}. {remedy}"
        )
