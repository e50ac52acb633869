"""Find a weight vector l for Assumption 2.1, or show that there is none.

With ν for a reaction's change, (ii) forces l·ν = 0 on each reaction of degree three or more. Given
that, (i) holds if and only if the quadratic part of the drift Σ (l·ν) w(x) is nowhere positive.
One linear program in l is sufficient for this, and another is necessary; between them lies
"undecided". A floating-point solver proposes, and exact arithmetic confirms.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import product

import numpy as np
import sympy
from scipy.optimize import linprog

from splitlib.core.network import Model
from splitlib.core.theory.growth import Growth, Term

Weights = dict[str, Fraction]
Growths = Mapping[str, Growth]


@dataclass
class Row:
    """The inequality Σ coefficient × variable ≤ 0, and the reactions that it comes from.

    A variable is a species, standing for its weight (≥ 1), or a tuple, for a slack (≥ 0).
    """

    condition: str = "(i)"
    coefficients: dict[Hashable, Fraction] = field(default_factory=lambda: defaultdict(Fraction))
    reactions: set[str] = field(default_factory=set)

    def add(self, model: Model, reaction: str, factor: Fraction | int) -> "Row":
        """Add factor × l·ν."""
        for s, by in model.reactions[reaction].change.items():
            self.coefficients[s] += factor * by
        self.reactions.add(reaction)
        return self


def find_weights(model: Model, growths: Growths, groups: Sequence[Sequence[str]]) -> Weights | None:
    """Return weights under which every group is shown to meet (i) and (ii), if some are found."""
    for cancelling in False, True:  # the first program has small integers, and mostly suffices
        rows = [row for group in groups for row in _sufficient(model, growths, group, cancelling)]
        variables, matrix = _matrix(rows, list(model.species))
        cost = [isinstance(v, str) for v in variables]
        result = linprog(cost, matrix, np.zeros(len(matrix)), bounds=[(int(c), None) for c in cost])
        for denominator in (10**3, 10**6, 10**9) if result.success else ():
            found = [Fraction(x).limit_denominator(denominator) for x in result.x]
            weights = dict(zip(model.species, found, strict=False))
            if min(weights.values()) > 0 and _satisfies(rows, weights):
                return {s: x / min(weights.values()) for s, x in weights.items()}
    return None


def find_conflict(model: Model, growths: Growths, groups: Sequence[Sequence[str]]) -> list[Row]:
    """Return necessary inequalities that no weights meet: one irreducible set after another."""
    rows = [row for group in groups for row in _necessary(model, growths, group)]
    conflict: list[Row] = []
    while core := _core(rows):
        conflict += core
        blamed = set().union(*(row.reactions for row in core))
        rows = [row for row in rows if not row.reactions <= blamed]
    return conflict


def _conserving(model: Model, reaction: str) -> list[Row]:
    return [Row("(ii)").add(model, reaction, sign) for sign in (1, -1)]


def _sufficient(
    model: Model, growths: Growths, group: Sequence[str], cancelling: bool
) -> list[Row]:
    """With `cancelling`, one reaction's quadratic loss may make up for another's gain."""
    rows: list[Row] = []
    by_term: dict[Term, Row] = defaultdict(Row)
    for r in group:
        if growths[r].degree > 2:
            rows += _conserving(model, r)
        elif growths[r].degree == 2:
            quadratic = {t: c for t, c in (growths[r].upper or {}).items() if len(t) == 2}
            if cancelling and growths[r].exact:
                for term, c in quadratic.items():
                    by_term[term].add(model, r, c)
            else:
                rows.append(Row().add(model, r, 1))
    # A positive cross term may lean on the squares, since xy ≤ (x² + y²)/2.
    for x, y in [term for term in by_term if term[0] != term[1]]:
        slack = (x, y, *group)
        by_term[x, y].coefficients[slack] = Fraction(-1)
        by_term[x, x].coefficients[slack] = by_term[y, y].coefficients[slack] = Fraction(1, 2)
    return [*rows, *by_term.values()]


def _necessary(model: Model, growths: Growths, group: Sequence[str]) -> list[Row]:
    """Look along the axes, and along some rays in the plane of each cross term."""
    polynomial = [r for r in group if growths[r].polynomial is not None]
    rows = [row for r in polynomial if growths[r].degree > 2 for row in _conserving(model, r)]
    unclear = {
        name
        for r in group
        if r not in polynomial and growths[r].degree > 1
        for name in model.reactions[r].propensity.names()
    }
    quadratic = [
        (r, term, c)
        for r in polynomial
        for term, c in (growths[r].upper or {}).items()
        if len(term) == growths[r].degree == 2
    ]
    terms = sorted({term for _, term, _ in quadratic if not unclear.intersection(term)})
    for (x, y), slope in product(terms, (0, 5, -5, 20, -20)):
        ray = {x: Fraction(1), y: Fraction(2) ** slope}
        row = Row()
        for r, (a, b), c in quadratic:
            if a in ray and b in ray:
                row.add(model, r, c * ray[a] * ray[b])
        if x != y or not slope:
            rows.append(row)
        if x != y and not slope and not {(x, x), (y, y)} <= set(terms):
            # With no x² term, nothing can outweigh a positive xy term along rays close to x.
            rows.append(cross := Row())
            for r, term, c in quadratic:
                if term == (x, y):
                    cross.add(model, r, c)
    return rows


def _matrix(
    rows: Sequence[Row], first: Sequence[Hashable] = ()
) -> tuple[list[Hashable], np.ndarray]:
    variables = list(dict.fromkeys([*first, *(v for row in rows for v in row.coefficients)]))
    column = {v: i for i, v in enumerate(variables)}
    matrix = np.zeros((len(rows), len(variables)))
    for i, row in enumerate(rows):
        scale = max(map(abs, row.coefficients.values()), default=1) or 1
        for v, c in row.coefficients.items():
            matrix[i, column[v]] = c / scale
    return variables, matrix


def _satisfies(rows: Sequence[Row], weights: Weights) -> bool:
    """Check exactly, giving each slack the least value that its cross term allows."""
    totals = [
        sum((c * weights[v] for v, c in row.coefficients.items() if isinstance(v, str)), Fraction())
        for row in rows
    ]
    slacks = {
        v: max(total, Fraction())
        for row, total in zip(rows, totals, strict=True)
        for v, c in row.coefficients.items()
        if isinstance(v, tuple) and c < 0
    }
    return all(
        total + sum(c * slacks[v] for v, c in row.coefficients.items() if v in slacks) <= 0
        for row, total in zip(rows, totals, strict=True)
    )


def _core(rows: Sequence[Row]) -> list[Row]:
    """Return rows with a positive combination that no l > 0 meets (Farkas), checked exactly."""
    variables, matrix = _matrix(rows)
    if not matrix.size:
        return []
    ones, zeros = np.ones(len(rows)), np.zeros(len(variables))
    result = linprog(ones, -matrix.T, zeros, matrix.sum(axis=1)[None], [1], method="highs-ds")
    if not result.success:
        return []
    core = [row for row, y in zip(rows, result.x, strict=True) if y > 0]
    exact = sympy.Matrix([[row.coefficients.get(v, 0) for row in core] for v in variables])
    vanishing = np.flatnonzero(abs(matrix.T @ result.x) < 1e-9).tolist()
    for y in exact[vanishing, :].nullspace():
        for signed in y, -y:
            if min(signed) >= 0 and min(exact * signed) >= 0 < max(exact * signed):
                return core
    return []
