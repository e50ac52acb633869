import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from tolerances import fits, mean_agrees

import splitlib as sl
from splitlib.core.compiler import jit

MODEL = sl.models.birth_death()
LIE = sl.Lie(["birth"])


def one_species(x0, **reactions):
    return sl.Model({"X": x0}, {}, reactions)


def closed_form(t, method=None, h=0):
    """Return P(X = 0, 1, ...): binomial survivors plus Poisson immigrants, turn by turn."""
    k, mu, survival, immigrants = 5, 0.05, 1.0, 0.0
    if method is None:
        survival, immigrants = np.exp(-mu * t), k / mu * -np.expm1(-mu * t)
    else:
        edges = np.unique(np.clip(np.arange(2 * t / h + 2) * h / 2 - method.shift * h, 0, t))
        for start, length in zip(edges, np.diff(edges), strict=False):
            if method.kernel(start + length / 2, h) > 0:
                immigrants += 2 * k * length
            else:
                survival, immigrants = np.exp(-2 * mu * length) * np.array([survival, immigrants])
    counts = np.arange(300)
    return np.convolve(stats.binom.pmf(counts, 50, survival), stats.poisson.pmf(counts, immigrants))


@pytest.mark.parametrize("t", [8, 8.7])
def test_birth_death_has_its_closed_form_and_no_other(engine, t):
    methods = [(None, 0), (LIE, 4), (sl.Strang(["birth"]), 4)]
    for method, h in methods:
        x = sl.simulate(MODEL, t, method, h=h, n=40_000, seed=1).values.ravel()
        observed = np.bincount(x, minlength=599)
        verdicts = [fits(observed, closed_form(t, *other)) for other in methods]
        assert verdicts[methods.index((method, h))]
        assert verdicts[1] == (method is LIE)


def test_result_is_labelled_and_survives_netcdf(tmp_path):
    x = sl.simulate(MODEL, [0, 1, 1, 2], LIE, h=0.5, n=3, seed=2**64 - 1, cap=1000)
    assert (x.dims, x.shape, x.dtype) == (("path", "time", "species"), (3, 4, 1), np.int64)
    assert {k: x.attrs[k] for k in ("seed", "method", "h", "version")} == {
        "seed": 2**64 - 1,
        "method": "Lie",
        "h": 0.5,
        "version": sl.__version__,
    }
    study = sl.convergence(MODEL, [1, 2], LIE, h=[1, 0.5], n=10)
    for result, load in (
        (x, xr.load_dataarray),
        (study, xr.load_dataset),
        (sl.trajectory(MODEL, 2), xr.load_dataset),
    ):
        result.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_identical(load(tmp_path / "result.nc"), result)


def test_a_fresh_seed_is_recorded():
    a, b = (sl.simulate(MODEL, [50, 100], n=20) for _ in range(2))
    assert a.attrs["seed"] != b.attrs["seed"]
    xr.testing.assert_identical(sl.simulate(MODEL, [50, 100], n=20, seed=a.attrs["seed"]), a)


@pytest.mark.parametrize(("method", "h"), [(None, None), (LIE, 0.3)])
def test_a_path_depends_on_nothing_but_the_seed(method, h):
    def run(times, n, **options):
        return sl.simulate(MODEL, times, method, h=h, n=n, seed=7, **options)

    many = run(np.arange(21), 1000, threads=1)
    xr.testing.assert_equal(run(np.arange(21), 1000, threads=3), many)
    xr.testing.assert_equal(run([3, 20], 1), many.sel(time=[3, 20], path=[0]))
    xr.testing.assert_equal(run(7, 77), many.sel(time=[7], path=range(77)))
    path = sl.trajectory(MODEL, 20, method, h=h, seed=7, path=999)
    last_jump = np.searchsorted(path.time, np.arange(21), "right") - 1
    np.testing.assert_array_equal(path.state[last_jump], many[999])


def test_paths_and_seeds_all_differ():
    runs = [sl.simulate(MODEL, np.arange(30), n=300, seed=s) for s in (0, 1, 2, 2**32, 2**63)]
    assert len(np.unique(np.concatenate(runs), axis=0)) == 1500


def test_h_zero_is_exact_and_a_tiny_h_nearly_so():
    exact = sl.simulate(MODEL, [10, 33.3], n=200, seed=1)
    for h in 0, 2**-40, 1e-30:
        xr.testing.assert_equal(sl.simulate(MODEL, [10, 33.3], LIE, h=h, n=200, seed=1), exact)


