"""The leaping split."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from literal_leap import Leaper
from scipy import stats
from tolerances import agrees, mean_agrees, moments_agree

import splitlib as sl
from splitlib.core.engine.driver import Run
from splitlib.extensions.leap import memory

GENE, FAST = sl.models.gene(), sl.Leap(["translate", "dimerize", "decay"])
ALL = sl.Leap("*")
BOTH = pytest.mark.parametrize("coupled", [True, False])


def network(species, **reactions):
    return sl.Model(species, {}, reactions)


def sample(model, t, method=ALL, name=None, **options):
    x = sl.simulate(model, t, method, **{"seed": 1, **options})
    return x.sel(species=name or x.species[0]).values[:, -1]


# Valid Python too: the equation, the law, the changes, what it reads, and whether it is curved.
POOL = [
    ("-> A", "{k} * 40", [1, 0, 0], [], False),
    ("A ->", "{k} * A", [-1, 0, 0], [0], False),
    ("A -> B", "{k} * A", [-1, 1, 0], [0], False),
    ("B -> 2 A", "{k} * B / 3", [2, -1, 0], [1], False),
    ("2 A -> B", "{k} * A * (A - 1) / 300", [-2, 1, 0], [0], True),
    ("A + B -> 2 B", "{k} * A * B / 200", [-1, 1, 0], [0, 1], False),
    ("B + E -> E", "{k} * B * E * 9", [0, -1, 0], [1, 2], False),
    ("-> E", "{k} * 2", [0, 0, 1], [], False),
    ("E ->", "{k} * E * 5", [0, 0, -1], [2], False),
    ("-> B", "{k} * 90 / (1 + A / 50)", [0, 1, 0], [0], True),
]


def literal(x0, chosen, named, h, path):
    """Return the states after each of four steps."""
    rates = [eval(f"lambda x: (lambda A, B, E: {law})(*x)") for _, law, *_ in chosen]
    curved, reads = [r for r, row in enumerate(chosen) if row[4]], [{*row[3]} for row in chosen]
    leaper = Leaper(x0, [row[2] for row in chosen], rates, named, curved, reads, 1, path)
    watched = {s for r in named for s in chosen[r][3] if leaper.gain[s] or leaper.loss[s]}
    states = []
    for _ in range(4):
        leaper.advance(range(len(chosen)), h, watched)
        states.append(leaper.x)
    return states


@settings(max_examples=25)
@given(
    st.tuples(st.integers(0, 400), st.integers(0, 400), st.integers(0, 2)),
    st.lists(st.floats(0.31, 2.9), min_size=10, max_size=10),
    st.sets(st.integers(0, 9), min_size=1) | st.just(set(range(10))),
    st.sampled_from([0.9, 0.13, 0.01]),
)
def test_the_coupled_leap_follows_the_literal_one(x0, ks, named, h):
    chosen = [(a, law.format(k=k), *rest) for (a, law, *rest), k in zip(POOL, ks, strict=True)]
    reactions = {f"r{r}": row[:2] for r, row in enumerate(chosen)}
    model = sl.Model(dict(zip("ABE", x0, strict=True)), {}, reactions)
    x = sl.simulate(
        model, h * np.arange(1, 5), sl.Leap([f"r{r}" for r in named]), h=h, n=19, seed=1
    )
    for path in 0, 18:
        assert x.values[path].tolist() == literal(x0, chosen, sorted(named), h, path)


def test_the_literal_leap_tells_another_step_apart():
    chosen, x0 = [(a, law.format(k=1.1), *rest) for a, law, *rest in POOL[:6]], (400, 400, 0)
    ends = [
        [literal(x0, chosen, range(6), h, path)[k] for path in range(9)]
        for h, k in ((0.04, 0), (0.01, 3))
    ]
    assert ends[0] != ends[1]


def test_coupled_and_drawn_leaps_have_one_distribution():
    model, options = sl.models.epidemic(3000, 20), {"name": "I", "n": 20_000}
    counted, drawn = (sample(model, 18, h=3, coupled=c, seed=c, **options) for c in (1, 0))
    assert stats.ks_2samp(counted, drawn).pvalue > 1e-4
    assert agrees(drawn.var(), drawn.var() * np.sqrt(4 / 20_000), counted.var())
    wrong = sample(model, 18, h=3, coupled=False, parameters={"gamma": 0.102}, **options)
    assert stats.ks_2samp(counted, wrong).pvalue < 1e-4


def test_it_converges_to_the_exact_path():
    study = sl.convergence(GENE, 0.5, FAST, h=[2**-3, 2**-7, 2**-11, 0], n=200, seed=1)
    mse = study.mse.values.ravel()
    assert (mse[1:] <= mse[:-1] / 4).all() and mse[1] > 0 and mse[-1] == 0


def test_mean_and_variance_are_second_order():
    model, p = sl.models.birth_death(k=1e9, mu=1, x0=10**8), np.exp(-2)
    mean, variance = 1e9 * (1 - p) + 1e8 * p, (1 - p) * (1e9 + 1e8 * p)
    x = [sample(model, 2, h=h, n=200_000, coupled=False) for h in (1 / 8, 1 / 16)]
    assert (x[0].mean() - mean) / (x[1].mean() - mean) == pytest.approx(4, abs=0.3)
    # A first-order method would be h/2 too high.
    se = variance * np.sqrt(2 / 200_000)
    assert agrees(x[0].var(), se, variance) and not agrees(x[0].var(), se, variance * 17 / 16)


@BOTH
@pytest.mark.parametrize("method", [ALL, sl.Leap(["infect"])], ids=str)
def test_an_epidemic_from_one_case_dies_out_with_the_right_probability(method, coupled):
    x = sample(sl.models.epidemic(2000, 1), 300, method, "R", h=20, n=6000, coupled=coupled)
    assert mean_agrees(x < 100, 1 / 3) and not mean_agrees(x < 100, 0.3)


@pytest.mark.parametrize("h", [1e-3, 0.1, 10])
def test_a_stiff_dimerization_is_stable_at_any_step(h):
    model = network(
        {"A": 4000, "B": 0}, bind=("2 A -> B", "0.01 * A * (A - 1)"), part=("B -> 2 A", "9 * B")
    )
    x = sl.simulate(model, max(h, 1), ALL, h=h, n=4000, seed=1, coupled=False)
    a, b = x.values[:, 0].T
    assert (a + 2 * b == 4000).all() and x.attrs["leaped"] > 0.99
    counts = 4000 - 2 * np.arange(2001)  # by detailed balance
    log_p = np.cumsum(
        [0, *np.log(0.01 * counts[:-1] * (counts[:-1] - 1) / (9 * np.arange(1, 2001)))]
    )
    p = np.exp(log_p - log_p.max())
    mean = p @ counts / p.sum()
    assert mean_agrees(a, mean)
    assert a.std() / np.sqrt(p @ (counts - mean) ** 2 / p.sum()) == pytest.approx(
        1, abs=0.025 + 4 / 90
    )


@BOTH
@pytest.mark.parametrize(
    ("reactions", "total"),
    [
        ({"use": ("A -> B", "50 * A")}, 5000),
        ({"use": ("A -> B", "3000")}, 5000),
        ({"use": ("3 A -> 3 B", "1e-3 * A * (A - 1) * (A - 2)")}, 4998),
        ({"use": ("A -> B", "A * (700 - B)")}, 700),
        ({"use": ("A -> B", "4000 * (B < 700)")}, 700),
        ({"use": ("A -> B", "9 * max(0, A - 4300)")}, 700),
        ({"use": ("A + E -> B + E", "900 * A * E"), "on": ("-> E", "50 * (E < 1)")}, 5000),
    ],
    ids=["decay", "zero order", "triples", "room", "threshold", "floor", "switched on"],
)
@pytest.mark.filterwarnings("ignore:reaction 'use' would have made")
def test_a_leap_stops_exactly_at_an_edge(reactions, total, coupled):
    x = sl.simulate(
        network({"A": 5000, "B": 0, "E": 0}, **reactions),
        [2000],
        ALL,
        h=2000,
        n=300,
        seed=1,
        coupled=coupled,
    )
    assert (x.values[:, 0, :2] == [5000 - total, total]).all() and x.attrs["leaped"] > 0.8


@BOTH
@pytest.mark.parametrize("trigger", ["X >= 500", "X == 500"])
def test_an_event_on_a_count_fires_at_its_threshold(trigger, coupled):
    reactions = {"make": ("-> X", "1000"), "other": ("-> Y", "(500 - X) / 100")}
    reset = sl.Event(trigger, {"X": "0", "N": "N + 1"})
    model = sl.Model({"X": 0, "Y": 0, "N": 0}, {}, reactions, events={"reset": reset})
    x = sl.simulate(model, 8, sl.Leap("make"), h=8, n=500, seed=1, coupled=coupled)
    made = x.values[:, 0] @ [1, 0, 500]
    assert moments_agree(made, 8000, 8000) and x.attrs["leaped"] > 0.8


def test_a_leap_does_not_jump_a_gap_in_a_rate():
    model = network({"X": 0}, make=("-> X", "1000 * (abs(X - 500) > 5)"))
    assert (sample(model, 4, h=4, n=100, coupled=False) == 495).all()


@pytest.mark.parametrize(
    ("rates", "name"),
    [
        ({"x": "1e4 * (1 + floor(X / 3000))"}, "X"),
        ({"x": "1e4", "y": "1e4 * floor(X / 3000)"}, "Y"),
        ({"x": "1e4", "y": "1e4 * (X % 2) * (X > 40)"}, "Y"),
    ],
)
def test_a_leap_sees_the_steps_of_a_rounded_count(rates, name):
    model = network({"X": 100, "Y": 0}, **{r: (f"-> {r.upper()}", w) for r, w in rates.items()})
    x = sample(model, 1, None, name, n=1000)
    y = sample(model, 1, name=name, h=1, n=8000, seed=2, coupled=False)
    assert moments_agree(x, y.mean(), y.var()) and not moments_agree(x, y.mean(), 1.4 * y.var())


def test_a_leap_sees_the_rows_of_a_long_table():
    rows = ", ".join(f"{10_000 if i == 8 else 1}, X < {100 * i}" for i in range(2, 40))
    model = network({"Y": 0, "X": 100}, x=("-> X", "1000"), y=("-> Y", f"piecewise({rows}, 1)"))
    # X takes a time of 0.1 ± 0.01 to cross the row.
    assert moments_agree(
        sample(model, 1, h=1, n=2000, coupled=False), 1000.9, 1000.9 + 9999**2 / 1e4
    )


def test_a_leap_sees_a_threshold_that_exact_reactions_approach():
    model = network({"Y": 0, "X": 0}, x=("-> X", "1000"), y=("-> Y", "1e4 / (1 + (X / 20)^4)"))
    x, y = sample(model, 1, None, n=2000), sample(model, 1, h=1, n=2000, coupled=False)
    assert abs(y.mean() - x.mean()) < x.std() / 2


@pytest.mark.parametrize("rate", ["1e4 * max(X - 100, 0)", "1e5 if X > 100 else 5e4"])
def test_a_rate_still_leaps_while_a_count_hovers_at_its_edge(rate):
    reactions = {"x": ("-> X", "100"), "lose": ("X ->", "X"), "y": ("-> Y", rate)}
    x = sl.simulate(network({"X": 100, "Y": 0}, **reactions), 1, ALL, h=0.25, n=64, seed=1)
    assert x.attrs["leaped"] > 0.95


def test_the_rounding_of_a_large_count_still_leaps():
    model = network({"X": 10**6}, pair=("2 X ->", "floor(X / 2)"))
    assert sl.simulate(model, 1, ALL, h=0.1, coupled=False).attrs["leaped"] == 1


@pytest.mark.parametrize("rate", ["1e4 / (1 + (X / 5000)^200)", "5e3 * (1 - tanh(X / 50 - 60))"])
def test_a_leap_does_not_overshoot_a_steep_threshold(rate):
    model = network({"X": 0}, make=("-> X", rate))
    x, y = sample(model, 1, None, n=1000), sample(model, 1, h=1, n=8000, seed=2, coupled=False)
    assert abs(y.mean() - x.mean()) < x.std() and moments_agree(x, x.mean(), y.var())


@pytest.mark.parametrize(
    "reactions",
    [
        {"on": ("-> G", "50 * (1 - G)"), "off": ("G ->", "50 * G"), "make": ("-> X", "2000 * G")},
        {"make": ("-> X", "2000 / (1 + (Y / 1000)^20)"), "copy": ("-> Y", "X"), "y": ("Y ->", "Y")},
    ],
    ids=["a fast promoter", "steep feedback"],
)
def test_the_step_keeps_up_with_what_the_rates_depend_on(reactions):
    model = network({"X": 1000, "Y": 1000, "G": 0}, lose=("X ->", "X"), **reactions)
    x, y = sample(model, 8, None, n=1000), sample(model, 8, h=8, n=20_000, seed=2, coupled=False)
    assert moments_agree(x, y.mean(), y.var()) and not moments_agree(x, y.mean(), 1.4 * y.var())


def test_shared_room_and_the_cap_are_never_passed():
    fill = {s: (f"-> {s}", "9 * (3000 - A - B - C)") for s in "ABC"}
    x = sl.simulate(
        network(dict.fromkeys("ABC", 0), **fill), 4, ALL, h=4, n=2000, seed=1, coupled=False
    )
    assert (x.sum("species") == 3000).all() and moments_agree(x.values[:, 0, 0], 1000, 2000 / 3)
    x = sl.simulate(sl.models.birth_death(k=1e4), 1, ALL, h=1, n=50, cap=900, coupled=False)
    assert 890 < x.min() <= x.max() == 900 and x.capped.all()


def test_a_fast_intermediate_runs_exactly():
    model = network({"X": 0, "P": 0}, make=("-> X", "3000"), use=("X -> P", "1000 * X"))
    x = sl.simulate(model, 1, ALL, h=0.5, n=40, seed=1)
    np.testing.assert_array_equal(x, sl.simulate(model, 1, n=40, seed=1))
    assert x.attrs["leaped"] == 0


def test_counts_of_a_trillion():
    model = network({"X": 0, "E": 0}, make=("-> X", "1e12"), lose=("X ->", "X"))
    x = sl.simulate(model, 30, ALL, h=0.1, n=4000, seed=1, coupled=False)
    assert moments_agree(x.values[:, 0, 0] - 10**12, 0, 1e12) and x.attrs["events"] > 2e17
    burst = network({"X": 10**12, "E": 0}, on=("-> E", "E < 1"), use=("X ->", "100 * E * X"))
    assert not sample(burst, 32, h=1, n=50, coupled=False).any()
    with pytest.raises(sl.SimulationError, match="too large to hold exactly"):
        sample(network({"X": 100}, grow=("X -> 2 X", "X")), 50, h=1, coupled=False)
    with pytest.raises(sl.SimulationError, match="limit of 100,000 events"):
        sample(model, 1, h=1, max_events=10**5)


@BOTH
@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("300 * (1 + sin(pi * time))", 1200),
        ("900 if 0.3 < time < 1.1 else 20", 784),
        ("1e6 * exp(-((time - 2.3) / 1e-4)^2)", 100 * np.sqrt(np.pi)),
    ],
)
def test_rates_that_depend_on_time(rate, mean, coupled):
    x = sample(network({"X": 0}, make=("-> X", rate)), 4, h=1, n=1000, coupled=coupled)
    assert moments_agree(x, mean, mean) and not moments_agree(x, 1.02 * mean, mean)


TIMED = sl.Model(
    {"X": 400, "G": 1},
    {"k": 300, "last": 0, "divisions": 0},
    {
        "make": ("-> X", "k * G * (1 + sin(3 * time) / 2) + 500 * exp(-5 * (time - last))"),
        "lose": ("X ->", "X / 5"),
        "on": ("-> G", "(1 - G) * (2 + cos(time))"),
        "off": ("G ->", "G"),
    },
    events={
        "dose": sl.Event("time >= 0.9", {"X": "X + 100"}),
        "divide": sl.Event(
            "X >= 700", {"X": "floor(X / 2)", "last": "time", "divisions": "divisions + 1"}
        ),
    },
)
TIMED_LEAP = sl.Leap(["make", "lose"])


def test_a_timed_model_converges_too():
    study = sl.convergence(TIMED, 2, TIMED_LEAP, h=[2**-2, 2**-14], n=100, seed=1)
    coarse, fine = study.mse.values.ravel()
    assert fine < coarse / 10
    x = sl.simulate(TIMED, np.arange(21) / 4, TIMED_LEAP, h=1 / 4, n=200, seed=1)
    assert x.max() < 700 and x["divisions"].max() > 1


def test_an_event_at_an_output_time_is_in_the_sample():
    model = sl.Model(
        {"X": 0}, {}, {"r": ("X ->", "0")}, events={"e": sl.Event("time >= 0.9", {"X": "7"})}
    )
    assert sl.simulate(model, [0.6, 0.9], ALL, h=0.3).values.ravel().tolist() == [0, 7]


@BOTH
def test_a_path_depends_only_on_the_seed_and_its_own_values(coupled):
    options = {"method": TIMED_LEAP, "h": 0.1, "seed": 1, "coupled": coupled}
    k, x0 = np.linspace(0, 900, 70), 9 * np.arange(70)
    swept = {"n": 70, "parameters": {"k": k}, "initial": {"X": x0}, **options}
    many = sl.simulate(TIMED, [0, 0.3, 1, 2], threads=1, **swept)
    with ThreadPoolExecutor(2) as pool:
        xr.testing.assert_identical(many, sl.simulate(TIMED, many.time, executor=pool, **swept))
    for i in 0, 21, 69:
        own = {"parameters": {"k": k[i]}, "initial": {"X": x0[i]}}
        np.testing.assert_array_equal(
            sl.simulate(TIMED, 2, n=i + 1, **own, **options)[i], many[i, -1:]
        )


def test_a_pause_changes_nothing(monkeypatch):
    options = {"h": 0.25, "n": 20, "seed": 1}
    expected, of = sl.simulate(TIMED, 2, TIMED_LEAP, **options), Run.__init__
    monkeypatch.setattr(Run, "__init__", lambda *args, budget: of(*args, budget=9))
    xr.testing.assert_identical(sl.simulate(TIMED, 2, TIMED_LEAP, **options), expected)


def flickering(on="3", **events):
    """Return a model whose paths pass in and out of leaping, each at its own times."""
    reactions = {
        "on": ("-> G", f"({on}) * (1 - G)"),
        "off": ("G ->", "4 * G"),
        "make": ("-> X", "2e4 * G"),
        "lose": ("X ->", "40 * X"),
        "copy": ("X -> X + Y", "X / 4"),
    }
    return sl.Model({"X": 0, "G": 0, "Y": 0}, {"at": 0}, reactions, events=events)


FLICKERING = {
    "plain": flickering(),
    "in time": flickering("3 + 2 * sin(9 * time) + (time % 0.3 < 0.1)"),
    "an event": flickering(halve=sl.Event("Y > 60", {"Y": "floor(Y / 2)", "at": "time"})),
    "a moving alarm": flickering("3 + sin(time) + (time > Y / 50)"),
}


@BOTH
@pytest.mark.parametrize("model", FLICKERING.values(), ids=FLICKERING)
def test_it_changes_no_path_when_the_lanes_wait_for_each_other(model, coupled, monkeypatch):
    def run(patience, times, n):
        monkeypatch.setattr(memory, "PATIENCE", patience)
        return sl.simulate(model, times, ALL, h=0.05, n=n, seed=1, coupled=coupled, threads=1)

    waiting = run(10**12, 0.05 * np.arange(41), 50)
    assert 0.3 < waiting.attrs["leaped"] < 0.99
    xr.testing.assert_equal(run(1, waiting.time, 50), waiting)
    xr.testing.assert_equal(run(100, [2], 3), waiting[:3, -1:])


@BOTH
def test_an_alarm_within_rounding_of_a_step_starts_no_burst(coupled):
    dose = {"dose": sl.Event("time >= 0.9", {"X": "X + 100"})}
    make = ("-> X", "4000 * (1 + (time % 0.05 < 0.025))")
    model = sl.Model({"X": 1000}, {}, {"make": make, "lose": ("X ->", "X")}, events=dose)
    x, y = (sl.simulate(model, t, ALL, h=0.3, n=40, seed=1, coupled=coupled) for t in (3, [0.9, 3]))
    np.testing.assert_array_equal(x, y[:, 1:])
    assert x.attrs["leaped"] > 0.999


def test_a_burst_ends_where_a_dose_makes_leaping_pay():
    empty, options = network({"X": 0}, lose=("X ->", "X")), {"h": 1 / 8, "n": 50, "seed": 1}
    dose = sl.Event("time >= 100", {"X": "1e4"})
    dosed = sl.Model(empty.species, {}, empty.reactions, events={"dose": dose})
    paths = sl.Paths(empty, ALL, **options)
    paths.run(100)
    paths["X"] = 10**4
    paths.run(101)
    for x in sl.simulate(dosed, 101, ALL, **options), paths.result():
        assert x.attrs["leaped"] > 0.999  # a burst would be 0.5% of the firings


def test_a_lane_without_a_path_reads_no_rate():
    """Its table was never read, which left it an alarm at −∞, where this rate is infinite."""
    light = pd.Series([1.0, 2.0], [0, 0.4])
    model = sl.Model({"X": 0}, {}, {"make": ("-> X", "light * exp(-time)")}, rules={"light": light})
    options = {"n": 77, "seed": 1, "threads": 1}
    xr.testing.assert_equal(
        sl.simulate(model, 1, ALL, h=1, **options), sl.simulate(model, 1, **options)
    )


def test_live_paths_go_on_with_a_burst():
    options = {"h": 0.05, "n": 50, "seed": 1, "coupled": False}
    paths = sl.Paths(flickering(), ALL, **options)
    for time in 0.05 * np.arange(1, 41):
        paths.run(time)
    np.testing.assert_array_equal(paths.result(), sl.simulate(flickering(), 2, ALL, **options))


@pytest.mark.parametrize("h", [1e-4, 1])
def test_where_nothing_leaps_the_step_costs_next_to_nothing(h):
    model = network({"X": 0}, make=("-> X", "3000"), lose=("X ->", "1000 * X"))
    x, y = (sl.simulate(model, np.arange(11), m, h=m and h, n=64, seed=1) for m in (None, ALL))
    np.testing.assert_array_equal(x, y)
    assert y.attrs["work"] < 1.3 * x.attrs["work"]


def test_an_invalid_rate_is_named():
    with pytest.raises(sl.SimulationError, match=r"'grow'.* is negative.* X = 901 "):
        sample(network({"X": 0}, grow=("-> X", "900.5 - X")), 50, h=1, coupled=False)


def test_what_it_cannot_do_is_refused():
    in_space = sl.spatial(GENE, sl.Space.grid(2), diffusion={"P": 1})
    for message, call in {
        "spatial model": lambda: sl.simulate(in_space, 1, FAST, h=1),
        "master_equation does not take": lambda: sl.master_equation(GENE, 1, FAST, h=1),
        "trajectory does not take": lambda: sl.trajectory(GENE, 1, FAST, h=1),
        "check_split does not take": lambda: sl.check_split(GENE, FAST),
        "0.3 is inside a step": lambda: sl.simulate(GENE, [0.3, 1], FAST, h=0.25),
        "1 is inside a step": lambda: sl.convergence(GENE, 1, FAST, h=[0.5, 0.3], n=9),
        "steps on each path": lambda: sl.simulate(GENE, 1, FAST, h=1e-12),
        "did you mean 'decay'": lambda: sl.simulate(GENE, 1, sl.Leap("decy"), h=1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_explorer_and_the_plots_take_it():
    explorer = sl.widgets.explore(GENE, 0.5, FAST, h=[1 / 8, 1 / 64], n=64, seed=1)
    explorer.controls["h"].value = 1 / 64
    assert explorer.caption.startswith(
        "At t = 0.5, summed over the species, for Leap, h = 1/64: mean-square error"
    )


def test_a_study_reports_the_steps_that_a_leap_really_took():
    model, leap = sl.models.epidemic(20_000, 2000), sl.Leap("*")
    study = sl.convergence(model, 16, leap, h=[16, 1 / 4], n=32, seed=1)
    assert study.mean_step[0] < 4 and study.mean_step[1] == 1 / 4 and (study.leaped > 0.99).all()
    scarce = sl.convergence(sl.models.birth_death(k=0.1, x0=2), 4, leap, h=1, n=32, seed=1)
    assert scarce.leaped == 0 and scarce.mean_step == 0
