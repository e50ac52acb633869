"""Tables of rates, written as one piecewise or as a chain of them."""

import threading

import numpy as np
import pytest
from sbml_text import document, rates, reaction
from tolerances import moments_agree

import splitlib as sl
from splitlib.core.network.expression import TIME, evaluate
from splitlib.core.network.parser import parse

CLOCK = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def rate(day):
    return day % 7 + 0.125


def flat(n):
    return "piecewise({}9)".format(
        "".join(f"{rate(i)}, time >= {i} && time < {i + 1}, " for i in range(n))
    )


def chain(n):
    return "".join(f"piecewise({rate(i)}, time < {i + 1}, " for i in range(n)) + "9" + ")" * n


def conditional(n):
    return "".join(f"{rate(i)} if time < {i + 1} else " for i in range(n)) + "9"


def bracketed(n):
    return "".join(f"({rate(i)} if time < {i + 1} else " for i in range(n)) + "9" + ")" * n


def calls(n):
    return "".join(f"if(time < {i + 1}, {rate(i)}, " for i in range(n)) + "9" + ")" * n


def sbml(n, nested):
    pieces = [
        f"<piece><cn>{rate(i)}</cn><apply><lt/>{CLOCK}<cn>{i + 1}</cn></apply></piece>\n"
        for i in range(n)
    ]
    groups = pieces if nested else ["".join(pieces)]
    table = "".join(f"<piecewise>{group}<otherwise>\n" for group in groups) + "<cn>9</cn>"
    table += "</otherwise></piecewise>" * len(groups)
    source = document(Reactions=reaction("r", "", "X", "table"))
    return source.replace("<ci> table </ci>", table)


def check(expr, n):
    days = np.arange(n + 1)
    expected = np.append(rate(days[:-1]), 9)
    np.testing.assert_array_equal(evaluate(expr, {TIME.value: days + 0.5}), expected)
    assert expr.pieces == n


@pytest.mark.parametrize("form", [flat, chain, conditional, bracketed, calls])
def test_python(form):
    check(parse(form(6000)), 6000)


@pytest.mark.parametrize(("form", "n"), [(flat, 100), (flat, 3650), (chain, 365), (chain, 1001)])
def test_antimony(form, n):
    check(sl.load(f"r: => X; {form(n)}; X = 0").reactions["r"].propensity, n)


@pytest.mark.parametrize(("n", "nested"), [(5001, False), (1000, True)])
def test_sbml(n, nested):
    check(sl.load(sbml(n, nested)).reactions["r"].propensity, n)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("piecewise(1, X < 0, piecewise(2, X > 0, 3) + 10)", 12),
        ("piecewise(1, X < 0, piecewise(2, X > 0, 3), X > 0, 4)", 2),
        ("piecewise(1, piecewise(X < 0, X > 0, X > 0), 5)", 5),
        ("max(1, 7, piecewise(2, X > 0, 3))", 7),
        ("piecewise(1, X < 0, piecewise(2, X > 0))", 2),
    ],
)
def test_only_a_whole_last_argument_joins_the_chain(formula, value):
    assert evaluate(parse(formula), {"X": 1}) == value
    assert rates(sl.load(f"r: => X; {formula}; X = 1")) == {"r": value}


def test_only_a_whole_last_bracket_joins_a_conditional():
    assert evaluate(parse("1 if 0 else (2 if 1 else 3) * 5"), {}) == 10
    assert evaluate(parse("1 if 0 else (2 if 1 else 3) if 0 else 4"), {}) == 4


def test_a_year_of_daily_rates():
    x = sl.simulate(sl.load(f"r: => X; {flat(365)}; X = 0"), 365, n=2000, seed=1).values.ravel()
    total = rate(np.arange(365)).sum()
    assert moments_agree(x, total, total) and not moments_agree(x, total + 9, total)


def test_the_limits_name_the_line():
    with pytest.raises(ValueError, match="line 2: a piecewise exceeds the limit of 20,000 pieces"):
        sl.load(f"X = 0\n=> X; {chain(20_001)}")
    with pytest.raises(ValueError, match=r"line \d+: a piecewise exceeds the limit"):
        sl.load(sbml(20_001, nested=False))
    with pytest.raises(ValueError, match=r"line 2: .*5,000 operands"):
        sl.load("X = 0\n=> X; piecewise(1, X > 0, 1" + " + X" * 5001 + ")")
    with pytest.raises(ValueError, match=r"line 2: .*500 levels"):
        sl.load("X = 0\n=> X; 1" + " / X" * 600)


def test_the_longest_sum_does_not_overflow_a_small_stack():
    found = []
    source = "X = 1; r: => X; X" + " + X" * 4990
    thread = threading.Thread(target=lambda: found.append(sl.load(source).reactions["r"]))
    usual = threading.stack_size(2**20)
    thread.start()
    thread.join()
    assert threading.stack_size(usual) == 2**20
    assert evaluate(found[0].propensity, {"X": 1}) == 4991
