"""Rates that vary continuously in time."""

import math
from itertools import pairwise

import numpy as np
import pytest
from engines import ENGINES, using
from hypothesis import given, settings, strategies as st
from scipy import integrate, stats
from tolerances import moments_agree

import splitlib as sl
from splitlib import plain
from splitlib.core.network.expression import TIME, evaluate
from splitlib.core.network.parser import parse

FORCED = sl.Model(
    {"X": 20},
    {"last": 0},
    {
        "birth": ("-> X", "9 * (1 + sin(3 * time)) + 30 * exp(-4 * (time - last))"),
        "death": ("X ->", "X * (0.5 if time % 2 < 1 else 0.1)"),
        "pair": ("2 X ->", "0.1 * X * (X - 1) / (1 + X * cos(time)^2)"),
    },
    events={"dose": sl.Event("X < 8", {"last": "time", "X": "X + 1"})},
)


def births(rate):
    return sl.Model({"X": 0}, {}, {"birth": ("-> X", rate), "idle": ("X ->", "0")})


def integral(rate, end):
    times = np.linspace(0, end, 2_000_001)[1::2]
    return evaluate(parse(rate), {TIME.value: times}).mean() * end


@pytest.mark.parametrize(
    ("rate", "end"),
    [
        ("10 + 5 * sin(time)", 1),
        ("4 * (1 + cos(40 * time))", 3),
        ("30 * (exp(-time) - exp(-3 * time))", 50),
        ("1e4 * exp(-((time - 7.3) / 1e-3)^2)", 10),
        ("9 * time^2.5 / (2 + time^2.5)", 3),
        ("max(0, 9 - 0.7 * time)", 20),
        ("3 * (time % 1.5)", 5),
        ("30 * (0.3 - 0.1 * time)", 3),
        ("8 if sin(2 * time) > 0.3 else 1", 5),
        ("4 * (sin(time) + abs(sin(time)))", 7),
        ("9 * sqrt(2 - time) if time < 2 else 0.1 * time - 0.2", 4),
        ("floor(time^2) + tanh(time - 1)^2 + atan(time) + gamma(1 + time)", 3),
        ("2^-time + log(1 + time) + tan(time / 3) + cosh(time - 2) + (time - 1)^4", 3),
    ],
)
def test_births_are_poisson_with_the_integral_of_the_rate(rate, end):
    x, mean = sl.simulate(births(rate), end, n=8000, seed=1).values.ravel(), integral(rate, end)
    assert moments_agree(x, mean, mean) and not moments_agree(x, 1.03 * mean, 1.03 * mean)


def test_a_seasonal_model_from_a_file():
    x = sl.simulate(sl.load("=> X; 10 + 5 * sin(time); X = 0"), 1, n=20_000, seed=1)
    assert moments_agree(x.values.ravel(), 12.298, 12.298)


def test_a_pulse_a_billionth_of_the_run_wide_is_not_missed():
    model = births("1e7 * exp(-((time - 777.7) / 1e-6)^2)")
    mean = 10 * math.sqrt(math.pi)
    assert moments_agree(sl.simulate(model, 1000, n=2000, seed=1).values.ravel(), mean, mean)


def test_jump_times_follow_the_rate():
    times = sl.trajectory(births("50 * (1 + sin(time))"), 200, seed=1).time.values
    gaps = np.diff(50 * (times - np.cos(times)))
    assert stats.kstest(gaps, "expon").pvalue > 1e-4
    assert stats.kstest(np.diff(50 * times), "expon").pvalue < 1e-4


def test_time_and_counts_in_one_function():
    model = sl.Model({"X": 3}, {}, {"death": ("X ->", "X * (1 + sin(X * time))")})

    def master(t, p):
        out = np.arange(4) * (1 + np.sin(np.arange(4) * t)) * p
        return np.append(out[1:], 0) - out

    p = integrate.solve_ivp(master, (0, 1), [0, 0, 0, 1], rtol=1e-9).y[:, -1]
    mean, x = p @ np.arange(4), sl.simulate(model, 1, n=40_000, seed=1).values.ravel()
    assert moments_agree(x, mean, p @ (np.arange(4) - mean) ** 2)
    assert not moments_agree(x, 3 / math.e, 3 / math.e * (1 - 1 / math.e))


