"""What `resume=` takes from a result: its clock, values, triggers, stops and cap."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from splitlib.core.network.definition import Network
from splitlib.core.network.expression import TIME, Expr, evaluate, name
from splitlib.core.network.reactions import STOPPED, held_before
from splitlib.core.network.record import RUN, triggers
from splitlib.core.network.restart import LastState, edited, from_first_counts, last_state
from splitlib.core.network.timing import Steps


class Ending:
    """The end of a result, or of one `path` in it. Each value is a number, or one for each path."""

    def __init__(self, model: Network, result: object, path: int | None = None) -> None:
        self.model, self.last = model, last_state(model, result, "resume", path)
        last, species = self.last, [*model.species, *model.derived_species]
        if "time" not in last.coords or "parameters" not in last.attrs:
            raise ValueError("resume: a result needs its time and its attrs; or else use initial=")
        if not last.attrs_hold or np.ptp(last.coords["time"]):
            raise ValueError(
                "resume: the array joins runs that differ in their parameters, cap, stop or end, "
                f"or it lacks the coordinates, such as {RUN!r}, that show that it does not. "
                "Resume each run as it was returned, and join or cut them afterwards; or use "
                "initial=, start= and parameters="
            )
        self.time, self.paths = float(np.max(last.coords["time"])), last.paths
        self.cap = int(last.attrs["cap"]) if "cap" in last.attrs else None
        self.values = json.loads(last.attrs["parameters"]) | last.labelled_parameters(model)
        self.values |= last.counts
        if strangers := {*self.values} ^ {*species, *model.parameters}:
            raise ValueError(
                f"resume: only one of the result and the model has {min(strangers)!r}; to take "
                "just the counts from another model's run, use initial= and start="
            )
        if "t_end" in last.attrs:
            self.time = self._end_of_trajectory(result)

    def _end_of_trajectory(self, jumps: Any) -> float:
        """A whole one has been followed to its `t_end`, and a cut one only to its last jump."""
        attrs, reaction = self.last.attrs, np.ravel(getattr(jumps, "reaction", ""))[-1]
        last_jump = json.dumps([self.time, reaction], ensure_ascii=False)
        if self.time > attrs["t_end"]:
            raise ValueError("resume: the trajectory joins several; resume the last of them")
        if attrs.get("last_jump", last_jump) == last_jump:
            return float(attrs["t_end"])
        if self.model.events:
            raise ValueError(
                "resume: a trajectory that was cut does not show which events are still to fire. "
                f"Make it again with the same seed and t_end={self.time!r}, and resume that"
            )
        return self.time

    def handed_on(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], LastState]:
        """Return the parameters and the counts of a run that is `given` some parameters.

        A constant that was edited in the model counts as given. What follows from one is left out.
        """
        model, last, found = self.model, self.last, dict(given)
        moving, own = model.changing | model.assigned, model.initial_values()
        for key in last.conflicts(model, self.values, given):
            if key in moving or np.ptp(self.values[key]) or "model_values" not in last.attrs:
                raise edited(model, key, self.values[key], "resume")
            found[key] = own[key]
        following = model.follow(dict.fromkeys(found, np.nan)).keys() - moving
        for p in sorted(self.values.keys() - {*last.counts, *found, *following}):
            found[p] = self.values[p]
        following -= from_first_counts(model).keys()
        counts = {s: x for s, x in last.counts.items() if s not in following}
        return found, replace(last, counts=counts, edits=frozenset())

    def hidden(self, until: str | None) -> dict[str, Any]:
        """Return whether each trigger has held, and any stops."""
        found = {held_before(key): x for key, x in self._held().items()}
        if "until" not in self.last.attrs:
            return found
        stopped = self.last.coords["stopped"]
        if (stopped <= self.time).any():
            if until != self.last.attrs["until"]:
                raise ValueError(
                    "resume: some paths stopped before the end, so pass the same "
                    f"until={self.last.attrs['until']!r}, or select the others"
                )
            found[STOPPED] = np.where(stopped <= self.time, stopped, np.inf)
        return found

    def _held(self) -> dict[str, Any]:
        """An event that has since been added to the model starts as in a new run."""
        held, now = self._triggers(), triggers(self.model)
        then = json.loads(self.last.attrs.get("model_triggers", "null"))
        for key in () if then is None else now:
            if key not in then:
                held[key] = float(self.model.events[key].initial_value)
            elif now[key] != then[key] and np.any(held[key]):
                raise ValueError(
                    f"resume: the trigger of event {key!r} has been edited, and already holds. "
                    "Give the event a new name if it is to fire now, and also initial_value=True "
                    "if it is not"
                )
        return held

    def _triggers(self) -> dict[str, Any]:
        """Return whether each trigger holds, as a kernel would judge it."""
        values = {**self.values, TIME.value: self.time}

        def share(part: Expr) -> Expr:
            values[key := f"({len(values)})"] = evaluate(part, values)
            return name(key)

        return {
            key: evaluate(Steps(share).rewritten(event.trigger), values)
            for key, event in self.model.events.items()
        }
