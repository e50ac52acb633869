"""The ODE solvers follow a value far below a molecule and back, or refuse."""

from itertools import pairwise

import numpy as np
import pytest
from flows import by_equations, by_hybrid, each_solver
from scipy import integrate, linalg

import splitlib as sl
from splitlib.extensions.ode.solver import Solver


def trough(depth):
    """Return X, which falls by so many e-folds and returns, alone or by way of a second stage."""
    falls, grows = f"(time < {depth})", f"(time >= {depth})"
    alone = {"die": ("X ->", f"X * {falls}"), "grow": ("X -> 2 X", f"X * {grows}")}
    staged = {
        "die": ("X ->", f"X * {falls}"),
        "spoil": ("Y ->", f"Y * {falls}"),
        "lay": ("X -> X + Y", f"X * {grows}"),
        "hatch": ("Y -> Y + X", f"Y * {grows}"),
    }
    return [
        sl.Model({"X": 1000}, {}, alone),
        sl.Model({"X": 1000, "Y": 1000}, {}, staged),
        sl.Model({"X": 1000}, {}, {"idle": ("X ->", "0")}, odes={"X": f"X * (2 * {grows} - 1)"}),
    ]


@each_solver
@pytest.mark.parametrize("model", trough(200))
def test_a_count_grows_back_from_far_below_a_molecule(model, solve):
    assert solve(model, 400)[0] == pytest.approx(1000, rel=5e-3)


@pytest.mark.parametrize("cut", [0.5, 1, 1.5])
def test_a_run_may_go_on_from_a_trough(cut):
    def in_two(depth):
        model, options = trough(depth)[0], {"method": sl.Hybrid("*"), "h": 10}
        first = sl.simulate(model, cut * depth, **options)
        return sl.simulate(model, 3 * depth, resume=first, **options).item()

    assert in_two(20) == pytest.approx(1000 * np.exp(20), rel=5e-3)
    with pytest.raises(sl.SimulationError, match="'X' may grow back from below"):
        in_two(1000)


def test_a_lost_count_does_not_return_unnoticed_in_many_short_runs():
    model, options = trough(400)[0], {"method": sl.Hybrid("*"), "h": 2}
    x = sl.simulate(model, 400, **options)
    with pytest.raises(sl.SimulationError, match="'X' may grow back from below"):
        for end in range(420, 801, 20):
            x = sl.simulate(model, end, resume=x, **options)


@each_solver
@pytest.mark.parametrize("power", [2, 5])
def test_a_source_may_start_late_as_a_power_of_time(power, solve):
    reactions = {"come": ("-> X", f"max(0, time - 5)^{power}"), "grow": ("X -> 2 X", "X / 2")}
    expected, _ = integrate.quad(lambda t: t**power * np.exp(5 - t / 2), 0, 10)
    assert solve(sl.Model({"X": 0}, {}, reactions), 15)[0] == pytest.approx(expected, rel=1e-4)


@each_solver
def test_a_steep_gate_may_open_on_a_value_that_was_lost(solve):
    gate = "(tanh((0.5 - s) / 0.01) + 1) / 2"
    odes = {"s": "-s / 10", "a": f"{gate} * (10 - a) * (1 + a) - 100 * a"}
    at_rest = np.roots([1, 91, -10]).max()
    assert solve(sl.Model({"a": 1}, {"s": 1}, odes=odes), 20)[0] == pytest.approx(at_rest, 1e-4)


@pytest.mark.parametrize("pairs", ["D * D", "D^n"])
def test_a_feedback_through_traces_of_dimers_does_not_stall_the_flow(pairs):
    reactions = {
        "start": ("-> A", "1e-20"),
        "pair": ("2 A -> D", "1e-9 * A * A"),
        "join": ("2 D -> T", f"1e-9 * {pairs}"),
        "part": ("T -> 2 D", "T"),
        "free": ("D -> 2 A", "D"),
        "feed": ("T -> T + A", "T"),
    }
    model = sl.Model({"A": 0, "D": 0, "T": 0}, {"n": 2}, reactions)
    assert by_hybrid(model, 100) == pytest.approx([1e-18, 0, 0], rel=1e-4, abs=1e-30)


