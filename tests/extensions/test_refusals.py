"""A refusal names the user's own element and line, and its advice works."""

import math
import re
import sys

import pytest
from sbml_text import document, load_with, math as mathml, parameter, rates, reaction, species, tag
from tolerances import moments_agree

import splitlib as sl

HEAD = "/* two\nlines */ r: X => ; 2 * \\\n X\nX = 10\n"
ANTIMONY = [
    (
        "at time > 1: X = bernoulli(0.5)",
        r"event '_E0' \(at time > 1: X = .*bernoulli\(\) is not",
        "",
    ),
    (
        "cull: at time > 1: X = poisson(3, 0, 9)",
        r"event 'cull': .*poisson\(\) is not",
        "",
    ),
    ("at 2 after X < 3: X = 9", r"event '_E0' \(at 2 after X < 3: X = 9\): a delay", ""),
    ("at sin(time) > 0: X = 9", r"event '_E0' \(at sin\(time\) > 0: X = 9\): ", ""),
    ("X => 0.5 Y; 1; Y = 0", r"reaction '_J0' \(X => 0.5 Y; 1\): .*fractional", ""),
    ("=> X; ", r"reaction '_J0' \(=> X;\) has no rate law; give it one", "=> X; 1"),
    ("0 = X - z", r"algebraic rule .*\(0 = X - z\) .* assignment rule", "y := X"),
    ("X < 50", r"a constraint \(X < 50\) .* remove it", ""),
    ("Y' = rateOf(X); Y = 0", "rateOf", "Y' = -X; Y = 0"),
    ("=> X; κ", "'κ' has no initial value. Give", "=> X; κ; κ = 1"),
    ("at t > 1: X = 0", "'t' has no initial value.* mean 'time'", "at time > 1: X = 0"),
    ("=> X; (T > 1)", "'T', did you mean 'time'", "=> X; (time > 1)"),
    ("=> X; (Time > 1)", "'Time', did you mean 'time'", "=> X; (time > 1)"),
    ("species Y = -3", "initial count of 'Y' must not be negative", "species Y = 3"),
    ("=> X; f(X)", "'f' was used as a function", "function f(a) a end; => X; f(X)"),
    ("X := 3", "'X' occurs in both a rule and reaction 'r'", ""),
    ("=> X; 2 X", r"write a product with \*", "=> X; 2 * X"),
    ("k = 2; y := 3k", r"write a product with \*", "k = 2; y := 3*k"),
    ("=> X; X**2", r"Write a power with \^", "=> X; X^2"),
    ("k = 1,5", "Write a decimal point", "k = 1.5"),
    ("2*X => ; 1", "as in 2 X", "2 X => ; 1"),
    ("X => 0; 1", "Leave a side of a reaction empty", "X => ; 1"),
    ("X --> X; 1", "Write an arrow as", "X -> X; 1"),
    ("X => X", "needs a semicolon and a rate law", "X => X; 1"),
    ("model open", "'open' is not closed by 'end'", "model a\nY => ; 1; Y = 1\nend\na()"),
    ('import "other.ant"', "paste that file's text", "k = 1"),
]


@pytest.mark.parametrize(("line", "message", "mended"), ANTIMONY, ids=[x[0] for x in ANTIMONY])
def test_antimony(line, message, mended):
    with pytest.raises(ValueError, match=f"^the model text: line 5: .*{message}") as caught:
        sl.load(f"{HEAD}{line}\n\nz = 1\n")
    assert not re.search(r"http|<\w+>|line (?!5)\d", str(caught.value))
    assert sl.load(f"{HEAD}{mended}\n").reactions


def test_time_is_suggested_within_a_submodel():
    text = "model cell()\nA => ; A * {}\nA = 10\nend\nmodel main()\nc_1: cell()\nend"
    with pytest.raises(ValueError, match=r"line 2: .* did you mean 'time'"):
        sl.load(text.format("t"))
    assert sl.load(text.format("time")).uses_time


