"""A growing set of reachable states, and the generators of the process on it."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from splitlib.core.checks import MAX_COUNT
from splitlib.core.network.expression import evaluate
from splitlib.core.network.model import Model


class StateSpace:
    """States in order of discovery. One that is not yet expanded absorbs all that enters it."""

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

    def generators(self, group: Sequence[int]) -> list[sparse.csr_array]:
        """Return the matrix M of dp/dt = Mp for each group, or the one for the exact process."""
        self._jumps = [np.hstack(self._jumps)]
        jumps: NDArray[np.float64] = self._jumps[0]
        member = np.array(group or [0] * len(self.changes), int)[jumps[2].astype(int)]
        matrices = []
        for g in range(2 if group else 1):
            source, target, _, rate = jumps[:, (member == g) & (jumps[0] != jumps[1])]
            where = np.array([np.r_[target, source], np.r_[source, source]], np.int32)
            matrices.append(sparse.csr_array((np.r_[rate, -rate], where), (len(self),) * 2))
        return matrices