def test_a_controller_that_has_settled_takes_long_steps():
    model = sl.Model({"x": 0, "i": 0}, odes={"x": "1 - 2 * x - i", "i": "x"})
    short, long = (sl.simulate(model, end, sl.Hybrid(), h=100) for end in (200, 2000))
    assert long.values.ravel() == pytest.approx([0, 1], abs=1e-9)
    assert long.attrs["work"] < 3 * short.attrs["work"]


def test_an_epidemic_may_go_on_long_after_its_end():
    reactions = {
        "infect": ("S + I -> E + I", "2e-5 * S * I"),
        "mature": ("E -> I", "E / 2"),
        "end": ("I ->", "I / 2"),
    }
    model, split = sl.Model({"S": 99_990, "E": 0, "I": 10}, {}, reactions), sl.Hybrid("*")
    last = sl.simulate(model, 7300, split, h=10, resume=sl.simulate(model, 3650, split, h=10))
    assert last.values.ravel() == pytest.approx(by_equations(model, 300), rel=1e-4, abs=1e-9)


def test_a_value_that_is_lost_keeps_its_sign():
    model = sl.Model({"I": 100, "V": 0}, odes={"I": "V / 1000 - I", "V": "1000 * I - 10 * V"})
    assert sl.simulate(model, np.arange(0, 2000, 20), sl.Hybrid(), h=20).min() >= 0


@each_solver
def test_a_negative_value_returns_from_a_trough(solve):
    model = sl.Model({"x": -1}, odes={"x": "x * (-1 if time < 60 else 1)"})
    assert solve(model, 120)[0] == pytest.approx(-1, rel=1e-3)


@each_solver
def test_a_faint_source_that_switches_on_is_amplified_in_full(solve):
    reactions = {"grow": ("X -> 2 X", "X"), "come": ("-> X", "1e-9 * (time > 45)")}
    found = solve(sl.Model({"X": 0}, {}, reactions), 70)[0]
    assert found == pytest.approx(1e-9 * np.expm1(25), rel=1e-3)


@each_solver
def test_a_value_that_events_dilute_grows_back_in_full(solve):
    dilute = {"dilute": sl.Event("time % 7 < 1 and time < 30", {"x": "x * 1e-6"})}
    model = sl.Model({"x": 10**9}, odes={"x": "x / 2"}, events=dilute)
    assert solve(model, 112)[0] == pytest.approx(1e-21 * np.exp(56), rel=1e-3)


@each_solver
@pytest.mark.parametrize("model", [*trough(300), *trough(2000)])
def test_a_count_that_was_lost_does_not_return_unnoticed(model, solve):
    with pytest.raises(sl.SimulationError, match=r"'[XY]' may grow back from below"):
        solve(model, 4000)


@each_solver
def test_a_count_that_was_lost_may_be_made_again(solve):
    reactions = {
        "die": ("X ->", "3 * X"),
        "grow": ("X -> 2 X", "X"),
        "come": ("-> X", "time > 900"),
    }
    assert solve(sl.Model({"X": 1000}, {}, reactions), 1000)[0] == pytest.approx(0.5)


def two_waves(lockdown, force, as_odes):
    """Return an epidemic that all but dies out in a lockdown, and its last S by scipy."""
    events = {
        "lock": sl.Event("time >= 20", {"b": "0.02"}),
        "open": sl.Event(f"time >= {20 + lockdown}", {"b": "1.5"}),
    }
    infection = f"b * S * {force} / 1e6"
    reactions = {"i": ("S -> E", infection), "e": ("E -> I", "E / 2"), "r": ("I ->", "0.4 * I")}
    odes = {"S": f"-{infection}", "E": f"{infection} - E / 2", "I": "E / 2 - 0.4 * I"}
    parts = {"odes": odes} if as_odes else {"reactions": reactions}
    model = sl.Model({"S": 10**6, "E": 0, "I": 1}, {"b": 1.5}, events=events, **parts)

    def drift(_, x, b):
        new = b * x[0] * eval(force, {"E": x[1], "I": x[2]}) / 1e6
        return [-new, new - x[1] / 2, x[1] / 2 - 0.4 * x[2]]

    x = [1e6, 0, 1]
    for span, b in (20, 1.5), (lockdown, 0.02), (440 - lockdown, 1.5):
        x = integrate.solve_ivp(drift, (0, span), x, "DOP853", args=[b], rtol=1e-9, atol=1e-60)
        x = x.y[:, -1]
    return model, x[0]


