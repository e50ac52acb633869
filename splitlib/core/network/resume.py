"""All that a result hands on to a run that resumes it: clock, counts, parameters and triggers."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from splitlib.core.checks import warn
from splitlib.core.network.definition import Network
from splitlib.core.network.expression import TIME, Expr, evaluate, name
from splitlib.core.network.reactions import STOPPED, held_before
from splitlib.core.network.restart import labelled_parameters, last_state
from splitlib.core.network.timing import Steps


class Ending:
    """The end of a result. Each value is a number, or an array over the paths."""

    def __init__(self, model: Network, result: Any) -> None:
        self.model, self.run = model, last_state(model, result, "resume")
        run, species = self.run, [*model.species, *model.derived_species]
        if "time" not in run.coords or "parameters" not in run.attrs:
            raise ValueError("resume: a result needs its time and its attrs; or else use initial=")
        self.time, self.paths = float(run.attrs.get("t_end", run.time)), run.sizes.get("path", 1)
        self.values = json.loads(run.attrs["parameters"]) | labelled_parameters(model, run)
        self.values |= dict(zip(map(str, run.species.values), run.values, strict=True))
        if strangers := {*self.values} ^ {*species, *model.parameters}:
            raise ValueError(
                f"resume: only one of the result and the model has {min(strangers)!r}; to take "
                "just the counts from another model's run, use initial= and start="
            )

    def parameters(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the run's parameters, other than those that are `given` or follow from them."""
        model, found = self.model, dict(given)
        following = model.follow({p: np.nan for p in given}).keys() - model.assigned
        for p in sorted(self.values.keys() - {*self.run.species.values, *given, *following}):
            found[p] = self.values[p]
            if p in model.altered - model.assigned and np.all(found[p] != model.parameters.get(p)):
                warn(f"resume= keeps the earlier run's {p!r}; to change it, give it in parameters=")
        return found

    def hidden(self, until: str | None) -> dict[str, Any]:
        """Return whether each trigger holds, as a kernel would judge it, and any stops."""
        values = {**self.values, TIME.value: self.time}

        def share(part: Expr) -> Expr:
            values[key := f"({len(values)})"] = evaluate(part, values)
            return name(key)

        found = {
            held_before(key): evaluate(Steps(share).rewritten(event.trigger), values)
            for key, event in self.model.events.items()
        }
        if "until" in self.run.attrs and np.isfinite(self.run["stopped"]).any():
            if until != self.run.attrs["until"]:
                raise ValueError(
                    "resume: some paths stopped before the end, so pass the same "
                    f"until={self.run.attrs['until']!r}, or select the others"
                )
            found[STOPPED] = self.run["stopped"].values
        return found
