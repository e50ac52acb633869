"""Choosing a leap and its step, and means without bias."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from tolerances import agrees, moments_agree

import splitlib as sl
from splitlib.extensions.advice.ladders import spacing

GENE, FAST = sl.models.gene(), sl.Leap(["translate", "dimerize", "decay"])
GROWTH = sl.Model({"X": 200}, {}, {"grow": ("X -> 2 X", "X")})
GROWN = 200 * np.exp([1.5, 3])


def test_the_proposed_leap_is_the_fast_reactions():
    assert sl.propose_split(GENE, 1, leap=True, seed=1) == FAST
    virus = sl.propose_split(sl.models.virus(), 20, leap=True, seed=1)
    assert set(virus.first) - {"copy"} == {"express", "decay"}  # that one costs the same either way
    huge = sl.models.epidemic(10**12)
    assert sl.propose_split(huge, 200, leap=True, seed=1).first == ("infect", "recover")


def test_a_step_for_a_tolerance_on_means_meets_it():
    leap, times = sl.Leap("*"), [1.5, 3]
    choice = sl.choose_step(GROWTH, times, leap, bias=20, seed=1)
    assert 1.5 % choice.h == 0 and choice.saving > 2 and "times the speed" in choice.summary
    for h, good in (choice.h, True), (4 * choice.h, False):
        x = sl.simulate(GROWTH, times, leap, h=h, n=100_000, seed=2, coupled=False)
        assert (abs(x.mean("path").values.ravel() - GROWN) < 20).all() == good
    assert "bias over tolerance" in repr(choice)


def test_a_tolerance_on_means_for_lie_and_for_space():
    model, lie = sl.models.birth_death(), sl.Lie(["birth"])
    choice = sl.choose_step(model, [40, 100], lie, observables=["X", "2 * X"], bias=[9, 1], seed=1)
    truth = [
        sl.master_equation(model, 100, lie, h=h).expectation.item()
        for h in (0, choice.h, 2 * choice.h)
    ]
    assert 2 * abs(truth[1] - truth[0]) < 1 < 2 * abs(truth[2] - truth[0])
    assert choice.saving < 1 and "The exact run is cheaper" in choice.summary
    in_space = sl.spatial(model, sl.Space.grid(4), diffusion={"X": 50})
    total = {"X": lambda x: x.sel(species="X").sum("cell")}
    options = {"observables": total, "bias": {"X": 1}, "seed": 1}
    choice = sl.choose_step(in_space, 2, sl.Strang(["diffusion"]), **options)
    assert choice.h == 2 and choice.saving > 5


def test_where_nothing_leaps_the_exact_run_is_cheaper():
    model = sl.models.birth_death(k=0.2, x0=3)
    choice = sl.choose_step(model, 100, sl.propose_split(model, 100, leap=True), bias=0.5, seed=1)
    assert "The exact run is cheaper" in choice.summary


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([10, 25], 5),
        (np.linspace(0, 1, 11), 0.1),
        ([0.3, 0.9], 0.3),
        ([1, np.pi], None),
        ([0], None),
    ],
)
def test_the_step_that_divides_the_times(times, expected):
    assert spacing(np.array(times, float)) == expected


@pytest.mark.slow
def test_error_bars_cover_known_means_over_many_seeds():
    """The fast paths alone are many standard errors off."""
    runs = [sl.estimate(GROWTH, [1.5, 3], se=3, seed=seed, threads=1) for seed in range(100)]
    assert {run.attrs["method"] for run in runs} == {"Leap"}
    z = np.array(
        [(run["mean"].values.ravel() - GROWN) / run.mean_se.values.ravel() for run in runs]
    )
    assert moments_agree(z, 0, 1) and stats.kstest(z[:, 1], "norm").pvalue > 1e-4
    assert np.mean([run.mean_se.max() <= 3 for run in runs]) > 0.95
    fast = sl.simulate(
        GROWTH, 3, sl.Leap("*"), h=runs[0].attrs["h"], n=10**5, seed=1, coupled=False
    )
    assert abs(fast.mean() - GROWN[1]) > 4 * 3


@pytest.mark.slow
def test_error_bars_cover_a_probability():
    """Twins seldom differ in an indicator, but by much when they do."""
    model, truth = (
        sl.models.birth_death(k=2000, mu=1, x0=0),
        stats.poisson.sf(1729, 2000 * (1 - np.exp(-2))),
    )
    runs = [
        sl.estimate(model, 2, ["X > 1729"], se=0.005, seed=seed, threads=1) for seed in range(24)
    ]
    z = np.array([(run["mean"].item() - truth) / run.mean_se.item() for run in runs])
    assert moments_agree(z, 0, 1) and abs(z).max() < 4 and runs[0].attrs["method"] == "Leap"


def test_an_outcome_that_was_never_seen_confirms_no_step():
    model = sl.models.birth_death(k=2000, mu=1, x0=0)
    options = {"observables": ["X > 1850"], "bias": 2e-4, "max_paths": 512, "seed": 1}
    assert sl.choose_step(model, 2, sl.Leap("*"), **options).h is None


@pytest.mark.slow
def test_it_falls_back_where_the_coupling_fades():
    hunt = {"born": ("X -> 2 X", "X"), "eat": ("X + Y -> 2 Y", "X * Y / 150"), "die": ("Y ->", "Y")}
    hunt |= {"x": ("-> X", "5"), "y": ("-> Y", "5")}
    found = sl.estimate(sl.Model({"X": 150, "Y": 150}, {}, hunt), 1000, ["X"], se=2, seed=1)
    assert found.attrs["method"] == "exact" and "part too soon" in found.attrs["summary"]


def test_a_constant_needs_few_paths():
    model = sl.Model({"X": 3, "Y": 0}, {}, {"r": ("-> Y", "X")})
    assert sl.estimate(model, 1, ["X"], se=1e-9).attrs["work"] < 0.01
    total = sl.estimate(sl.models.epidemic(1000), 1, ["(S + I + R) / 3"], se=1e-200)
    assert total.mean_se == 0 and total.attrs["work"] < 0.01


def test_several_observables_on_an_executor():
    observables = {"M": "M", "high": lambda x: x.sel(species="M") > 25, "D": "D"}
    options = {"se": {"M": 0.05, "high": 0.005, "D": 20}, "seed": 1}
    found = sl.estimate(GENE, [0, 1], observables, **options)
    mean = 250 * (1 - np.exp(-0.1))
    truth = [mean, stats.poisson.sf(25, mean)]
    assert agrees(found["mean"][1, :2], found.mean_se[1, :2], truth)
    assert (found.mean_se[1] <= [0.05, 0.005, 20]).all() and not found["mean"][0].any()
    with ThreadPoolExecutor(3) as pool:
        xr.testing.assert_identical(
            found, sl.estimate(GENE, [0, 1], observables, executor=pool, **options)
        )


@pytest.mark.parametrize(
    ("times", "options", "reason"),
    [
        (10, {"se": 0.05, "initial": {"X": 0}, "parameters": {"k": 0.5}}, "cost about as much"),
        (10, {"se": 20, "parameters": {"k": 500}}, "so few are needed"),
        ([1, np.pi], {"se": 0.1}, "no step divides"),
    ],
)
def test_it_falls_back_on_exact_paths_and_says_why(times, options, reason, tmp_path):
    found = sl.estimate(sl.models.birth_death(), times, seed=1, **options)
    k, x0 = options.get("parameters", {"k": 5})["k"], options.get("initial", {"X": 50})["X"]
    truth = 20 * k + (x0 - 20 * k) * np.exp(-0.05 * found.time.values)
    assert agrees(found["mean"][:, 0], found.mean_se[:, 0], truth)
    assert found.attrs["method"] == "exact" and reason in found.attrs["summary"]
    assert found.mean_se.max() <= options["se"]
    found.to_netcdf(tmp_path / "means.nc")


def test_a_rare_outcome_is_not_reported_as_impossible():
    model = sl.Model({"X": 0}, {}, {"rare": ("-> X", "1e-3")})
    found = sl.estimate(model, 1, se=1e-4, seed=1)
    assert 0 < found.mean_se.item() < 1.2e-4 and agrees(found["mean"], found.mean_se, 1e-3)


BRANCHING = sl.Model({"X": 1}, {}, {"split": ("X -> 2 X", "X"), "die": ("X ->", "X")})
"""Its mean stays 1, though by t = 200 all but 1 in 201 of its paths have died out."""
SWITCH = sl.Model(
    {"G": 0, "P": 0},
    {"k": 0.002},
    {"on": ("-> G", "k * (1 - G)"), "make": ("-> P", "1e4 * G"), "leak": ("-> P", "100")},
)


@pytest.mark.filterwarnings("ignore:.*rare, large outcome")
@pytest.mark.parametrize(
    ("model", "t", "se", "truth"),
    [(BRANCHING, 200, 0.2, 1), (SWITCH, 1, 1, 100 + 1e4 * (1 + np.expm1(-0.002) / 0.002))],
    ids=["branching", "switch"],
)
@pytest.mark.slow
def test_error_bars_cover_a_mean_that_a_rare_outcome_carries(model, t, se, truth):
    species = list(model.species)[-1:]
    runs = [sl.estimate(model, t, species, se=se, seed=seed, threads=1) for seed in range(30)]
    z = np.array([(run["mean"].item() - truth) / run.mean_se.item() for run in runs])
    assert moments_agree(z, 0, 1) and np.median([run.mean_se.item() for run in runs]) <= se
    few = sl.simulate(model, t, n=64 * 30, seed=1).values[:, 0, -1].reshape(30, 64)
    assert np.mean(abs(few.mean(axis=1) - truth) > 4 * few.std(axis=1) / 8) > 0.3


@pytest.mark.filterwarnings("ignore:.*rare, large outcome")
def test_an_outcome_that_is_seen_about_once_does_not_bias_the_mean():
    model = sl.Model({"J": 0}, {}, {"rare": ("-> J", "2.5e-4")})
    means = [sl.estimate(model, 1, se=1e-3, seed=s, threads=1)["mean"].item() for s in range(600)]
    assert agrees(np.mean(means), stats.sem(means), 2.5e-4)


def test_a_negative_mean_is_no_heavy_tail():
    model = sl.models.birth_death()
    assert sl.estimate(model, 1, ["X - 1000"], se=0.1, seed=1).attrs["n"] == 4096


def test_the_work_is_that_of_the_paths_that_ran():
    found = sl.estimate(BRANCHING, 200, se=0.2, seed=1)
    same_again = sl.simulate(BRANCHING, 200, n=found.attrs["n"], seed=2)
    assert 1 < found.attrs["work"] / same_again.attrs["work"] < 3  # with the pilot


def test_a_tolerance_beyond_all_the_paths_is_given_up_at_once():
    choice = sl.choose_step(GROWTH, 1, sl.Leap("*"), bias=1e-6, seed=1)
    assert choice.h is None and max(trial.n for trial in choice.evidence) == 32
    assert "Undecided" in choice.summary and choice.undecided > 2**18


def test_a_spatial_model():
    model = sl.spatial(sl.models.birth_death(), sl.Space.grid(4), diffusion={"X": 50})
    found = sl.estimate(model, 2, se=0.1, seed=1)
    assert found.attrs["method"] == "Strang"
    assert agrees(found["mean"], found.mean_se, 400 - 200 * np.exp(-0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": 1e-4}, r"needs about \d.*e\+\d+ units of work.*max_work="),
        ({"se": 0.1, "max_work": 0.1}, "the limit is 0.1"),
        ({"se": 0}, "se must be positive"),
        ({"se": [1, 2]}, "one for each of the 1 observables"),
        ({"se": {"d": 1}}, "did you mean 'D'"),
        ({"se": 1, "method": sl.Lie(["decay"])}, "method must be a Leap"),
        ({"se": 1, "h": 0.3}, "inside a step"),
        ({"se": 1, "parameters": {"k_translate": 1e9}, "reference": "exact"}, "past max_events="),
    ],
)
def test_an_impossible_request_is_refused_early(options, message):
    with pytest.raises(ValueError, match=message):
        sl.estimate(GENE, 1, ["D"], seed=1, **options)


def test_choose_step_needs_a_tolerance():
    with pytest.raises(TypeError, match="needs a tolerance"):
        sl.choose_step(GENE, 1, FAST)
    with pytest.raises(ValueError, match="observables needs bias="):
        sl.choose_step(GENE, 1, FAST, rms=1, observables=["D"])


def test_pairs_go_without_controls_that_only_add_noise():
    found = sl.estimate(sl.models.epidemic(), 70, ["I"], se=135, seed=1)
    assert found.attrs["pairs"] and found.attrs["work"] < 4  # plain sampling takes over 200
