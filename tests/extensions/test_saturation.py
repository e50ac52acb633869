"""Laws that saturate so sharply that a step could pass over their fall, and see no error."""

from contextlib import suppress

import numpy as np
import pytest
from flows import by_equations, by_hybrid, each_solver
from scipy import integrate

import splitlib as sl

HALF_AT_K = [
    "{x} / (K + {x})",
    "1 / (1 + K / {x})",
    "(1 - K / (K + {x}))",
    "{x} * (K + {x})^-1",
    "{x} * E / ((K + {x}) * (1e-9 + E))",
    "{x} / (K + {x} + {x}^2 / 1e9)",
    "1 / (1 + (K / {x})^2)",
    "({x} / K)^2 / (1 + ({x} / K)^2)",
    "({x} / K)^(2 * E) / (1 + ({x} / K)^(2 * E))",
    "{x} * {x} / (K * K + {x} * {x})",
]


def filling(law, half):
    reactions = {"on": ("-> Y", "100 * " + law.format(x="(100 - Y)")), "off": ("Y ->", "Y / 2")}
    return sl.Model({"Y": 0, "E": 1}, {"K": half}, reactions)


@each_solver
@pytest.mark.parametrize("law", HALF_AT_K)
def test_an_ode_rests_where_its_removal_is_half_on_however_that_is_written(law, solve):
    odes = {"Y": "50 - 100 * " + law.format(x="Y"), "E": "0"}
    for half in 1e-2, 1e-4, 1e-6, 1e-9, 1e-11:
        model = sl.Model({"Y": 100, "E": 1}, {"K": half}, odes=odes)
        assert solve(model, 50)[0] == pytest.approx(half, rel=1e-2, abs=0)


@each_solver
@pytest.mark.parametrize("law", ["1 / (1 + K / Y)", "Y^2 / (K^2 + Y^2)"])
def test_an_ode_does_not_escape_through_a_fall_that_is_too_narrow_to_follow(law, solve):
    with pytest.raises(sl.SimulationError, match=r"'Y' could not be followed at time (2|1\.99)"):
        solve(sl.Model({"Y": 100}, {"K": 1e-20}, odes={"Y": f"50 - 100 * {law}"}), 50)


@each_solver
@pytest.mark.parametrize("half", [1e-6, 1e-7])
def test_a_solver_that_fails_at_a_capacity_does_not_empty_it(half, solve):
    with suppress(sl.SimulationError):
        assert solve(filling("(1 - exp(-{x} / K))", half), 50)[0] == pytest.approx(100)


@pytest.mark.parametrize("law", ["S / (1e-12 + S)", "S^2 / (1e-60 + S^2)", "sqrt(S)", "S^0.1"])
def test_a_sudden_end_of_a_substrate_in_a_long_run_loses_nothing(law):
    def product(speed, end):
        rate = f"{speed} * {law} * (time > {end / 2})"
        models = {"odes": {"S": f"-{rate}", "P": rate}}, {"reactions": {"use": ("S -> P", rate)}}
        return [by_equations(sl.Model({"S": 100, "P": 0}, **parts), end)[1] for parts in models]

    assert product(1e3, 1e4) == pytest.approx([100, 100], rel=1e-6)
    with suppress(sl.SimulationError):
        assert product(1e9, 1e6) == pytest.approx([100, 100], rel=1e-6)


@each_solver
@pytest.mark.parametrize("law", HALF_AT_K)
def test_a_law_fills_its_room_or_is_refused_as_too_sharp(law, solve):
    for half in 1e-2, 1e-4:
        assert 100 - solve(filling(law, half), 50)[0] == pytest.approx(half, rel=1e-2)
    for half in 1e-7, 1e-9, 1e-12, 1e-20:
        with pytest.raises(sl.SimulationError, match=r"reaction 'on' turns too sharply .* switch"):
            solve(filling(law, half), 50)


@each_solver
@pytest.mark.parametrize("power, half", [(1, 3e-4), (2, 3e-3), (4, 1e-2), (4, 1e-1)])
@pytest.mark.parametrize("room", ["(100 - Y / V)", "(100 * V - Y)", "(100 * exp(time / 50) - Y)"])
def test_no_step_passes_a_capacity_that_moves(room, power, half, solve):
    law = f"10 * V * {room}^{power} / ({half}^{power} + {room}^{power})"
    model = sl.Model({"Y": 0}, {"V": 1}, {"fill": ("-> Y", law)}, odes={"V": "V / 50"})
    capacity = 100 * np.exp(60 / 50)
    assert solve(model, 60)[0] == pytest.approx(capacity, abs=capacity * (half / 100 + 1e-4))


