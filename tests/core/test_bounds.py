"""Interval bounds hold whatever the expression, and a rate is never lost to one that is unknown."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kernels import compiled
from tolerances import moments_agree

import splitlib as sl
from splitlib.core.compiler.trace import known, select
from splitlib.core.engine import intervals
from splitlib.core.network.expression import TIME, evaluate, fold
from splitlib.core.network.forms import parts
from splitlib.core.network.parser import parse

UNARY = ["-{}", "abs({})", "sqrt({})", "log({})", "exp({})", "sin({})", "tan({})", "floor({})"]
UNARY += ["(1 / {})", "({}^2)", "acos({})", "(not {})", "gamma({})"]
BINARY = [f"({{}} {op} {{}})" for op in ("+", "-", "*", "/", "^", "%", "<", ">=", "==", "!=")]
BINARY += ["min({}, {})", "max({}, {})", "({} and {})", "({} or {})"]


def built(forms, *parts):
    return st.builds(str.format, st.sampled_from(forms), *parts)


EXPRESSIONS = st.recursive(
    st.sampled_from(["time", "X", "(time - 1)", "(X - 2)", "0", "1", "0.5", "3"]),
    lambda x: built(UNARY, x) | built(BINARY, x, x) | built(["({} if {} else {})"], x, x, x),
    max_leaves=7,
)


def bounds(expr, ends):
    """Return the low and high bounds, and whether the value may be NaN, for columns of ends."""

    def bound(t0, t1, x0, x1, which):
        ranges = {TIME.value: intervals.Interval(t0, t1), "X": intervals.Interval(x0, x1)}
        ops = {op: (lambda *x, op=op: intervals.apply(op, *x)) for op in intervals.OPERATIONS}
        point = intervals.Interval(t0 * 0.0, t0 * 0.0)
        found = fold(expr, lambda x: ranges.get(x.value) or known(x.value), ops)
        low, high, undefined = intervals.apply("add", found, point)
        return select(which == 0.0, low, select(which == 1.0, high, undefined.to_float()))

    columns = np.r_[np.tile(ends, 3), np.repeat([0, 1, 2], ends.shape[1])[None]]
    return compiled(bound, columns).reshape(3, -1)


@settings(max_examples=120)
@given(EXPRESSIONS, built(["{}", "{} > 0.5", "{} < 0.5"], st.just("{}")))
def test_every_bound_holds_on_dense_samples(text, use):
    rng, expr = np.random.default_rng(1), parse(use.format(text))
    t0, x0 = rng.integers(0, 16, 200) / 4, rng.integers(0, 4, 200)
    t1, x1 = t0 + 2.0 ** rng.integers(-6, 3, 200), x0 + rng.integers(0, 3, 200)
    low, high, undefined = bounds(expr, np.array([t0, t1, x0, x1]))
    assert not np.isnan([low, high]).any()
    for more in range(3):
        times = t0 + (t1 - t0) * np.linspace(0, 1, 257)[:, None]
        at = {TIME.value: times, "X": np.minimum(x0 + more, x1)}
        value = evaluate(expr, at) + 0 * times
        slack = np.where(np.isfinite(value), 1e-9 * (1 + abs(value)), 0)
        is_outside = (value < low - slack) | (value > high + slack)
        for x in (x for x in parts(expr) if x.op == "div"):  # a pole is approached from inside
            is_outside &= evaluate(x.args[1], at) != 0
        assert not is_outside.any()
        assert not (np.isnan(value) & (undefined == 0)).any()


@pytest.mark.parametrize(
    ("rate", "t"),
    [
        ("100 if time / (time^2 - time + 1) > 0.5 else 0", 1),
        ("100 if (1 - exp(-time)) / time > 0.7 else 0", 2),
        ("50 if tan(time) * max(0, sin(time)) > 1 else 0", 8),
        ("0 if sqrt(time - 0.6) < 5 else 100", 2),
        ("0 if log(sin(time)) < X + 1 else 20", 8),
        ("1e4 if 2 * sqrt(sin(time) - 0.99999) >= 0 else 0", 3),
    ],
)
def test_a_rate_behind_a_pole_or_a_gap_is_not_lost(rate, t):
    mean = t * evaluate(parse(rate), {TIME.value: np.linspace(0, t, 10**6), "X": 0}).mean()
    x = sl.simulate(sl.Model({"X": 0}, {}, {"make": ("-> X", rate)}), t, n=4000, seed=1)
    assert moments_agree(x.values.ravel(), mean, mean)
    assert not moments_agree(x.values.ravel(), 0.97 * mean, mean)