A, B = "model a\nr: => X; 1; X = 0\nend\n", "model b\ns: => Y; 2; Y = 0\nend\n"
MAIN_A, MAIN_B = (x.replace("model ", "model *") for x in (A, B))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A = 10\nJ: A => ; A\nJ: => A; 1", "line 3: 'J' is already defined on line 2"),
        ("A = 1\ne: at time > 1: A = 2\ne: at time > 2: A = 3", "line 3: 'e' is already"),
        ("A = 1\nk: A => ; 2 * A\nk = 0.1", "line 3: 'k' is already defined on line 2"),
        ("A = 1\nA' = 1\nA' = -A", "line 3: 'A' is already defined on line 2"),
        ("y := 1\ny := 2", "line 2: 'y' is already"),
        (A + B + "m: a()\nm: b()", "line 8: 'm' is already"),
        (A + "species X = 5", "line 4: 'species X = 5' is outside the model 'a'"),
        ("=> Z; 1; Z = 0\n" + A, "line 1: .* is outside the model 'a'"),
        (MAIN_A + "X => ; X", "line 4: .* is outside the model 'a'"),
        (MAIN_A + "unit substance = 1e-21 mole", "line 4: .* is outside the model 'a'"),
        ("model c\nx = 1; x' = x\nend\n" + B, r"the model 'c' would be lost.* 'model \*b'"),
        (MAIN_A + MAIN_B, "the model 'a' would be lost"),
        ("X = 0; => X; 1 /* births\nX => ; X", "line 1: a comment .* not closed"),
    ],
)
def test_what_would_be_lost_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        sl.load(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MAIN_A + B, [1]),
        (A + MAIN_B, [2]),
        (A + B + "a(); b()", [1, 2]),
        (A + 'a is "A title"\nfunction f(x) x end', [1]),
        ("r: => X;\nr = 3; X = 0; X = 1", [3]),
    ],
)
def test_what_loses_nothing_is_not(text, expected):
    assert list(rates(sl.load(text)).values()) == expected


def test_the_advice_on_a_fractional_concentration_works():
    text = "compartment c = 0.5; species A in c = 102; A => ; 0; at time > 0.5: A = {}"
    with pytest.raises(sl.SimulationError, match=r"count is A \* c.*floor\(value \* size\) / size"):
        sl.simulate(sl.load(text.format("floor(A / 2)")), 1)
    assert sl.simulate(sl.load(text.format("floor(A / 2 * c) / c")), 1) == 25


def test_the_advice_on_a_gate_before_an_overflow_works():
    dose = "10 * exp(-10 * (time - 100))"
    with pytest.raises(sl.SimulationError, match=r"is NaN.* piecewise\(rate, condition, 0\)"):
        sl.simulate(sl.load(f"X = 0; => X; 1 + (time >= 100) * {dose}"), 200)
    for rate in f"piecewise({dose}, time >= 100, 0)", f"(time >= 100) * {dose}":
        x = sl.simulate(sl.load(f"X = 0; => X; {rate}"), 200, n=4000, seed=1)
        assert moments_agree(x.values.ravel(), 1, 1)


@pytest.mark.parametrize(
    ("source", "message"),
    [("", "path is empty"), ("A = 1e-21; A => ; A", "at 1e-21, .*molecules_per_unit=1e.21$")],
)
def test_nothing_and_next_to_nothing(source, message):
    with pytest.raises(ValueError, match=message):
        sl.load(source)


def test_elements_without_names_are_told_apart():
    source = "X = 1\n_J1: X => ; X\n=> X; 1; X -| _J1;\nX => ; 2\nX => 1.5 X; 3\n=> X; 4"
    with pytest.raises(ValueError, match=r"line 5: reaction '_J4' \(X => 1.5 X; 3\)"):
        sl.load(source)


def test_lines_within_submodels():
    source = (
        "model part()\n X = 1\n => 0.5 X; 2\nend\nmodel *whole()\n => Y; 1; Y = 0\n a: part()\nend"
    )
    with pytest.raises(ValueError, match=r"line 3: reaction 'a_+J0' \(=> 0.5 X; 2\)"):
        sl.load(source)


def test_net_rates_have_their_line():
    load_with(r": reaction '_J0' \(line 2: -> G; 1 - G\)$", "G = 0\n-> G; 1 - G")


