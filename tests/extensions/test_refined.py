"""Errors that are measured against ever finer leaps."""

import numpy as np
import pandas as pd
import pytest
from tolerances import Z, agrees

import splitlib as sl

ALL = sl.Leap("*")
HUGE = sl.Model({"X": 10**9}, {}, {"grow": ("X -> 2 X", "X")})
TIMES = np.array([1.5, 3])
MEAN, SD = 1e9 * np.exp(TIMES), np.sqrt(1e9 * np.exp(TIMES) * np.expm1(TIMES))


@pytest.mark.parametrize("se", [1e8, 1e6])
def test_the_error_includes_the_bias_that_is_left(se):
    found = sl.estimate(HUGE, TIMES, se=se, seed=1).squeeze()
    assert found.attrs["reference"] == "refined" and "settled" in found.attrs["summary"]
    assert (abs(found["mean"] - MEAN) < found.mean_se).all() and found.mean_se.max() <= se
    assert agrees(found.sd, found.sd_se, SD)
    noise = SD / np.sqrt(found.attrs["n"])
    assert (abs(found["mean"] - MEAN) > Z * noise).all()  # so sampling error alone would not do


def test_means_that_do_not_settle_are_said_not_to():
    found = sl.estimate(HUGE, [0, 3], ["X", "X / 1e6"], se=3e3, max_work=0.5, seed=1)
    assert "did not settle 1 of the 4 means" in found.attrs["summary"]
    assert np.isnan(found.mean_se[1, 0]) and np.isnan(found.sd_se[1, 0])
    assert agrees(found["mean"][1, 1], found.mean_se[1, 1], MEAN[1] / 1e6)
    assert not found.mean_se[0].any()


def test_the_route_can_be_forced_either_way():
    small = HUGE.with_values({"X": 200})
    found = sl.estimate(small, TIMES, se=3, reference="refined", seed=1).squeeze()
    assert agrees(found["mean"], found.mean_se, MEAN / 5e6)
    assert sl.estimate(small, TIMES, se=30, seed=1).attrs["reference"] == "exact"
    with pytest.raises(ValueError, match=r"events, which is past max_events="):
        sl.estimate(HUGE, 3, se=1e8, reference="exact")
    with pytest.raises(ValueError, match="did you mean 'refined'"):
        sl.estimate(small, 3, se=1, reference="refine")


def test_a_step_is_chosen_without_exact_twins():
    choice = sl.choose_step(HUGE, TIMES, ALL, bias=2e7, seed=1)
    assert choice.reference == "refined" and "refined reference" in choice.summary
    for h, good in (choice.h, True), (4 * choice.h, False):
        x = sl.simulate(HUGE, TIMES, ALL, h=h, n=64, seed=2, coupled=False)
        assert (abs(x.mean("path").values.ravel() - MEAN) < 2e7).all() == good


def test_no_step_is_chosen_if_the_reference_does_not_settle():
    choice = sl.choose_step(HUGE, 3, ALL, bias=0.01, seed=1)
    assert choice.h is None and "did not settle" in repr(choice)


@pytest.mark.parametrize("options", [{"rms": 1e6}, {"bias": 1e6, "where": "multiples"}])
def test_what_needs_twins_is_refused(options):
    with pytest.raises(ValueError, match="past max_events="):
        sl.choose_step(HUGE, 3, ALL, **options)
    with pytest.raises(ValueError, match="serves only a Leap, with bias="):
        sl.choose_step(HUGE, 3, ALL, reference="refined", **options)


DECAY = sl.Model({"X": 10**9}, {}, {"decay": ("X ->", "X")})


def test_a_threshold_that_every_coarse_run_passes_is_not_settled():
    at_the_mean = f"X > {1e9 / np.e}"
    assert sl.estimate(DECAY, 1, [at_the_mean], se=0.002, seed=1, max_work=0.5).mean_se.isnull()
    found = sl.estimate(DECAY, 1, [at_the_mean, "X > 5"], se=0.05, seed=1)
    assert agrees(found["mean"], found.mean_se, [0.5, 1]) and found.mean_se.max() <= 0.05