@pytest.mark.parametrize("method", [sl.Lie(["birth"]), sl.Strang(["birth"])], ids=str)
def test_a_split_sees_real_time(method):
    times = np.linspace(0, 2, 200_001)[1::2]
    mean = 2 * np.mean((1 + method.kernel(times, 2)) * 5 * times**2)
    x = sl.simulate(births("5 * time^2"), 2, method, h=2, n=8000, seed=1).values.ravel()
    assert moments_agree(x, mean, mean) and not moments_agree(x, 40 / 3, 40 / 3)


def test_exact_and_split_paths_are_coupled():
    method, options = sl.Strang(["birth"]), {"n": 2000, "seed": 1}
    mse = sl.convergence(FORCED, 3, method, h=[2**-3, 2**-7, 2**-11], **options).mse.values.ravel()
    apart = sl.convergence(FORCED, 3, method, h=[2**-3], independent=True, **options).mse.item()
    assert (mse[1:] < mse[:-1] / 4).all() and mse[-1] < apart / 100


@pytest.mark.parametrize("h", [0, 0.3])
def test_the_engines_agree_and_ignore_the_output_times(h):
    options = {"method": sl.Lie(["birth"]), "h": h, "seed": 1}
    at = sl.trajectory(FORCED, 9, path=3, **options).time.values
    times = np.unique([*at, *np.nextafter(at[1:], 0), 9])
    expected = sl.simulate(FORCED, times, n=40, **options)
    for engine in ENGINES:
        with using(engine):
            x = sl.simulate(FORCED, times, n=40, **options)
            np.testing.assert_array_equal(x, expected)
            assert x.attrs["events"] == expected.attrs["events"]
            np.testing.assert_array_equal(sl.simulate(FORCED, 9, n=40, **options), x[:, -1:])


@settings(max_examples=20)
@given(st.floats(0.1, 200), st.floats(0.01, 3), st.integers(0, 2**32 - 1))
def test_a_firing_comes_where_the_integral_reaches_a_point_of_the_noise(k, decay, path):
    model = sl.Model({"X": 0}, {"k": k, "d": decay}, {"birth": ("-> X", "k * exp(-d * time)")})
    times = sl.trajectory(model, 6, seed=1, path=path).time.values[1:]
    points = np.cumsum(plain.gap(1, path, 0, np.arange(len(times) + 1)))
    reached = -k / decay * np.expm1(-decay * np.append(times, 6))
    np.testing.assert_allclose(reached[:-1], points[:-1], rtol=1e-9, atol=1e-8)
    assert reached[-1] < points[-1]


INTEGRALS = {
    "9 * (1 + sin(7 * time))": 45 + 9 / 7 * (1 - math.cos(35)),
    "9 * time * exp(-time)": 9 - 54 * math.exp(-5),
    "3 * sqrt(time)": 2 * 5**1.5,
    "9 * abs(sin(time))": 9 * (3 + math.cos(5)),
    "max(0, 9 - time^2)": 18,
    "min(1, exp(20 * time) / (1 + exp(20 * time)))": 5 - math.log(2) / 20,
    "1 + max(0, Y * sin(time) - 3 * sin(time))": 5,
    "8 if sin(time) > 0.5 else 1": 5 + 7 * 2 * math.pi / 3,
    "2 + sin(time) + 1e6 * exp(-((time - 1.2345) / 1e-7)^2)": 11 - math.cos(5) + math.pi**0.5 / 10,
    "5 * cos(time)^2 + 1e3 * (tanh(1e6 * (time - 1.1)) - tanh(1e6 * (time - 1.1001)))": (
        12.5 + 1.25 * math.sin(10) + 0.2
    ),
    "time + max(5, 5.5 - 1e6 * (time - 1.1)^2)": 37.5 + 2 / 3 * 0.5**0.5 * 1e-3,
    "time + 1e-2 / (1 + 1e8 * (time - 2)^2)": 12.5 + 1e-6 * (math.atan(3e4) + math.atan(2e4)),
    "time + 1 / (1 + exp(-1e7 * (time - 1.1)))": 12.5 + 3.9,
    "time + 1e3 * exp(-1e10 * (time - 0.7 * Y)^2)": 12.5 + math.pi**0.5 / 100,
    "max(0, Y - time^2) / (Y + time)": 3**1.5 - 1.5 - 6 * math.log(1 + 3**-0.5),
}