def test_all_parameters_without_values_are_named_at_once():
    with pytest.raises(ValueError, match=r"'b' \(line 1\), .*'a' \(line 2\), .*'t' .*'time'"):
        sl.load("X => ; b * X\n=> X; a * (t > 1)")


def test_statements_after_the_end_of_a_model():
    with pytest.raises(ValueError, match=r"line 4: 'k = 2' is outside .*'m'.* before .* 'end'"):
        sl.load("model m\nr: X => ; k * X; X = 3\nend\nk = 2")
    assert rates(sl.load("model m\nr: X => ; k * X; X = 3\nk = 2\nend")) == {"r": 6}


def law(formula, **options):
    return {"Reactions": reaction("r", "X", "", formula, **options)}


def rule(kind, formula, **attributes):
    return {"Rules": tag(kind, mathml(formula), **attributes)}


SBML = [
    (law("X", fast="true"), "<reaction", 'fast="false"', law("X", fast="false")),
    (law("X * (t > 1)"), "<reaction", "mean 'time'.*csymbol", law("X * (time > 1)")),
    (
        rule("algebraicRule", "k - X"),
        "<algebraicRule",
        "as an assignment rule",
        rule("assignmentRule", "X", variable="k"),
    ),
    (
        rule("assignmentRule", "k", variable="X"),
        "<reaction",
        "make it a boundary species",
        rule("assignmentRule", "k", variable="X")
        | {"Species": species("X", boundaryCondition="true") + species("Y", 1)},
    ),
    (
        law("q", local=tag("localParameter", id="q")),
        "<localParameter",
        "in reaction 'r', parameter 'q' has no initial value.* a value attribute",
        law("q", local=tag("localParameter", id="q", value=1)),
    ),
    (rule("assignmentRule", "k + 1", variable="k"), "<assignmentRule", "circular", {}),
    ({"Parameters": parameter("k", "NaN")}, "<parameter", "no initial value", {}),
]


@pytest.mark.parametrize(("lists", "start", "message", "mended"), SBML, ids=range(len(SBML)))
def test_sbml(lists, start, message, mended):
    source = document(**lists)
    line = source.count("\n", 0, re.search(start + r"\b", source).start()) + 1
    with pytest.raises(ValueError, match=f"^the model text: line {line}: .*{message}"):
        sl.load(source)
    assert sl.load(document(**mended)).reactions


def test_the_advice_on_units_works():
    source = "r: X => ; X\nX = 0.25"
    with pytest.raises(ValueError, match=r"line 2: species 'X' .*=100$"):
        sl.load(source)
    assert sl.load(source, molecules_per_unit=100).species["X"] == 25
    assert load_with("Rounding", source, molecules_per_unit=1).species["X"] == 0
    with pytest.raises(ValueError, match=r"line \d+: species 'X' .* molecules_per_unit=1$"):
        sl.load(document(), molecules_per_unit="declared")
    assert sl.load(document(), molecules_per_unit=2).species["X"] == 20


def test_a_stoichiometry_is_changed_in_the_text():
    source = "=> size Y; 1\nY = 0; size = {}"
    with pytest.raises(ValueError, match=r"the stoichiometry of .*\(line 1: => size Y; 1\)\. Chan"):
        sl.simulate(sl.load(source.format(10)), 1, parameters={"size": 2})
    x = sl.simulate(sl.load(source.format(2)), 1, n=4000, seed=1).values.ravel()
    assert moments_agree(x, 2, 4) and not moments_agree(x, 2, 2) and not moments_agree(x, 10, 100)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("r: => n X; 1; n = 2 * k; k = 3", "part of the stoichiometry of reaction 'r'"),
        ("=> X; 1; e: at k after X > 3: X = 0; k = 0", "the delay of event 'e'"),
        (f"=> X; min(1, k); k = {math.inf}", "not finite"),
    ],
)
def test_whatever_is_fixed_says_why(source, reason):
    with pytest.raises(ValueError, match=f"'k' cannot be changed.*: it is {reason}"):
        sl.load(source + "; X = 0").with_parameters({"k": 1})


def test_without_the_antimony_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(ImportError, match=r"'antimony' package.* to SBML .*splitlib\.Model"):
        sl.load("X => ; X; X = 1")
    assert rates(sl.load(document())) == {"decay": 20}
