"""Obtuse meshes diffuse at the right rate, or are refused."""

import numpy as np
import pytest
import skfem
from scipy import linalg, spatial
from skfem.models.poisson import laplace

import splitlib as sl


def jittered(side, dimensions, seed=0, by=0.35):
    """Return a Delaunay mesh of the unit box, whose walls stay flat."""
    rng = np.random.default_rng(seed)
    points = np.indices([side] * dimensions).reshape(dimensions, -1).T / (side - 1)
    points += rng.uniform(-by, by, points.shape) / (side - 1) * (points % 1 > 0)
    elements = spatial.Delaunay(points).simplices
    sizes = abs(np.linalg.det(points[elements[:, 1:]] - points[elements[:, :1]]))
    kind = skfem.MeshTri if dimensions == 2 else skfem.MeshTet
    return kind(points.T.copy(), elements[sizes > 1e-12].T.copy())


def decay(rates):
    rates = rates.toarray()
    return np.sort(linalg.eigvals(np.diag(rates.sum(axis=1)) - rates).real)


@pytest.mark.parametrize(
    ("mesh", "lengths"),
    [
        (skfem.MeshTet().refined(3), [1, 1, 1]),
        (jittered(8, 3), [1e-6] * 3),
        (jittered(20, 2), [3e5, 1e5]),
        (jittered(20, 2).morphed(lambda x: x[0] ** 1.5, lambda x: x[1] ** 1.5), [1, 1]),
    ],
    ids=["cube", "microns", "stretched", "graded"],
)
def test_a_box_has_the_modes_of_the_heat_equation(mesh, lengths):
    mesh = mesh.scaled([float(x) for x in lengths])
    space = sl.Space.mesh(mesh)
    waves = np.indices([4] * len(lengths)).reshape(len(lengths), -1).T * np.pi / lengths
    truth = np.sort((waves**2).sum(axis=1))[1:4]
    np.testing.assert_allclose(decay(space.rates)[1:4], truth, rtol=0.05)
    flows = space.volumes[:, None] * space.rates.toarray()
    np.testing.assert_allclose(flows, flows.T, rtol=1e-12)
    assert space.rates.data.min() > 0 > space.dropped.data.max()


@pytest.mark.parametrize(("side", "by"), [(4, 0.01), (4, 0.05), (5, 0.02), (6, 0.01)])
@pytest.mark.parametrize("seed", range(2))
def test_slivers_leave_a_cube_the_modes_of_its_lattice(side, by, seed):
    """The plain elements make the second three modes too fast."""
    slowest = (2 * (side - 1) * np.sin(np.pi / 2 / (side - 1))) ** 2
    found = decay(sl.Space.mesh(jittered(side, 3, seed, by)).rates)[1:6]
    np.testing.assert_allclose(found[:3], slowest, rtol=0.05)
    np.testing.assert_allclose(found[3:], 2 * slowest, rtol=0.08)


def test_merely_leaving_out_the_negative_rates_would_not_do():
    mesh = skfem.MeshTet().refined(2)
    space, stiffness = sl.Space.mesh(mesh), laplace.assemble(skfem.Basis(mesh, mesh.elem()))
    right = linalg.eigvalsh(stiffness.toarray(), np.diag(space.volumes))[1]
    clipped = (-stiffness).maximum(0).multiply(1 / space.volumes[:, None])
    assert abs(decay(space.rates)[1] / right - 1) < 0.05 < decay(clipped)[1] / right - 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("parts", [1, 2])
def test_a_slotted_or_parted_domain_has_the_modes_of_its_elements(parts, seed):
    def slot(x):
        return (abs(x[0] - 0.4) < 0.1) & ((x[1] > 0.4) | (parts == 2))

    whole = jittered(16, 2, seed)
    mesh = whole.remove_elements(whole.elements_satisfying(slot))
    space, stiffness = sl.Space.mesh(mesh), laplace.assemble(skfem.Basis(mesh, mesh.elem()))
    right, slow = linalg.eigvalsh(stiffness.toarray(), np.diag(space.volumes)), slice(parts, 6)
    np.testing.assert_allclose(decay(space.rates)[slow], right[slow], rtol=0.05)
    assert space.dropped is not None and decay(space.rates)[parts - 1] < 1e-9


def test_a_mesh_with_no_negative_rate_keeps_its_own():
    mesh = skfem.MeshTri.init_circle(2)
    space, stiffness = sl.Space.mesh(mesh), laplace.assemble(skfem.Basis(mesh, mesh.elem()))
    rates = np.maximum(-stiffness.toarray(), 0) / space.volumes[:, None]
    np.testing.assert_allclose(space.rates.toarray(), rates, rtol=1e-14, atol=1e-12)
    assert space.dropped is None


def test_a_mesh_that_cannot_be_fitted_is_refused_and_the_advice_works():
    corners = [[0, 0], [0, 1], [1, 0], [1, 1]]
    bare_walls = np.vstack([corners, np.random.default_rng(1).random((300, 2))])
    with pytest.raises(ValueError, match=r"too obtuse.*even length, at the walls too"):
        sl.Space.mesh(bare_walls, spatial.Delaunay(bare_walls).simplices)
    sl.Space.mesh(jittered(17, 2))
    sheared = skfem.MeshTri().morphed(lambda x: x[0] - x[1])
    with pytest.raises(ValueError, match=r"mesh\.refined\(\)"):
        sl.Space.mesh(sheared.refined(2))
    sl.Space.mesh(sheared.refined(5))
    with pytest.raises(ValueError, match="too obtuse"):
        sl.Space.mesh([[0, 0], [4, 0], [2, 0.5]], [[0, 1, 2]])
