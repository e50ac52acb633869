"""Positive conductances for a mesh whose finite elements give some negative ones.

A conductance is a jump rate times the volume that it leaves. They are symmetric, so the uniform
equilibrium is exact. They are fitted to carry the finite elements' slow modes, as a conductivity is
fitted in impedance tomography, and the result is checked.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph, linalg

from splitlib.core.sampling.moments import Floats

_TOLERANCE, _CHECKED = 0.05, 5
"""So many of the slowest modes must decay at the finite elements' rates, to within this share."""
_FITTED = 12
"""With so many modes, every place has a gradient in every direction."""
_COORDINATES = 0.1
"""The weight of the coordinates beside the modes. It is low, since walls reflect no such field."""
_START = 0.02, 3.0
"""The limits on a first guess, over volume/length². A sliver's own conductances are far larger."""
_POWER = 1.5
"""A power of 1 mends a link that is in series at once. The rounds are stable below 2."""
_CLOSE, _MOST_ROUNDS = 0.005, 40
"""The fit ends when the slow fields are this close. Further rounds would gain little."""
_SLIVER = 0.3
"""An element is a sliver if it has less than this share of a neighbour's volume."""
_REACH = 4
"""A link that is no edge spans at most so many edges, so that it cuts no long way short."""
_DECAY = 1e-3
"""Over the mesh's size squared, a decay that makes diffusion invertible and hides no mode."""


class _Diffusion:
    """The operator of some conductances on a connected mesh, factorised."""

    def __init__(self, conductances: sparse.csr_array, volumes: Floats, points: Floats) -> None:
        self.volumes, self.decay = volumes, _DECAY / (np.ptp(points, axis=0) ** 2).sum()
        diagonal = conductances.sum(axis=1) + self.decay * volumes
        self.matrix = sparse.csc_array(sparse.diags_array(diagonal) - conductances)
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self.solve = linalg.splu(self.matrix, "MMD_AT_PLUS_A", **symmetric).solve

    def modes(self, count: int) -> tuple[Floats, Floats]:
        """Return the slowest rates of decay, and their modes over (vertex, mode)."""
        n, root = len(self.volumes), np.sqrt(self.volumes)
        inverse = linalg.LinearOperator((n, n), lambda x: root * self.solve(root * x), dtype=float)
        start = np.random.default_rng(0).random(n)
        times, modes = linalg.eigsh(inverse, min(count + 1, n - 1), v0=start)
        return 1 / times[-2::-1] - self.decay, modes[:, -2::-1] / root[:, None]

    def speeds(self, sources: Floats) -> Floats:
        """Return what is checked: the slowest rates, and how fast each of the sources spreads."""
        return np.append(self.modes(_CHECKED)[0], 1 / (sources * self.solve(sources)).sum(axis=0))


def positive_conductances(
    signed: sparse.csr_array, volumes: Floats, points: Floats, elements: np.ndarray
) -> sparse.csr_array:
    """Fit each connected part of a mesh that has a negative conductance."""
    count, labels = csgraph.connected_components(edges := edges_of(elements))
    parts, blocks = [np.flatnonzero(labels == k) for k in range(count)], []
    for own in parts:
        block = signed[own][:, own]
        if block.min() < 0:
            part = volumes[own], points[own], edges[own][:, own]
            try:
                block = _checked_fit(block, *part)
            except ValueError:
                block = _checked_fit(_without_locking(points, elements)[own][:, own], *part)
        blocks.append(block)
    back = np.argsort(np.concatenate(parts))
    return sparse.csr_array(sparse.block_diag(blocks))[back][:, back]