@pytest.mark.parametrize(("rate", "total"), INTEGRALS.items(), ids=INTEGRALS)
def test_the_clock_of_a_smooth_rate_is_its_integral(rate, total):
    reactions = {"birth": ("-> X", rate), "idle": ("Y ->", "0")}
    paths = sl.Paths(sl.Model({"X": 0, "Y": 3}, {}, reactions), n=2, seed=1)
    paths.run(1.7), paths.run(5)
    np.testing.assert_allclose(paths.clocks["birth"], total, rtol=5e-9)


def seasonal(time):
    reactions = {
        "birth": ("-> X", f"10 * (1 + sin(2 * {time}))"),
        "death": ("X ->", f"X * (1 + 0.8 * cos(3 * {time})) / 5"),
        "pair": ("2 X ->", f"X * (X - 1) / (90 + X * (1 + sin({time})))"),
    }
    return sl.Model({"X": 20}, {}, reactions)


SPLITS = {
    "exact": {},
    "Lie": {"method": sl.Lie("birth"), "h": 0.3},
    "Strang": {"method": sl.Strang("death"), "h": 0.25},
    "three groups": {"method": sl.Strang("pair", "birth"), "h": 0.7},
}


@pytest.mark.parametrize("how", SPLITS.values(), ids=SPLITS)
def test_a_smooth_rate_gives_the_paths_of_a_fine_staircase(how, engine):
    def run(time):
        return sl.simulate(seasonal(time), [1, 3.1], n=64, seed=1, **how).values

    smooth = run("time")
    fine, coarse = (run(f"((floor(time * {k}) + 0.5) / {k})") for k in (4096, 2))
    assert (smooth == fine).all(axis=(1, 2)).mean() > 0.95
    assert (smooth == coarse).all(axis=(1, 2)).mean() < 0.8


def test_a_leap_in_which_nothing_leaps_gives_the_exact_paths():
    options = {"n": 200, "seed": 1}
    leap = sl.simulate(seasonal("time"), [1, 3], sl.Leap("pair"), h=0.5, **options)
    assert leap.attrs["leaped"] == 0
    np.testing.assert_array_equal(leap, sl.simulate(seasonal("time"), [1, 3], **options))


def test_speeds_on_a_smooth_rate_give_the_paths_of_a_split():
    class Turns(sl.Method):
        def step(self, paths, h):
            paths.run(paths.time + h / 2, speeds={"birth": 2})
            paths.run(paths.time + h / 2, speeds={"death": 2, "pair": 2})

    methods = Turns(), sl.Lie("birth")
    x, y = (sl.simulate(seasonal("time"), 3, m, h=0.5, n=100, seed=1) for m in methods)
    np.testing.assert_array_equal(x, y)


def test_a_pole_does_no_harm_once_nothing_is_left():
    model = sl.Model({"X": 5}, {}, {"death": ("X ->", "X / (1 - time)")})
    x = sl.simulate(model, [0.5, 2], n=2000, seed=1).values[..., 0]
    assert moments_agree(x[:, 0], 2.5, 1.25) and not x[:, 1].any()


