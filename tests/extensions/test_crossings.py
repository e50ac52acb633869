"""Both ODE solvers find every crossing, on time."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from tolerances import agrees, apart, moments_agree

import splitlib as sl


def by_equations(model, time, key, **options):
    return sl.rate_equations(model, time, [key], sd=False, **options)["mean"].item()


def by_hybrid(steps):
    def solve(model, time, key, **options):
        x = sl.simulate(model, time, sl.Hybrid(), h=time / steps, seed=1, **options)
        return (x.sel(species=key) if key in model.species else x[key]).item()

    return solve


SOLVERS = {"equations": by_equations, "one step": by_hybrid(1), "many steps": by_hybrid(37)}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def counting(trigger, values, odes):
    event = sl.Event(trigger, {"n": "n + 1", "last": "time"})
    return sl.Model({}, {"n": 0, "last": 0, **values}, odes=odes, events={"count": event})


THROWN = {"y": 0, "v": 10}, {"y": "v", "v": "-1"}
"""y = 10 t − t²/2, which peaks at 50."""
CLOCK = {"c": 0.5}, {"c": "1"}
WAVE = {"u": 0, "v": 1}, {"u": "v", "v": "-u"}
CUBIC = {"y": -60, "v": 74, "a": -30}, {"y": "v", "v": "a", "a": "6"}
TRIGGERS = {
    "a peak": ("y >= 45", THROWN, 1, 10 - 10**0.5),
    "a graze": ("y > 49.99", THROWN, 1, 10 - 0.02**0.5),
    "a near miss": ("y > 50.01", THROWN, 0, 0),
    "a band, twice": ("y > 18 and y < 18.001", THROWN, 2, 10 + (64 - 0.002) ** 0.5),
    "a fold": ("abs(y - 18) < 1e-3", THROWN, 2, 10 + (64 - 0.002) ** 0.5),
    "a spike": ("exp(-1e6 * (y - 18)^2) > 0.5", THROWN, 2, 18),
    "a difference": ("y - v > 40.4", THROWN, 1, 11 - (121 - 100.8) ** 0.5),
    "with the time": ("y > 6 * time + 7.5", THROWN, 1, 3),
    "an equality": ("y == 18", THROWN, 2, 18),
    "no inequality": ("not (y != 18)", THROWN, 2, 18),
    "a clock past its wrap": ("c % 3 < 0.25", CLOCK, 6, 17.5),
    "a clock that runs down": ("c % 3 < 0.25", ({"c": 29.5}, {"c": "-1"}), 6, 29.5 - 12.25),
    "a rounding": ("floor(y / 45) == 1", THROWN, 1, 10 - 10**0.5),
    "a bare value": ("floor(max(y, 0) / 45)", THROWN, 1, 10 - 10**0.5),
    "every crest": ("u > 0.999", WAVE, 3, 4 * np.pi + np.arcsin(0.999)),
    "two turns": ("y > 60", CUBIC, 2, 6),
}


@each_solver
@pytest.mark.parametrize(("trigger", "flow", "count", "last"), TRIGGERS.values(), ids=TRIGGERS)
def test_a_trigger_fires_whenever_it_turns_true(trigger, flow, count, last, solve):
    model = counting(trigger, *flow)
    assert solve(model, 20, "n") == count
    assert solve(model, 20, "last") == pytest.approx(last, abs=2e-3)


@pytest.mark.parametrize(
    "trigger", ["c % 3 == 0", "c % 3 <= 0", "0 >= c % 3", "c == floor(c)", "abs(c - 2) == 0"]
)
def test_a_trigger_whose_sides_may_meet_without_crossing_is_refused(trigger):
    with pytest.raises(ValueError, match=r"event 'count': it tests whether .* leave some room"):
        sl.rate_equations(counting(trigger, *CLOCK), 20)


@each_solver
@pytest.mark.parametrize("line", ["slope * time + height", "z"])
def test_rounding_does_not_repeat_a_crossing_of_two_moving_values(line, solve):
    values = {"y": 0, "v": 10, "z": 0, "slope": 1, "height": 0}
    model, rng = (
        counting(f"y > {line}", values, THROWN[1] | {"z": "slope"}),
        np.random.default_rng(0),
    )
    for slope, power, share in rng.uniform([1, 0, 0.1], [9, 6, 0.99], (30, 3)):
        height = 10**power + share * (10 - slope) ** 2 / 2
        given = {"y": 10**power, "z": height, "slope": slope, "height": height}
        assert solve(model, 20, "n", parameters=given) == 1


RATES = {
    "a comparison": ("1 if y >= 45 else 0", 2 * 10**0.5),
    "a product": ("(y > 45) * (v > 0)", 10**0.5),
    "a kink": ("max(0, y - 48)", 16 / 3),
    "a rounding": ("floor(abs(y) / 45)", 2 * 10**0.5),
    "a root": ("sqrt(2 * (y - 48)) if y > 48 else 0", 2 * np.pi),
    "a table": (
        f"piecewise({', '.join(f'0, y < {k}' for k in range(20, 46))}, 1)",
        2 * 10**0.5,
    ),
}


@each_solver
@pytest.mark.parametrize(("rate", "total"), RATES.values(), ids=RATES)
def test_a_rate_that_switches_on_a_peak_is_seen(rate, total, solve):
    model = sl.Model({}, {"total": 0, **THROWN[0]}, odes={"total": rate, **THROWN[1]})
    assert solve(model, 20, "total") == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("h", [20, 4 / 3])
def test_a_jump_that_switches_on_a_peak_fires(h):
    reactions = {"make": ("-> X", "5 if y >= 45 else 0")}
    model = sl.Model({"X": 0}, THROWN[0], reactions, odes=THROWN[1])
    x, mean = sl.simulate(model, 20, sl.Hybrid(), h=h, n=4000, seed=1).values.ravel(), 10 * 10**0.5
    assert moments_agree(x, mean, mean) and not moments_agree(x, 1.05 * mean, mean)


def test_a_trigger_on_a_peak_also_reads_the_counts():
    event = sl.Event("y >= 45 and X > 0", {"N": "1"})
    reactions = {"arm": ("-> X", "0.1")}
    model = sl.Model({"X": 0, "N": 0}, THROWN[0], reactions, odes=THROWN[1], events={"e": event})
    fired = sl.simulate(model, 20, sl.Hybrid(), h=20, n=4000, seed=1).values[:, 0, 1]
    p = 1 - np.exp(-0.1 * (10 + 10**0.5))
    assert moments_agree(fired, p, p * (1 - p)) and not moments_agree(fired, 0.86, 0.12)


@each_solver
@pytest.mark.parametrize("speed", [10, 1e7])
def test_a_peak_within_a_fast_transient_is_seen(speed, solve):
    odes = {"gut": "-k * gut", "blood": "k * (gut + 5 - blood)"}
    model = counting("blood > 40", {"gut": 100, "blood": 5, "k": speed}, odes)
    assert solve(model, 240, "n") == 1
    assert solve(counting("blood < 4.9", model.parameters, odes), 240, "n") == 0


@each_solver
@pytest.mark.parametrize("origin", [0, 310, 2020, 1.7e9])
def test_a_threshold_is_as_sharp_whatever_its_origin(origin, solve):
    odes = {"c": "0.01", "total": f"c >= {origin + 0.5}"}
    model = counting(f"c >= {origin + 0.25}", {"c": origin, "total": 0}, odes)
    assert solve(model, 100, "total") == pytest.approx(50, abs=2e-3)
    assert solve(model, 100, "last") == pytest.approx(25, abs=2e-3)


@each_solver
def test_a_temperature_relaxes_to_its_threshold_on_time(solve):
    model = counting("T > 310.5", {"T": 310}, {"T": "(311 - T) / 10"})
    assert solve(model, 100, "last") == pytest.approx(10 * np.log(2), rel=2e-4)


@each_solver
def test_a_value_that_rests_on_one_threshold_blurs_no_other(solve):
    odes = {"T": "3 * (T < 310) - 1", "heat": "T < 310", "c": "0.01", "late": "c >= 2020.5"}
    model = sl.Model({}, {"T": 300, "heat": 0, "c": 2020, "late": 0}, odes=odes)
    found = [solve(model, 100, key) for key in ("T", "heat", "late")]
    assert found == pytest.approx([310, 5 + 95 / 3, 50], rel=1e-4)


@each_solver
@pytest.mark.parametrize("stop", ["a rate", "X >= c", "X == c"])
@pytest.mark.parametrize("start, rate", [(0, "10"), (0, "90 - X"), (-90, "-0.1 * X")])
def test_a_value_that_stops_at_a_threshold_does_not_pass_it(start, rate, stop, solve):
    events = {"overflow": sl.Event("X > c", {"spilt": "spilt + 1"})}
    if stop != "a rate":
        events["close"] = sl.Event(stop, {"open": "0"})
    odes = {"X": f"({rate}) * ({'X < c' if stop == 'a rate' else 'open'})", "spilt": "X > c"}
    tank = sl.Model({}, {"X": start, "c": 0, "open": 1, "spilt": 0}, odes=odes, events=events)
    for c in start + np.random.default_rng(1).uniform(1, 60, 5):
        assert solve(tank, 20, "X", parameters={"c": c}) == c
        assert solve(tank, 20, "spilt", parameters={"c": c}) == 0


@each_solver
def test_an_equality_holds_once_where_another_test_shares_its_threshold(solve):
    events = {
        x: sl.Event(f"y {test} 18", {x: f"{x} + 1"}) for x, test in [("n", "=="), ("m", ">=")]
    }
    model = sl.Model({}, {"n": 0, "m": 0, **THROWN[0]}, odes=THROWN[1], events=events)
    assert [solve(model, 20, key) for key in "nm"] == [2, 1]


@each_solver
def test_a_value_leaves_a_threshold_on_which_it_rested(solve):
    model = sl.Model({}, {"x": 0}, odes={"x": "(2 if x < 1 else 0) - time / 5"})
    assert solve(model, 20, "x") == pytest.approx(1 - 10, rel=1e-4)


def dividing(growth, **more):
    event = sl.Event("V >= 2", {"V": "V / 2", "P": "binomial(P, 0.5)", "last": "time"})
    reactions = {"make": ("-> P", "40 * V")}
    return sl.Model(
        {"P": 0}, {"V": 1, "last": 0}, reactions, odes={"V": growth}, events={"e": event}
    )


@settings(max_examples=10)
@given(st.floats(0.3, 3), st.integers(1, 40))
def test_divisions_are_on_time_at_any_step(period, steps):
    assume(abs(period % 1 - 0.5) > 1e-4)  # or the last is at the end, within the tolerance
    last = by_hybrid(steps)(
        dividing("log(2) * V / 1"), 5.5, "last", initial={"V": 2 ** (period % 1)}
    )
    first = 1 - period % 1
    assert last == pytest.approx(first + np.floor(5.5 - first), abs=1e-4)


def test_a_stop_is_on_time_and_keeps_the_state_at_its_crossing():
    model = sl.Model({"A": 1000}, {}, {"lose": ("A ->", "A")})
    for until in "A <= 250", "A == 250":
        x = sl.simulate(model, [5, 10], sl.Hybrid("lose"), h=5, until=until)
        assert x.stopped.item() == pytest.approx(np.log(4), rel=1e-4)
        np.testing.assert_allclose(x, 250, rtol=1e-6)


def test_a_dividing_cell_whose_growth_reads_a_count_has_weak_order_two():
    model = dividing("P / 30")
    options = {"h": [0.25, 0.125], "n": 12_000, "seed": 1, "observables": ["last"]}
    found = sl.convergence(model, 2, sl.Hybrid(), **options).squeeze()
    order, se = found.weak_order[1], found.weak_order_se[1]
    assert agrees(order, se, 2) and not agrees(order, se, 1)


def test_a_stop_that_the_jumps_bring_forward_has_weak_order_two():
    """The control follows V exactly from jump to jump."""
    model = sl.Model({"P": 5}, {"V": 0}, {"make": ("-> P", 40)}, odes={"V": "P / 25"})
    waits, counts = np.random.default_rng(1).exponential(1 / 40, (20_000, 99)), 5 + np.arange(99)
    exact = counts[((waits * counts / 25).cumsum(axis=1) >= 1).argmax(axis=1)]
    x = [
        sl.simulate(model, 2, sl.Hybrid(), h=h, n=8000, seed=1, until="V >= 1").values.ravel()
        for h in (1 / 4, 1 / 8, 1 / 16)
    ]
    assert apart(x[2], exact) < 4 < apart(x[0], exact)
    for order, holds in (2, True), (1, False):
        residual = (x[0] - x[1]) - 2**order * (x[1] - x[2])
        assert agrees(residual.mean(), residual.std() / 8000**0.5, 0) == holds


@each_solver
def test_events_that_switch_back_and_forth_for_ever_are_named(solve):
    events = {"on": sl.Event("A < 5", {"k": 10}), "off": sl.Event("A >= 5", {"k": 0})}
    model = sl.Model({}, {"A": 0, "k": 10}, odes={"A": "k - A / 2"}, events=events)
    with pytest.raises(sl.SimulationError, match=r"event '(on|off)' fires again and again"):
        solve(model, 10, "A")


def test_an_equality_that_is_no_crossing_is_refused():
    reactions = {"lose": ("X ->", "X"), "make": ("-> Y", "X == 1")}
    model = sl.Model({"X": 5, "Y": 0}, {}, reactions)
    with pytest.raises(ValueError, match="reaction 'make': its rate tests whether X == 1"):
        sl.rate_equations(model, 9)
    model = sl.Model({"X": 5, "Y": 0}, {}, reactions | {"make": ("-> Y", "0 if X == 0 else 1 / X")})
    assert by_equations(model, 1, "Y") == pytest.approx((np.e - 1) / 5)
    with pytest.raises(ValueError, match=r"until: it tests whether X == 0.* < 0\.5"):
        sl.simulate(model, 9, sl.Hybrid("lose"), h=1, until="X == 0")


def test_a_conditional_that_only_bends_is_not_blurred_where_a_value_rests():
    odes = {"x": "1e4 * ((y - x if y - x > 0 else 0) - (-(y - x) if y - x < 0 else 0))"}
    odes |= {"y": "1e-3 * cos(time)", "lag": "1e7 * (y - x)"}
    model = sl.Model({}, {"x": 1, "y": 1, "lag": 0}, odes=odes)
    assert by_equations(model, 20, "lag") == pytest.approx(np.sin(20), abs=1e-3)


def test_a_dose_that_has_decayed_is_not_negative_at_a_crossing():
    reactions = {"make": ("-> X", "blood"), "feed": ("-> P", "9")}
    odes = {"gut": "-30 * gut", "blood": "30 * (gut - blood)", "V": "P / 200"}
    events = {"dose": sl.Event("V >= 1", {"V": "0", "gut": "100"})}
    values = dict.fromkeys(odes, 0)
    model = sl.Model({"X": 0, "P": 20}, values, reactions, odes=odes, events=events)
    for h in 100 / 256, 5:
        assert sl.simulate(model, 25, sl.Hybrid(), h=h, n=200, seed=1).blood.min() >= 0


@each_solver
@pytest.mark.parametrize("kept", [0.1, 0.3, 0.5, 0.8])
def test_a_ball_does_not_fall_through_the_floor(kept, solve):
    bounce = {"bounce": sl.Event("x < 0", {"v": f"-{kept} * v"})}
    model = sl.Model({}, {"x": 1, "v": 0}, odes={"x": "v", "v": "-2"}, events=bounce)
    assert solve(model, 1 + kept, "x") == pytest.approx(kept**2, rel=1e-4)
    with pytest.raises(sl.SimulationError, match="event 'bounce' fires again and again"):
        solve(model, 100, "x")


@each_solver
def test_a_value_rests_at_zero(solve):
    model = sl.Model({}, {"v": 1, "x": 0}, odes={"v": "-1 if v > 0 else 1", "x": "v"})
    assert solve(model, 10, "x") == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("h", [5, 0.1])
@pytest.mark.parametrize(("test", "is_on"), [("T < 21", True), ("T >= 21", False)])
def test_a_jump_has_the_duty_cycle_of_a_threshold_on_which_the_flow_rests(test, is_on, h):
    heating = {"T": "(10 - T) / 10 + (2 if T < 21 else 0)"}
    model = sl.Model({"A": 0}, {"T": 15}, {"make": ("-> A", f"10 if {test} else 0")}, odes=heating)
    warm = 10 * np.log(15 / 9)
    on = warm + 0.55 * (20 - warm)
    mean = 10 * (on if is_on else 20 - on)
    assert moments_agree(sl.simulate(model, 20, sl.Hybrid(), h=h, n=2000, seed=1), mean, mean)


@pytest.mark.parametrize(
    ("test", "start", "odes"),
    [
        ("x <= 0", {"x": 100}, {"x": "-x"}),
        ("x > 1", {"x": 0}, {"x": "1 - x"}),
        ("x > 1000", {"x": 10}, {"x": "x * (1 - x / 1000)"}),
        ("y > x", {"x": 100, "y": 0}, {"x": "y - x", "y": "x - y"}),
    ],
)
def test_a_threshold_that_is_only_approached_is_not_taken_for_crossed(test, start, odes):
    in_a_rate = sl.Model({}, {"n": 0, **start}, odes={"n": test, **odes})
    for model in counting(test, start, odes), in_a_rate:
        try:
            assert by_equations(model, 200, "n") == 0
        except sl.SimulationError as error:
            assert "only approach each other" in str(error)


def test_a_guard_that_changes_nothing_may_be_approached():
    guard = {"clip": sl.Event("x <= 0", {"x": "0"})}
    model = sl.Model(
        {}, {"x": 100, "y": 0}, odes={"x": "-x", "y": "x if x > 0 else 0"}, events=guard
    )
    assert by_equations(model, 200, "y") == pytest.approx(100)


@pytest.mark.parametrize(
    ("test", "start", "odes", "time"),
    [
        ("x < 1e-3", {"x": 1e12}, {"x": "-x"}, np.log(1e15)),
        ("x > 0.9999", {"x": 0}, {"x": "1 - x"}, np.log(1e4)),
        ("x > 1.7e9 + 50", {"x": 1.7e9}, {"x": "1"}, 50),
        ("x < 1e-3", {"x": 1}, {"x": "-1e4 * x if time > 70 else 0"}, 70 + np.log(1e3) / 1e4),
    ],
)
def test_a_threshold_that_is_reached_slowly_or_late_is_crossed(test, start, odes, time):
    assert by_equations(counting(test, start, odes), 99, "last") == pytest.approx(time, rel=1e-4)


@pytest.mark.parametrize("rate", ["{0}^2", "{0} - {1}", "1e-6 * {0} + {1}"])
@pytest.mark.parametrize("length", [2, 3, 5])
def test_a_value_that_rises_from_zero_by_a_chain_has_not_come_to_rest(length, rate):
    odes = {f"x{i}": rate.format(f"x{i - 1}", f"x{i}") for i in range(1, length + 1)}
    model = counting(f"x{length} > 0", {"x0": 1, **dict.fromkeys(odes, 0)}, odes)
    assert by_equations(model, 1, "n") == 1


@pytest.mark.parametrize("pace", [1e-2, 1e-3])
def test_a_value_may_leave_its_threshold_very_slowly(pace):
    model = sl.Model(
        {}, {"x": 0.99999}, odes={"x": f"(1 if x < 1 else 0) - 1 + {pace} * (1 - time)"}
    )
    assert by_equations(model, 3, "x") == pytest.approx(1 - 2 * pace, abs=2e-5)


def test_a_value_that_an_event_empties_may_rise_again_smoothly():
    events = {
        "empty": sl.Event("time >= 1", {"x": "0", "y": "0"}),
        "count": sl.Event("x > 0", {"n": "n + 1"}),
    }
    model = sl.Model({}, {"n": 0, "x": 9, "y": 0}, odes={"x": "y^3", "y": "1"}, events=events)
    assert by_equations(model, 2, "n") == 2


@each_solver
@pytest.mark.parametrize("rebound", [1, 0.01])
@pytest.mark.parametrize("wall", [0, 11.5, 2000])
def test_an_equality_whose_event_turns_the_value_back_fires_once(wall, rebound, solve):
    turn = {"turn": sl.Event(f"y == {wall}", {"v": f"-{rebound} * v", "n": "n + 1"})}
    model = sl.Model({}, {"y": wall - 1.3, "v": 1, "n": 0}, odes={"y": "v"}, events=turn)
    assert solve(model, 4, "n") == 1
    assert solve(model, 4, "y") == pytest.approx(wall - 2.7 * rebound, abs=1e-4)


@each_solver
def test_a_value_bounces_between_two_equalities(solve):
    turn = {"turn": sl.Event("y == -1 or y == 0", {"v": "-v", "n": "n + 1"})}
    model = sl.Model({}, {"y": -0.5, "v": 1, "n": 0}, odes={"y": "v"}, events=turn)
    for depth, speed in np.random.default_rng(0).uniform([0.1, 0.1], [0.9, 3], (20, 2)):
        given = {"y": -depth, "v": speed}
        assert solve(model, 5, "n", parameters=given) == np.floor(5 * speed - depth + 1)


def test_an_equality_that_jumps_would_pass_over_is_refused():
    model = sl.Model({"P": 0}, {}, {"make": ("-> P", 40), "lose": ("P ->", "P / 10")})
    with pytest.raises(ValueError, match=r"until: .* P == 100.* a jump in 'P'.* >="):
        sl.simulate(model, 10, sl.Hybrid("lose"), h=0.05, until="P == 100")
