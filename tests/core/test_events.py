import numpy as np
import pytest
from hypothesis import given, strategies as st
from tolerances import mean_agrees, moments_agree

import splitlib as sl
from splitlib import Event
from splitlib.core.network.expression import TIME, evaluate
from splitlib.core.network.parser import parse

METHODS = [(None, 0), (sl.Lie(["birth"]), 0.7), (sl.Strang(["birth"]), 0.7)]
BIRTH_DEATH = {"birth": ("-> X", "5"), "death": ("X ->", "0.05 * X")}


def still(**events):
    return sl.Model({"X": 0, "Y": 0}, {"p": 0}, events=events)


@pytest.mark.parametrize(("method", "h"), METHODS)
def test_waking_up_does_not_disturb_a_path(method, h):
    model = sl.Model(
        {"X": 50}, {"p": 0}, BIRTH_DEATH, events={"tick": Event("time >= p", {"p": "p + 0.13"})}
    )
    timed, plain = (
        sl.trajectory(m, 20, method, h=h, seed=1) for m in (model, sl.models.birth_death())
    )
    assert (timed.reaction == "tick").sum() == 154
    np.testing.assert_array_equal(timed.time[timed.reaction != "tick"], plain.time)


@pytest.mark.parametrize(("method", "h"), METHODS)
def test_a_rate_that_changes_in_time_runs_on_its_groups_clock(method, h):
    model = sl.Model(
        {"X": 0}, {}, {"birth": ("-> X", "9 * (1 <= time < 2.2)"), "idle": ("X ->", "0")}
    )
    ends = np.array([1, 2.2])
    active = np.diff(ends + (method.kernel_integral(ends, h) if h else 0))
    x = sl.simulate(model, 5, method, h=h, n=20_000, seed=1).values.ravel()
    assert mean_agrees(x, 9 * active) and mean_agrees(x, 9 * 1.2) == (not h)


@pytest.mark.parametrize(("method", "h"), METHODS)
def test_a_state_event_acts_before_anything_sees_the_state(method, h):
    reactions = {"birth": ("-> X", "5.5 - X"), "death": ("X ->", "X / 9")}
    model = sl.Model({"X": 0}, {}, reactions, events={"reset": Event("X > 5", {"X": "0"})})
    x = sl.simulate(model, np.linspace(0, 30, 300), method, h=h, n=50, seed=1)
    assert x.max() == 5 and (x.diff("time") == -5).any()


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        ("time >= 2", [0, 1, 1]),
        ("time > 2", [0, 0, 1]),
        ("time == 2", [0, 1, 1]),
        ("4 - 2 * time <= 0", [0, 1, 1]),
        ("time < 2", [1, 1, 1]),
    ],
)
def test_the_instant_of_a_trigger(trigger, expected):
    x = sl.simulate(still(e=Event(trigger, {"X": "X + 1"})), [1.9, 2, 2.1])
    assert x.values[0, :, 0].tolist() == expected


@given(
    st.sampled_from(
        [
            "time % {a} < {a} / 3",
            "floor(time / {a} + {b}) % 2 == 1",
            "ceil({b} - time * {a}) % 3 == 0",
            "trunc((time - 4) / {a}) % 2 != 0",
            "abs(time - 3 * {a}) < {b}",
            "min(time, 5, 9 - time) > {a} + {b}",
            "(time if time < 5 else {b} - time) * {a} > 1",
        ]
    ),
    st.sampled_from([0.1, 0.37, 1.0, 2.3]),
    st.sampled_from([0.2, 0.75, 3.0]),
)
def test_every_change_of_a_condition_on_time_is_caught(pattern, a, b):
    text = pattern.format(a=a, b=b)
    model = still(on=Event(text, {"X": "1"}), off=Event(f"not ({text})", {"X": "0"}))
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 2000))
    np.testing.assert_array_equal(
        sl.simulate(model, times)[0, :, 0], evaluate(parse(text), {TIME.value: times})
    )