@pytest.mark.parametrize(("size", "se"), [(0.1, 1e7), (0.003, 1e5)])
def test_a_ripple_that_keeps_in_step_with_the_halvings_is_resolved(size, se):
    rate = f"1e9 * (1 + time + {size} * cos(2 * pi * 1440 * time))"
    model = sl.Model({"X": 0}, {}, {"make": ("-> X", rate)})
    found = sl.estimate(model, 1, se=se, seed=1)
    assert agrees(found["mean"], found.mean_se, 1.5e9) and found.mean_se < se
    coarse = sl.simulate(model, 1, ALL, h=1 / 16, n=16, seed=1, coupled=False)
    assert abs(coarse.mean() - 1.5e9) > Z * se


def test_a_spread_far_below_the_first_bias_is_found_at_an_even_cost():
    model, p = DECAY.with_values({"X": 10**10}), np.exp(-10)
    runs = [sl.estimate(model, 10, se=20, seed=seed) for seed in range(1, 9)]
    for found in runs:
        assert agrees(found["mean"], found.mean_se, 1e10 * p) and found.sd_se < 10
        assert agrees(found.sd, found.sd_se, np.sqrt(1e10 * p * (1 - p)))
    work = [found.attrs["work"] for found in runs]
    assert max(work) < 3 * min(work)


def test_a_model_that_grows_late_or_seldom_reaches_the_route():
    late = sl.Model({"X": 10**4}, {}, {"grow": ("X -> 2 X", "X")})
    found = sl.estimate(late, 8, se=1e5, seed=1, max_events=10**6)
    assert found.attrs["reference"] == "refined"
    assert agrees(found["mean"], found.mean_se, 1e4 * np.exp(8))

    reactions = {"on": ("-> G", "0.01 * (1 - G)"), "make": ("-> X", "1e9 * G")}
    seldom = sl.Model({"G": 0, "X": 0}, {}, reactions)
    found = sl.estimate(seldom, 1, ["X"], se=1e6, seed=1, max_events=10**6)
    assert found.attrs["reference"] == "refined"
    assert agrees(found["mean"], found.mean_se, 1e9 * (1 + np.expm1(-0.01) / 0.01))


def test_steps_that_a_table_sets_are_refined_too():
    """Halving h alone would repeat the same steps, and the same bias, for several runs."""
    rules = {"r": pd.Series(np.resize([0.5, 1.5], 64), np.arange(64) / 16)}
    model = sl.Model({"X": 10**9}, {}, {"grow": ("X -> 2 X", "r * X")}, rules=rules)
    found = sl.estimate(model, 4, se=1e7, seed=1)
    assert abs(found["mean"] - 1e9 * np.exp(4)) < found.mean_se <= 1e7
    coarse = sl.simulate(model, 4, ALL, h=1 / 16, n=16, seed=1, coupled=False)
    assert abs(coarse.mean() - 1e9 * np.exp(4)) > Z * 1e7


def filling(size, birth="1", **more):
    reactions = {"in": ("-> X", f"{size} * ({birth})"), "out": ("X ->", "X")}
    return sl.Model({"X": 0, "F": 0}, {}, reactions, **more)


def right_or_unsettled(model, observable, se, truth):
    found = sl.estimate(model, 2, [observable], se=se, seed=1, reference="refined")
    error = abs(found["mean"] - truth).item()
    return found.mean_se.isnull() or error <= 4 * found.mean_se.item() + se


def test_a_trigger_that_every_coarse_run_misses_is_not_passed_over():
    level = round(1e10 * (1 - np.exp(-2)) - 5e5)  # five deviations under the final count
    event = sl.Event(f"X > {level}", {"F": "100"})
    assert right_or_unsettled(filling(1e10, events={"full": event}), "F", 0.5, 100)


def test_a_smooth_threshold_is_a_threshold():
    middle = 1e8 * (1 - np.exp(-2))
    assert right_or_unsettled(filling(1e8), f"tanh((X - {middle}) / 1e4)", 0.02, 0)
    assert right_or_unsettled(filling(1e8), f"1 / (1 + exp((X - {middle}) / 1e4))", 0.02, 0.5)


def test_a_low_narrow_pulse_is_not_stepped_over():
    model = filling(1e8, "1 + 0.2 * exp(-((time - 1.37) / 0.0015)^2)")
    truth = 1e8 * (1 - np.exp(-2) + 0.2 * 0.0015 * np.sqrt(np.pi) * np.exp(1.37 - 2))
    found = sl.estimate(model, 2, ["X"], se=1000, seed=1, reference="refined")
    assert abs(found["mean"] - truth) < 4 * found.mean_se
