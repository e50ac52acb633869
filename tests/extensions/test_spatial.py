import numpy as np
import pytest
import skfem
import xarray as xr
from hypothesis import given, strategies as st
from scipy import linalg, sparse, stats
from tolerances import agrees, fits, histogram, mean_agrees

import splitlib as sl
from splitlib.core.compiler import jit
from splitlib.extensions.space.fast_split import transitions

BINDING = sl.Model(
    {"A": 0, "B": 0, "C": 0},
    {"k": 2.0},
    {"bind": ("A + B -> C", "k * A * B / volume"), "part": ("C -> A + B", "C")},
)
INERT = sl.Model({"A": 0})
LIE, STRANG = sl.Lie(["diffusion"]), sl.Strang(["diffusion"])
TRIANGLE = sl.Space.graph([[0, 1, 3], [0.5, 0, 0], [1, 2, 0]], volumes=[1, 2, 0.5])
SMALL = sl.spatial(
    BINDING, TRIANGLE, diffusion={"A": 1, "B": 0.4}, initial={"A": [3, 0, 0], "B": [0, 2, 0]}
)
EXACT, FAST = {}, {"method": LIE, "h": 0.05, "coupled": False}


def test_a_small_model_is_the_ordinary_network_written_out():
    species = {
        f"{s}{k}": n
        for s, ns in {"A": [3, 0, 0], "B": [0, 2, 0], "C": [0] * 3}.items()
        for k, n in enumerate(ns)
    }
    reactions = {}
    for k, volume in enumerate([1, 2, 0.5]):
        reactions[f"bind{k}"] = f"A{k} + B{k} -> C{k}", f"2 * A{k} * B{k} / {volume}"
        reactions[f"part{k}"] = f"C{k} -> A{k} + B{k}", f"C{k}"
    for (k, j), q in {(0, 1): 1, (0, 2): 3, (1, 0): 0.5, (2, 0): 1, (2, 1): 2}.items():
        for s, d in ("A", 1), ("B", 0.4):
            reactions[f"hop{s}{k}{j}"] = f"{s}{k} -> {s}{j}", f"{d * q} * {s}{k}"
    methods = [(None, None, 0), (LIE, sl.Lie(["hop*"]), 0.5), (STRANG, sl.Strang(["hop*"]), 0.5)]
    laws = [
        sl.master_equation(sl.Model(species, {}, reactions), 1.1, flat, h=h)
        for _, flat, h in methods
    ]
    for own, (method, _, h) in enumerate(methods):
        x = sl.simulate(SMALL, 1.1, method, h=h, n=50_000, seed=1).values[:, 0]
        assert [fits(histogram(law, x), law.probability.values[0]) for law in laws] == [
            i == own for i in range(3)
        ]
        ours = sl.master_equation(SMALL, 1.1, method, h=h).expectation
        np.testing.assert_allclose(ours.values.reshape(1, 9), laws[own].expectation, atol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        SMALL,
        sl.spatial(
            BINDING,
            sl.Space.grid((2, 2), (1, 2)),
            diffusion={"A": 1, "C": 2},
            initial={"A": [[2, 0], [0, 0]], "B": [0, 0, 1, 1]},
        ),
    ],
    ids=["graph", "grid"],
)
def test_the_fast_split_has_the_distribution_of_the_coupled_one(model):
    methods = [LIE, STRANG, sl.Lie(["bind", "part"]), sl.Strang(["bind", "part"])]
    laws = [sl.master_equation(model, [0.5, 1], method, h=0.5) for method in methods]
    for own, method in enumerate(methods):
        x = sl.simulate(model, [0.5, 1], method, h=0.5, n=100_000, seed=1, coupled=False).values
        for other, law in enumerate(laws):
            verdicts = [fits(histogram(law, x[:, i]), law.probability.values[i]) for i in (0, 1)]
            assert all(verdicts) == (own == other)


@pytest.mark.parametrize(
    ("count", "rate"), [(5, 0.4), (90, 0.1), (60, 1), (5000, 3), (3 * 10**9, 1e-8), (10**6, 0.3)]
)
def test_crowded_cells_move_binomially(count, rate):
    model = sl.spatial(
        INERT, sl.Space.graph([[0, rate], [0, 0]]), diffusion={"A": 1}, initial={"A": [count, 0]}
    )
    x = sl.simulate(model, 1, LIE, h=1, n=200_000, seed=1, coupled=False).values[:, 0, 0]
    assert (x.sum(axis=1) == count).all()
    observed, p = np.bincount(x[:, 1]), -np.expm1(-rate)
    assert fits(observed, stats.binom.pmf(np.arange(len(observed)), count, p))
    assert not fits(
        observed,
        stats.binom.pmf(np.arange(len(observed)), count, 1.01 * p if p < 0.9 else 0.99 * p),
    )