def final(model):
    return sl.simulate(model, 2).values[0, 0].tolist()


def test_the_options_of_an_event():
    assert final(still(e=Event("true", {"X": "1"}, initial_value=True))) == [0, 0]
    assert final(
        still(a=Event("true", {"X": "1"}), swap=Event("time > 1", {"X": "Y", "Y": "X"}))
    ) == [0, 1]
    assert final(still(late=Event("X == 1", {"Y": "7"}), early=Event("time > 1", {"X": "1"}))) == [
        1,
        7,
    ]
    first = Event("time > 1", {"X": "3"}, priority=2)
    for options, y in ({}, 1), ({"values_at_trigger": False}, 4), ({"persistent": False}, 0):
        second = Event("time > 1 and X == 0", {"Y": "X + 1"}, priority=1, **options)
        assert final(still(second=second, first=first)) == [3, y]


def test_a_parameter_that_events_set_is_in_the_result():
    x = sl.simulate(still(e=Event("time >= 1", {"p": "p + time / 4"})), [0, 3], parameters={"p": 2})
    assert x["p"].values.tolist() == [[2, 2.25]]


@pytest.mark.parametrize("value", ["0.5", "-1", "nan"])
def test_an_event_may_not_make_a_bad_count(value):
    with pytest.raises(sl.SimulationError, match=rf"event 'e' sets 'Y' to {value} at time 1 "):
        final(still(e=Event("time >= 1", {"Y": value})))


def test_events_that_trigger_each_other_for_ever_stop_at_the_limit():
    model = still(a=Event("X == 0", {"X": "1"}), b=Event("X == 1", {"X": "0"}))
    with pytest.raises(sl.SimulationError, match="limit of 1,000 events"):
        sl.simulate(model, 1, max_events=1000)


def test_the_theory_does_not_pretend_to_cover_events():
    model = sl.Model({"X": 50}, {}, BIRTH_DEATH, events={"e": Event("X > 60", {"X": "X * X"})})
    assert sl.check_split(model, sl.Lie(["birth"])).satisfied is None


@pytest.mark.parametrize(
    "trigger",
    ["time % p == 0", "(time - 0.1) % p == 0", "time / p == floor(time / p)", "time % p <= 0"],
)
def test_a_periodic_trigger_fires_in_every_period(trigger):
    tick = Event(f"{trigger} and time > 0.15", {"X": "X + 1"})
    model = sl.Model({"X": 0}, {"p": 1}, {"idle": ("X ->", "0 * X")}, events={"tick": tick})
    periods = np.array([0.7, 0.3, 1 / 3, np.pi, 0.61, 24])
    x = sl.simulate(model, 7000.05, n=6, parameters={"p": periods})
    last = 7000.05 - (0.1 if "0.1" in trigger else 0)
    assert x.values.ravel().tolist() == (last // periods).tolist()


def test_a_daily_schedule(engine):
    pieces = 48
    rates = np.random.default_rng(1).uniform(0, 2, pieces)
    rows = (f"{rate}, time % 24 < {24 * (i + 1) / pieces}" for i, rate in enumerate(rates))
    model = sl.Model({"X": 0}, {}, {"make": ("-> X", f"piecewise({', '.join(rows)}, 0)")})
    mean = 24 * rates.mean() + 6 * rates[: pieces // 4].mean()
    x = sl.simulate(model, 30, n=2000, seed=1)
    assert moments_agree(x.values.ravel(), mean, mean)


def test_an_event_that_loses_a_tie_and_is_cancelled_draws_a_new_lot():
    def rival(count):
        return sl.Event(
            "time >= turns", {"turns": "turns + 1", count: f"{count} + 1"}, 1, persistent=False
        )

    model = sl.Model({"A": 0, "B": 0}, {"turns": 0}, events={"a": rival("A"), "b": rival("B")})
    wins = sl.simulate(model, 39.5, n=2000, seed=1).values[:, 0, 0]
    assert moments_agree(wins, 20, 10) and not moments_agree(wins, 20, 14)
