"""A leap sees every event, and all that an event sets going."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from tolerances import agrees, mean_agrees, moments_agree

import splitlib as sl

ALL = sl.Leap("*")
METHODS = pytest.mark.parametrize("method", [ALL, sl.Leap(["make"])], ids=str)
BOTH = pytest.mark.parametrize("coupled", [True, False])


def after_a_switch(rate, speed=5, **events):
    """Return a model in which an event on a count sets the time T, beside a busy reaction."""
    reactions = {"make": ("-> A", "1000"), "switch": ("G ->", "s * G"), "x": ("-> X", rate)}
    start = sl.Event("G < 1", {"T": "time", "on": "1"})
    parameters = {"T": -1, "on": 0, "s": speed}
    return sl.Model({"X": 0, "A": 0, "G": 1}, parameters, reactions, events={"e": start, **events})


def final(model, t, method, **options):
    return sl.simulate(model, t, method, h=1, n=4000, seed=1, **options).values[:, 0]


@METHODS
@BOTH
def test_a_pulse_that_an_event_starts_is_whole(method, coupled):
    x = final(after_a_switch("100 if time < T + 0.1 else 0"), 4, method, coupled=coupled)
    assert moments_agree(x[:, :2], [10, 4000], [10, 4000])


@METHODS
def test_an_alarm_that_an_event_sets_rings(method):
    model = after_a_switch("0", ring=sl.Event("time == T + 0.1", {"X": "1"}))
    assert final(model, 8, method, coupled=False)[:, 0].all()


@METHODS
def test_a_rate_that_an_event_starts_fades(method):
    model = after_a_switch("on * 10 * exp(-(time - T))", speed=1)
    assert moments_agree(final(model, 128, method, coupled=False)[:, 0], 10, 10)


@METHODS
def test_a_rate_that_an_event_stops_runs_until_then(method):
    x = final(after_a_switch("1000 * (1 - on)"), 8, method, coupled=False)[:, 0]
    assert moments_agree(x, 200, 200 + 200**2) and not mean_agrees(x, 220)


@pytest.mark.parametrize("trigger", ["A / B > 0.5 and A > 3", "A * log(A) > 1000"])
def test_a_trigger_that_starts_undefined_is_not_jumped(trigger):
    reactions = {"a": ("-> A", "1000"), "b": ("-> B", "1000")}
    note = sl.Event(f"{trigger} and seen == 0", {"seen": "A"})
    model = sl.Model({"seen": 0, "A": 0, "B": 0}, {}, reactions, events={"note": note})
    x, y = final(model, 1, ALL, coupled=False), sl.simulate(model, 1, n=4000, seed=2).values[:, 0]
    assert agrees(x[:, 0].mean(), x[:, 0].std() / 63, y[:, 0].mean(), y[:, 0].std() / 63)
    assert x[:, 0].max() < 200


def test_a_trigger_that_stays_undefined_stops_no_other_leap():
    note = sl.Event("A / A > 0.5", {"X": "0"})
    model = sl.Model({"X": 0, "A": 0}, {}, {"make": ("-> X", "1e9")}, events={"note": note})
    assert moments_agree(final(model, 1, ALL, coupled=False)[:, 0], 1e9, 1e9)


RATES = ["k * G", "k * (1 - G)", "k * (time < T + 0.07)", "k * on * exp(-9 * (time - T))"]
RATES += ["k * (1 + sin(5 * time))", "k * (time % 0.3 < 0.1)", "k * (time > A / 2000)"]
TRIGGERS = ["G < 1", "A > 700", "X >= 30", "time > 0.4", "A / X > 9", "time > A / 1500 + 0.2"]
ACTIONS = [{}, {"X": "floor(X / 2)"}, {"k": "3 * k"}, {"G": "1"}, {"A": "0"}]


@pytest.mark.slow
@settings(max_examples=16)
@given(*map(st.sampled_from, (RATES, TRIGGERS, ACTIONS, [ALL, sl.Leap(["make", "decay"])])))
def test_a_leap_agrees_with_the_exact_run(rate, trigger, action, method):
    reactions = {"make": ("-> A", "1000"), "decay": ("A ->", "A / 5"), "x": ("-> X", rate)}
    reactions |= {"off": ("G ->", "3 * G"), "lose": ("X ->", "X / 4")}
    once = sl.Event(f"({trigger}) and on < 2", {"T": "time", "on": "on + 1", **action})
    values = {"k": 300, "T": -1, "on": 0}
    model = sl.Model({"X": 0, "A": 0, "G": 1}, values, reactions, events={"once": once})
    x = sl.simulate(model, 1, n=2000, seed=1).values[:, 0]
    y = sl.simulate(model, 1, method, h=0.25, n=2000, seed=2, coupled=False).values[:, 0]
    for a, b in (x, y), ((x - x.mean(0)) ** 2, (y - y.mean(0)) ** 2):
        assert agrees(a.mean(0), np.std(a, 0) / 2000**0.5, b.mean(0), np.std(b, 0) / 2000**0.5)
