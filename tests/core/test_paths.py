"""Live paths: reading, setting, copying and steering them."""

import copy
import pickle
import signal
import threading

import numpy as np
import pytest
import snapshot
import xarray as xr
from engines import ENGINES, using
from hypothesis import given, strategies as st
from scipy import stats
from tolerances import agrees, mean_agrees, moments_agree

import splitlib as sl
from splitlib import plain

BIRTH_DEATH = sl.models.birth_death(k=200, mu=1, x0=200)
METHODS = {
    "exact": {},
    "Strang": {"method": sl.Strang("birth"), "h": 0.3},
    "coupled Leap": {"method": sl.Leap("*"), "h": 1 / 8},
    "Leap": {"method": sl.Leap("*"), "h": 1 / 8, "coupled": False},
}
each_method = pytest.mark.parametrize("how", METHODS.values(), ids=METHODS)
DIFFUSION = {"method": sl.Strang("diffusion"), "h": 0.25}


@given(st.lists(st.floats(0, 3), max_size=6), st.sampled_from([1, 3, 70]), st.booleans())
def test_any_pieces_give_the_paths_of_one_run(cuts, n, splits):
    options = {"n": n, "seed": 1, "until": "X > 230", **METHODS["Strang" if splits else "exact"]}
    paths = sl.Paths(BIRTH_DEATH, **options)
    for time in *sorted(cuts), 3:
        paths.run(time)
    xr.testing.assert_identical(paths.result(), sl.simulate(BIRTH_DEATH, 3, **options))


@pytest.mark.parametrize(
    ("model", "how"),
    [
        (snapshot.ring(150), {}),
        (snapshot.ring(150), {"method": sl.Lie("r1*", "r2*"), "h": 0.3}),
        (snapshot.binding(), {}),
        (snapshot.binding(), DIFFUSION),
        (snapshot.binding(), {"method": sl.Strang("diffusion.A", "diffusion.B"), "h": 0.25}),
        (snapshot.binding(), DIFFUSION | {"coupled": False}),
    ],
)
def test_large_networks_and_space_in_pieces(model, how):
    paths = sl.Paths(model, n=5, seed=1, **how)
    for time in 0.25, 1, 1.5:
        paths.run(time)
    whole = sl.simulate(model, 1.5, n=5, seed=1, **how)
    xr.testing.assert_equal(paths.result(), whole)
    assert paths.result().attrs["events"] == whole.attrs["events"]
    np.testing.assert_array_equal(paths[whole.species.values[0]], whole[:, 0, 0])


@pytest.mark.parametrize("how", [{}, {"method": sl.Lie("birth"), "h": 0.7}])
@pytest.mark.parametrize("until", [None, "X > 55"])
def test_firings_and_clocks_are_those_of_the_trajectory(how, until, engine):
    model, options = sl.models.birth_death(), {"seed": 1, "until": until, **how}
    paths = sl.Paths(model, n=6, **options)
    paths.run(1), paths.run(2.5)
    for i in range(6):
        jumps = sl.trajectory(model, 2.5, path=i, **options)
        times = np.append(jumps.time, min(jumps.stopped, 2.5) if until else 2.5)
        ahead = sl.Lie.kernel_integral(times, 0.7) if how else 0
        clocks = {"birth": 5 * (times + ahead)[-1]}
        clocks["death"] = 0.05 * jumps.state.values[:, 0] @ np.diff(times - ahead)
        for name, clock in clocks.items():
            assert paths.firings[name][i] == (jumps.reaction == name).sum()
            assert paths.clocks[name][i] == pytest.approx(clock, abs=1e-9)


