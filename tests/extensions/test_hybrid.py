"""A split in which one group follows its ODE, and models that have ODEs of their own."""

import pickle

import numpy as np
import pytest
import xarray as xr
from flows import each_solver
from hypothesis import given, settings, strategies as st
from scipy import linalg
from tolerances import agrees, moments_agree

import splitlib as sl
from splitlib.core.output import estimate

GENE = sl.Model(
    {"G": 0, "P": 0},
    {"k": 100},
    {
        "on": ("-> G", "2 * (1 - G)"),
        "off": ("G ->", "3 * G"),
        "make": ("G -> G + P", "k * G"),
        "decay": ("P ->", "P"),
    },
)
PROTEIN = sl.Hybrid(["make", "decay"])
GROWING = sl.Model({"X": 0}, {"V": 1.0, "k": 10}, {"make": ("-> X", "k * V")}, odes={"V": "V / 2"})
CHAIN = sl.Model(
    {"A": 1000, "B": 0, "C": 0},
    {"f": 1, "r": 1, "c": 0},
    {"f": ("A -> B", "f * A"), "r": ("B -> A", "r * B"), "c": ("B -> C", "c * B")},
)


def test_the_gene_keeps_the_noise_of_its_switch_and_loses_that_of_its_protein():
    y, x = (sl.simulate(GENE, 12, PROTEIN, h=h, n=20_000, seed=1)[:, 0] for h in (0.04, 0))
    assert moments_agree(y[:, 1], 40, 400) and not moments_agree(x[:, 1], 40, 400)
    assert y.dtype == float and x.dtype == np.int64
    np.testing.assert_array_equal(y[:, 0], x[:, 0])  # the switch is on the exact run's noise


def test_the_multiscale_error_stays_as_the_step_falls():
    found = sl.convergence(GENE, 8, PROTEIN, h=[1 / 2, 1 / 128], n=4000, seed=1).isel(time=0)
    assert agrees(found.mse[1], found.mse_se[1], 40) and found.mse[0] > 150


class FlowLast(sl.Method):
    """The unsymmetric split, which has order 1."""

    def step(self, paths, h):
        paths.run(paths.time + h)
        paths["V"] = paths["V"] * np.exp(h / 2)


def test_the_splitting_error_has_weak_order_two():
    options = {"h": [1 / 2, 1 / 4], "n": 2000, "seed": 1, "observables": ["X"]}
    found = sl.convergence(GROWING, 2, sl.Hybrid(), parameters={"k": 2000}, **options).squeeze()
    order, se = found.weak_order[1], found.weak_order_se[1]
    assert agrees(order, se, 2) and not agrees(order, se, 1)
    assert found.attrs["reference"] == "refined" and found.attrs["reference_h"] <= 1 / 32

    held = sl.Model({"X": 0}, {"V": 1.0}, {"make": ("-> X", "2000 * V")})
    means = [sl.simulate(held, 2, FlowLast(), h=h, n=500, seed=1).mean() for h in options["h"]]
    errors = 4000 * (np.e - 1) - np.array(means)
    assert not agrees(np.log2(errors[0] / errors[1]), se, 2)


def test_the_order_is_two_where_the_flow_reads_the_jumps():
    options = {"h": [1 / 2, 1 / 4], "n": 400_000, "seed": 1, "observables": ["P"]}
    found = sl.convergence(GENE, 0.5, PROTEIN, **options).squeeze()
    order, se = found.weak_order[1], found.weak_order_se[1]
    # The mean has a closed form, whose order at these steps is not yet quite 2.
    truth = 40 * (1 - np.exp(-0.5)) - 10 * (np.exp(-0.5) - np.exp(-2.5))
    errors = []
    for h in options["h"]:
        p = 0.0
        for t in np.arange(0, 0.5, h):
            for level in 40 * (1 - np.exp(-5 * np.array([t, t + h]))):
                p = level + (p - level) * np.exp(-h / 2)
        errors.append(p - truth)
    assert agrees(found.bias, found.bias_se, errors) and not agrees(order, se, 1)


