"""What `resume=` takes from a result: the clock, the values, the triggers, the stops and the cap.

A result may since have been cut, or joined to others. Its attrs then still describe the run that
made it, so they record that run's extent, against which the array is checked.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from splitlib.core.checks import warn
from splitlib.core.network.definition import Network
from splitlib.core.network.expression import TIME, Expr, evaluate, name
from splitlib.core.network.reactions import STOPPED, held_before
from splitlib.core.network.restart import counts_of, last_state
from splitlib.core.network.timing import Steps


class Ending:
    """The end of a result, or of one `path` in it. Each value is a number, or one for each path."""

    def __init__(self, model: Network, result: object, path: int | None = None) -> None:
        self.model, self.last = model, last_state(model, result, "resume", path)
        last, species = self.last, [*model.species, *model.derived_species]
        if "time" not in last.coords or "parameters" not in last.attrs:
            raise ValueError("resume: a result needs its time and its attrs; or else use initial=")
        self.time, self.paths = float(last.coords["time"]), last.paths
        self.cap = int(last.attrs["cap"]) if "cap" in last.attrs else None
        self.values = json.loads(last.attrs["parameters"]) | last.labelled_parameters(model)
        self.values |= last.counts
        if strangers := {*self.values} ^ {*species, *model.parameters}:
            raise ValueError(
                f"resume: only one of the result and the model has {min(strangers)!r}; to take "
                "just the counts from another model's run, use initial= and start="
            )
        self._owed: set[str] = set()
        """The events that were triggered at the last instant, and cut off before they fired."""
        self._joined = False
        if "t_end" in last.attrs:
            self._read_trajectory(result)
        else:
            self._joined = self._is_joined(counts_of(result, "resume"))

    def _read_trajectory(self, jumps: Any) -> None:
        """A whole one has been followed to its `t_end`, and a cut one only to its last jump."""
        attrs, times = self.last.attrs, np.ravel(jumps["time"])
        names = np.ravel(getattr(jumps, "reaction", np.full(len(times), "")))
        last_jump = json.dumps([self.time, names[-1]], ensure_ascii=False)
        if attrs.get("last_jump", last_jump) == last_jump:
            self.time = float(attrs["t_end"])
            return
        earlier = times < self.time
        if not earlier.any() and names[0] != "":
            holding = [key for key, x in self._triggers(self.values, self.time).items() if x]
            if holding:
                warn(
                    f"resume= does not show whether event {holding[0]!r} has fired yet, and takes "
                    "it that it has; keep the jumps before it too, as with isel(jump=slice(k))"
                )
            return
        if earlier.any():
            row = last_state(self.model, jumps.isel(jump=earlier), "resume")
            values = self.values | row.labelled_parameters(self.model) | row.counts
            before = self._triggers(values, np.nextafter(self.time, 0))
        else:
            before = {key: x.initial_value for key, x in self.model.events.items()}
        self._owed = {key for key, held in before.items() if not held} - set(names[~earlier])

    def _is_joined(self, run: xr.DataArray) -> bool:
        """Copies of a path may repeat its number, but not with other counts."""
        attrs, numbers = self.last.attrs, np.ravel(run.coords.variables.get("path", 0))
        if self.time > attrs.get("last_time", np.inf):
            return True
        if numbers.dtype.kind in "iu" and numbers.max() >= attrs.get("paths", np.inf):
            return True
        if self.paths == 1 or "path" not in run.coords:
            return False
        _, first, own = np.unique(numbers, return_index=True, return_inverse=True)
        return any((x != x[first[own]]).any() for x in self.last.counts.values())

    def parameters(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the run's parameters, other than those that are `given` or follow from them."""
        model, found = self.model, dict(given)
        following = model.follow({p: np.nan for p in given}).keys() - model.assigned
        for p in sorted(self.values.keys() - {*self.last.counts, *given, *following}):
            found[p] = self.values[p]
            if p in model.altered - model.assigned and np.all(found[p] != model.parameters.get(p)):
                warn(f"resume= keeps the earlier run's {p!r}; to change it, give it in parameters=")
        unlabelled = found.keys() - given.keys() - self.last.labelled_parameters(model).keys()
        if self._joined and unlabelled:
            warn(
                "resume= seems to hold several runs that were joined, but records the values of "
                f"{', '.join(map(repr, sorted(unlabelled)))} in only one. If the runs differ in "
                "them, resume each on its own, or give each path's values in parameters="
            )
        return found

    def hidden(self, until: str | None) -> dict[str, Any]:
        """Return whether each trigger has held, and any stops."""
        triggers = self._triggers(self.values, self.time)
        found = {held_before(key): x * (key not in self._owed) for key, x in triggers.items()}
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

    def _triggers(self, state: Mapping[str, Any], time: float) -> dict[str, Any]:
        """Return whether each trigger holds, as a kernel would judge it."""
        values = {**state, TIME.value: time}

        def share(part: Expr) -> Expr:
            values[key := f"({len(values)})"] = evaluate(part, values)
            return name(key)

        return {
            key: evaluate(Steps(share).rewritten(event.trigger), values)
            for key, event in self.model.events.items()
        }