@each_method
def test_firings_and_clocks_add_up_through_copies_and_changes(how):
    paths = sl.Paths(BIRTH_DEATH, n=2000, seed=1, **how)
    paths.run(1.5)
    paths.keep(np.arange(2000) // 2)
    paths["k"] = 100
    paths.run(3)
    firings, clocks = paths.firings, paths.clocks
    np.testing.assert_array_equal(paths["X"], 200 + firings["birth"] - firings["death"])
    np.testing.assert_allclose(clocks["birth"], 450)
    luck = (firings["death"] - clocks["death"])[1::2]
    assert moments_agree(luck, 0, clocks["death"].mean()) and not mean_agrees(luck, 5)


@pytest.mark.parametrize("name", ["exact", "coupled Leap", "Leap"])
def test_a_smooth_reaction_counts_its_firings_and_has_a_clock(name):
    model = sl.Model({"X": 0}, {}, {"birth": ("-> X", "300 * (1 + sin(5 * time))")})
    for n in 2, 40:
        paths = sl.Paths(model, n=n, seed=1, **METHODS[name])
        paths.run(1), paths.keep([0, *range(n - 1)]), paths.run(2)
        np.testing.assert_array_equal(paths.firings["birth"], paths["X"])
        error = 1e-9 if name == "exact" else 1e-3
        np.testing.assert_allclose(paths.clocks["birth"], 600 + 60 * (1 - np.cos(10)), error)


@each_method
def test_what_is_set_holds_from_then_on(how):
    paths, k = sl.Paths(BIRTH_DEATH, n=4000, seed=1, **how), np.resize([100, 400], 4000)
    paths.run(1.5)
    paths["X"], paths["k"], paths["mu"] = 7, k, 0
    assert (paths["X"] == 7).all() and (paths["k"] == k).all() and not paths["mu"].any()
    paths.run(3)
    assert moments_agree(paths["X"].reshape(-1, 2) - 7, [150, 600], [150, 600])
    again = sl.simulate(BIRTH_DEATH, 4.5, resume=paths.result(), seed=2).values.reshape(-1, 2)
    assert moments_agree(again - 7, [300, 1200], [300, 1200])


def test_a_change_between_turns_takes_effect_on_each_group_s_clock(engine):
    model = sl.Model({"A": 0, "B": 0}, {"k": 0.5}, {"a": ("-> A", "k"), "b": ("-> B", "k")})
    paths = sl.Paths(model, sl.Lie("a"), h=1, n=9, seed=1)
    paths.run(0.7)
    paths["k"] = 10
    paths.run(1.2)
    np.testing.assert_allclose(paths.clocks["a"], 0.5 * 1 + 10 * 0.4)
    np.testing.assert_allclose(paths.clocks["b"], 0.5 * 0.4 + 10 * 0.6)


def test_setting_a_value_is_like_an_event(engine):
    events = {"skim": sl.Event("X > limit", {"X": "0", "skims": "skims + 1"})}
    model = sl.Model({"X": 5}, {"limit": 50, "skims": 0}, rules={"half": "X / 2"}, events=events)
    paths = sl.Paths(model, n=4, cap=60, until="X == 13")
    paths["X"] = [10, 99, 13, 30.000000001]
    assert paths["X"].tolist() == [10, 0, 13, 30] and paths["half"][0] == 5
    paths.run(1)
    paths["limit"], paths["skims"] = 12, paths["skims"] + 10
    assert paths["X"].tolist() == [10, 0, 13, 0] and paths["skims"].tolist() == [10, 11, 0, 10]
    result = paths.result()
    assert result.capped.values.tolist() == [0, 1, 0, 0] and result.stopped[2] == 0


def test_counts_are_set_cell_by_cell():
    paths = sl.Paths(snapshot.binding(), n=3, seed=1)
    paths["A"], paths["B"], paths["C"] = [[0, 1], [2, 3]], 0, np.zeros((3, 4))
    assert paths["A"].tolist() == [[0, 1, 2, 3]] * 3
    paths.run(9, speeds={"diffusion": 1})
    assert paths["A"].sum(axis=1).tolist() == [6] * 3 and paths.firings["diffusion.A"].all()


@each_method
def test_copies_share_their_past_and_nothing_else(how):
    model = sl.models.birth_death(k=2, mu=0, x0=0)  # few firings, so a shared wait would show
    paths = sl.Paths(model, n=5000, seed=1, **how)
    paths.run(1.5)
    before, untouched = paths["X"], copy.deepcopy(paths)
    paths.keep(np.arange(5000).repeat(3))
    paths.run(3), untouched.run(3)
    new = paths["X"].reshape(-1, 3) - before[:, None]
    np.testing.assert_array_equal(paths["X"][::3], untouched["X"])
    assert moments_agree(new, 3, 3)
    assert agrees(np.corrcoef([*new.T, before])[np.triu_indices(4, 1)], 5000**-0.5, 0)


def test_copies_go_on_alike_on_every_engine():
    found = set()
    for engine in ENGINES:
        with using(engine):
            paths = sl.Paths(snapshot.dividing(), n=20, seed=1)
            for time in 1, 2, 3:
                paths.run(time)
                paths.keep(np.arange(30) % 7)
            paths.run(4.5)
        found.add((*paths["P"], *paths["Q"]))
    assert len(found) == 1 and len(set(paths["Q"])) == 30


def test_keep_takes_truth_values_and_carries_a_sweep():
    paths = sl.Paths(BIRTH_DEATH, n=3, parameters={"k": [0, 1e4, 5], "mu": 0})
    paths.keep([1, 0, 1, 2])
    paths.keep(paths["k"] != 5)
    paths.run(1)
    assert (paths["X"] > 5000).tolist() == [True, False, True]
    assert paths.result().k.values.tolist() == [1e4, 0, 1e4]


def test_speeds_move_a_channel_along_its_own_poisson_process(engine):
    paths, speeds = sl.Paths(sl.models.birth_death(), n=3, seed=1), np.array([0, 1, 2.5])
    paths.run(1, speeds={"birth": speeds})
    paths.run(2, speeds={})
    paths.run(3, speeds={"b*": 2})
    np.testing.assert_allclose(paths.clocks["birth"], 5 * speeds + 10)
    for i, clock in enumerate(paths.clocks["birth"]):
        points = np.cumsum(plain.gap(1, i, 0, np.arange(99)))
        assert paths["X"][i] == 50 + (points <= clock).sum()


def test_uniform_numbers_are_fresh_and_the_seed_s():
    few, many = (sl.Paths(BIRTH_DEATH, n=n, seed=1) for n in (3, 5000))
    first, second = many.uniform(), many.uniform()
    np.testing.assert_array_equal(few.uniform(), first[:3])
    assert stats.kstest([*first, *second], "uniform").pvalue > 1e-4
    assert agrees(np.corrcoef(first, second)[0, 1], 5000**-0.5, 0)
    few.keep([0, 0])
    assert (few.uniform() == second[0]).tolist() == [True, False]


def test_threads_and_pickling_change_nothing():
    runs = []
    for threads in 1, 3:
        paths = sl.Paths(BIRTH_DEATH, n=500, seed=1, threads=threads)
        paths.run(2), paths.run(2.001)
        paths = pickle.loads(pickle.dumps(paths))
        paths.run(9)
        runs.append(paths.result())
    xr.testing.assert_identical(*runs)


FRAGILE = sl.Model(
    {"X": 5},
    {"k": 1},
    {"birth": ("-> X", "k"), "death": ("X ->", "X")},
    rules={"twice": "2 * X"},
    events={"bad": sl.Event("X == 1000", {"X": "-1"})},
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.run(0.5), "time must be from 1"),
        (lambda p: p.run(np.nan), "time must be finite"),
        (lambda p: p.run(2, {"birth": 1, "deth": 1}), "did you mean 'death'"),
        (lambda p: p.run(2, {"birth": [1, -1, 1]}), r"speed of 'birth' at \[1\]"),
        (lambda p: p.run(2, {"birth": [1, 1]}), r"'birth' must be one value or have the shape"),
        (lambda p: p.run(2, {"birth": 1, "*": 1}), "names the reaction 'birth' twice"),
        (lambda p: p.run(2, {"birth": 1e4}), "event 'bad' sets 'X' to -1"),
        (lambda p: p.__setitem__("X", [1, 1000, 1]), "event 'bad' sets 'X' to -1.*path 1"),
        (lambda p: p.__setitem__("X", [1, 1.5, 1]), r"'X' at \[1\] must be a whole number"),
        (lambda p: p.__setitem__("X", -1), "'X' must not be negative"),
        (lambda p: p.__setitem__("k", np.inf), "'k' must be finite"),
        (lambda p: p.__setitem__("k", "1"), "'k' must be a number"),
        (lambda p: p.__setitem__("twice", 1), "'twice' is a rule"),
        (lambda p: p.__setitem__("x", 1), "did you mean 'X'"),
        (lambda p: p["K"], "did you mean 'k'"),
        (lambda p: p.firings["Birth"], "did you mean 'birth'"),
        (lambda p: p.keep([0, 3]), "between 0 and 2, and 3 does not"),
        (lambda p: p.keep([]), "at least one path"),
        (lambda p: p.keep([0.5]), "must be integers"),
        (lambda p: "X" in p, "not iterable"),
    ],
)
def test_a_bad_call_says_why_and_leaves_the_paths_as_they_were(call, message):
    paths = sl.Paths(FRAGILE, n=3, seed=1)
    paths.run(1)
    with pytest.raises((ValueError, TypeError, KeyError, sl.SimulationError), match=message):
        call(paths)
    paths.run(3)
    xr.testing.assert_identical(paths.result(), sl.simulate(FRAGILE, 3, n=3, seed=1))