def test_jumps_read_an_ode():
    x = sl.simulate(GROWING, [1, 2], sl.Hybrid(), h=0.05, n=8000, seed=1)
    assert moments_agree(x[:, 1, 0], 20 * (np.e - 1), 20 * (np.e - 1))
    np.testing.assert_allclose(x.V[0], np.exp([0.5, 1]), 1e-5)
    drug = sl.Model({"N": 50}, {"C": 2.0}, {"kill": ("N ->", "C * N")}, odes={"C": "-C"})
    p = np.exp(-2 * (1 - np.exp(-3)))
    left = sl.simulate(drug, 3, sl.Hybrid(), h=0.05, n=8000, seed=1).values.ravel()
    assert moments_agree(left, 50 * p, 50 * p * (1 - p))


def test_an_ode_reads_the_counts():
    model = sl.Model({"X": 20}, {"A": 0.0}, {"lose": ("X ->", "X")}, odes={"A": "X"})
    assert moments_agree(sl.simulate(model, 16, sl.Hybrid(), h=0.1, n=8000, seed=1).A, 20, 20)


def test_a_stiff_pair_settles_in_a_step_for_about_the_work_of_a_slow_one():
    runs = [
        sl.simulate(CHAIN, [0.1, 5], sl.Hybrid("*"), h=0.1, n=64, parameters={"f": k, "r": k})
        for k in (1, 1e6)
    ]
    np.testing.assert_allclose(runs[1][0, 0], [500, 500, 0], 1e-5)
    assert runs[1].attrs["work"] < 2 * runs[0].attrs["work"]


@settings(max_examples=25)
@given(st.lists(st.floats(-3, 6), min_size=3, max_size=3), st.sampled_from([0.01, 1, 100]))
def test_a_flow_is_accurate_conserves_and_stays_positive(powers, h):
    f, r, c = 10.0 ** np.array(powers)
    x = sl.simulate(CHAIN, [h, 3 * h], sl.Hybrid("*"), h=h, parameters={"f": f, "r": r, "c": c})
    generator = np.array([[-f, r, 0], [f, -r - c, 0], [0, c, 0]])
    np.testing.assert_allclose(x[0, 0], 1000 * linalg.expm(h * generator)[:, 0], atol=0.1)
    np.testing.assert_allclose(x.sum("species"), 1000, 1e-7)
    assert x.min() >= 0


def test_a_jump_takes_only_whole_molecules_of_what_flows():
    reactions = {"fill": ("-> X", "0.3"), "take": ("2 X -> Y", "100")}
    model = sl.Model({"X": 0, "Y": 0}, {}, reactions)
    x = sl.simulate(model, range(30), sl.Hybrid("fill"), h=0.5, n=20, seed=1)
    assert x.min() >= 0 and x[:, -1, 1].min() == 4
    np.testing.assert_allclose(x[..., 0] + 2 * x[..., 1] - 0.3 * x.time, 0, atol=1e-9)


def test_no_pulse_is_stepped_over():
    rate = "1000 * exp(-((time - 0.537) / 1e-4)^2) + (100 if time > 0.21 and time < 0.22 else 0)"
    x = sl.simulate(sl.Model({}, {"A": 0.0}, odes={"A": rate}), 1, sl.Hybrid(), h=1)
    assert x.A.item() == pytest.approx(1 + 0.1 * np.pi**0.5, 1e-4)


@each_solver
@pytest.mark.parametrize("end", [40, 50, 75, 100, 200, 750])
def test_no_pulse_with_a_flat_top_is_stepped_over(end, solve):
    rate = "5 * (tanh(10 * (time - 37)) - tanh(10 * (time - 38)))"
    assert solve(sl.Model({"X": 0}, {}, {"make": ("-> X", rate)}), end) == pytest.approx(10, 1e-4)


