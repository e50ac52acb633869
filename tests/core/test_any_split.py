"""More than two groups, and methods of one's own."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import snapshot
import xarray as xr
from hypothesis import given, strategies as st
from scipy import linalg
from tolerances import agrees, moments_agree

import splitlib as sl

CYCLE = sl.Model(
    {"A": 9, "B": 0, "C": 0, "D": 0},
    {},
    {
        "a": ("A -> B", "2 * A"),
        "b": ("B -> C", "3 * B"),
        "c": ("C -> D", "C"),
        "d": ("D -> A", "4 * D"),
    },
)
TIMES = [0, 0.05, 0.3, 0.9, 1.13, 2]


class Turns(sl.Method):
    def __init__(self, *turns):
        self.turns = turns

    def step(self, paths, h):
        groups = len({names for names, _ in self.turns})
        for names, share in self.turns:
            paths.run(paths.time + share * h / groups, speeds=dict.fromkeys(names, groups))


LIE = Turns(("a", 1), ("b", 1), ("cd", 1))
STRANG = Turns(("a", 0.5), ("b", 0.5), ("cd", 1), ("b", 0.5), ("a", 0.5))
PAIRS = [
    (Turns(("a", 1), ("bcd", 1)), sl.Lie("a")),
    (Turns(("a", 0.5), ("bcd", 1), ("a", 0.5)), sl.Strang("a")),
    (LIE, sl.Lie("a", "b")),
    (STRANG, sl.Strang("a", "b")),
    (Turns(("d", 1), ("c", 1), ("b", 1), ("a", 1)), sl.Lie(*"dcba")),
]


@pytest.mark.parametrize(("own", "built_in"), PAIRS, ids=[str(x) for _, x in PAIRS])
def test_turns_that_are_written_out_give_the_built_in_paths(own, built_in, engine):
    x, y = (sl.simulate(CYCLE, TIMES, m, h=0.3, n=40, seed=1) for m in (own, built_in))
    np.testing.assert_array_equal(x, y)
    assert x.attrs["events"] == y.attrs["events"] and x.attrs["method"] == "Turns"
    assert (x != sl.simulate(CYCLE, TIMES, built_in, h=0.29, n=40, seed=1)).any()


@given(st.permutations("abcd"), st.integers(1, 4), st.floats(0.01, 3), st.booleans())
def test_a_split_s_own_step_is_the_built_in_one(order, named, h, symmetric):
    base = sl.Strang if symmetric else sl.Lie

    class Spelt(base):
        def step(self, paths, h):
            super().step(paths, h)

    x, y = (sl.simulate(CYCLE, 2, m(*order[:named]), h=h, n=3, seed=1) for m in (Spelt, base))
    np.testing.assert_array_equal(x, y)


@pytest.mark.parametrize(("own", "built_in"), PAIRS[2:4], ids=["Lie", "Strang"])
def test_the_master_equation_takes_the_turns_in_order(own, built_in):
    rates = {"a": (0, 2), "b": (1, 3), "c": (2, 1), "d": (3, 4)}
    step = np.eye(4)
    for names, share in own.turns:
        generator = np.zeros((4, 4))
        for i, k in map(rates.get, names):
            generator[[i, (i + 1) % 4], i] = -k, k
        step = linalg.expm(generator * share * 0.5) @ step
    law = sl.master_equation(CYCLE, [0.3, 1, 1.2], built_in, h=0.5)
    np.testing.assert_allclose(law.expectation[1], 9 * (step @ step)[:, 0], rtol=1e-9)
    x = sl.simulate(CYCLE, [0.3, 1, 1.2], built_in, h=0.5, n=4000, seed=1).values
    assert moments_agree(x, law.expectation.values, law.variance.values)


@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("kind", [sl.Lie, sl.Strang])
def test_three_groups_in_space(kind, coupled):
    model = sl.Model({"A": 0, "B": 0}, {}, {"turn": ("A -> B", "3 * A")})
    diffusion, initial = {"A": 2, "B": 1}, {"A": [4, 0]}
    model = sl.spatial(model, sl.Space.grid(2), diffusion=diffusion, initial=initial)
    method = kind("diffusion.A", "turn")
    law, exact = (sl.master_equation(model, 1, method, h=h) for h in (1, 0))
    x = sl.simulate(model, 1, method, h=1, n=4000, seed=1, coupled=coupled).values
    assert moments_agree(x, law.expectation.values, law.variance.values)
    assert not moments_agree(x, exact.expectation.values, exact.variance.values)
    assert len(sl.check_split(model, method).groups) == 3


def test_check_split_looks_at_every_group():
    model = sl.models.ill_posed()
    report = sl.check_split(model, sl.Lie("birth", "decay_1"))
    assert [part.explosive for part in report.groups] == [False, False, True]
    assert report.satisfied is False and "group 3" in repr(report)
    assert sl.check_split(CYCLE, sl.Lie("a", "b")).satisfied


def test_a_trajectory_of_three_groups_keeps_to_the_turns():
    jumps = sl.trajectory(CYCLE, 9, sl.Lie("a", "b"), h=1, seed=1).isel(jump=slice(1, None))
    turn = (3 * jumps.time.values).astype(int) % 3
    assert turn.tolist() == [min("abcd".index(r), 2) for r in jumps.reaction.values]


class Shuffled(sl.Method):
    """Each path takes its two turns in random order."""

    def step(self, paths, h):
        first = 2.0 * (paths.uniform() < 0.5)
        for speed in first, 2 - first:
            paths.run(paths.time + h / 2, {"birth": speed, "death": 2 - speed})


def test_a_method_of_one_s_own_works_everywhere():
    model, method, options = sl.models.birth_death(), Shuffled(), {"seed": 1, "h": 2}
    x = sl.simulate(model, [4, 10], method, n=2500, **options)
    np.testing.assert_array_equal(sl.simulate(model, 10, method, n=3, **options), x[:3, 1:])
    paths = sl.Paths(model, method, n=2500, **options)
    paths.run(4), paths.run(10)
    xr.testing.assert_equal(paths.result(), x[:, 1:])
    study = sl.convergence(model, 10, method, n=2500, **options)
    errors = x - sl.simulate(model, 10, n=2500, seed=1)
    assert study.mse.item() == pytest.approx((errors**2).mean().item())
    choice = sl.choose_step(model, 10, method, rms=1, seed=1)
    assert choice.h and "Shuffled with h" in choice.summary and choice.saving is None
    explorer = sl.widgets.explore(model, 10, method, h=[2, 1], n=200, seed=1, live=False)
    assert explorer.caption.startswith("At t = 10, summed over the species, for Shuffled, h = 2")


@pytest.mark.slow
def test_a_method_of_one_s_own_runs_on_an_executor():
    options = {"h": 0.3, "n": 2500, "seed": 1}
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for run in sl.simulate, sl.convergence:
            there = run(CYCLE, TIMES, STRANG, executor=pool, **options)
            xr.testing.assert_equal(there, run(CYCLE, TIMES, STRANG, **options))


def test_a_solver_of_one_s_own_sets_the_counts():
    class Halving(sl.Method):
        def step(self, paths, h):
            paths.run(paths.time + h, speeds={})
            paths["X"] = paths["X"] // 2

    x = sl.simulate(sl.models.birth_death(x0=64), [0, 0.1, 0.15, 0.3], Halving(), h=0.1)
    assert x.values.ravel().tolist() == [64, 32, 32, 8]


def test_the_covariance_of_the_biases_gives_an_extrapolation_its_error():
    model, method, h = sl.models.birth_death(), sl.Lie("birth"), [4, 2]
    study = sl.convergence(model, 20, method, h=h, n=3000, seed=1, all_pairs=True).squeeze()
    x, *twins = (sl.simulate(model, 20, method, h=x, n=3000, seed=1).values for x in (0, *h))
    weights, extrapolated = np.array([-1, 2]), 2 * twins[1] - twins[0] - x
    error = np.sqrt(weights @ study.bias_covariance_matrix.values @ weights)
    assert error == pytest.approx(extrapolated.std(ddof=1) / np.sqrt(3000))
    np.testing.assert_allclose(np.diag(study.bias_covariance_matrix), study.bias_se**2)
    np.testing.assert_allclose(study.bias_covariance, [np.nan, study.bias_covariance_matrix[1, 0]])
    assert len(sl.convergence(model, 20, method, h=h, n=9).to_dataframe()) == len(h)
    assert error < 0.8 * np.hypot(*weights * study.bias_se.values)
    assert not agrees(study.bias, study.bias_se, 0)


def stepping(step):
    return type("Mine", (sl.Method,), {"step": lambda self, paths, h: step(paths, h)})()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (type("Mine", (sl.Lie,), {"kernel": lambda *_: 1})("a"), "overrides kernel, which"),
        (type("Mine", (sl.Strang,), {"shift": 0.1})("a", "b"), "shift = 0.1 for 3 groups"),
        (type("Mine", (sl.Method,), {"Step": print})(), "needs a method step"),
        (Shuffled, "an instance of a subclass of Method"),
        (stepping(lambda paths, h: None), "must take the paths on by h=1"),
        (stepping(lambda paths, h: paths.run(2 * h)), "past its end at 1"),
        (stepping(lambda paths, h: paths.keep([0])), "keep.. cannot be part"),
        (sl.Lie("a", "*"), "reaction 'a' is in two groups"),
    ],
)
def test_what_would_be_ignored_or_wrong_is_an_error(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sl.simulate(CYCLE, 3, method, h=1)


def test_what_needs_groups_refuses_a_method_of_one_s_own():
    for function in sl.trajectory, sl.master_equation:
        with pytest.raises(ValueError, match="does not take Turns"):
            function(CYCLE, 1, LIE, h=1)
    with pytest.raises(ValueError, match="does not take Turns"):
        sl.check_split(CYCLE, LIE)
    with pytest.raises(ValueError, match="coupled=False needs"):
        sl.simulate(snapshot.binding(), 1, Shuffled(), h=1, coupled=False)
    with pytest.raises(ValueError, match="group 2 is empty"):
        sl.Lie("a", [])


class Growing(sl.Method):
    def step(self, paths, h):
        paths.run(paths.time + h)
        paths["V"] = paths["V"] * np.exp(h)


CELL = sl.Model({"X": 0}, {"V": 1.0}, {"make": ("-> X", "10 * V")}, rules={"level": "X / V"})


@pytest.mark.parametrize("first", [1.0, np.linspace(1, 2, 3000)])
def test_a_parameter_that_a_step_sets_is_in_the_result(first):
    options = {"h": 0.25, "n": 3000, "seed": 1, "parameters": {"V": first}}
    x = sl.simulate(CELL, [0, 1, 2], Growing(), **options)
    np.testing.assert_allclose(x.V, np.outer(first * np.ones(3000), np.exp([0, 1, 2])))
    np.testing.assert_allclose(x.level, x.sel(species="X") / x.V)
    later = sl.simulate(CELL, 3, Growing(), h=0.25, resume=x, seed=2)
    np.testing.assert_allclose(later.V[:, 0], first * np.exp(3))
    observables = {"V": "V", "by a function": lambda x: x.coords.get("V", 0 * x[..., 0] + 1)}
    study = sl.convergence(CELL, 1, Growing(), h=0.25, n=9, observables=observables)
    np.testing.assert_allclose(study.bias, np.e - 1)


def test_a_step_cannot_be_resumed_in_its_middle():
    x = sl.simulate(CELL, 0.6, Growing(), h=0.25, seed=1)
    with pytest.raises(ValueError, match=r"resume a run of Growing.*0\.6 is inside a step"):
        sl.simulate(CELL, 1, Growing(), h=0.25, resume=x, seed=2)


def test_an_output_comes_before_what_is_set_at_its_time_whatever_the_rounding():
    class Adding(sl.Method):
        def step(self, paths, h):
            paths.run(paths.time + h / 2)
            paths["X"] = paths["X"] + 1
            paths.run(paths.time + h / 2)

    x = sl.simulate(sl.Model({"X": 0}), np.arange(5, 100, 10) / 100, Adding(), h=0.1)
    assert x.values.ravel().tolist() == list(range(10))


def test_a_step_for_any_time_is_checked_where_each_turn_ends():
    rates = {"a": ("-> X", 1000), "b": ("-> Y", 1), "c": ("Y ->", "Y")}
    model, method = sl.Model({"X": 0, "Y": 0}, {}, rates), sl.Lie("a", "b")
    choice = sl.choose_step(model, 1, method, bias=4.3, observables=["X"], where="anywhere", seed=1)
    assert 4.3 / 2 < 1000 * choice.h * 2 / 3 <= 4.3  # the bias at the end of the first turn


def test_a_split_is_still_a_dataclass_and_a_leap_has_no_step():
    with pytest.raises(TypeError, match="Leap has no step"):
        sl.Leap("make").step(sl.Paths(CELL), 1)