@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.booleans(),
    st.sampled_from([EXACT, FAST]),
    st.integers(0, 99),
)
def test_molecules_are_conserved(shape, periodic, options, seed):
    a, b = np.random.default_rng(seed).integers(0, 90, (2, *shape))
    space = sl.Space.grid(shape, 0.5, periodic=periodic)
    model = sl.spatial(BINDING, space, diffusion={"A": 1, "B": 0, "C": 3}, initial={"A": a, "B": b})
    x = sl.simulate(model, [0, 0.1, 0.3], n=2, seed=seed, **options)
    assert x.dims == ("path", "time", "species", "cell") and (x >= 0).all()
    totals = x.sum("cell").values
    assert (totals @ [[1, 0], [0, 1], [1, 1]] == [a.sum(), b.sum()]).all()
    np.testing.assert_array_equal(x[0, 0, 0], a.ravel())


@pytest.mark.parametrize("options", [EXACT, FAST], ids=["exact", "fast"])
@pytest.mark.parametrize(
    ("space", "waves"),
    [
        (sl.Space.grid(64, 1 / 64), {"x": 1}),
        (sl.Space.grid((32, 24), (1 / 32, 1 / 24), periodic=[True, False]), {"x": 2, "y": 1}),
        (sl.Space.grid((2, 3, 32), (1, 1, 1 / 32)), {"z": 1}),
        (sl.Space.mesh(skfem.MeshTri().refined(4)), {"x": 1}),
        (
            sl.Space.mesh(skfem.MeshTet.init_tensor([0, 0.1], [0, 0.1], np.linspace(0, 1, 25))),
            {"z": 1},
        ),
    ],
    ids=["line", "cylinder", "box", "triangles", "tetrahedra"],
)
@pytest.mark.slow
def test_a_cosine_decays_as_the_heat_equation_says(space, waves, options):
    """The meshes are fine enough that their own error is below a standard error."""
    mode = np.prod(
        [np.cos(k * np.pi * space.coordinates[axis]) for axis, k in waves.items()], axis=0
    )
    counts = np.round(20_000 * space.volumes / space.volumes.sum() * (1 + mode))
    decay = np.pi**2 * sum(k**2 for k in waves.values())
    model = sl.spatial(INERT, space, diffusion={"A": 5 / decay}, initial={"A": counts})
    amplitude = (
        sl.simulate(model, 0.1, n=20, seed=1, **options).values[:, 0, 0] @ mode / (counts @ mode)
    )
    assert mean_agrees(amplitude, np.exp(-0.5)) and not mean_agrees(amplitude, np.exp(-0.55))


@pytest.mark.parametrize("options", [EXACT, FAST], ids=["exact", "fast"])
def test_the_equilibrium_on_unequal_cells_is_uniform(options):
    space = sl.Space.mesh(skfem.MeshTri.init_tensor([0, 0.2, 0.5, 1], [0, 0.3, 1]))
    model = sl.spatial(INERT, space, diffusion={"A": 1}, initial={"A": [1000] + [0] * 11})
    observed = sl.simulate(model, 2, n=20, seed=1, **options).sum("path").values.ravel()
    assert fits(observed, space.volumes) and not fits(observed, np.full(12, 1 / 12))