def test_a_path_depends_on_neither_the_others_nor_the_pieces():
    options = {"h": 0.1, "seed": 1}
    many = sl.simulate(GENE, 2, PROTEIN, n=1500, threads=2, **options)
    np.testing.assert_array_equal(many[:3], sl.simulate(GENE, 2, PROTEIN, n=3, **options))
    paths = sl.Paths(GENE, PROTEIN, n=1500, **options)
    paths.run(0.7)
    paths = pickle.loads(pickle.dumps(paths))
    paths.run(2)
    xr.testing.assert_allclose(paths.result(), many, rtol=1e-12)


def test_choose_step_stops_at_the_multiscale_error_and_only_there():
    hopeless = sl.choose_step(GENE, 5, PROTEIN, rms=3, seed=1)
    assert hopeless.h is None and "multiscale" in hopeless.summary and not hopeless.undecided
    assert len(hopeless.evidence) < 8
    found = sl.choose_step(GENE, 5, PROTEIN, rms=100, seed=1, parameters={"k": 10_000})
    errors = [trial.rms for trial in found.evidence]
    assert errors[1] > 0.75 * errors[0]  # it stalls here too, at steps that resolve nothing
    assert found.h and found.saving > 3 and not found.has_floor


def test_choose_step_measures_an_ode_against_a_finer_step():
    found = sl.choose_step(GROWING, [1, 2], sl.Hybrid(), bias=0.05, seed=1)
    exact, midpoint = 20 * (np.e - 1), lambda h: h / 4 / np.sinh(h / 4)
    assert exact * (1 - midpoint(found.h)) < 0.05 < exact * (1 - midpoint(4 * found.h))
    assert found.reference == "refined" and "refined" in found.summary


def test_the_explorer_draws_a_refined_reference():
    explorer = sl.widgets.explore(GROWING, 2, sl.Hybrid(), h=[1, 0.5], n=200, seed=1)
    at = sl.convergence(GROWING, 2, sl.Hybrid(), h=[1, 0.5], n=200, seed=1).isel(h=0, time=0)
    assert explorer.caption.endswith(f"error {estimate(at.mse, at.mse_se)}")


BLOWS_UP = sl.Model({}, {"x": 1.0}, odes={"x": "x^2"})
REFUSALS = {
    r"Hybrid\(\) and a step h": lambda: sl.simulate(GROWING, 1),
    "ODE of 'V'": lambda: sl.simulate(GROWING, 1, sl.Hybrid(), h=0),
    "propose_split does not take": lambda: sl.propose_split(GROWING, 1),
    "needs a step": lambda: sl.simulate(GENE, 1, PROTEIN),
    "name the reactions": lambda: sl.simulate(GENE, 1, sl.Hybrid(), h=1),
    "did you mean 'make'": lambda: sl.simulate(GENE, 1, sl.Hybrid("mak"), h=1),
    "multiples of h": lambda: sl.simulate(GENE, 1, PROTEIN, h=0.3),
    "'W'": lambda: sl.Model({}, {"V": 1}, odes={"W": "V"}),
    "'make' flows": lambda: sl.Paths(GENE, PROTEIN, h=1).firings["make"],
    "master_equation does not take": lambda: sl.master_equation(GENE, 1, PROTEIN, h=1),
    "spatial": lambda: sl.simulate(
        sl.spatial(GENE, sl.Space.grid(2), diffusion={"P": 1}), 1, PROTEIN, h=1
    ),
    "'x'": lambda: sl.simulate(BLOWS_UP, 2, sl.Hybrid(), h=1),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, sl.SimulationError), match=message):
        REFUSALS[message]()


def test_modes_that_grow_from_almost_nothing_are_not_damped():
    odes = {key: f"30 * ({key} - 1)" for key in "xy"}
    model = sl.Model({}, dict.fromkeys("xy", 1 + 1e-9), odes=odes)
    assert sl.simulate(model, 1, sl.Hybrid(), h=1).x.item() > 1000


def test_the_refined_reference_resolves_a_brief_transient():
    dose = sl.Model({"Z": 0}, {"D": 300, "k": 3}, {"z": ("-> Z", "D")}, odes={"D": "-k * D"})
    found = sl.convergence(dose, 100, sl.Hybrid(), h=100, n=100, seed=1, observables=["Z"])
    assert agrees(found.bias, found.bias_se, -100)