@each_solver
@pytest.mark.parametrize("as_odes", [False, True])
@pytest.mark.parametrize("force", ["I", "(I + E / 100)"])
def test_a_second_wave_returns_however_the_model_is_written(force, as_odes, solve):
    model, susceptible = two_waves(150, force, as_odes)
    assert solve(model, 460)[0] == pytest.approx(susceptible, rel=1e-3)


@each_solver
@pytest.mark.parametrize("pull", ["5 - x", "-k * x + 5 * k", "m * x + 5"])
def test_a_value_that_comes_to_zero_by_cancelling_is_not_followed_into_its_rounding(pull, solve):
    odes = {"x": "v", "v": f"{pull} - v / 3"}
    model = sl.Model({"x": 1, "v": 0}, {"k": 0.7, "m": -1}, odes=odes)
    assert solve(model, 2000) == pytest.approx([5, 0], abs=1e-6)


def returning(birth="X", **parts):
    """Return X, which falls by 40 e-folds and then grows by as many, at the rate `birth`."""
    reactions = {"die": ("X ->", "X * (time < 40)"), "grow": ("-> X", f"{birth} * (time >= 40)")}
    return sl.Model({"X": 100}, {}, reactions, **parts)


@each_solver
@pytest.mark.parametrize("birth", ["min(X, 1e6)", "1e6 * tanh(X / 1e6)", "X / (1 + X / 1e9)"])
def test_a_count_returns_whatever_the_form_of_its_growth(birth, solve):
    assert solve(returning(birth), 80)[0] == pytest.approx(100, rel=5e-3)


def test_the_rate_equations_follow_what_only_events_multiply():
    breed = {"breed": sl.Event("time > 40 and time % 1 < 0.5", {"X": "X * exp(1)"})}
    assert by_equations(returning("0", events=breed), 79.75)[0] == pytest.approx(100, rel=1e-4)


def test_the_rate_equations_keep_the_ratio_of_two_values_that_decay():
    model = sl.Model({}, {"a": 1, "b": 1}, odes={"a": "-a", "b": "-1.1 * b"})
    assert by_equations(model, 50, observables=["b / a"])[0] == pytest.approx(np.exp(-5), 1e-4)


@each_solver
@pytest.mark.parametrize("pull", ["-4 * x", "m * x"])
def test_an_oscillation_that_dies_away_does_not_grow_back(pull, solve):
    model = sl.Model({"x": 1, "v": 0}, {"m": -4}, odes={"x": "v", "v": f"{pull} - v"})
    for end in 200, 230, 300:
        assert abs(solve(model, end)).max() < 1e-29


@pytest.mark.parametrize(
    ("size", "speed", "width"), [(1, 40, 0.03), (1e6, 276, 0.05), (1e8, 135, 0.008)]
)
def test_a_gate_that_closes_into_its_rounding_opens_again(size, speed, width):
    gate = f"(1 + tanh((x - 0.2) / {width})) / 2"
    odes = {"x": "v", "v": "-x", "a": f"{speed} * ({size} * {gate} - a)"}
    model = sl.Model({"a": 0}, {"x": -1, "v": 0}, odes=odes)

    def drift(time, a):
        return speed * ((1 + np.tanh((-np.cos(time) - 0.2) / width)) / 2 - a)

    share = integrate.solve_ivp(drift, (0, 14.35), [0], rtol=1e-9, atol=1e-12).y[0, -1]
    assert 0.05 < share < 0.95
    assert by_equations(model, 14.35)[0] == pytest.approx(size * share, rel=1e-4)


@each_solver
@pytest.mark.parametrize(("patches", "end"), [(20, 8), (100, 1), (100, 25)])
def test_the_tip_of_an_invasion_is_not_taken_for_a_count_that_was_lost(patches, end, solve):
    names, reactions = [f"X{i}" for i in range(patches)], {}
    for a, b in [*pairwise(names), *pairwise(names[::-1])]:
        reactions[a + b] = f"{a} -> {b}", a
    for a in names:
        reactions |= {f"b{a}": (f"{a} -> 2 {a}", a), f"d{a}": (f"{a} ->", f"{a}^2 / 1000")}
    model = sl.Model(dict.fromkeys(names, 0) | {"X0": 1000}, {}, reactions)

    def drift(_, x):
        return np.diff(np.pad(x, 1, "edge"), 2) + x - x**2 / 1000

    start = [*model.species.values()]
    expected = integrate.solve_ivp(drift, (0, end), start, rtol=1e-9, atol=1e-30).y[:, -1]
    assert solve(model, end) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("as_ode", [False, True])