@each_solver
@pytest.mark.parametrize("half", [1e-3, 1e-4])
@pytest.mark.parametrize("end", [25, 31, 38])
def test_a_value_leaves_its_capacity_once_its_law_saturates(half, end, solve):
    reactions = {
        "on": ("-> Y", f"E * (100 - Y) / ({half} + 100 - Y)"),
        "off": ("Y ->", f"2 * Y / ({half} + Y)"),
        "decay": ("E ->", "E / 10"),
    }

    def drift(time, room):
        return 2 * (100 - room) / (half + 100 - room) - 20 * np.exp(-time / 10) * room / (
            half + room
        )

    room = integrate.solve_ivp(drift, (0, end), [half], "Radau", rtol=1e-8, atol=1e-12).y[0, -1]
    model = sl.Model({"Y": 99, "E": 20}, {}, reactions)
    assert solve(model, end)[0] == pytest.approx(100 - room, rel=1e-4)


@pytest.mark.parametrize("h", [10, 5, 1])
@pytest.mark.parametrize("law", ["{x} / (K + {x})", "1 / (1 + K / {x})"])
def test_a_hybrid_keeps_to_a_capacity_that_bends_away_from_its_tangent(law, h):
    reactions = {"on": ("-> Y", "10 * " + law.format(x="(100 + 10 * sin(time / 5) - Y)"))}
    model = sl.Model({"Y": 99}, {"K": 3e-4}, reactions | {"off": ("Y ->", "Y / 20")})
    times = np.arange(10, 101, 10)
    found = sl.simulate(model, times, sl.Hybrid(["on", "off"]), h=h).values[0, :, 0]
    assert found == pytest.approx(100 + 10 * np.sin(times / 5), rel=1e-4)


def test_a_drift_that_is_only_rounding_is_no_sharp_law():
    odes = {"a": "cos(time)", "z": "0.1 * a + 0.2 * a - 0.3 * a - 1000 * z", "J": "z / (1 + z)"}
    found = by_hybrid(sl.Model({"a": 1, "z": 0, "J": 0}, odes=odes), 1000)
    assert found[1:] == pytest.approx([0, 0], abs=1e-12)


def test_a_divisor_that_is_only_a_sawtooth_of_rounding_is_no_sharp_law():
    """The gap is a bound share, as BioModels 393 finds it. Its teeth are 10⁻⁹ wide."""
    gap = "((15 - y) - 6e6 * (sqrt(1 + (15 - y) / 3e6) - 1))"
    model = sl.Model({"y": 1}, odes={"y": f"1e-9 * (0.01 + {gap}^2 / (1e-26 + {gap}^2))"})
    for y in np.linspace(14.99, 14.9999, 50):
        assert by_hybrid(model, 3, initial={"y": y})[0] - y == pytest.approx(3e-9, rel=0.1)


@each_solver
def test_the_switch_that_a_refusal_advises_fills_the_room(solve):
    assert solve(filling("({x} > 0)", 0), 50)[0] == pytest.approx(100, rel=2e-5)


@each_solver
@pytest.mark.parametrize("tiny", [1e-12, 1e-16, 1e-30])
@pytest.mark.parametrize("law", ["7 * S / ({} + S)", "7 / (1 + {} / S)", "7 * S^2 / ({}^2 + S^2)"])
def test_a_tiny_constant_in_a_divisor_stops_a_removal_at_zero(law, tiny, solve):
    law = law.format(tiny)
    for parts in {"odes": {"S": f"-{law}"}}, {"reactions": {"use": ("S ->", law)}}:
        assert solve(sl.Model({"S": 100}, **parts), 20)[0] == pytest.approx(0, abs=1e-9)


@each_solver
@pytest.mark.parametrize("width", [1, 1e-2, 1e-4])
def test_a_value_that_is_pushed_passes_through_a_notch_in_its_rate(width, solve):
    """It is late by the integral of 1 / (rate) − 1 / (full rate), an arctangent."""
    push, model = 0.01, sl.Model({"x": 1}, odes={"x": f"0.01 + (x-5)^2 / ({width}^2 + (x-5)^2)"})
    x, scale = solve(model, 50)[0] - 5, width * np.sqrt(push / (1 + push))
    late = (width**2 - scale**2) / scale * (np.arctan(x / scale) + np.arctan(4 / scale))
    delay_by_one_step = 1e-5 * 5 / push  # for Hybrid's tolerance, at the bottom of the notch
    assert (x + 4 + late) / (1 + push) == pytest.approx(50, abs=4 * delay_by_one_step)


