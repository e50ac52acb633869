"""The ODE of a whole model, with its linear noise, and rate rules in files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from test_hybrid import GENE, GROWING

import splitlib as sl


def ends(model, time, names=None, **options):
    found = sl.rate_equations(model, time, names, **options).isel(time=-1)
    return found["mean"].values.tolist(), found["sd"].values.tolist()


def close(*expected):
    return tuple(pytest.approx(x, rel=1e-5, abs=1e-4, nan_ok=True) for x in expected)


CONVERSION = sl.Model(
    {"A": 6, "B": 0, "C": 3},
    dict.fromkeys("pqrs", 1),
    {k: (f"{a} -> {b}", f"{k} * {a}") for k, a, b in ("pAB", "qBC", "rCA", "sBA")},
)


@settings(max_examples=15)
@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_a_network_of_first_order_has_its_exact_mean_and_deviation(powers):
    rates = dict(zip("pqrs", 10.0 ** np.array(powers), strict=True))
    law = sl.master_equation(CONVERSION, 0.7, parameters=rates).isel(time=0)
    assert ends(CONVERSION, 0.7, parameters=rates) == close(
        law.expectation.values, law.variance.values**0.5
    )


def test_closed_forms():
    assert ends(GENE, 30, ["P", "2 * P"]) == close([40, 80], [440**0.5, 2 * 440**0.5])
    made = 20 * (np.e - 1)
    assert ends(GROWING, 2) == close([made, np.e], [made**0.5, 0])
    bursts = sl.Model({"P": 0}, {}, {"b": ("-> geometric(10) P", 5), "d": ("P ->", "P")})
    assert ends(bursts, 30) == close([50], [550**0.5])
    area = sl.Model({"X": 20}, {"A": 0.0}, {"d": ("X ->", "X")}, odes={"A": "X"})
    assert ends(area, 30, ["A"]) == close([20], [20**0.5])


@pytest.mark.parametrize(
    ("more", "total"),
    [
        ({"odes": {"A": "1000 * exp(-((time - 53.7) / 1e-3)^2)"}}, np.pi**0.5),
        ({"odes": {"A": "100 if time > 21 and time < 21.01 else 0"}}, 1),
        ({"odes": {"c": 1, "A": "100 if c % 24 > 12 and c % 24 < 12.01 else 0"}}, 4),
        ({"odes": {"A": "u"}, "rules": {"u": pd.Series([0, 1e3, 0], [0, 5, 5.001])}}, 1),
        ({"events": {"dose": sl.Event("time % 7 == 0", {"A": "A + 1"})}}, 15),
    ],
)
def test_no_pulse_or_dose_is_stepped_over(more, total):
    assert ends(sl.Model({}, {"A": 0.0, "c": 0.0}, **more), 100, ["A"]) == close([total], [0])


def test_a_division_at_a_fixed_size_adds_its_binomial_noise():
    divide = sl.Event("V >= 2", {"V": "V / 2", "X": "binomial(X, 0.5)"})
    model = sl.Model({"X": 64}, {"V": 1.0}, odes={"V": "V"}, events={"divide": divide})
    assert ends(model, 1.5) == close([16, np.exp(1.5) / 4], [12**0.5, 0])


def test_after_an_event_on_the_state_the_deviation_is_nan_with_one_warning():
    reset = sl.Event("X >= 25", {"X": 0})
    model = sl.Model({"X": 0}, {}, {"b": ("-> X", 10)}, events={"reset": reset})
    with pytest.warns(UserWarning, match="where event 'reset' is within reach") as said:
        found = sl.rate_equations(model, [1, 3, 8]).squeeze()
    assert len(said) == 1
    assert (found["mean"].values, found.sd.values) == close([10, 5, 5], [10**0.5, np.nan, np.nan])


def test_a_solution_can_rest_on_a_threshold():
    model = sl.Model({"X": 0}, {}, {"b": ("-> X", "10 if X < 5 else 0"), "d": ("X ->", "X")})
    assert ends(model, 3, sd=False)[0] == pytest.approx([5], 1e-3)


def test_a_count_stays_at_zero_where_its_rate_would_go_on():
    with pytest.warns(UserWarning, match="reaction 'd' would have made a count negative"):
        assert ends(sl.Model({"X": 10}, {}, {"d": ("X ->", "3")}), 20, sd=False)[0] == close([0])[0]


def test_a_model_needs_neither_reactions_nor_species():
    assert ends(sl.Model({"X": 3}), 1) == close([3], [0])
    assert ends(sl.load("x = 1; y = 0; x' = y; y' = -x"), 2) == close(
        [np.cos(2), -np.sin(2)], [0, 0]
    )


def test_a_spatial_model_gives_its_totals():
    model = sl.spatial(sl.models.birth_death(), sl.Space.grid(5), diffusion={"X": 1})
    mean, sd = ends(sl.models.birth_death(), 3)
    assert ends(model, 3) == close([5 * mean[0]], [5**0.5 * sd[0]])


def test_the_noise_of_many_species_must_be_asked_for():
    names = [f"S{i}" for i in range(200)]
    model = sl.Model(dict.fromkeys(names, 100), {}, {s: (f"{s} ->", s) for s in names})
    with pytest.warns(UserWarning, match="pass sd=True"):
        assert ends(model, 1, ["S7"]) == close([100 / np.e], [np.nan])


def test_an_explosion_is_an_error_that_says_where():
    with pytest.raises(sl.SimulationError, match=r"'X'.* time 0\.333.* without bound"):
        sl.rate_equations(sl.Model({"X": 3}, {}, {"b": ("2 X -> 3 X", "X * X")}), 1)


FILES = {
    "a parameter": ("r: => X; k; X = 0; k = 2; k' = -k", "X", 2 * (1 - np.exp(-1))),
    "an amount": ("substanceOnly species X in C = 5; compartment C = 2; X' = -X", "X", 5 / np.e),
    "a concentration": ("compartment C = 2; species X in C = 5; X' = 3", "X", 16),
    "a compartment": (
        "compartment C = 1; C' = C; species X in C = 8; r: X => ; X",
        "X",
        8 * np.exp(np.exp(-1) - 1),
    ),
    "a concentration in a compartment that grows": (
        "compartment C = 1; C' = C; species X in C = 8; X' = 2",
        "X",
        10 * np.e,
    ),
    "an event": ("V = 1; V' = V; at V >= 2: V = V / 2", "V", np.e / 2),
}


@pytest.mark.parametrize(("text", "name", "value"), FILES.values(), ids=FILES)
def test_a_rate_rule_is_read_solved_and_saved(text, name, value, tmp_path):
    model = sl.load(text)
    sl.save(model, tmp_path / "m.xml")
    for each in model, sl.load(tmp_path / "m.xml"):
        assert ends(each, 1, [name], sd=False)[0] == close([value])[0]


@pytest.mark.parametrize(
    ("more", "total"),
    [
        ({"events": {"dusk": sl.Event("sin(S * pi / 60) < 0", {"A": "A + 1"})}}, 8),
        ({"odes": {"A": "1 if sin(S * pi / 50) > 0.5 else 0"}}, 100 / 3),
        ({"odes": {"A": "100 * exp(-((S - 500) / 2)^2)"}}, 20 * np.pi**0.5),
        ({"odes": {"A": "100 if abs(S - 500) < 5 else 0"}}, 100),
    ],
)
def test_no_pulse_in_a_value_that_moves_steadily_is_stepped_over(more, total):
    more["odes"] = {"S": 10, **more.get("odes", {})}
    model = sl.Model({}, {"A": 0.0, "S": 0.0}, **more)
    assert ends(model, 100, ["A"]) == close([total], [0])
    assert sl.simulate(model, 100, sl.Hybrid(), h=100).A.item() == pytest.approx(total, 2e-4)


@pytest.mark.parametrize(
    ("start", "odes", "time", "value"),
    [
        ({"x": 0}, {"x": "1e-14 - 3 * x"}, 1, 1e-14 * (1 - np.exp(-3)) / 3),
        ({"x": 0}, {"x": "-1e-9"}, 1, -1e-9),
        ({"x": 1}, {"x": "-sqrt(x)"}, 3, 0),
        ({"x": 0, "T": 309.9}, {"T": 0.1, "x": "T > 310"}, 20, 19),
    ],
)
def test_both_solvers_at_awkward_sizes(start, odes, time, value):
    model, expected = sl.Model({}, start, odes=odes), pytest.approx(value, rel=1e-3, abs=1e-18)
    assert ends(model, time, ["x"])[0] == [expected]
    assert sl.simulate(model, time, sl.Hybrid(), h=time / 100).x.item() == expected


@pytest.mark.parametrize(
    ("rate", "area"),
    [("exp(-x^2)", np.pi**0.5), ("exp(-x * x)", np.pi**0.5), ("1 / cosh(x / 2)^8", 64 / 35)],
)
def test_a_pulse_at_the_zero_of_a_signed_value_is_not_stepped_over(rate, area):
    model = sl.Model({}, {"A": 0.0, "x": -150.0}, odes={"x": 3, "A": rate})
    assert ends(model, 100, ["A"]) == close([area / 3], [0])
    assert sl.simulate(model, 100, sl.Hybrid(), h=100).A.item() == pytest.approx(area / 3, 2e-4)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e-15])
def test_a_value_that_starts_at_zero_may_have_any_units(unit):
    summed = sl.Model({"X": 0}, {"C": 0}, {"make": ("-> X", 100)}, odes={"C": f"{unit} * X"})
    assert sl.rate_equations(summed, 4, ["C"]).sd.item() / unit == pytest.approx(80 / 3**0.5, 1e-4)
    dose = {"dose": sl.Event("time >= 5", {"G": str(unit)})}
    odes = {"G": "-2 * G", "C": "2 * G - C", "T": "1"}
    dosed = sl.Model({}, dict.fromkeys(odes, 0), odes=odes, events=dose)
    found = sl.rate_equations(dosed, 8, ["C"])["mean"].item() / unit
    assert found == pytest.approx(2 * (np.exp(-3) - np.exp(-6)), 1e-5)


def test_a_value_that_is_only_rounding_is_left_at_that():
    odes = {"x": "y", "y": "-x", "d": "(x + y) * 0.3 - 0.3 * x - 0.3 * y"}
    model = sl.Model({}, {"x": 1e3, "y": 0, "d": 0}, odes=odes)
    assert abs(sl.rate_equations(model, 50, ["d"])["mean"].item()) < 1e-9