@pytest.mark.parametrize("sd", [False, None])
def test_a_faint_source_is_amplified_in_full(as_ode, sd):
    source = "1 / (1 + exp(50 - time))"
    reactions = {"come": ("-> X", source), "grow": ("X -> 2 X", "1.2 * X")}
    parts = {"odes": {"X": f"{source} + 1.2 * X"}} if as_ode else {"reactions": reactions}
    expected, _ = integrate.quad(lambda t: np.exp(1.2 * (55 - t)) / (1 + np.exp(50 - t)), 0, 55)
    model = sl.Model({"X": 0}, **parts)
    assert by_equations(model, 55, sd=sd)[0] == pytest.approx(expected, rel=1e-4)
    flowed = sl.simulate(model, 55, sl.Hybrid(model.reactions), h=1)
    assert flowed.item() == pytest.approx(expected, rel=5e-3)


@each_solver
def test_the_tail_of_a_pulse_is_not_taken_for_a_count_that_was_lost(solve):
    reactions = {"come": ("-> X", "exp(-((time - 60) / 3)^2)"), "grow": ("X -> 2 X", "X / 2")}
    expected = 3 * np.sqrt(np.pi) * np.exp(10 + 9 / 16)
    assert solve(sl.Model({"X": 0}, {}, reactions), 80)[0] == pytest.approx(expected, rel=1e-3)


def test_the_first_trace_of_a_fitter_strain_counts():
    names, gain, mutation = [f"X{i}" for i in range(6)], np.arange(6) / 20, 1e-8
    reactions = {x: (f"{x} -> 2 {x}", f"{g} * {x}") for x, g in zip(names, gain, strict=True)}
    reactions |= {a + b: (f"{a} -> {a} + {b}", f"{mutation} * {a}") for a, b in pairwise(names)}
    model = sl.Model(dict.fromkeys(names, 0) | {"X0": 1000}, {}, reactions)
    last = 1000 * (20 * mutation * np.expm1(300 / 20)) ** 5 / 120
    flowed = sl.simulate(model, 300, sl.Hybrid(reactions), h=0.5).values[0, 0]
    assert [by_equations(model, 300)[-1], flowed[-1]] == pytest.approx([last, last], 5e-3)


@each_solver
def test_patches_that_feed_each_other_may_die_out_together(solve):
    names = [f"I{i}" for i in range(6)]
    links = [*pairwise(names), *pairwise(names[::-1])]
    reactions = {a + b: (f"{a} -> {b}", f"{a} / 500") for a, b in links}
    for a in names:
        reactions |= {f"b{a}": (f"{a} -> 2 {a}", f"{a} / 10"), f"d{a}": (f"{a} ->", f"{a} / 5")}
    model = sl.Model(dict.fromkeys(names, 0) | {"I0": 50}, {}, reactions)
    assert solve(model, 1500).max() < 1e-29
    assert sl.simulate(model, 1500, sl.Hybrid(reactions), h=1).max() < 1e-29


@pytest.mark.parametrize("others", [100, 50])
def test_a_rate_may_read_the_ratio_of_counts_that_are_lost(others):
    reactions = {"read": ("-> Z", "X^2 / (X^2 + Y^2)")}
    for a in "XY":
        reactions |= {f"b{a}": (f"{a} -> 2 {a}", a), f"d{a}": (f"{a} ->", f"2 * {a}")}
    model = sl.Model({"Z": 0, "X": 100, "Y": others}, {}, reactions)
    found = sl.simulate(model, 100, sl.Hybrid(reactions), h=1).values[0, 0, 0]
    assert found == pytest.approx(100 / (1 + (others / 100) ** 2), rel=1e-3)


