"""Where linear noise is known not to hold, although it can still be computed."""

from dataclasses import replace

import numpy as np

from splitlib.core.network import TIME, Expr, evaluate
from splitlib.core.network.expression import COMPARISONS
from splitlib.core.network.forms import is_linear, parts, rebuilt
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import Field
from splitlib.extensions.ode.watches import Role

_WITHIN_REACH = 2.0
"""A threshold within so many deviations of the mean is crossed by a good share of the paths."""
_MATTERS = 0.02
"""Whatever starts from zero deviates by more than its mean at first. That counts once the bends of
the rates have added or withheld so many firings, as a share of the deviation."""


class Meaningless(Exception):
    """Linear noise has no meaning from here on. The message says why."""


class Validity:
    """Is shown a solution in the order of time, and raises `Meaningless` where it fails."""

    def __init__(self, field: Field) -> None:
        self.field, self.names, model = field, field.flow.noisy, field.flow.original
        noisy, self.time = set(self.names), field.job.start
        triggers = {key: rebuilt(x.trigger, _as_threshold) for key, x in model.events.items()}
        self.triggers = {key: x for key, x in triggers.items() if noisy.intersection(x.names())}
        rates = {f"reaction {key!r}": x.propensity for key, x in model.reactions.items()}
        rates |= {f"the ODE of {key!r}": x for key, x in model.odes.items()}
        bent = {owner: x for owner, x in rates.items() if not is_linear(x, noisy)}
        self.bent = [(x, {*x.names()}) for x in bent.values()]
        read = {key for _, names in self.bent for key in names}.intersection(model.species)
        self.is_read = np.array([key in read for key in self.names], bool)
        self.switches = [
            (rate, watch.test, owner)
            for owner, rate in bent.items()
            for x in dict.fromkeys(parts(rate))
            if x.op in COMPARISONS and noisy.intersection(x.names())
            if (watch := field.flow.watches.watch_of(x, Role.SWITCH))
        ]
        self.switched = dict.fromkeys(bent, 0.0)
        """What each rate could have added across a threshold within reach."""
        self.targets = {f"the ODE of {key!r}": i for i, key in enumerate(self.names)}
        self.missed = np.zeros(len(self.names))
        """The firings that the bends have been worth, while each deviated by its mean."""

    def check(self, time: float, y: Floats, covariance: Floats) -> None:
        length, self.time = time - self.time, time
        mean, sd = y[: len(self.names)], np.sqrt(abs(covariance.diagonal()))
        wide = np.flatnonzero(self.is_read & (sd >= abs(mean)) & (sd > 0))
        if not (self.triggers or self.switches or wide.size):
            return
        values = self.field.values(self.field.slots_at(time, y)) | {TIME.value: time}
        along = covariance / np.where(sd > 0, sd, 1)  # a column is one deviation of its species

        def at(formula: Expr, shifts: Floats) -> Floats:
            moved = zip(self.names, mean[:, None] + shifts, strict=True)
            return evaluate(formula, values | dict(moved))

        reach = _WITHIN_REACH * np.hstack([along, -along, 0 * along[:, :1]])
        for rate, test, owner in self.switches:
            if np.ptp(at(test, within := np.maximum(reach, -0.999 * abs(mean[:, None])))):
                self.switched[owner] += length * np.nan_to_num(np.ptp(at(rate, within)))
                i = self.targets.get(owner)  # an ODE has no firing, so its own value is the measure
                if self.switched[owner] > (1 if i is None else _MATTERS * (abs(mean[i]) + sd[i])):
                    raise Meaningless(f"the threshold of {owner}, {test}, is within reach")
        for key, trigger in self.triggers.items():
            if np.ptp(at(trigger, reach)):
                raise Meaningless(f"event {key!r} is within reach of the paths")
        shifts, names = np.hstack([k * along[:, wide] for k in range(3)]), np.take(self.names, wide)
        for rate in (x for x, read in self.bent if not read.isdisjoint(names)):
            bend = np.diff(at(rate, shifts).reshape(3, -1), 2, axis=0)[0] / 2
            self.missed[wide] += length * abs(np.nan_to_num(bend))
        for i in wide[self.missed[wide] > _MATTERS * sd[wide]]:
            raise Meaningless(
                f"{self.names[i]!r}, which a nonlinear rate reads, deviates by as much as its mean"
            )


def _as_threshold(test: Expr) -> Expr:
    return replace(test, op="ge") if test.op == "eq" else test
