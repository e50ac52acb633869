"""Other starting counts, and values for each path."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from tolerances import moments_agree

import splitlib as sl

MODEL = sl.models.birth_death()
LIE = sl.Lie(["birth"])
RICH = sl.Model(
    {"X": 5},
    {"k": 9, "n": 2, "w": 1, "when": 2, "dose": 3},
    {
        "birth": ("-> X", "k * (1 + sin(w * time)) / (1 + (X / 9)^n)"),
        "death": ("X ->", "X / 3"),
    },
    rules={"scaled": "X / k"},
    events={"e": sl.Event("time >= when", {"X": "X + dose", "dose": "2 * dose"})},
)


def test_initial_is_taken_wherever_parameters_is():
    other, start = sl.models.birth_death(x0=7), {"X": 7}
    calls = [
        lambda m, **x: sl.simulate(m, [0, 1], n=3, seed=1, **x).values.tolist(),
        lambda m, **x: sl.trajectory(m, 1, seed=1, **x).state.values.tolist(),
        lambda m, **x: sl.convergence(m, 1, LIE, h=1, n=5000, seed=1, **x).mse.item(),
        lambda m, **x: sl.choose_step(m, 1, LIE, rms=1, seed=1, **x).evidence,
        lambda m, **x: sl.master_equation(m, 1, **x).expectation.item(),
    ]
    for call in calls:
        assert call(MODEL, initial=start) == call(MODEL.with_initial(start)) == call(other)
        assert call(other) != call(MODEL)
    assert sl.propose_split(MODEL, 1, seed=1, initial={"X": 5000}).first == ("death",)
    assert sl.check_split(MODEL, LIE, initial=start).satisfied
    assert MODEL.species["X"] == 50
    assert json.loads(sl.simulate(MODEL, 0, initial=start).attrs["initial"]) == start


@settings(max_examples=5)
@given(
    st.lists(
        st.fixed_dictionaries(
            {
                "k": st.floats(1, 30),
                "n": st.sampled_from([1, 2, 2.6, 3, 4, 7]),
                "w": st.floats(0, 9),
                "when": st.floats(0, 4),
                "dose": st.integers(0, 9),
                "X": st.integers(0, 40),
            }
        ),
        min_size=1,
        max_size=40,
    )
)
def test_a_path_of_a_sweep_is_the_path_of_its_own_values(rows):
    table, options = pd.DataFrame(rows), {"method": LIE, "h": 0.3, "seed": 1}
    initial, parameters = table[["X"]], table.drop(columns="X")
    x = sl.simulate(RICH, [1, 3], n=len(table), parameters=parameters, initial=initial, **options)
    for i in {0, len(table) // 2, len(table) - 1}:
        own = {"parameters": parameters.iloc[i], "initial": initial.iloc[i]}
        alone = sl.simulate(RICH, [1, 3], n=i + 1, **own, **options)
        for name in "scaled", "dose":
            np.testing.assert_array_equal(x[name][i], alone[name][i])
        np.testing.assert_array_equal(x[i], alone[i])
    for name in "k", "X":
        np.testing.assert_array_equal(x[name], table[name])


def test_a_sweep_on_every_engine_and_in_any_blocks(engine, tmp_path):
    k, x0 = np.linspace(1, 50, 300), np.arange(300)
    values = {"n": 300, "seed": 1, "parameters": {"k": k}, "initial": {"X": x0}}
    x = sl.simulate(MODEL, [0, 9], threads=1, **values)
    with ThreadPoolExecutor(2) as pool:
        xr.testing.assert_identical(x, sl.simulate(MODEL, [0, 9], executor=pool, **values))
    np.testing.assert_array_equal(x[:, 0, 0], x0)
    p = np.exp(-0.45)
    born = k / 0.05 * (1 - p)
    z = (x.values[:, 1, 0] - born - x0 * p) / np.sqrt(born + x0 * p * (1 - p))
    assert moments_agree(z, 0, 1) and not moments_agree(z, 0.5, 1)
    assert json.loads(x.attrs["parameters"]) == {"mu": 0.05}
    x.to_netcdf(tmp_path / "x.nc")
    with xr.open_dataarray(tmp_path / "x.nc") as stored:
        xr.testing.assert_equal(stored, x)


def test_a_run_goes_on_from_the_end_of_another():
    first = sl.simulate(MODEL, [1, 5], n=20_000, seed=1)
    for end in first, first.isel(time=-1):
        second = sl.simulate(MODEL, [0, 5], n=20_000, seed=2, initial=end)
        np.testing.assert_array_equal(second[:, 0], first[:, -1])
    p = np.exp(-0.5)
    assert moments_agree(second.values[:, 1, 0], 100 - 50 * p, 100 - 50 * p * (1 + p))
    one = sl.trajectory(RICH, 3, seed=1)
    for end in one, sl.simulate(RICH, 3, seed=1):
        with pytest.warns(UserWarning, match="starts at time 0 again"):
            again = RICH.with_initial(end)
        assert (again.species["X"], again.parameters["dose"]) == (one.state[-1].item(), 6)


def test_initial_values_that_are_formulas_follow_each_path():
    model = sl.load("X => ; X; Y => ; Y; X = 2 * k; Y = X + 1; k = 3")
    x = sl.simulate(model, 0, n=3, parameters={"k": [1, 2, 3.5]})
    assert x.values[:, 0].tolist() == [[2, 3], [4, 5], [7, 8]]
    assert sl.simulate(model, 0, initial={"X": 9}).values.ravel().tolist() == [9, 10]
    with pytest.raises(ValueError, match="count of 'X' on path 1 must be a whole number"):
        sl.simulate(model, 0, n=2, parameters={"k": [1, 1.2]})


@pytest.mark.parametrize("keyword", ["parameters", "initial"])
@pytest.mark.parametrize("written", [10, 10.5])
@pytest.mark.parametrize("given", [20, 20.5, [20.5] * 5000])
def test_a_boundary_species_is_set_under_either_keyword(keyword, written, given):
    model = sl.load(f"$Xo -> S; k * Xo; Xo = {written}; k = 1; S = 0")
    x = sl.simulate(model, 1, n=5000, seed=1, **{keyword: {"Xo": given}}).sel(species="S")
    assert moments_agree(x, np.mean(given), np.mean(given)) and not moments_agree(x, 10, 10)


def test_a_fractional_boundary_species_is_part_of_the_end_of_a_run():
    model = sl.load("$Xo -> S; Xo; Xo = 10; S = 0")
    first = sl.simulate(model, 1, n=2, parameters={"Xo": [1, 100.5]})
    assert sl.simulate(model, 1, n=2, initial=first)["Xo"].values.tolist() == [1, 100.5]


def test_a_run_hands_on_a_single_fractional_boundary_value(tmp_path):
    model = sl.load("species $B = 3; X = 0; B => X; B")
    sl.simulate(model, 1, initial={"B": 50.5}).to_netcdf(tmp_path / "first.nc")
    path = sl.trajectory(model, 1, initial={"B": 50.5})
    for first in xr.load_dataarray(tmp_path / "first.nc"), path:
        assert model.with_initial(first).parameters["B"] == 50.5


DEATHS = "S => ; b * S; S = 100; N = S; half = N / 2; b = R0 / N; R0 = 50"


@pytest.mark.parametrize("start", [400, [400, 200]])
def test_a_parameter_that_was_set_from_the_first_counts_is_kept(start):
    model = sl.load(DEATHS)
    run = sl.simulate(model, 1, n=2, seed=1, initial={"S": start})
    for seed in 2, 3:
        run = sl.simulate(model, 1, n=2, seed=seed, initial=run)
    values = json.loads(run.attrs["parameters"]) | {key: run[key].values for key in run.coords}
    for key, right in ("N", start), ("half", np.divide(start, 2)), ("b", np.divide(50, start)):
        assert values[key] == pytest.approx(right)


def test_two_runs_in_a_row_are_one_long_run():
    model = sl.load(DEATHS)
    first = sl.simulate(model, 1, n=20_000, seed=1)
    x = sl.simulate(model, 1, n=20_000, seed=2, initial=first).values.ravel()
    moments = 100 / np.e, 100 / np.e * (1 - 1 / np.e)
    assert moments_agree(x, *moments)
    anew = sl.simulate(model, 1, n=20_000, seed=2, initial={"S": first.values.ravel()})
    assert not moments_agree(anew.values.ravel(), *moments)


def test_a_kept_parameter_does_not_hide_a_change_in_its_source():
    model = sl.load(DEATHS.replace("R0 / N", "R0 / S"))
    first = sl.simulate(model, 1, parameters={"R0": 20})
    assert sl.simulate(model, 1, initial=first, parameters={"R0": 20}).size
    with pytest.raises(ValueError, match=r"'b' was worked out from 'R0'.* give 'b' in parameters="):
        sl.simulate(model, 1, initial=first, parameters={"R0": 10})
    assert sl.simulate(model, 1, initial=first, parameters={"R0": 10, "b": 0}) == first.item()


def test_a_kept_parameter_is_guarded_in_a_model_and_in_a_sweep():
    model = sl.load(DEATHS.replace("R0 / N", "R0 / S"))
    with pytest.raises(ValueError, match="'b' was worked out from 'R0'"):
        model.with_initial(sl.simulate(model, 1)).with_parameters({"R0": 1})
    first = sl.simulate(model, 1, n=2, parameters={"R0": [1, 5]})
    with pytest.raises(ValueError, match="'b' was worked out from 'R0'"):
        sl.simulate(model, 1, n=2, initial=first, parameters={"R0": [5, 1]})


def test_what_rests_on_a_kept_parameter_still_follows_the_others():
    model = sl.load(DEATHS)
    later = model.with_initial(sl.simulate(model, 1)).with_parameters({"R0": 10})
    assert later.parameters["N"] == 100 and later.parameters["b"] == 0.1
    with pytest.raises(ValueError, match="does not record the value that 'N' had"):
        model.with_initial(sl.trajectory(model, 1, seed=1)["state"])


def test_a_run_of_another_model_hands_on_no_plain_parameter():
    reactions = {"a": ("-> X", "k")}
    first = sl.simulate(sl.Model({"X": 0}, {"k": 1}, reactions), 5)
    other = sl.Model({"X": 0}, {"k": 50}, reactions, events={"e": sl.Event("X > 999", {"k": "0"})})
    assert other.with_initial(first).parameters["k"] == 50


def test_an_event_that_would_fire_again_is_named():
    def dosed(**options):
        event = sl.Event("X >= 5", {"dose": "dose + 100"}, **options)
        return sl.Model({"X": 0, "dose": 0}, {}, {"b": ("-> X", "10")}, events={"e": event})

    first = sl.simulate(dosed(), 5, n=3, seed=1)
    with pytest.warns(UserWarning, match=r"event 'e' holds at the end.*initial_value=True"):
        sl.simulate(dosed(), 5, n=3, initial=first)
    second = sl.simulate(dosed(initial_value=True), 5, n=3, initial=first)
    assert (second.sel(species="dose") == 100).all()


@pytest.mark.parametrize("share", [0.4, 1e300, 3])
def test_a_species_with_a_rule_is_never_rounded(share):
    model = sl.load("lose: X => ; X; X = 9; f = 1; species Y; Y := f * X")
    x = sl.simulate(model, [0, 1], n=5, parameters={"f": share}, seed=1)
    np.testing.assert_array_equal(x.sel(species="Y"), share * x.sel(species="X"))
    assert (x.dtype == np.int64) == (share == 3)
    assert sl.simulate(model, 1, resume=x).values.tolist() == x.values[:, 1:].tolist()


def test_a_run_goes_on_with_a_species_that_was_fixed_at_loading():
    model = sl.load("const species n = 2; m = n; X = 0; r: => m X; 1")
    assert sl.simulate(model, 1, initial=sl.simulate(model, 1)).sel(species="n") == 2


def test_the_cells_of_a_spatial_model():
    model = sl.spatial(MODEL, sl.Space.grid((2, 2)), diffusion={"X": 1})
    method, cells = sl.Strang(["diffusion"]), np.arange(4).reshape(2, 2)
    assert sl.simulate(model, 0, initial={"X": cells}).values.ravel().tolist() == [0, 1, 2, 3]
    assert model.with_initial({"X": 3}).species["X"] == 12 and model.species["X"] == 200
    for coupled in True, False:
        options = {"method": method, "h": 0.5, "n": 3, "seed": 1, "coupled": coupled}
        first = sl.simulate(model, 1, parameters={"k": [0, 5, 500]}, **options)
        np.testing.assert_array_equal(first[1], sl.simulate(model, 1, **options)[1])
        assert first[2].min() > 300
        again = sl.simulate(model, 0, initial=first, parameters={"k": first.k}, **options)
        np.testing.assert_array_equal(again, first)
    with pytest.raises(ValueError, match="'D_X' must be the same on every path"):
        sl.simulate(model, 1, parameters={"D_X": [1, 2, 3]}, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"k": [1, 2]}}, "'k' has 2 values, but n=3"),
        ({"parameters": {"k": [1]}}, "'k' has 1 values, but n=3"),
        ({"parameters": {"k": [[1], [2], [3]]}}, r"'k' must have the shape \(3,\)"),
        ({"parameters": {"k": [1, [2], 3]}}, "'k' must be a number or an array of numbers"),
        ({"parameters": {"k": ["1", "2", "3"]}}, "'k' must be a number or an array of numbers"),
        ({"parameters": {"k": [True, False, True]}}, "'k' on path 1 must be a number"),
        ({"parameters": {"k": [1, np.nan, 3]}}, "'k' on path 1 must be finite"),
        ({"parameters": {"X": 1}}, "'X' is a species.* initial="),
        ({"initial": {"k": 1}}, "'k' is a parameter.* parameters="),
        ({"initial": {"x": 1}}, "initial: unknown species 'x'; did you mean 'X'"),
        ({"initial": {"X": 1.5}}, "count of 'X' must be a whole number"),
        ({"initial": {"X": [1, 2, -1]}}, "count of 'X' on path 2 must not be negative"),
        ({"initial": {"X": [1, 2, 99]}, "cap": 60}, "'X', 99, is above cap=60"),
        ({"parameters": {"k": np.ma.masked_equal([1, 2, 3], 2)}}, "'k' on path 1 must be finite"),
        ({"initial": sl.simulate(MODEL, 0).isel(time=[])}, "the array is empty"),
        ({"initial": [5]}, "initial must be a dict"),
        ({"initial": pd.Series([1, 2], ["X", "X"])}, "'X' twice"),
        ({"initial": sl.simulate(MODEL, 0, n=2)}, "'X' has 2 values, but n=3"),
    ],
)
def test_bad_values(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.simulate(MODEL, 1, n=3, **arguments)


def test_only_simulate_takes_a_value_for_each_path():
    with pytest.raises(ValueError, match=r"'k' must have one value here; only simulate\(\)"):
        sl.convergence(MODEL, 1, LIE, h=1, n=2, parameters={"k": [1, 2]})


def test_a_bad_rate_names_its_path(engine):
    with pytest.raises(sl.SimulationError, match="is negative") as caught:
        sl.simulate(MODEL, 1, n=50, parameters={"k": np.where(np.arange(50) == 41, -1, 1)})
    error = caught.value
    assert (error.path, error.time) == (41, 0)
    assert error.cause == "the propensity of reaction 'birth', k, is negative (-1)"


def test_the_error_of_a_runaway_path_in_a_sweep_names_a_remedy_that_works():
    model = sl.Model({"X": 10}, {"k": 1}, {"split": ("X -> 2 X", "k * X")})
    options = {"n": 2, "seed": 1, "parameters": {"k": [0.1, 50]}, "max_events": 10**4}
    with pytest.raises(sl.SimulationError, match="until="):
        sl.simulate(model, 1, **options)
    assert np.isfinite(
        sl.simulate(model, 1, until="X > 1000", **options).stopped.values
    ).tolist() == [0, 1]