def test_an_invasion_may_be_written_as_odes():
    names = [f"X{i}" for i in range(50)]
    trios = zip([names[0], *names], names, [*names[1:], names[-1]], strict=False)
    odes = {x: f"{left} + {right} - 2 * {x} + {x} * (1 - {x} / 1000)" for left, x, right in trios}
    model = sl.Model(dict.fromkeys(names, 0) | {"X0": 1000}, odes=odes)
    assert by_hybrid(model, 12) == pytest.approx(by_equations(model, 12), abs=0.5)


def test_coupled_counts_return_from_a_trough_rightly_or_not_at_all():
    reactions = {"AB": ("A -> B", "ab * A"), "BA": ("B -> A", "ba * B")}
    for a in "AB":
        reactions[f"die{a}"] = f"{a} ->", f"k{a} * {a} * (time < turn)"
        reactions[f"grow{a}"] = f"{a} -> 2 {a}", f"k{a} * {a} * (time >= turn)"
    keys, rng, refused = ["ab", "ba", "kA", "kB", "turn"], np.random.default_rng(1), 0
    model = sl.Model({"A": 1000, "B": 0}, dict.fromkeys(keys, 1), reactions)
    for _ in range(100):
        drawn = [*10 ** rng.uniform(-3, 1, 2), *rng.uniform(0.95, 1.05, 2), rng.integers(220, 260)]
        ab, ba, *rates, turn = drawn
        moves, signed = np.array([[-ab, ba], [ab, -ba]]), np.diag(rates)
        expected = linalg.expm(turn * (moves + signed)) @ linalg.expm(turn * (moves - signed))
        try:
            found = by_hybrid(model.with_parameters(dict(zip(keys, drawn, strict=True))), 2 * turn)
        except sl.SimulationError as error:
            assert "may grow back from below" in str(error)
            refused += 1
        else:
            assert found == pytest.approx(1000 * expected[:, 0], rel=0.015, abs=1e-4)
    assert 0 < refused < 100


@pytest.mark.parametrize("depth", range(86, 98))
def test_a_return_is_right_from_about_where_a_second_solution_takes_over(depth):
    assert by_equations(trough(depth)[0], 2 * depth)[0] == pytest.approx(1000, rel=2e-3)


@each_solver
def test_spores_that_only_die_are_followed_if_they_can_seed_growth(solve):
    reactions = {
        "die": ("Z ->", "Z"),
        "germinate": ("Z -> B", "Z * (time >= fed)"),
        "grow": ("B -> 2 B", "B"),
    }
    model = sl.Model({"Z": 1000, "B": 0}, {"fed": 0}, reactions)
    for fed in 40, 150:
        found = solve(model.with_parameters({"fed": fed}), 2 * fed)
        assert found[1] == pytest.approx(1000 / 3, rel=2e-3)
    with pytest.raises(sl.SimulationError, match="'B' may grow back from below"):
        solve(model.with_parameters({"fed": 300}), 600)


@each_solver
def test_a_count_that_only_events_multiply_returns(solve):
    breed = {"breed": sl.Event("time % 5 == 0 and time > 100", {"P": "1000 * P"})}
    model = sl.Model({"P": 1000}, {}, {"die": ("P ->", "P * (time < 100)")}, events=breed)
    assert solve(model, 172)[0] == pytest.approx(1e45 * np.exp(-100), rel=1e-3)


def test_a_decay_that_a_rate_compares_with_zero_does_not_end():
    model = sl.Model({"A": 1000}, {"q": 0}, {"decay": ("A ->", "A")}, odes={"q": "A > 0"})
    assert sl.simulate(model, 1000, sl.Hybrid("decay"), h=20)["q"].item() == pytest.approx(1000)


@each_solver
def test_a_lost_count_may_grow_a_little_before_it_is_seeded_afresh(solve):
    reactions = {"infect": ("I -> 2 I", "1.5 * I * (time % 365 < 30)"), "recover": ("I ->", "I")}
    arrivals = {"arrive": sl.Event("time % 365 == 20", {"I": "I + 10"})}
    model = sl.Model({"I": 0}, {}, reactions, events=arrivals)
    assert solve(model, 760)[0] == pytest.approx(10 * np.exp(5), rel=1e-4)


