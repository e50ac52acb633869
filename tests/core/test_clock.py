"""Starting at another time, going on from a result, and stopping at a condition."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, strategies as st
from tolerances import apart

import splitlib as sl

METHODS = {
    "exact": {},
    "Lie": {"method": sl.Lie("make"), "h": 0.7},
    "Strang": {"method": sl.Strang("make"), "h": 0.7},
    "Leap": {"method": sl.Leap("*"), "h": 0.1, "coupled": False},
    "coupled Leap": {"method": sl.Leap("*"), "h": 0.1},
}
each_method = pytest.mark.parametrize("how", METHODS.values(), ids=METHODS)

SEASONS = sl.Model(
    {"X": 0},
    {"k": 200, "doses": 0, "alerts": 0},
    {"make": ("-> X", "k * (1 + sin(2 * time))"), "lose": ("X ->", "X")},
    events={
        "dose": sl.Event("time % 0.7 == 0", {"X": "X + 30", "doses": "doses + 1"}),
        "alert": sl.Event("time > 1", {"alerts": "alerts + 1"}),
    },
)
DEATH = sl.Model({"X": 20, "Y": 0}, {}, {"die": ("X ->", "X"), "make": ("-> Y", "300 * X / X")})


@each_method
def test_a_run_in_two_parts_has_the_law_of_a_run_in_one(how):
    whole = sl.simulate(SEASONS, 3, n=3000, seed=1, **how)
    first = sl.simulate(SEASONS, 2.1, n=3000, seed=2, **how)
    second = sl.simulate(SEASONS, [2.1, 3], resume=first, seed=3, **how)
    np.testing.assert_array_equal(second[:, 0], first[:, 0])
    assert apart(second[:, 1], whole) < 4
    assert (second.doses[:, 1] == 5).all() and (second.alerts == 1).all()
    with pytest.warns(UserWarning, match="starts at time 0 again"):
        wrong = sl.simulate(SEASONS, 0.9, initial=first, n=3000, seed=3, **how)
    assert apart(wrong, whole) > 8


@given(st.integers(1, 40), st.booleans(), st.booleans())
def test_no_event_is_lost_or_repeated_wherever_a_run_is_cut(tenths, rounded, leaps):
    how, cut = METHODS["Leap" if leaps else "exact"], tenths / 10 if rounded else tenths * 0.1
    first = sl.simulate(SEASONS, cut, seed=1, **how)
    second = sl.simulate(SEASONS, 4.5, resume=first, seed=2, **how)
    assert (second.doses.item(), second.alerts.item()) == (7, 1)


@pytest.mark.parametrize("method", [sl.Lie, sl.Strang])
@pytest.mark.parametrize("start", [0.1, 0.6, 1.0, 1.8])
def test_a_split_keeps_its_turns_whatever_the_start(method, start):
    model = sl.Model({"A": 0, "B": 0}, {}, {"a": ("-> A", "100"), "b": ("-> B", "100")})
    x = sl.simulate(model, start + 0.3, method("a"), h=1, start=start, n=2000, seed=1)
    ahead = np.diff(method.kernel_integral([start, start + 0.3], 1)).item()
    means = 100 * np.array([0.3 + ahead, 0.3 - ahead])
    assert np.all(abs(x.values.mean(axis=(0, 1)) - means) <= 4 * np.sqrt(abs(means) / 2000) + 1e-9)


@pytest.mark.parametrize("read", [xr.load_dataarray, xr.load_dataset])
def test_a_stored_sweep_is_resumed_with_its_parameters(read, tmp_path):
    swept = {"k": [0.0, 100.0, 1000.0], "alerts": [5, 6, 7]}
    first = sl.simulate(SEASONS, [1, 2], n=3, seed=1, parameters=swept)
    first.to_netcdf(tmp_path / "x.nc")
    second = sl.simulate(SEASONS, 3, resume=read(tmp_path / "x.nc"), seed=2)
    xr.testing.assert_identical(second, sl.simulate(SEASONS, 3, resume=first, seed=2))
    assert second.k.values.tolist() == swept["k"] and second.alerts.values.tolist() == [
        [6],
        [7],
        [8],
    ]
    path = sl.trajectory(SEASONS, 3, resume=first, seed=2, path=2)
    assert path.time[0] == 2 and path.state[-1] == second[2, 0]
    study = sl.convergence(SEASONS, 3, sl.Lie("make"), h=0.1, n=3, resume=first, seed=2)
    split = sl.simulate(SEASONS, 3, sl.Lie("make"), h=0.1, resume=first, seed=2)
    assert study.mse.item() == pytest.approx(((split - second) ** 2).mean().item())


@pytest.mark.parametrize("name", ["exact", "Leap", "coupled Leap"])
def test_a_pure_death_process_dies_out_at_the_known_time(name):
    """It is the largest of 20 unit exponentials. The other rate is NaN there, and is not read."""
    x = sl.simulate(DEATH, [0.5, 40], until="X == 0", n=3000, seed=1, **METHODS[name])
    known = np.random.default_rng(1).exponential(size=(10**5, 20))
    assert apart(x.stopped, known.max(axis=1)) < 4 < 8 < apart(x.stopped, known[:, :15].max(axis=1))
    assert apart(x[:, 1, 1], np.random.default_rng(2).poisson(300 * known.max(axis=1))) < 4


@pytest.mark.parametrize("name", ["exact", "Lie", "Strang"])
def test_a_stopped_path_is_the_free_path_up_to_its_stop(name, engine):
    how, times = {"seed": 1, **METHODS[name]}, np.linspace(0, 1, 9)
    free = sl.simulate(SEASONS, times, n=40, **how)
    x = sl.simulate(SEASONS, times, n=40, until="X >= 225", **how)
    before = (x.time < x.stopped).T
    assert before[:, 1].all() and not before.all() and ((x == free) | ~before).all()
    assert ((x >= 225) != before).all()
    k = int(x.stopped.argmin("path"))
    path = sl.trajectory(SEASONS, 1, path=k, until="X >= 225", **how)
    assert path.time[-1] == path.stopped == x.stopped[k] and path.state[-1] == x[k, -1]


@each_method
def test_a_stop_may_come_at_once_or_never_and_costs_nothing_more(how):
    model = sl.Model({"X": 5}, {}, {"make": ("X -> 2 X", "9 * X"), "lose": ("X ->", "X")})
    x = sl.simulate(
        model, 1000, n=50, until="X > 99", initial={"X": [0, 5, 100, 5, 5] * 10}, seed=1, **how
    )
    assert x.stopped[0] == np.inf and x.stopped[2] == 0 and x.values.max() == 100
    again = sl.simulate(model, 1001, resume=x, until="X > 99", seed=2, **how)
    np.testing.assert_array_equal(again.stopped, x.stopped)
    with pytest.raises(ValueError, match="same until='X > 99'"):
        sl.simulate(model, 1001, resume=x)


def test_each_value_of_a_table_holds_until_the_next():
    model = sl.Model({"X": 0}, rules={"r": pd.Series([5, 6, 7, 8], [0, 1, 2, 3])})
    assert sl.simulate(model, [1.5, 2, 9], start=1.5).r.values.tolist() == [[6, 7, 8]]


def test_a_table_gives_the_paths_of_its_piecewise(engine):
    def run(rule):
        reactions = {"make": ("-> X", "r * (2 + sin(time))"), "lose": ("X ->", "X * r / 9")}
        events = {"high": sl.Event("r > 20", {"X": "X + r"})}
        model = sl.Model({"X": 0}, {}, reactions, rules={"r": rule}, events=events)
        return sl.simulate(model, [1, 2, 4], sl.Lie("make"), h=0.3, n=40, seed=1)

    table = pd.Series([5, 0, 30], [-1, 1, 2])
    xr.testing.assert_equal(run(table), run("piecewise(5, time < 1, 0, time < 2, 30)"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.Series([1, 2], [1, 0]), "not sorted at time 0.*sort_index"),
        (pd.Series([1, 2], [0, 0]), "repeats the time 0"),
        (pd.Series([1, None], [0, 3], "Int64"), "missing value at time 3.*dropna"),
        (pd.Series([1, 2], pd.date_range("2020", periods=2)), "For dates"),
        (pd.Series(["1"], [0]), "values must be numbers"),
        (pd.Series([1], [np.nan]), "drop that row"),
        (pd.Series([], dtype=float), "empty"),
        (pd.Series([1], [2]), "begins at time 2"),
    ],
)
def test_a_bad_table_says_what_to_do(table, message):
    with pytest.raises((ValueError, TypeError), match=f"rule 'r'.*{message}"):
        sl.simulate(sl.Model({"X": 0}, {}, {"make": ("-> X", "r")}, rules={"r": table}), 3)


def test_what_does_not_fit_is_refused_by_name():
    model = sl.models.birth_death()
    x, space = sl.simulate(model, 2, n=3), sl.spatial(model, sl.Space.grid(2), diffusion={"X": 1})
    for message, options in {
        "times must not lie before the start, 4": {"start": 4},
        "start must not be negative": {"start": -1},
        "until: unknown name 'x'": {"until": "x == 0"},
        "leave out initial": {"resume": x, "start": 1},
        "has 3 paths, but n=2": {"resume": x, "n": 2},
        "only one of the result and the model": {"resume": sl.simulate(DEATH, 0)},
        "needs its time and its attrs": {"resume": x.drop_attrs()},
    }.items():
        with pytest.raises(ValueError, match=message):
            sl.simulate(model, 3, **options)
    for option, value in {"start": 1, "until": "X == 0"}.items():
        with pytest.raises(ValueError, match=f"spatial model does not take {option}="):
            sl.simulate(space, 3, **{option: value})


BIRTHS = sl.Model({"X": 0}, {"k": 1}, {"make": ("-> X", "k")})


def births(times, **options):
    return sl.simulate(BIRTHS, times, n=4000, **options)


def test_a_run_is_resumed_from_before_its_stop():
    first = births([2, 10], seed=1, until="X >= 5").sel(time=2)
    second = births(10, resume=first, seed=2, until="X >= 5")
    assert apart(second, births(10, seed=3, until="X >= 5")) < 4
    np.testing.assert_array_equal(second.stopped <= 2, first.stopped <= 2)
