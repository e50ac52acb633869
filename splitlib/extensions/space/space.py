"""Cells, their volumes, and the rates at which a molecule jumps between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from splitlib.core.checks import fits_in_memory, positive, shaped, suspects, whole
from splitlib.core.network.reactions import TAKEN, VOLUME
from splitlib.extensions.space.obtuse import positive_conductances


@dataclass(frozen=True, eq=False, repr=False)
class Space:
    """Where a spatial model lives. Make one with `grid`, `graph` or `mesh`."""

    rates: sparse.csr_array
    """A molecule with diffusion coefficient D jumps from cell k to j at the rate D·rates[k, j]."""
    volumes: NDArray[np.float64]
    coordinates: Mapping[str, NDArray[Any]]
    axes: Sequence[sparse.csr_array] = ()
    """On a grid, the rates along each axis, on which a molecule moves independently."""
    dropped: sparse.csr_array | None = None
    """On an obtuse mesh, the finite elements' negative rates, for which `rates` makes up."""

    def __len__(self) -> int:
        return len(self.volumes)

    def __repr__(self) -> str:
        return f"Space of {' × '.join(map(str, self.shape))} cells"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a grid, whose cells are numbered in C order, or else (cells,)."""
        return tuple(axis.shape[0] for axis in self.axes) or (len(self),)

    @classmethod
    def grid(
        cls,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> "Space":
        """A regular grid in 1, 2 or 3 dimensions, with the rate 1/spacing² to each neighbour.

        `spacing` and `periodic` may be given for each axis. An axis that is not periodic has
        reflecting ends. The coordinates x, y and z are those of the cells' centres.
        """
        sizes = [whole(n, "shape", least=1) for n in np.array(shape, dtype=object, ndmin=1)]
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"shape must have 1, 2 or 3 dimensions, but is {shape}")
        spacings = one_each(np.array(spacing, object), "spacing", (len(sizes),))
        widths = [positive(x, "spacing") for x in spacings]
        wraps = one_each(np.array(periodic, object), "periodic", (len(sizes),))
        if not all(isinstance(wrap, bool | np.bool_) for wrap in wraps):
            raise TypeError(f"periodic must be True or False, not {periodic!r}")
        cells = math.prod(sizes)
        fits_in_memory(400 * cells, f"a grid of {cells:,} cells", "use a coarser one")
        axes, rates = [], sparse.csr_array((1, 1))
        for n, width, wrap in zip(sizes, widths, wraps, strict=True):
            left = np.arange(n if wrap and n > 1 else n - 1)
            links = sparse.csr_array(
                (np.full(len(left), width**-2), (left, (left + 1) % n)), (n, n)
            )
            axes.append(links + links.T)
            rates = sparse.kronsum(axes[-1], rates)
        centres = (np.indices(sizes).reshape(len(sizes), -1).T + 0.5) * widths
        coordinates = dict(zip("xyz", centres.T, strict=False))
        return cls(_tidy(rates), np.full(cells, math.prod(widths)), coordinates, axes)

    @classmethod
    def graph(
        cls,
        rates: Any,
        volumes: ArrayLike = 1.0,
        coordinates: Mapping[str, ArrayLike] | None = None,
    ) -> "Space":
        """Compartments joined by a sparse or dense matrix: `rates[k, j]` is from k to j.

        The diagonal is ignored, so a generator whose rows sum to zero will do.
        """
        if not sparse.issparse(rates):
            rates = np.asarray(rates, float)
        if rates.ndim != 2 or rates.shape[0] != rates.shape[1] or not rates.shape[0]:
            raise ValueError(f"rates must be a square matrix, but has shape {rates.shape}")
        rates, cells = _tidy(rates), rates.shape[0]
        entries = rates.tocoo()
        bad = np.flatnonzero(~(np.isfinite(entries.data) & (entries.data > 0)))
        if bad.size:
            k, j = entries.row[bad[0]], entries.col[bad[0]]
            raise ValueError(
                f"rates[{k}, {j}] must be finite and not negative, but is {rates[k, j]}"
            )
        sizes = one_each(volumes, "volumes", (cells,)).astype(float)
        for k in suspects(sizes):
            positive(sizes[k], f"the volume of cell {k}")
        labels = {
            key: one_each(x, f"coordinate {key!r}", (cells,))
            for key, x in (coordinates or {}).items()
        }
        for key in labels.keys() & {*TAKEN, VOLUME}:
            raise ValueError(f"results have a {key!r} of their own, so rename that coordinate")
        return cls(rates, sizes, labels)

    @classmethod
    def mesh(cls, points: Any, elements: ArrayLike | None = None) -> "Space":
        """A triangle or tetrahedral mesh, with a cell around each vertex and reflecting walls.

        Give `points` (vertex, 2 or 3) and `elements` (element, 3 or 4), or a scikit-fem mesh that
        is neither quadratic nor periodic.
        With the P1 stiffness matrix S and the lumped mass matrix M, the rate from k to j is
        −S[k, j]/M[k], and the volumes are M. If obtuse elements make any of those negative,
        positive rates are fitted in their place. The mesh is refused unless its slowest modes then
        decay within 5% of the finite elements' own, with any slivers smoothed if need be.
        """
        try:
            import skfem
            from skfem.models.poisson import laplace, unit_load
        except ImportError:
            raise ImportError(
                "Space.mesh needs scikit-fem: install splitlib's 'mesh' extra"
            ) from None
        if isinstance(points, skfem.Mesh):
            if points.elem not in (skfem.ElementTriP1, skfem.ElementTetP1):
                raise TypeError(
                    f"a {type(points).__name__} is not supported: the mesh must be of triangles "
                    "or tetrahedra, neither quadratic nor periodic. For the corners of a curved "
                    "one, pass mesh.p[:, :mesh.nvertices].T and mesh.t.T; for periodic walls, use "
                    "Space.grid(..., periodic=True) or Space.graph"
                )
            points, elements = points.p.T, points.t.T
        points, elements = _checked_mesh(np.asarray(points, float), np.asarray(elements))
        kind = skfem.MeshTri if points.shape[1] == 2 else skfem.MeshTet
        mesh = kind(np.ascontiguousarray(points.T), np.ascontiguousarray(elements.T))
        basis = skfem.Basis(mesh, mesh.elem())
        stiffness, volumes = laplace.assemble(basis), unit_load.assemble(basis)
        rates = _tidy(sparse.diags_array(-1 / volumes) @ stiffness)
        exits = np.repeat(stiffness.diagonal() / volumes, np.diff(rates.indptr))
        rates.data[abs(rates.data) < 1e-12 * exits] = 0  # right angles, but for rounding
        dropped = _tidy(rates.minimum(0))
        if dropped.nnz:
            fitted = positive_conductances(_tidy(-stiffness), volumes, points, elements)
            rates = (sparse.diags_array(1 / volumes) @ fitted).maximum(0)
        coordinates = dict(zip("xyz", points.T, strict=False))
        return cls(_tidy(rates), volumes, coordinates, dropped=dropped if dropped.nnz else None)


def one_each(values: ArrayLike, what: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """Return a value for each cell or axis, given one for all, a flat array, or one of `shape`."""
    size = math.prod(shape)
    return np.resize(shaped(np.array(values), what, shape, (size,)), size)


def _tidy(matrix: Any) -> sparse.csr_array:
    """Return the matrix without its diagonal and its zeros, in canonical form."""
    entries = sparse.coo_array(matrix, dtype=float)
    return sparse.csr_array(sparse.triu(entries, 1) + sparse.tril(entries, -1))


def _checked_mesh(
    points: NDArray[Any], elements: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
        raise ValueError(f"points must be finite, of shape (vertices, 2 or 3), not {points.shape}")
    corners = points.shape[1] + 1
    if corners == 4 and elements.shape[1:] == (3,):
        raise ValueError(
            "elements must be tetrahedra if points have 3 coordinates: a surface of triangles is "
            "not supported. If it lies in the x-y plane, pass points[:, :2]"
        )
    if elements.ndim != 2 or elements.shape[1] != corners or elements.dtype.kind not in "iu":
        raise ValueError(
            f"elements must be integers of shape (elements, {corners}), not {elements.shape}"
        )
    if not np.array_equal(np.unique(elements), np.arange(len(points))):
        raise ValueError(
            f"elements must use each of the vertices 0 to {len(points) - 1}, and no other"
        )
    edges = points[elements[:, 1:]] - points[elements[:, :1]]
    flat = abs(np.linalg.det(edges)) <= 1e-14 * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        raise ValueError(f"element {flat.argmax()} of the mesh has no volume")
    return points, elements