def test_a_front_may_be_resumed_while_its_tip_is_below_the_depths():
    names, reactions = [f"X{i}" for i in range(70)], {}
    for x, ahead in pairwise(names):
        reactions[f"grow{x}"] = f"{x} -> 2 {x}", x
        reactions[f"crowd{x}"] = f"{x} ->", f"{x}^2 / 1000"
        reactions[f"hop{x}"] = f"{x} -> {ahead}", f"{x} / 10"
    model = sl.Model(dict.fromkeys(names, 0) | {"X0": 10}, {}, reactions)
    options = {"method": sl.Hybrid("*"), "h": 0.5}
    first = sl.simulate(model, 5, **options)
    assert 0 < first.values[0, 0, -2] < 1e-100
    resumed = sl.simulate(model, 40, resume=first, **options).values[0, 0]
    assert resumed == pytest.approx(by_equations(model, 40), abs=0.5)


@each_solver
def test_an_event_may_seed_growth_from_a_value_that_only_decays(solve):
    reactions = {"decay": ("A ->", "A"), "grow": ("B -> 2 B", "B")}
    sow = {"sow": sl.Event("time >= 100", {"B": "B + A"})}
    model = sl.Model({"A": 100, "B": 0}, {}, reactions, events=sow)
    assert solve(model, 200)[1] == pytest.approx(100, rel=1e-3)


SETTLING = {
    "a PD controller": {"x": "v", "v": "u", "u": "100 * (4 * (1.3 - x) - 2 * v - u)"},
    "a PI controller": {"x": "u - x + 1.3", "v": "1.3 - x", "u": "1e8 * (2.6 - 2 * x + v - u)"},
    "a law that rounds": {"x": "0.1 * (1 - exp(-1e3 * v))", "v": "0.1 * (exp(-1e3 * v) - 1)"},
}


def limit_steps(monkeypatch, most):
    steps, step = iter(range(most)), Solver.step
    monkeypatch.setattr(Solver, "step", lambda self: (next(steps), step(self))[1])


@each_solver
@pytest.mark.parametrize("odes", SETTLING.values(), ids=SETTLING)
def test_what_settles_into_its_rounding_takes_few_steps(odes, solve, monkeypatch):
    limit_steps(monkeypatch, 10_000)
    model = sl.Model({"x": 0, "v": 1.3, "u": 0}, odes={"u": "0"} | odes)
    assert solve(model, 500)[0] == pytest.approx(1.3)


@pytest.mark.parametrize("half", [1e-6, 1e-9, 1e-12])
def test_a_sugar_that_is_used_up_does_not_keep_the_steps_short(half, monkeypatch):
    limit_steps(monkeypatch, 25_000)
    first, second = "X * G / (K + G)", "0.6 * X * L / (K + L) * K / (K + G)"
    odes = {"G": f"-{first}", "L": f"-{second}", "X": f"0.5 * ({first} + {second})"}
    model = sl.Model({"G": 10, "L": 10, "X": 1}, {"K": half}, odes=odes)
    assert by_equations(model, 20) == pytest.approx([0, 0, 11], abs=1e-6)


@each_solver
@pytest.mark.parametrize("power", [0.2, 0.5, 0.8, 0.9])
def test_a_value_that_could_multiply_runs_out_under_a_root(power, solve):
    """Then S^(1 − p) falls in step with the integral of X."""
    model = sl.Model({"S": 1, "X": 1}, odes={"S": f"-X * S^{power}", "X": "X / 10"})
    left = (1 - (1 - power) * 10 * np.expm1(0.05)) ** (1 / (1 - power))
    assert solve(model, 0.5)[0] == pytest.approx(left, rel=1e-4)
    assert solve(model, 20) == pytest.approx([0, np.exp(2)], rel=1e-4, abs=1e-25)


@each_solver
@pytest.mark.parametrize("eaten", ["(1 - exp(-N / 20))", "(-(-1 + exp(-N / 20)))"])
def test_a_scarce_prey_is_still_eaten_under_ivlevs_law(eaten, solve):
    def logarithms(time, y):
        prey, predators = np.exp(y)
        share = -np.expm1(-prey / 20)
        return [0.5 - prey / 1000 - predators * share / prey, 0.4 * share - 0.1]

    solution = integrate.solve_ivp(logarithms, (0, 300), np.log([100, 10]), rtol=1e-11, atol=1e-11)
    odes = {"N": f"N / 2 - N * N / 1000 - P * {eaten}", "P": f"0.4 * P * {eaten} - P / 10"}
    found = solve(sl.Model({"N": 100, "P": 10}, odes=odes), 300)
    assert found == pytest.approx(np.exp(solution.y[:, -1]), rel=0.02, abs=0)


