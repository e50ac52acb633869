"""The chemical master equation and its splittings (sections 3.1 and 4.3.3 of the paper)."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from splitlib.core.checks import MAX_COUNT, fits_in_memory, output_times, positive, whole
from splitlib.core.methods import Split, require_jumps, written_out
from splitlib.core.network import Initial, Model, Parameters, check_model, evaluate, overrides
from splitlib.core.network.definition import check_cap
from splitlib.core.results import overruled, provenance, warn_each
from splitlib.core.schedule import Schedule, group_count, schedule
from splitlib.core.theory.flow import Floats, Flow

MAX_STATES = 200_000
_MOST_ROUNDING = 1e-6
_SECONDS_PER_STATE = 3e-3
"""With the default limit, a solution that would take over about ten minutes is refused."""


def master_equation(
    model: Model,
    times: ArrayLike,
    method: Split | None = None,
    *,
    h: float | None = None,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    tolerance: float = 1e-12,
    max_states: int = MAX_STATES,
) -> xr.Dataset:
    """Return the distribution of what `simulate` samples, free of sampling noise.

    Only reachable states are used, and their set grows wherever probability leaks out of it
    (the finite state projection of Munsky and Khammash, J. Chem. Phys. 124 (2006), 044104).
    Arguments that are not listed here are those of `simulate`.

    Parameters
    ----------
    tolerance
        The most probability that the truncation may lose.
    max_states
        A problem that needs more states is refused. So is one that is too stiff: the work that
        is allowed grows in proportion to this number.

    Returns
    -------
    xarray.Dataset
        ``expectation`` and ``variance`` over (time, species); ``probability`` over
        (time, state), with each state's ``counts`` over (state, species); and the probability
        ``lost`` over (time). The moments are conditional on not being lost. ``rounding`` is how
        far the total is from 1, and above 1e-6 it is an error. A spatial model
        of a few cells adds the dimension cell after species.
    """
    model = check_model(model).with_values(overrides(model, parameters, initial))
    require_jumps(method, "master_equation", "measure its error with convergence()")
    model = model.with_fixed_products()
    model.refuse_tables_and_draws("master_equation")
    model.refuse_events_and_time("master_equation")
    if not model.species:
        raise ValueError("master_equation needs a model with species, and this one has none")
    flat, flat_method = written_out(model, method)
    at, plan, cap = output_times(times), schedule(flat, flat_method, h), check_cap(model, cap)
    if positive(tolerance, "tolerance") >= 1:
        raise ValueError(f"tolerance is a probability and must be below 1, but is {tolerance}")
    space = StateSpace(flat, cap)
    solved, lost = _solve(space, at, plan, tolerance, whole(max_states, "max_states", least=1))
    warn_each(map(overruled, space.overruled))

    counts = np.array(space.states)
    kept = np.setdiff1d(np.arange(len(space)), list(space.frontier))
    kept = kept[np.lexsort(counts[kept].T[::-1])]
    counts = counts[kept]
    p = np.array([np.pad(x, (0, len(space) - len(x)))[kept] for x in solved])
    weights = p / p.sum(axis=1, keepdims=True)
    mean = weights @ counts
    variance = [w @ (counts - m) ** 2 for w, m in zip(weights, mean, strict=True)]
    coords = {"time": at, "species": list(model.species), **model.cell_coordinates()}
    dims, shape = ["species", *model.cell_dims], [-1, len(model.species), *model.cell_shape]
    return xr.Dataset(
        {
            "expectation": (("time", *dims), mean.reshape(shape)),
            "variance": (("time", *dims), np.reshape(variance, shape)),
            "probability": (("time", "state"), p),
            "counts": (("state", *dims), counts.reshape(shape)),
            "lost": ("time", lost),
            "rounding": ("time", abs(p.sum(axis=1) + lost - 1)),
        },
        coords,
        provenance(model, method, h=plan.h, cap=cap, tolerance=tolerance),
    )


class StateSpace:
    """Reachable states, as discovered. One that is not expanded absorbs all that enters it."""

    def __init__(self, model: Model, cap: int | None) -> None:
        self.model, self.cap = model, MAX_COUNT + 1 if cap is None else cap
        changes = [[r.change.get(s, 0) for s in model.species] for r in model.reactions.values()]
        self.changes = np.array(changes, np.int64).reshape(-1, len(model.species))
        self.states = [tuple(model.species.values())]
        self.numbers = {self.states[0]: 0}
        self.frontier = {0}
        self.overruled: set[str] = set()
        self._jumps = [np.empty((4, 0))]  # rows: source, target, reaction, rate

    def __len__(self) -> int:
        return len(self.states)

    def grow(self, seeds: Iterable[int], size: int) -> None:
        """Expand `seeds`, and then their successors layer by layer, up to `size` states.

        A state with an invalid propensity is an error only if it is a seed. Otherwise it may
        be too improbable to matter, and stays on the frontier.
        """
        layer = self._expand(sorted(seeds), strict=True)
        while layer and len(self) < size:
            layer = self._expand(layer[: size - len(self)], strict=False)

    def _expand(self, layer: list[int], strict: bool) -> list[int]:
        """Add the jumps out of the states in `layer`; return their targets on the frontier."""
        x = np.array([self.states[i] for i in layer], np.int64)
        values = {**self.model.parameters, **dict(zip(self.model.species, x.T, strict=True))}
        rates = np.zeros((len(self.changes), len(x)))
        for r, (name, reaction) in enumerate(self.model.reactions.items()):
            rates[r] = evaluate(reaction.propensity, values)
            blocked = (x + self.changes[r] < 0).any(axis=1)
            if (rates[r, blocked] != 0).any():
                self.overruled.add(name)
            rates[r, blocked] = 0
        invalid = ~np.isfinite(rates) | (rates < 0)
        if strict and invalid.any():
            r, i = np.argwhere(invalid)[0]
            state = ", ".join(f"{s} = {values[s][i]}" for s in self.model.species)
            name = list(self.model.reactions)[r]
            raise ValueError(
                f"the propensity of reaction {name!r} is {rates[r, i]} in state {state}"
            )
        valid = ~invalid.any(axis=0)
        self.frontier.difference_update(np.array(layer)[valid].tolist())
        reaction_of, source = np.nonzero((rates > 0) & valid)
        reached = np.minimum(x[source] + self.changes[reaction_of], self.cap)
        if (reached > MAX_COUNT).any():
            raise ValueError("a count grows too large to hold exactly; bound the counts with cap=")
        targets = [self._number(tuple(state)) for state in reached.tolist()]
        rows = np.array(layer)[source], targets, reaction_of, rates[reaction_of, source]
        self._jumps.append(np.array(rows))
        return sorted(self.frontier.intersection(targets))

    def _number(self, state: tuple[int, ...]) -> int:
        if state not in self.numbers:
            self.frontier.add(len(self))
            self.numbers[state] = len(self)
            self.states.append(state)
        return self.numbers[state]

    def generators(self, group: tuple[int, ...]) -> list[sparse.csr_array]:
        """Return the matrix M of dp/dt = Mp for each group, or the one for the exact process."""
        self._jumps = [np.hstack(self._jumps)]
        jumps: NDArray[np.float64] = self._jumps[0]
        member = np.array(group or [0] * len(self.changes), int)[jumps[2].astype(int)]
        matrices = []
        for g in range(group_count(group)):
            source, target, _, rate = jumps[:, (member == g) & (jumps[0] != jumps[1])]
            where = np.array([np.r_[target, source], np.r_[source, source]], np.int32)
            matrices.append(sparse.csr_array((np.r_[rate, -rate], where), (len(self),) * 2))
        return matrices


def _solve(
    space: StateSpace, times: Floats, plan: Schedule, tolerance: float, max_states: int
) -> tuple[list[Floats], list[float]]:
    """March through the times. Where a stride loses more than its share, grow and repeat it."""
    advice = "lower cap=, raise tolerance= or max_states=, or sample with simulate()"

    def grow(seeds: list[int], escaping: bool = False) -> Flow:
        space.grow(seeds, min(int(1.4 * len(space)) + 32, max_states))
        if len(space) > max_states:
            raise ValueError(
                f"the master equation needs at least {len(space):,} states, which is past the "
                f"limit of {max_states:,}; {advice}"
            )
        fits_in_memory(24 * len(space) * len(times), "the distribution", "ask for fewer times")
        flow = Flow(space.generators(plan.group), plan, times)
        # While much of the probability escapes, the states must at least double again.
        if flow.seconds * (8 if escaping else 1) > _SECONDS_PER_STATE * max(max_states, MAX_STATES):
            raise ValueError(
                f"the master equation is past the limit on work: at least {len(space):,} states, "
                f"with rates up to {max(flow.rates):.3g}, until time {times[-1]:g}; {advice}"
            )
        return flow

    flow = grow([0])
    p, now, gone = np.ones(1), 0.0, 0.0
    solved, lost = [], []
    for time in times:
        while now < time:
            stop = min(time, now + flow.stride)
            later = np.maximum(flow(np.pad(p, (0, len(space) - len(p))), now, stop), 0)
            frontier = np.array(sorted(space.frontier), int)
            if not abs(later.sum() + gone - 1) <= _MOST_ROUNDING:
                raise ValueError(
                    f"rounding errors change the total probability by over {_MOST_ROUNDING:g}: the "
                    "rates are too far apart, or h is too small; sample with simulate()"
                )
            leaks, allowed = later[frontier], tolerance * (stop / times[-1]) - gone
            if leaks.sum() > allowed:
                flow = grow(
                    frontier[leaks >= min(allowed / len(leaks), leaks.max())].tolist(),
                    leaks.sum() > 1e-3,
                )
            else:
                later[frontier] = 0
                p, now, gone = later, stop, gone + leaks.sum()
        solved.append(p)
        lost.append(gone)
    return solved, lost
