import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import splitlib as sl
from splitlib.core.network.expression import ELEMENTARY, evaluate
from splitlib.core.network.parser import parse

texts = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5", "1e-3", "3."]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("({})".format, inner),
        st.builds("-{}".format, inner),
        st.builds("{} ** 2".format, inner),
        st.builds("max({}, {})".format, inner, inner),
        st.builds("({} if {} < {} <= 3 or not x > y else {})".format, inner, inner, inner, inner),
    ),
    max_leaves=12,
)


@given(texts)
def test_parsing_agrees_with_python_and_printing_parses_back(text):
    values = {"x": 1.75, "y": 0.3}
    try:
        expected = eval(text, dict(values))
    except ArithmeticError:
        return
    assert evaluate(parse(text), values) == pytest.approx(expected)
    assert evaluate(parse(str(parse(text))), values) == pytest.approx(expected)


@given(st.text("x1.e+-*/^()<=, ifµ_'[", max_size=12))
def test_any_text_parses_or_gets_a_value_error(text):
    try:
        assert parse(text).size >= 1
    except ValueError as error:
        assert str(error).startswith(("expected", "unknown function", "if()"))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 ^ 3 ^ 2", 512),
        ("-2 ^ 2", -4),
        ("2 ^ -1 * 4", 2),
        ("8 / 2 / 2 * 3", 6),
        ("-7 % 3", 2),
        ("log(8, 2) + ln(1)", 3),
        ("piecewise(1, 2 > 3, 4, true, 5)", 4),
        ("if(0, 1, 2) + where(1, 10, 20)", 12),
        ("1 < 2 && !(2 < 1) || false", 1),
        ("factorial(4) * cos(pi)", -24),
    ],
)
def test_values(text, value):
    assert evaluate(parse(text), {}) == pytest.approx(value)


def test_whole_mends_rounding_and_nothing_else():
    values = evaluate(parse("whole(x * 100)"), {"x": [0.07, 0.29, 0.295]})
    assert values.tolist() == [7, 29, 0.295 * 100]


def test_time_prints_as_it_is_written():
    assert str(parse("2 * sin(time)")) == "2 * sin(time)"


@pytest.mark.parametrize("name", ELEMENTARY)
def test_compiled_functions_match_python(name):
    argument = 1.6 if name == "acosh" else 0.6
    rate = 2 + {"abs": abs, "whole": float}.get(name, getattr(math, name, None))(argument)
    varying = sl.Model({"X": 1, "Y": 0}, {}, {"r": ("-> Y", f"2 + {name}(X * {argument})")})
    fixed = sl.Model({"X": 1, "Y": 0}, {}, {"r": ("-> Y", rate)})
    a, b = (sl.trajectory(model, 20, seed=1).time for model in (varying, fixed))
    np.testing.assert_allclose(a, b, rtol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "lambda",
        "E",
        "I",
        "S",
        "N",
        "gamma",
        "in",
        "µ",
        "μ",
        "if",
        "not",
        "pi",
        "time",
        "exp",
        "e5",
        "_x",
    ],
)
def test_awkward_names_work_for_species_and_parameters(name):
    expected = sl.simulate(sl.models.birth_death(), 5, n=3, seed=1).values
    as_species = {"b": (f"-> 1{name}", "5"), "d": (f"{name} ->", f"0.05 * {name}")}
    as_parameter = {"b": ("-> X", "5"), "d": ("X ->", f"{name} * X")}
    for model in (
        sl.Model({name: 50}, {}, as_species),
        sl.Model({"X": 50}, {name: 0.05}, as_parameter),
    ):
        np.testing.assert_array_equal(sl.simulate(model, 5, n=3, seed=1), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "expected a number"),
        ("X.real", "expected an operator at character 2"),
        ("2 X", "expected an operator"),
        ("", "found the end"),
        ("(X", r"expected '\)'"),
        ("epx(X)", "did you mean 'exp'"),
        ("exp(X, 2)", r"exp\(\) cannot take 2"),
        pytest.param("(" * 5000 + "X" + ")" * 5000, "nesting limit of 100", id="brackets"),
        pytest.param("-" * 5000 + "X", "nesting limit of 100", id="signs"),
        pytest.param("X" + " / 2" * 5000, "nesting limit of 100", id="quotients"),
        pytest.param("X" + "+X" * 30_000, "size limit of 20,000", id="terms"),
        pytest.param("X" + " " * 10**7, "size limit of 4,200,000", id="characters"),
    ],
)
def test_bad_expressions_name_the_reaction(text, message):
    with pytest.raises(ValueError, match=f"reaction 'bad': .*{message}"):
        sl.Model({"X": 1}, {}, {"bad": ("X ->", text)})


@pytest.mark.parametrize(
    "text", ["abs(" * 98 + "X" + ")" * 98, "X" + " + X" * 2000], ids=["deep", "long"]
)
def test_large_expressions_within_the_limits_run(text):
    model = sl.Model({"X": 3}, {}, {"death": ("X ->", text)})
    assert not sl.simulate(model, 100, n=64, seed=1).any()