CANCELLING = {
    "300 * log(1 + V / 100)": lambda v: 300 * np.log1p(v / 100),
    "300 - 300 * exp(-V / 100)": lambda v: -300 * np.expm1(-v / 100),
    "300 * (1 - (1 - p)^V)": lambda v: -300 * np.expm1(v * np.log1p(-0.01)),
    "300 * (1 - (1 + V / 200)^-2)": lambda v: -300 * np.expm1(-2 * np.log1p(v / 200)),
    "300 * (1 - 1 / (1 + p * V))": lambda v: 300 * v / (100 + v),
    "150 * ((1 + p * V)^2 - 1) / (1 + (p * V)^2)": lambda v: 150 * v * (200 + v) / (1e4 + v * v),
    "300 * (1 - exp(-(p * V)^(100 * p)))": lambda v: -300 * np.expm1(-v / 100),
    "1.5 * (110 + V - sqrt((110 + V)^2 - 400 * V))": (
        lambda v: 600 * v / (110 + v + np.sqrt((110 + v) ** 2 - 400 * v))
    ),
}


@each_solver
@pytest.mark.parametrize("law", CANCELLING)
def test_a_law_that_cancels_at_zero_keeps_its_digits_in_a_trough(law, solve):
    def logarithm(time, y):
        v = np.exp(y)
        return CANCELLING[law](v) / v - 13 * np.exp(-time / 10) - v / 1000

    solution = integrate.solve_ivp(logarithm, (0, 42), [np.log(100)], rtol=1e-11, atol=1e-11)
    loss = "13 * exp(-time / 10) * V + V * V / 1000"
    reactions = {"grow": ("-> V", law), "die": ("V ->", loss)}
    for form in {"reactions": reactions}, {"odes": {"V": f"{law} - ({loss})"}}:
        found = solve(sl.Model({"V": 100}, {"p": 0.01}, **form), 42)[0]
        assert found == pytest.approx(np.exp(solution.y[0, -1]), rel=2e-3)


def test_a_current_has_its_limit_as_its_voltage_decays_to_zero():
    model = sl.Model({"C": 0}, {"V": -60}, odes={"V": "-V", "C": "V / (1 - exp(-V / 13)) - C"})
    assert by_equations(model, 60)[0] == pytest.approx(13, rel=1e-5)
    with pytest.raises(sl.SimulationError, match=r"the ODE of 'C' is NaN .* V = 0"):
        by_hybrid(model, 60)  # which rounds V to zero


def test_a_long_law_that_cancels_stays_within_the_limit_on_its_size():
    law = " + ".join(["(110 + V - sqrt((110 + V)^2 - 400 * V))"] * 200)
    model = sl.Model({"V": 100}, {}, {"grow": ("-> V", f"({law}) / 200")})
    assert by_equations(model, 1e-4)[0] - 100 == pytest.approx(1e-4 * (210 - 4100**0.5), rel=1e-3)


@each_solver
def test_a_gate_that_is_shut_at_zero_still_opens_far_from_there(solve):
    odes = {"V": "V / 1e9", "n": "V * (1 - exp(V + 40) / (1 + exp(V + 40)))"}
    model = sl.Model({"n": 0}, {"V": -60}, odes=odes)
    assert solve(model, 1)[0] == pytest.approx(-60, rel=1e-6)


@each_solver
@pytest.mark.parametrize("drain", ["sqrt(A)", "A^0.5", "A^(1 / 2)"])
@pytest.mark.parametrize(
    "supply, expected",  # by scipy's LSODA, with the root of max(A, 0)
    [("max(0, time - 15)", 2.838074), ("20 * exp(-4 * (time - 20)^2)", 6.171999)],
)
def test_a_tank_that_has_drained_fills_again(drain, supply, expected, solve):
    model = sl.Model({"A": 10}, odes={"A": f"{supply} - 3 * {drain}"})
    assert solve(model, 21)[0] == pytest.approx(expected, rel=1e-5)