def _without_locking(points: Floats, elements: np.ndarray) -> sparse.csr_array:
    """Return the conductances of elements in which each sliver shares its neighbours' gradient.

    A sliver forces its corners' values into a plane, so the plain elements are too stiff. This is
    the method of smoothed finite elements, applied only there.
    Linear fields stay exact, since each element's whole volume is shared out.
    """
    (count, corners), sides = elements.shape, points[elements[:, 1:]] - points[elements[:, :1]]
    sizes = abs(np.linalg.det(sides)) / math.factorial(corners - 1)
    slopes = np.linalg.inv(sides)
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    where = np.repeat(np.arange(count), corners), elements.ravel()
    member = sparse.csr_array((np.ones(elements.size), where))
    beside = (member @ member.T == corners - 1) * sizes  # over (element, its neighbour)
    sliver = sizes < _SLIVER * beside.max(axis=1).toarray().ravel()
    given = beside * (sliver / np.maximum(beside.sum(axis=1), sizes))[:, None]
    shares = sparse.diags_array(1.0 * ~sliver) + given
    held = sparse.csr_array(shares.T * sizes)
    total = held.sum(axis=1)
    weight = sparse.diags_array(1 / np.where(total > 0, total, np.inf))
    sums = [held @ sparse.csr_array((x.ravel(), where)) for x in slopes.swapaxes(0, 1)]
    stiffness: sparse.csr_array = sum(x.T @ weight @ x for x in sums)
    return sparse.csr_array(sparse.diags_array(stiffness.diagonal()) - stiffness)


def _checked_fit(
    signed: sparse.csr_array, volumes: Floats, points: Floats, edges: sparse.csr_array
) -> sparse.csr_array:
    """A vertex that is all but cut off fails the check too, as a slow mode of its own."""
    points = points - np.average(points, axis=0, weights=volumes)
    elements = _Diffusion(signed, volumes, points)
    # No slow mode varies across a thin domain, so a source is also laid along each principal axis.
    sources = volumes[:, None] * points
    sources = sources @ np.linalg.eigh(points.T @ sources)[1]
    rates, modes = elements.modes(_FITTED)
    fields = np.hstack([modes, elements.solve(sources), points])
    weights = np.append(np.sqrt(rates[0] / rates), np.repeat([1, _COORDINATES], points.shape[1]))
    fields *= weights / np.sqrt((fields * (elements.matrix @ fields)).sum(axis=0))
    for links in _links(edges, points):
        fitted = _fit(signed, links, elements, points, fields)
        ratios = _Diffusion(fitted, volumes, points).speeds(sources) / elements.speeds(sources)
        scale = ratios.mean()  # what cannot be fitted leaves all the modes a little slow
        if (error := abs(ratios / scale - 1).max()) <= _TOLERANCE:
            return fitted / scale
    raise ValueError(
        "the mesh's elements are too obtuse: the best jump rates that were found "
        f"leave a slow mode of diffusion {error:.1%} off, and {_TOLERANCE:.0%} is allowed. Make "
        "a mesh whose edges are of more even length, at the walls too; or if this one is only "
        "coarse, refine it, as by scikit-fem's mesh.refined()"
    )


def _links(edges: sparse.csr_array, points: Floats) -> Iterator[sparse.csr_array]:
    """Yield the edges; and then, since a stretched mesh's miss a direction, Delaunay's as well."""
    yield edges
    nearest = edges_of(spatial.Delaunay(points).simplices)
    yield edges + nearest * linalg.matrix_power(edges, _REACH)


def edges_of(elements: np.ndarray) -> sparse.csr_array:
    """Return a matrix that is positive where two vertices share an element."""
    owners = np.indices(elements.shape)[0].ravel()
    corners = sparse.csr_array((np.ones(elements.size), (elements.ravel(), owners)))
    return corners @ corners.T


def _fit(
    signed: sparse.csr_array,
    links: sparse.csr_array,
    elements: _Diffusion,
    points: Floats,
    fields: Floats,
) -> sparse.csr_array:
    """Drive the links by the sources of the `fields`, and widen each whose drop is too large."""
    (i, j), volumes = sparse.triu(links, 1).nonzero(), elements.volumes

    def drops(x: Floats) -> Floats:
        return ((x[i] - x[j]) ** 2).sum(axis=1)

    usual = np.sqrt(volumes[i] * volumes[j]) / drops(points)
    values = np.clip(signed[i, j], *np.outer(_START, usual))
    sources, wanted = elements.matrix @ fields, drops(fields)
    for _ in range(_MOST_ROUNDS):
        upper = sparse.csr_array((values, (i, j)), signed.shape)
        found = _Diffusion(upper + upper.T, volumes, points).solve(sources)
        errors = (sources * found).sum(axis=0) / (sources * fields).sum(axis=0) - 1
        if abs(errors[:_FITTED]).max() <= _CLOSE:
            break
        values = values * (drops(found) / wanted) ** (_POWER / 2)
    return upper + upper.T