def test_what_a_method_cannot_do_is_refused():
    paths = sl.Paths(BIRTH_DEATH, **METHODS["Leap"])
    with pytest.raises(ValueError, match="inside a step"):
        paths.run(0.3)
    with pytest.raises(ValueError, match="speeds= takes the place of a method"):
        paths.run(1, {"birth": 1})
    with pytest.raises(ValueError, match="keeps no firings"):
        sl.Paths(snapshot.binding(), coupled=False, **DIFFUSION).firings["bind"]


@pytest.mark.parametrize("threads", [1, 2])
def test_after_ctrl_c_the_paths_go_on_rightly(threads):
    paths = sl.Paths(BIRTH_DEATH, n=200, seed=1, threads=threads)
    paths.run(1)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        paths.run(1e5)
    paths.run(2)
    xr.testing.assert_identical(paths.result(), sl.simulate(BIRTH_DEATH, 2, n=200, seed=1))


def test_a_warning_comes_once():
    paths = sl.Paths(sl.Model({"X": 1}, {}, {"take": ("X ->", "9")}), seed=1)
    with pytest.warns(UserWarning, match="'take' would have made a count negative"):
        paths.run(5)
    paths.run(6)


def test_short_pieces_do_not_make_a_clock_seem_coarse():
    paths = sl.Paths(sl.models.birth_death(), start=1.7e9, parameters={"k": 100}, seed=1)
    for i in range(1, 2001):
        paths.run(1.7e9 + i / 2)
    assert paths.firings["birth"] == pytest.approx(1e5, abs=5 * 1e5**0.5)


def test_a_stopped_path_keeps_its_parameters():
    paths = sl.Paths(sl.models.birth_death(), n=2, initial={"X": [0, 99]}, until="X == 99")
    before = paths["k"][1]
    paths["k"] = 123
    assert paths["k"].tolist() == [123, before]