@each_solver
@pytest.mark.parametrize("power, expected", [(0.2, 5.840497), (0.33, 6.793599)])  # by scipy
def test_growth_by_a_root_starts_from_zero_on_a_ramp(power, expected, solve):
    gain = f"0.01 * time + 0.3 * x^{power}"
    reactions = {"gain": ("-> x", gain), "lose": ("x ->", "0.1 * x")}
    for form in {"reactions": reactions}, {"odes": {"x": f"{gain} - 0.1 * x"}}:
        assert solve(sl.Model({"x": 0}, **form), 30)[0] == pytest.approx(expected, rel=1e-4)


@each_solver
def test_a_tank_that_is_pumped_below_its_floor_is_an_error(solve):
    model = sl.Model({"A": 10}, odes={"A": "-1 - sqrt(A)"})
    for start in 10, -1:
        with pytest.raises(sl.SimulationError, match="'A'"):
            solve(model, 21, initial={"A": start})


def test_a_tightly_bound_drug_is_cleared_in_few_steps(monkeypatch):
    """Its law vanishes without the drug, but only by a cancellation."""
    limit_steps(monkeypatch, 5000)
    free = {"C": "0.5 * ((L - R - 1) + sqrt((L - R - 1)^2 + 4 * L))"}
    reactions = {
        "clear": ("L ->", "0.1 * C + 0.5 * R * C / (1 + C)"),
        "make": ("-> R", "1"),
        "lose": ("R ->", "0.1 * R + 0.4 * R * C / (1 + C)"),
    }
    model = sl.Model({"L": 100, "R": 10}, {}, reactions, rules=free)
    assert by_equations(model, 200)[:2] == pytest.approx([0, 10], abs=1e-6)


def returning_by_events(depth):
    """Each model decays for so many e-folds. With it come an end, a place and the value there."""
    decay, late = {"decay": ("X ->", "X")}, f"time >= {depth}"
    breed = {"breed": sl.Event(f"{late} and time % 1 == 0", {"X": "X * exp(2)"})}
    yield sl.Model({"X": 100}, {}, decay, events=breed), 2 * depth - 0.5, 0, 100 * np.exp(0.5)
    for sown in {"Y": "X"}, {"Y": "X", "X": "0"}:
        reactions, sow = decay | {"grow": ("Y -> 2 Y", "Y")}, {"sow": sl.Event(late, sown)}
        yield sl.Model({"X": 100, "Y": 0}, {}, reactions, events=sow), 2 * depth, 1, 100


@each_solver
def test_a_return_by_way_of_events_is_right_or_refused(solve):
    for model, end, place, expected in returning_by_events(100):
        assert solve(model, end)[place] == pytest.approx(expected, rel=2e-3)
    for model, end, *_ in returning_by_events(300):
        with pytest.raises(sl.SimulationError, match="may grow back from below"):
            solve(model, end)


@each_solver
def test_an_event_cannot_scale_up_the_ratio_of_two_lost_values(solve):
    scale = {"scale": sl.Event("time >= 300", {s: f"100 * {s} / (X + Y)" for s in "XY"})}
    model = sl.Model({"X": 100, "Y": 200}, {}, {s: (f"{s} ->", s) for s in "XY"}, events=scale)
    with pytest.raises(sl.SimulationError, match=r"may grow back|not a valid value"):
        solve(model, 301)


@each_solver
def test_births_by_events_that_do_not_make_up_for_deaths_are_no_return(solve):
    breed = {"breed": sl.Event("time % 1 == 0 and time > 0", {"X": "2 * X"})}
    model = sl.Model({"X": 100}, {}, {"die": ("X ->", "3 * X")}, events=breed)
    assert solve(model, 400.5)[0] == pytest.approx(0, abs=1e-90)


@each_solver
@pytest.mark.parametrize("kills, share, end", [(10, 1e-3, 70), (20, 1e-3, 135), (30, 1e-2, 140)])
def test_a_population_regrows_in_full_after_a_course_of_kills(kills, share, end, solve):
    kill = {"kill": sl.Event(f"time % 1 >= 0.5 and time < {kills}", {"N": f"N * {share}"})}
    model = sl.Model({"N": 100}, {}, {"grow": ("N -> 2 N", "N")}, events=kill)
    assert solve(model, end)[0] == pytest.approx(100 * share**kills * np.exp(end), rel=2e-3)