def test_a_late_start_costs_no_accuracy_that_the_clock_allows():
    start = 1.7e9
    x = sl.simulate(births("9 * (1 + sin(time))"), start + 50, start=start, n=2000, seed=1)
    mean = 9 * (50 + math.cos(start) - math.cos(start + 50))
    assert moments_agree(x.values.ravel(), mean, mean)


@pytest.mark.parametrize(
    ("rate", "message", "time"),
    [
        ("1 + 2 * sin(time)", "turns negative", 7 * math.pi / 6),
        ("(X + 1) * (3 - time) / 9", "turns negative", 3),
        ("5 - 90 * exp(-((time - 4) / 1e-3)^2)", "turns negative", 4 - 1e-3 * math.log(18) ** 0.5),
        ("sqrt(2.2 - time)", "is NaN", 2.2),
        ("1 / abs(time - 2.2)", "has no bound|is infinite", 2.2),
        ("1 / (time - 2.2)^2", "has no bound", 2.2),
        ("tan(time)^2", "has no bound", math.pi / 2),
        ("1 / sqrt(time)", "is infinite", 0),
    ],
)
@pytest.mark.parametrize("n", [1, 32])
def test_a_rate_that_fails_is_an_error_with_its_time(rate, message, time, n):
    with pytest.raises(sl.SimulationError, match=f"'birth'.* ({message}) at time") as caught:
        sl.simulate(births(rate), 9, n=n, seed=1)
    assert caught.value.time == pytest.approx(time, abs=1e-8)
    if time:
        assert sl.simulate(births(rate), time - 0.01, n=n, seed=1).min() >= 0


def test_the_advice_on_a_negative_input_works():
    text = "U := 1 + 2 * sin(time); feed: $U -> S; U; S = 0"
    with pytest.raises(ValueError, match="by_sign=True"):
        sl.load(text)
    model = sl.load(text, by_sign=True)
    mean = integral("1 + 2 * sin(time)", 3)
    with pytest.warns(UserWarning, match="'feed.reverse' would have made a count negative"):
        x = sl.simulate(model, [3, 9], n=8000, seed=1).sel(species="S").values
    assert moments_agree(x[:, 0], mean, mean)


def test_a_long_table_with_lines_between_its_points(engine):
    rates = np.random.default_rng(1).uniform(0, 1, 366)
    pieces = (
        f"{a} + {b - a} * (time - {i}), time < {i + 1}" for i, (a, b) in enumerate(pairwise(rates))
    )
    x = sl.simulate(births(f"piecewise({', '.join(pieces)}, 0)"), [100, 400], n=300, seed=1)
    mean = np.array([np.trapezoid(rates[:101]), np.trapezoid(rates)])
    assert moments_agree(x.values[..., 0], mean, mean)


def test_the_strong_error_is_that_of_a_fine_staircase():
    def error(time):
        death = f"0.05 * X * (1 + 0.5 * sin(pi * {time} / 5))"
        model = sl.Model({"X": 50}, {}, {"birth": ("-> X", "5"), "death": ("X ->", death)})
        return sl.convergence(model, 20, sl.Strang("birth"), h=0.5, n=4000, seed=1).squeeze()

    smooth, stepped = error("time"), error("(floor(time * 100) + 0.5) / 100")
    assert abs(smooth.mse - stepped.mse) < smooth.mse_se < smooth.mse / 5


def test_a_split_with_too_many_turns_to_visit_is_refused():
    model = sl.Model({"X": 9}, {}, {"in": ("-> X", "2 + sin(time)"), "out": ("X ->", "X")})
    with pytest.raises(ValueError, match="steps on each path, which is past max_events="):
        sl.simulate(model, 1, sl.Lie("in"), h=1e-12)
    with pytest.raises(ValueError, match="steps on each path, which is past max_events="):
        sl.Paths(model, sl.Lie("in"), h=1e-12).run(1)
