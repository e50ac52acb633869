"""Where a diffusing molecule ends up after a turn: rows of exp(τQ), kept sparse."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from splitlib.core.checks import fits_in_memory

TOLERANCE = 1e-9
"""The most probability, for one molecule on one axis in one turn, that truncation may misplace."""

_MAX_ENTRIES = 2**23
_MAX_PRODUCTS = 2**30
_DENSE_CELLS = 2500


@dataclass(frozen=True)
class Transition:
    """`repeats` draws from `matrix`, one after another, make up the turn."""

    matrix: sparse.csr_array
    repeats: int


def transition(rates: sparse.csr_array, duration: float) -> Transition:
    """Compute exp(duration × Q) by scaling and squaring, for as long as it stays sparse.

    scipy's sparse exponential cannot truncate as it goes, and so fills in. Here every term is
    non-negative, and what a row drops is given to its diagonal, so no molecule is lost.
    """
    exits = rates.sum(axis=1)
    fastest, identity = exits.max(), sparse.eye_array(rates.shape[0], format="csr")
    hops = fastest * duration
    if not 0 <= hops < 2**50:
        raise ValueError(
            f"a molecule would make {hops:g} hops in a turn, and the limit is 0 to 2⁵⁰"
        )
    if not hops:
        return Transition(identity, 0)
    # The first matrix reaches fewer cells if it is for a shorter time, which large graphs need.
    halvings = max(0, math.ceil(math.log2(hops)) + (4 if rates.nnz > _MAX_ENTRIES / 32 else 1))
    # An error that is made before k more squarings is multiplied by 2ᵏ.
    allowed = TOLERANCE / (halvings + 2) / 2**halvings

    # Uniformisation: a Poisson number of jumps of a chain that may also stay put.
    jump = sparse.csr_array(rates + sparse.diags_array(fastest - exits)) / fastest
    mean, order = hops / 2**halvings, 0
    matrix = term = math.exp(-mean) * identity
    while term.sum(axis=1).max() > allowed / 2:
        order += 1
        products = np.diff(jump.indptr)[term.indices].sum()
        fits_in_memory(
            24 * min(products, rates.shape[0] ** 2),
            "the table of transitions",
            "leave coupled=True",
        )
        term = _without_small(term @ jump * (mean / order), allowed / 2 ** (order + 2))
        matrix = matrix + term
    matrix = _stochastic(matrix, allowed)

    while halvings:
        cells = matrix.shape[0]
        if cells <= _DENSE_CELLS and matrix.nnz > cells**2 / 20:
            matrix = sparse.csr_array(np.linalg.matrix_power(matrix.toarray(), 2))
        elif 3 * matrix.nnz <= _MAX_ENTRIES and matrix.nnz**2 / cells <= _MAX_PRODUCTS:
            matrix = matrix @ matrix
        else:
            break
        halvings, allowed = halvings - 1, 2 * allowed
        matrix = _stochastic(matrix, allowed)
    return Transition(matrix, 2**halvings)


def _without_small(matrix: sparse.csr_array, allowed: float) -> sparse.csr_array:
    """Drop entries that sum to at most `allowed` in each row."""
    widths = np.diff(matrix.indptr)
    matrix.data[matrix.data * np.repeat(widths, widths) < allowed] = 0
    matrix.eliminate_zeros()
    return matrix


def _stochastic(matrix: sparse.csr_array, allowed: float) -> sparse.csr_array:
    matrix = _without_small(matrix, allowed)
    total = matrix.sum(axis=1)
    scale = sparse.diags_array(1 / np.maximum(total, 1))  # rounding may overshoot
    matrix = sparse.csr_array(scale @ matrix + sparse.diags_array(np.maximum(1 - total, 0)))
    matrix.sort_indices()
    return matrix
