"""Errors that are measured against ever finer leaps."""

import numpy as np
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
    with pytest.warns(UserWarning, match="did not settle"):
        found = sl.estimate(HUGE, 3, se=3e3, max_work=0.5, seed=1)
    assert "did not settle" in found.attrs["summary"]
    assert abs(found["mean"] - MEAN[1]) < found.mean_se and found.mean_se > 3e3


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