@each_solver
@pytest.mark.parametrize("offset", [0, 1e-3, 40])
def test_a_voltage_passes_where_its_own_current_is_zero_over_zero(offset, solve):
    x = f"(V - {offset})"
    current = f"1 + {x} - {x} / (1 - exp(-{x})) - {x} / (1 - exp({x}))"  # which is 1
    model = sl.Model({"V": 50}, odes={"V": f"-({current})"})
    assert solve(model, 67)[0] == pytest.approx(-17, rel=1e-4)


@each_solver
def test_a_value_passes_where_a_linear_divisor_cancels(solve):
    odes = {"x": "1", "y": "(x^2 - 25) / (x - 5)", "z": "sin(x - 5) / (x - 5)"}
    model = sl.Model({"x": 1, "y": 0, "z": 0}, odes=odes)
    assert solve(model, 8.3)[:2] == pytest.approx([9.3, 6 * 8.3 + 8.3**2 / 2], rel=1e-5)


@each_solver
@pytest.mark.parametrize("power, half", [(2, 1e-4), (4, 1e-2), (4, 1e-3)])
def test_no_step_passes_the_end_of_a_substrate_that_saturates_its_law(power, half, solve):
    law = f"10 * S^{power} / ({half}^{power} + S^{power})"
    tail = (half**power / (100 * (power - 1))) ** (1 / (power - 1))
    for parts in {"odes": {"S": f"-{law}"}}, {"reactions": {"use": ("S ->", law)}}:
        assert solve(sl.Model({"S": 100}, **parts), 20)[0] == pytest.approx(tail, 1e-3, abs=1e-7)


@each_solver
@pytest.mark.parametrize("half", [1e-7, 1e-9, 1e-12])
def test_a_substrate_builds_up_once_its_removal_saturates(half, solve):
    reactions = {
        "supply": ("-> S", "10"),
        "use": ("S ->", f"E * S / ({half} + S)"),
        "decay": ("E ->", "E / 10"),
    }
    model, turn = sl.Model({"S": 0, "E": 20}, {}, reactions), 10 * np.log(2)
    expected = 10 * (20 - turn) - 100 + 200 * np.exp(-2)
    assert solve(model, 20)[0] == pytest.approx(expected, rel=1e-4)
    assert solve(model, 20, initial={"E": 5})[0] == pytest.approx(150 + 50 * np.exp(-2), rel=1e-4)


@each_solver
@pytest.mark.parametrize("half", [1e-2, 1e-4])
def test_no_step_passes_the_end_of_the_room_that_a_law_fills(half, solve):
    reactions = {
        "on": ("-> Y", f"100 * (100 - Y) / ({half} + 100 - Y)"),
        "off": ("Y ->", f"50 * Y / ({half} + Y)"),
    }
    assert solve(sl.Model({"Y": 0}, {}, reactions), 20)[0] == pytest.approx(100 - half, abs=1e-4)


def test_a_chain_of_saturated_steps_runs_dry():
    reactions = {"a": ("A -> B", "10 * A / (A + 1e-9)"), "b": ("B -> P", "5 * B / (B + 1e-9)")}
    model = sl.Model({"A": 100, "B": 0, "P": 0}, {}, reactions)
    with pytest.warns(UserWarning, match="linear noise is NaN"):
        assert by_equations(model, 40, sd=None) == pytest.approx([0, 0, 100], abs=1e-6)


@pytest.mark.parametrize("h", [3, 1.5, 1])
def test_a_forced_controller_that_slides_is_no_sharp_law(h):
    odes = {"x": "v", "v": "0.5 * sin(time) - 2 * (x + v) / (abs(x + v) + 1e-6)"}
    model = sl.Model({"Z": 0}, {"x": 1, "v": 0}, odes=odes)
    found = sl.simulate(model, 30, sl.Hybrid(), h=h)["x"].item()
    assert found == pytest.approx(-1.85182e-7, rel=1e-4)  # by scipy's LSODA, to 1e-11


def test_a_hybrid_does_not_run_an_ode_past_the_pole_of_its_law():
    model = sl.Model({"G": 30, "A": 0}, odes={"G": "-2 * G", "A": "2 * G - 7 * A / (1e-9 + A)"})
    assert by_hybrid(model, 24) == pytest.approx([0, 0], abs=1e-7)


@each_solver
def test_a_value_may_pass_where_a_gating_law_is_zero_over_zero(solve):
    gate = "(V - 5) / (1 - exp(-(V - 5))) + (V - 5) / (1 - exp(V - 5))"  # which is V − 5
    model = sl.Model({"V": 1, "n": 100}, odes={"V": "0.9", "n": gate})
    assert solve(model, 9)[1] == pytest.approx(100 + 9 * (4.05 - 4), rel=1e-4)