@pytest.mark.parametrize("duration", [1e-6, 0.3, 50, 1e7])
@pytest.mark.parametrize("limit", [transitions._MAX_ENTRIES, 2000])
def test_truncation_is_within_its_tolerance_and_loses_nothing(duration, limit, monkeypatch):
    monkeypatch.setattr(transitions, "_MAX_ENTRIES", limit)
    monkeypatch.setattr(transitions, "_DENSE_CELLS", limit // 1000)
    rates = sl.Space.grid(150).rates
    table = transitions.transition(rates, duration)
    exact = linalg.expm(duration * (rates - sparse.diags_array(rates.sum(axis=1))).toarray())
    found = np.linalg.matrix_power(table.matrix.toarray(), table.repeats)
    assert abs(found - exact).sum(axis=1).max() / 2 < transitions.TOLERANCE + 1e-15 * duration
    np.testing.assert_allclose(table.matrix.sum(axis=1), 1, rtol=1e-14)
    assert table.matrix.nnz < 150**2 / 5 or duration > 1


def test_a_turn_that_is_taken_in_pieces(monkeypatch):
    monkeypatch.setattr(transitions, "_MAX_ENTRIES", 0)
    monkeypatch.setattr(transitions, "_DENSE_CELLS", 0)
    monkeypatch.setattr(SMALL, "structure", type(SMALL.structure)())  # so that no table is reused
    law = sl.master_equation(SMALL, 1, LIE, h=0.5)
    x = sl.simulate(SMALL, 1, LIE, h=0.5, n=5000, seed=1, coupled=False).values[:, 0]
    assert fits(histogram(law, x), law.probability.values[0])


@pytest.mark.parametrize("coupled", [True, False])
def test_a_spatial_path_depends_only_on_the_seed(coupled, tmp_path):
    many = sl.simulate(
        SMALL, [0, 0.3, 0.6, 0.9], STRANG, h=0.1, n=99, seed=1, coupled=coupled, threads=3
    )
    few = sl.simulate(SMALL, 0.9, STRANG, h=0.1, n=7, seed=1, coupled=coupled, threads=1)
    xr.testing.assert_equal(few, many[:7, -1:])
    few.to_netcdf(tmp_path / "x.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "x.nc"), few)


def test_trajectories_errors_and_steps_work_unchanged():
    path = sl.trajectory(SMALL, 2, LIE, h=0.3, seed=1)
    np.testing.assert_array_equal(path.state[-1], sl.simulate(SMALL, 2, LIE, h=0.3, seed=1)[0, 0])
    assert (path.reaction[1], path.origin[1]) in [("diffusion.A", 0), ("diffusion.B", 1)]
    study = sl.convergence(
        SMALL, 1, LIE, h=[1 / 32, 1 / 256], n=100_000, seed=1, observables=["C", "A / volume"]
    ).isel(time=0)
    exact, split = (sl.master_equation(SMALL, 1, LIE, h=h).expectation for h in (0, 1 / 32))
    assert agrees(study.bias[0, 0], study.bias_se[0, 0], (split - exact).sel(species="C").sum())
    assert agrees(study.order[1], study.order_se[1], 0.5) and not agrees(
        study.order[1], study.order_se[1], 1
    )
    assert (
        sl.choose_step(SMALL, 1, LIE, rms=1.3 * study.mse[0] ** 0.5, h=[1 / 2, 1 / 32], seed=1).h
        == 1 / 32
    )
    assert sl.check_split(SMALL, LIE).satisfied


@pytest.mark.parametrize("h", [0, 1e-13])
def test_a_space_large_enough_for_prefetching(h):
    """Molecules in a corner take the same path whatever lies beyond their reach."""

    def run(cells):
        a, b = np.zeros((2, cells), int)
        a[:9], b[5:20] = 20, 10
        model = sl.spatial(
            BINDING, sl.Space.grid(cells), diffusion={"A": 1, "B": 2}, initial={"A": a, "B": b}
        )
        return sl.simulate(model, 2, LIE, h=h, n=3, seed=1).values[..., :100]

    np.testing.assert_array_equal(run(20_000), run(100))


@pytest.mark.parametrize(
    "space",
    [
        sl.Space.grid(4),
        sl.Space.grid((3, 2)),
        TRIANGLE,
        sl.Space.mesh(skfem.MeshTri.init_circle(1)),
    ],
)
def test_a_field_is_drawn_with_each_count_in_its_place(space):
    counts = np.arange(len(space))
    x = sl.simulate(sl.spatial(INERT, space, diffusion={}, initial={"A": counts}), 0)
    ax = sl.plots.field(x[0, 0, 0])
    drawn = ax.collections[0].get_array().T if ax.collections else ax.lines[0].get_ydata()
    np.testing.assert_array_equal(np.ravel(drawn), counts)


def test_the_kernel_depends_on_the_cells_only_through_the_depth_of_its_tree(monkeypatch):
    def run(cells, **options):
        sl.simulate(sl.spatial(BINDING, sl.Space.grid(cells), diffusion={"A": 1}), 1, **options)

    run(2100), run(2, **FAST)
    monkeypatch.setattr(jit, "_trace", None)
    run((50, 50)), run((50, 50), **FAST)


@pytest.mark.parametrize("options", [EXACT, FAST], ids=["exact", "fast"])
def test_failures_name_the_cell(options):
    def run(law):
        model = sl.Model({"A": 0}, {}, {"grow": ("-> A", law)})
        model = sl.spatial(model, sl.Space.grid(4), diffusion={"A": 0}, initial={"A": [0, 0, 2, 0]})
        sl.simulate(model, 50, seed=1, max_events=10**4, **options)

    with pytest.raises(sl.SimulationError, match=r"'grow'.*negative.*A = 3 of cell 2"):
        run("A * (2.5 - A)")
    with pytest.raises(sl.SimulationError, match=r"limit of 10,000 events.* of cell 2"):
        run("A^2")


LINE = sl.Space.grid(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sl.Space.grid((2, 0)), "shape must be at least 1"),
        (lambda: sl.Space.grid((2,) * 4), "1, 2 or 3 dimensions"),
        (lambda: sl.Space.grid(2, -1), "spacing must be positive"),
        (lambda: sl.Space.grid(2, [1, 1]), "spacing must be one value"),
        (lambda: sl.Space.graph([[0, -1], [1, 0]]), r"rates\[0, 1\]"),
        (lambda: sl.Space.graph([[0, 1]]), "square"),
        (lambda: sl.Space.graph([[0]], volumes=0), "volume of cell 0"),
        (lambda: sl.Space.mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]), "element 0 .* no volume"),
        (lambda: sl.Space.mesh(skfem.MeshQuad()), "triangles or tetrahedra"),
        (
            lambda: sl.spatial(BINDING, LINE, diffusion={"A": -1}),
            "coefficient of 'A' must not be negative",
        ),
        (lambda: sl.spatial(BINDING, LINE, diffusion={"a": 1}), "diffusion: .*did you mean 'A'"),
        (
            lambda: sl.spatial(BINDING, LINE, diffusion={}, initial={"Z": 1}),
            "initial: unknown species",
        ),
        (
            lambda: sl.spatial(BINDING, LINE, diffusion={}, initial={"A": [1, 2]}),
            r"'A' .* shape \(3,\)",
        ),
        (
            lambda: sl.spatial(BINDING, LINE, diffusion={}, initial={"A": [1, 0.5, 2]}),
            "'A' in cell 1",
        ),
        (
            lambda: SMALL.with_initial({"A": np.ma.masked_all(SMALL.cells, int)}),
            "'A' in cell 0 must be finite",
        ),
        (lambda: sl.simulate(BINDING, 1), "uses 'volume'"),
        (lambda: sl.simulate(SMALL, 0.7, LIE, h=0.5, coupled=False), "0.7 is inside a step"),
        (lambda: sl.simulate(SMALL, 1, coupled=False), "needs Leap, or a spatial model, Lie"),
        (
            lambda: sl.simulate(SMALL, 1, sl.Lie(["bind"]), h=1, coupled=False),
            "reactions as one group",
        ),
        (lambda: sl.simulate(SMALL, 1, cap=9, **FAST), "cannot honour cap"),
        (
            lambda: sl.simulate(SMALL, 1, parameters={"D_A": -1}, **FAST),
            "'D_A' must not be negative",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("key", ["time", "species", "volume"])
def test_a_coordinate_cannot_replace_one_of_the_result(key):
    with pytest.raises(ValueError, match=f"'{key}' of their own"):
        sl.Space.graph([[0, 1], [1, 0]], coordinates={key: [5, 6]})


@pytest.mark.parametrize(
    ("groups", "is_fast"),
    [((["diffusion"], ["bind"]), False), ((["diffusion.A"], ["diffusion.B"]), True)],
)
def test_the_saving_is_of_the_fast_split_only_where_that_runs(groups, is_fast):
    reactions = {"bind": ("A -> B", "A"), "part": ("B -> A", "B")}
    local = sl.Model({"A": 500, "B": 500}, {}, reactions)
    model = sl.spatial(local, sl.Space.grid(2), diffusion={"A": 100, "B": 100})
    assert (sl.choose_step(model, 1, sl.Strang(*groups), rms=1000, seed=1).saving > 1) == is_fast
