import tracemalloc

import numpy as np
import pytest
import xarray as xr
from tolerances import agrees

import splitlib as sl

BIRTH_DEATH, DIMERIZATION = sl.models.birth_death(), sl.models.dimerization()
LIE, STRANG = sl.Lie(["birth"]), sl.Strang(["birth"])

# E(Y − X)² at t = 100 and its standard error, from an independent implementation.
STEPS = [2, 1, 1 / 4, 1 / 16, 1 / 64]
REFERENCE = {
    (BIRTH_DEATH, LIE): ([28.81, 8.570, 1.003, 0.1830, 0.0405], [0.12, 0.05, 0.01, 0.0029, 0.0011]),
    (DIMERIZATION, LIE): (
        [33.46, 11.059, 1.610, 0.3347, 0.0791],
        [0.19, 0.085, 0.02, 0.0067, 0.003],
    ),
    (BIRTH_DEATH, STRANG): (
        [0.2245, 0.0937, 0.0205, 0.0054, 0.0014],
        [0.0038, 0.002, 7e-4, 4e-4, 2e-4],
    ),
    (DIMERIZATION, STRANG): (
        [0.619, 0.26, 0.061, 0.0144, 0.0038],
        [0.012, 0.0062, 0.0026, 0.0012, 6e-4],
    ),
}


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: f"{case[0].name} {case[1].name}")
def test_strong_errors_match_their_reference_and_no_other(case):
    model, method = case
    study = sl.convergence(model, 100, method, h=STEPS, n=40_000, seed=1).isel(time=0)
    for other, reference in REFERENCE.items():
        assert agrees(study.mse, study.mse_se, *reference) == (other == case)


def test_weak_errors_match_the_master_equation():
    truth = [[-2.468482, -488.1881], [-0.622992, -124.3614]]
    for method in LIE, sl.Lie(["dimerization"]):
        study = sl.convergence(
            DIMERIZATION,
            100,
            method,
            h=[1, 0.25],
            n=20_000,
            seed=1,
            observables=["X", "X * (X - 1)"],
        ).isel(time=0)
        assert agrees(study.bias, study.bias_se, truth) == (method is LIE)


def test_bimolecular_reference():
    truth = np.array([11.13, 3.837, 1.465, 0.6173, 0.2788, 0.1324])
    for scheme in sl.Lie, sl.Strang:
        method, times, h = (
            scheme(["birth_x", "birth_y"]),
            np.arange(128, 257, 4),
            4 / 2 ** np.arange(6),
        )
        study = sl.convergence(sl.models.bimolecular(), times, method, h=h, n=10_000, seed=1)
        assert agrees(study.mean_mse, study.mean_mse_se, truth, 0.004 * truth) == (scheme is sl.Lie)


def test_ill_posed_reference():
    reference = [1.641, 0.997, 0.438, 0.153], [0.027, 0.014, 0.009, 0.006]
    for first in ["birth", "decay_1"], ["birth"]:
        h = 2.0 ** -np.array([7, 9, 11, 13])
        study = sl.convergence(
            sl.models.ill_posed(), 1, sl.Lie(first), h=h, n=40_000, seed=1, cap=1000
        )
        assert agrees(study.mse[:, 0], study.mse_se[:, 0], *reference) == (len(first) == 2)


def test_estimators_are_the_papers_formulas_on_the_paths_of_simulate():
    model, method, times, n = (
        sl.models.bimolecular(k2=0.05),
        sl.Lie(["annihilation"]),
        [3, 9.3],
        3001,
    )
    observables = {"product": "k1 * X * Y", "larger": lambda x: x.max("species")}
    study = sl.convergence(
        model, times, method, h=[2, 0.7], n=n, seed=1, observables=observables, cap=9
    )
    x = sl.simulate(model, times, n=n, seed=1, cap=9)
    assert study.capped_exact == x.capped.sum() > 0
    for h in study.h.values:
        y, at = sl.simulate(model, times, method, h=h, n=n, seed=1, cap=9), study.sel(h=h)
        squared = ((y - x) ** 2).sum("species")
        for mean, se, samples in [
            (at.mse, at.mse_se, squared),
            (at.mean_mse, at.mean_mse_se, squared.mean("time")),
            (at.bias[:, 0], at.bias_se[:, 0], y.prod("species") - x.prod("species")),
            (at.bias[:, 1], at.bias_se[:, 1], y.max("species") - x.max("species")),
        ]:
            np.testing.assert_allclose(mean, samples.mean("path"), rtol=1e-12)
            np.testing.assert_allclose(se, samples.std("path", ddof=1) / np.sqrt(n), rtol=1e-12)
        assert at.capped == y.capped.sum()


@pytest.mark.slow
def test_the_error_of_an_order_is_its_scatter_over_seeds():
    runs = 150
    studies = [
        sl.convergence(BIRTH_DEATH, 8, LIE, h=[2, 1], n=512, seed=seed, threads=1).isel(time=0)
        for seed in range(runs)
    ]
    scatter = np.std([s.order[1] for s in studies], ddof=1)
    scatter_se = scatter / np.sqrt(2 * (runs - 1))
    assert agrees(scatter, scatter_se, np.mean([s.order_se[1] for s in studies]))
    as_if_independent = [np.hypot(*(s.mse_se / s.mse).values) / (2 * np.log(2)) for s in studies]
    assert not agrees(scatter, scatter_se, np.mean(as_if_independent))


@pytest.mark.parametrize("method", [LIE, STRANG], ids=str)
def test_the_strong_order_is_one_half_and_not_one(method):
    model = sl.models.birth_death(k=1, mu=1, x0=3)
    at = sl.convergence(model, 2, method, h=[1 / 64, 1 / 512], n=400_000, seed=1).isel(time=0, h=1)
    assert agrees(at.order, at.order_se, method.strong_order)
    assert not agrees(at.order, at.order_se, 0.75)


def test_errors_that_cannot_be_told_from_zero_are_marked_and_give_no_order():
    study = sl.convergence(BIRTH_DEATH, [0, 8], LIE, h=[2, 1, 1e-9, 0], n=500, seed=1)
    assert study.mse_resolved.values.tolist() == [[False, True]] * 2 + [[False, False]] * 2
    assert np.isfinite(study.order).values.nonzero() == ([1], [1])


def test_independent_noise_measures_the_variances():
    study = sl.convergence(BIRTH_DEATH, 20, LIE, h=1e-6, n=20_000, seed=1, independent=True)
    survival = np.exp(-1)
    assert agrees(study.mse, study.mse_se, 2 * (1 - survival) * (100 + 50 * survival))


def test_a_study_does_not_depend_on_the_threads():
    a, b = (
        sl.convergence(DIMERIZATION, [2, 5], LIE, h=[1, 0.1], n=5000, seed=1, threads=t)
        for t in (1, 3)
    )
    xr.testing.assert_identical(a, b)


@pytest.mark.slow
def test_memory_does_not_grow_with_n():
    def peak(n):
        tracemalloc.start()
        sl.convergence(BIRTH_DEATH, [0.01, 0.02], LIE, h=0.1, n=n, seed=1, threads=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1000)
    assert peak(10**7) < 1.1 * peak(10**6)
