"""The kernels' own functions, and their bounds, against NumPy."""

from functools import partial

import numpy as np
import pytest
from kernels import compiled

import splitlib as sl
from splitlib.core.engine import elementary, intervals
from splitlib.core.engine.elementary import OPERATIONS
from splitlib.core.network.expression import COMPARISONS, ELEMENTARY, Expr, evaluate, name

RNG = np.random.default_rng(1)
SPECIAL = np.array(
    [0, -0.0, 1, -1, -2.5, 5e-324, 1e-310, 1e308, np.inf, -np.inf, np.nan, 2, 3, 4, 0.5, -3]
)


@pytest.mark.parametrize(
    ("function", "truth", "arguments"),
    [
        (
            elementary.exp,
            np.exp,
            [np.r_[RNG.uniform(-700, 700, 8000), RNG.normal(size=8000), SPECIAL]],
        ),
        (elementary.log, np.log, [np.r_[np.exp(RNG.normal(size=16_000) ** 5 % 700 - 1), SPECIAL]]),
        (
            elementary.pow,
            np.power,
            [
                np.r_[10 ** RNG.uniform(-9, 9, 16_000), SPECIAL.repeat(16)],
                np.r_[RNG.uniform(-9, 9, 16_000), np.tile(SPECIAL, 16)],
            ],
        ),
    ],
    ids=["exp", "log", "power"],
)
def test_functions_are_good_to_a_rounding_at_every_width(function, truth, arguments):
    found = compiled(function, np.array(arguments))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, truth(*arguments), rtol=4.5e-16, atol=5e-324)
    np.testing.assert_array_equal(compiled(function, np.array(arguments), width=16), found)


def test_whole_powers_are_exact():
    x, y = (a.ravel() for a in np.meshgrid(np.arange(1.0, 21), np.arange(13.0)))
    expected = [int(a) ** int(b) for a, b in zip(x, y, strict=True)]
    np.testing.assert_array_equal(compiled(elementary.pow, np.array([x, y])), expected)


@pytest.mark.parametrize(
    ("function", "truth"), [(elementary.sin, np.sin), (elementary.cos, np.cos)]
)
def test_sinusoids(function, truth):
    x = np.r_[RNG.normal(size=8000), RNG.uniform(-1e9, 1e9, 8000), np.arange(16) * np.pi / 2]
    found = compiled(function, x[None], width=16)
    np.testing.assert_allclose(found, truth(x), rtol=1e-15, atol=1e-20)
    assert abs(found).max() == 1


ARITY = {
    **dict.fromkeys([*ELEMENTARY, "neg", "not"], 1),
    **dict.fromkeys([*COMPARISONS, "add", "mul", "div", "pow", "min", "max", "and", "or"], 2),
    "if": 3,
}


@pytest.mark.parametrize("op", ARITY)
def test_bounds_hold_and_close_in(op):
    rng, size = np.random.default_rng(1), (ARITY[op], 4000)
    low = np.where(rng.random(size) < 0.3, rng.integers(-3, 4, size), rng.normal(size=size) * 2)
    width = np.where(rng.random(size) < 0.4, 0, 10 ** rng.uniform(-3, 1, size))

    def bound(end, *ends):
        pairs = (intervals.Interval(*ends[i :: ARITY[op]]) for i in range(ARITY[op]))
        return intervals.apply(op, *pairs)[end]

    def value(points):
        names = "abc"[: ARITY[op]]
        return evaluate(Expr(op, tuple(map(name, names))), dict(zip(names, points, strict=True)))

    inputs = np.c_[np.r_[low, low + width], np.r_[low, low + 1e-9 * width]]
    (least, near_least), (most, near_most) = (
        compiled(partial(bound, end), inputs).reshape(2, -1) for end in (0, 1)
    )
    for share in 0, 1, *rng.random((20, *size)):
        x = value(low + share * width)
        slack = np.where(np.isfinite(x), 1e-12 * abs(x), np.nan)
        assert not ((x < least - slack) | (x > most + slack)).any()
    x = value(low)
    ordinary = np.isfinite(x) & (low % 1 != 0).all(axis=0)
    ordinary &= (op != "gamma") | (low[0] > 0)
    assert (
        near_most[ordinary] - near_least[ordinary] <= 1e-3 * (1 + abs(x[ordinary]))
    ).mean() > 0.95


def test_every_operation_has_bounds():
    assert {op.removeprefix("vector ") for op in OPERATIONS} == set(intervals._RULES)


def test_an_exponent_that_is_a_parameter_gives_the_jumps_of_the_number():
    def times(exponent):
        reactions = {"make": ("-> X", f"40 / (1 + (X / 9)^{exponent})"), "lose": ("X ->", "X")}
        return sl.trajectory(sl.Model({"X": 0}, {"n": 3}, reactions), 20, seed=1).time

    np.testing.assert_array_equal(times("n"), times(3))