def test_parameters_keep_the_noise_and_the_kernel(engine, monkeypatch):
    model = sl.models.birth_death(mu=0)
    slow = sl.simulate(model, 8, n=50, seed=1)
    monkeypatch.setattr(jit, "_trace", None)
    fast = sl.simulate(model, 4, n=50, seed=1, parameters={"k": 10})
    np.testing.assert_array_equal(fast, slow)
    assert model.parameters["k"] == 5


def test_a_sample_is_the_state_before_the_next_jump(engine):
    x = sl.simulate(one_species(1, death=("X ->", "X")), [0, 0.1, 1], n=20_000, seed=1)
    assert mean_agrees(x[..., 0], np.exp(-x.time))


@pytest.mark.parametrize("rate", ["0", "-0.0", "-0.0 * X", "-(X - 4)"])
@pytest.mark.parametrize("h", [0, 0.5])
def test_a_zero_rate_holds_the_state(engine, rate, h):
    model = one_species(4, birth=("-> X", rate), death=("X ->", rate))
    assert (sl.simulate(model, [0, 1, 1e9], LIE, h=h, n=40) == 4).all()


def test_a_model_without_reactions_holds_its_state(engine):
    assert (sl.simulate(sl.Model({"X": 3}), [0, 5], n=40) == 3).all()


@pytest.mark.parametrize(
    ("rate", "kind"),
    [
        ("2.5 - X", "negative"),
        ("sqrt(2.5 - X)", "NaN"),
        ("max(1, sqrt(2.5 - X))", "NaN"),
        ("1 / (3 - X)", "infinite"),
    ],
)
def test_an_invalid_propensity_names_reaction_time_and_state(engine, rate, kind):
    model = one_species(0, fine=("X -> X", "1"), grow=("-> X", rate))
    with pytest.raises(sl.SimulationError, match=rf"'grow'.* is {kind}.* at time \d.* X = 3 "):
        sl.simulate(model, 1000, n=50, seed=1)


def test_an_invalid_state_after_the_last_time_does_not_matter(engine):
    model = one_species(0, grow=("-> X", "1e-9 - X"))
    assert not sl.simulate(model, 1, n=50, seed=1).any()


def test_no_count_goes_negative_and_the_warning_comes_once(engine):
    model = one_species(5, leak=("2 X ->", "3"), fine=("2 X ->", "X * (X - 1)"))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        x = sl.simulate(model, 100, n=2000, seed=1, threads=2)
    assert (x == 1).all()
    assert len(seen) == 1 and "'leak'" in str(seen[0].message) and seen[0].filename == __file__


def test_the_cap_is_a_ceiling_and_is_reported(engine):
    model = one_species(0, burst=("-> 3 X", "1"), death=("X ->", "X"))
    x = sl.simulate(model, np.linspace(0, 2, 201), n=500, seed=1, cap=5)
    assert x.max() == 5
    assert 0 < x.capped.sum() < 500
    assert x.capped[(x == 5).any(["time", "species"])].all()
    assert (x[x.capped, -1] < 5).any()
    free = sl.simulate(model, x.time, n=500, seed=1)
    np.testing.assert_array_equal(x[~x.capped], free[~x.capped])


def test_an_explosion_stops_at_the_event_limit(engine):
    model = one_species(2, boom=("2 X -> 3 X", "X * (X - 1)"))
    with pytest.raises(sl.SimulationError, match=r"limit of 100,000 events.*cap="):
        sl.simulate(model, 100, n=40, seed=1, max_events=10**5)


def test_the_event_limit_is_exact(engine):
    model = one_species(10, death=("X ->", "X"))
    assert sl.simulate(model, 1e3, n=40, seed=1, max_events=10).attrs["events"] == 400
    with pytest.raises(sl.SimulationError, match="limit of 9 events"):
        sl.simulate(model, 1e3, n=40, seed=1, max_events=9)


def test_a_count_may_not_outgrow_exact_arithmetic(engine):
    big = 2**53 - 1
    assert (
        sl.simulate(one_species(big, r=("X ->", f"X > {big - 3}")), 99, seed=1) == big - 3
    ).all()
    with pytest.raises(sl.SimulationError, match="too large to hold exactly"):
        sl.simulate(one_species(big - 3, birth=("-> X", "1")), 99, seed=1)
