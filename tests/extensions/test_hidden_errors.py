"""Errors that a sample hides: those of a path that it missed, and those of a single cell."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from tolerances import agrees

import splitlib as sl

NOISE = {"noise": ("-> X", "1")}


@pytest.mark.filterwarnings("ignore:.*rare, large outcome")
@pytest.mark.parametrize(
    "model",
    [
        sl.Model({"X": 0}, {}, NOISE | {"burst": ("-> 100000 X", "1e-7")}),
        sl.Model({"X": 0}, {}, NOISE | {"burst": ("-> poisson(100000) X", "1e-7")}),
        sl.Model(
            {"X": 0, "G": 0},
            {},
            NOISE | {"rare": ("-> G", "1e-7")},
            events={"burst": sl.Event("G > 0", {"X": "X + 100000"})},
        ),
        sl.spatial(
            sl.Model({"X": 0}, {}, NOISE | {"burst": ("-> 100000 X", "1e-7")}),
            sl.Space.grid(2),
            diffusion={"X": 1},
        ),
    ],
    ids=["fixed", "drawn", "event", "in space"],
)
def test_a_burst_that_no_path_had_is_allowed_for(model):
    found = sl.estimate(model, 1, ["X"], se=5, seed=1).squeeze()
    assert found.sd < 2 and 1e5 / found.attrs["n"] <= found.mean_se <= 5
    assert found.sd_se > 0.9 * 1e5 / np.sqrt(found.attrs["n"])


def test_a_sample_that_never_varied_has_the_error_of_its_limits_or_none():
    reactions = {"on": ("F -> G", "1e-9 * F"), "make": ("-> P", "1e9 * G")}
    model = sl.Model({"F": 3, "G": 0, "P": 0}, {}, reactions)
    observables = {x: x for x in ["G", "P > 0", "50 * (P > 0) - 1", "min(P, 7)", "P"]}
    observables |= {"test": lambda x: x.sel(species="P") > 0, "any": lambda x: x.sel(species="P")}
    found = sl.estimate(model, 1, observables, se=0.01, seed=1).squeeze()
    limits = found.mean_se.values * found.attrs["n"]
    np.testing.assert_allclose(limits, [3, 1, 50, 7, np.nan, 1, np.nan])
    assert found.mean_se.max() <= 0.01 and "'P', 'any' did not vary" in found.attrs["summary"]


def test_what_cannot_vary_has_no_error():
    reactions = {"turn": ("A -> B", "A"), "idle": ("-> Z", "C * A"), "off": ("-> Y", "k")}
    counts = {"A": 50, "B": 0, "C": 0, "D": 0, "E": 2, "Y": 0, "Z": 0}
    dose = {"dose": sl.Event("time >= 0.5", {"D": "D + 9"})}
    model = sl.Model(counts, {"k": 0}, reactions, events=dose)
    fixed = ["(A + B + E) / 7", "(A + B)^2", "C", "D", "Y", "Z", "time"]
    found = sl.estimate(model, [0, 1], ["A", *fixed], se=0.1, seed=1)
    for errors in found.mean_se.values, found.sd_se.values:
        assert errors[1, 0] > 0 and np.count_nonzero(errors) == 1


def test_a_draw_at_time_zero_can_vary():
    lot = {"lot": sl.Event("time >= 0", {"X": "1000 * binomial(1, 1e-9)"})}
    assert sl.estimate(sl.Model({"X": 0}, events=lot), 0, se=1, seed=1).mean_se.isnull()


def test_a_control_that_removes_all_the_variance_leaves_one_firing():
    found = sl.estimate(sl.Model({"X": 0}, {}, {"make": ("-> 3 X", "50")}), 1, se=0.01, seed=1)
    said = re.search(r"divided the variance by ([\d,]+)", found.attrs["summary"])[1]
    gain = (found.sd / found.mean_se).item() ** 2 / found.attrs["n"]
    assert float(said.replace(",", "")) == pytest.approx(gain, rel=0.05)
    assert 3 / found.attrs["n"] <= found.mean_se <= 0.01
    assert agrees(found["mean"], found.mean_se, 150)


SOURCE = sl.spatial(
    sl.Model({"G": 0, "X": 0}, {}, {"make": ("G -> G + X", "60 * G")}),
    sl.Space.grid(3),
    diffusion={"X": 1},
    initial={"G": [0, 0, 1]},
)
STRANG = sl.Strang(["diffusion"])


def biases(h):
    """Of each cell at time 2, from the linear equations of the means."""
    hops, make = np.zeros((2, 4, 4))
    hops[:3, :3], make[2, 3] = [[-1, 1, 0], [1, -2, 1], [0, 1, -1]], 60
    step = expm(hops * h / 2) @ expm(make * h) @ expm(hops * h / 2)
    return (np.linalg.matrix_power(step, round(2 / h)) - expm(2 * (hops + make)))[:3, 3]


@pytest.mark.parametrize("observables", [None, ["X"]])
def test_a_step_in_space_is_judged_in_each_cell(observables):
    choice = sl.choose_step(SOURCE, 2, STRANG, bias=1.5, observables=observables, seed=1)
    assert abs(biases(choice.h)).max() < 1.5 < abs(biases(2 * choice.h)).max()
    assert choice.evidence[0].worst == "X in cell 2" and " in cell " in choice.summary


def test_the_default_bias_in_space_is_each_cells():
    study = sl.convergence(SOURCE, 2, STRANG, h=2, n=500, seed=1).squeeze()
    cells = study.sel(observable=[f"X in cell {k}" for k in range(3)])
    assert agrees(cells.bias, cells.bias_se, biases(2)) and cells.bias_resolved.any()
    total = sl.convergence(SOURCE, 2, STRANG, h=2, n=50, seed=1, observables=["X"])
    assert total.bias.item() == 0


TURNOVER = {"b": ("-> X", "10"), "d": ("X ->", "X")}


def dosed(trigger, value="X + 1000000"):
    return sl.Model({"X": 10}, {}, TURNOVER, events={"dose": sl.Event(trigger, {"X": value})})


@pytest.mark.parametrize(
    ("model", "time", "right"),
    [
        (dosed("time >= 0.5", "X + 10000"), 10, 10 + 1e4 * np.exp(-9.5)),
        (dosed("time >= 5"), 1, 10),
        (dosed("time >= 5 and X > 3"), 1, 10),
        (sl.Model({"X": 10}, {}, TURNOVER | {"r": ("-> 1000000 X", "time > 5")}), 1, 10),
    ],
    ids=["past", "future", "future and conditional", "reaction"],
)
def test_a_jump_that_cannot_part_the_paths_costs_nothing(model, time, right):
    found = sl.estimate(model, time, se=0.1, seed=1).squeeze()
    assert found.attrs["n"] < 10_000 and found.sd_se < 0.2
    assert agrees(found["mean"], found.mean_se, right)


def switch(rate="2e-4 * F", make="1e4 * G"):
    reactions = TURNOVER | {"on": ("F -> G", rate), "make": ("G -> G + X", make)}
    return sl.Model({"X": 10, "G": 0, "F": 1}, {}, reactions)


@pytest.mark.filterwarnings("ignore:.*rare, large outcome")
@pytest.mark.parametrize("seed", [0, 1, 9])
def test_a_rare_switch_is_allowed_for(seed):
    found = sl.estimate(switch(), 1, ["X"], se=0.2, seed=seed).squeeze()
    assert agrees(found["mean"], found.mean_se, 10 + 2 / np.e)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (switch("1e-12 * F"), "reaction 'on'"),
        (switch("1e-12 * F * (time > 0.2) * (time < 0.4)"), "reaction 'on'"),
        (sl.spatial(switch("1e-12 * F"), sl.Space.grid(2), diffusion={"X": 1}), "reaction 'on'"),
        (dosed("X > 60 and time < 0.5", "X + 10000"), "event 'dose'"),
    ],
    ids=["always", "for a while", "in space", "event"],
)
def test_what_decides_the_work_is_named(model, cause):
    found = sl.estimate(model, 1, ["X"], se=0.3, seed=1)
    assert cause in found.attrs["summary"] and found.mean_se > 3000 / found.attrs["n"]
    with pytest.raises(ValueError, match=f"max_work=.*{cause}"):
        sl.estimate(model, 1, ["X"], se=0.3, seed=1, max_work=found.attrs["work"] / 2)


def test_a_switch_that_is_too_busy_to_follow_is_refused():
    with pytest.raises(ValueError, match="reaction 'on'"):
        sl.estimate(switch("1e-12 * F", "1e12 * G"), 1, ["X"], se=0.01, seed=1, max_work=3)


@pytest.mark.filterwarnings("ignore:.*rare, large outcome")
@pytest.mark.parametrize("seed", range(14, 18))
def test_a_heavy_tail_is_covered_or_has_no_error(seed):
    model = sl.Model({"X": 0}, {}, {"b": ("-> X", "5")})
    try:
        found = sl.estimate(model, 1, ["3^X", "1.5^X"], se=5000, seed=seed, max_work=0.5).squeeze()
    except ValueError as refusal:
        assert "max_work" in str(refusal)
    else:
        assert not (abs(found["mean"] - np.exp([10, 2.5])) > 3 * found.mean_se).any()
        assert found.mean_se[1] > 0


@pytest.mark.parametrize(
    "rate", ["10 * (time >= 2)", "piecewise(0, time < 2, 10)", "10 * table / (1 + 0 * X)", "k"]
)
def test_a_source_that_is_not_yet_on_has_no_error(rate):
    model = sl.Model(
        {"X": 0, "Y": 0},
        {"k": 0},
        {"b": ("-> X", rate), "y": ("X -> X + Y", "X")},
        rules={"table": pd.Series([0, 0, 1], [0, 0.5, 2])},
        events={"on": sl.Event("time >= 2", {"k": "10"})},
    )
    found = sl.estimate(model, [1, 3], ["X", "Y"], se=0.1, seed=1)
    assert not found.mean_se[0].any() and agrees(found["mean"][1], found.mean_se[1], [10, 5])


def test_the_advice_for_a_constant_function_works():
    model = sl.Model({"A": 20, "B": 0}, {}, {"f": ("A -> B", "A"), "r": ("B -> A", "B")})
    found = sl.estimate(model, 1, {"total": lambda x: x.sum("species")}, se=1, seed=1)
    assert found.mean_se.isnull() and "as an expression" in found.attrs["summary"]
    assert sl.estimate(model, 1, ["A + B"], se=1, seed=1).mean_se == 0


def test_what_a_control_leaves_is_no_heavy_tail_within_the_ordinary_spread():
    """A few paths carry the little variance that is left, and none is far out for the dimer."""
    reactions = {
        "transcribe": ("-> M", "2 / (1 + D / 20)"),
        "translate": ("M -> M + P", "2 * M"),
        "pair": ("2 P -> D", "0.05 * P * (P - 1)"),
        "part": ("D -> 2 P", "4 * D"),
        "lose_M": ("M ->", "0.2 * M"),
        "lose_P": ("P ->", "0.1 * P"),
    }
    model, times = sl.Model({"M": 0, "P": 0, "D": 0}, {}, reactions), np.arange(4, 41, 4)
    for seed in range(1, 5):
        assert sl.estimate(model, times, ["D"], se=0.13, seed=seed).attrs["n"] < 1500
