"""Meshes whose points are not just the corners of their elements."""

import numpy as np
import pytest
import skfem

import splitlib as sl


@pytest.mark.parametrize(
    ("quadratic", "linear"), [(skfem.MeshTri2, skfem.MeshTri), (skfem.MeshTet2, skfem.MeshTet)]
)
def test_a_quadratic_mesh_is_refused_and_its_corners_work(quadratic, linear):
    original = linear().refined(2)
    mesh = quadratic.from_mesh(original)
    with pytest.raises(TypeError, match=r"quadratic.*mesh\.p\[:, :mesh\.nvertices\]\.T"):
        sl.Space.mesh(mesh)
    space = sl.Space.mesh(mesh.p[:, : mesh.nvertices].T, mesh.t.T)
    np.testing.assert_allclose(space.rates.toarray(), sl.Space.mesh(original).rates.toarray())


@pytest.mark.parametrize("periodic", [[], [0]])
def test_a_periodic_or_discontinuous_mesh_is_refused(periodic):
    axis = np.linspace(0, 1, 5)
    with pytest.raises(TypeError, match=r"DG is not supported.*Space\.grid"):
        sl.Space.mesh(skfem.MeshTri1DG.init_tensor(axis, axis, periodic=periodic))
    assert sl.Space.grid((4, 4), 0.25, periodic=True).rates[0, 3] == 16


def test_a_surface_is_refused():
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0.0]])
    with pytest.raises(ValueError, match=r"surface.*points\[:, :2\]"):
        sl.Space.mesh(points, [[0, 1, 2]])
    assert sl.Space.mesh(points[:, :2], [[0, 1, 2]]).volumes.sum() == pytest.approx(0.5)
