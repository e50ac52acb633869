"""A run goes on rightly from an earlier one, or is refused: seeds, edits, joins and cuts."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from tolerances import moments_agree

import splitlib as sl

N = 4000


def births(k=10, **options):
    return sl.Model({"X": 0}, {"k": k}, {"make": ("-> X", "k")}, **options)


def run(time, model=None, **options):
    return sl.simulate(model or births(), time, **{"n": N, "seed": 1} | options)


def is_poisson(x, mean):
    return moments_agree(np.ravel(x.sel(species="X").isel(time=-1)), mean, mean)


def by_paths(first, seed):
    paths = sl.Paths(births(), resume=first, seed=seed)
    paths.run(paths.time + 1)
    return paths.result()


def by_counts(first, seed):
    return run(1, initial={"X": first.sel(species="X").isel(time=-1)}, seed=seed)


WAYS = {
    "resume": lambda first, seed: run(first.time[-1].item() + 1, resume=first, seed=seed),
    "initial": lambda first, seed: run(1, initial=first, seed=seed),
    "Paths": by_paths,
    "counts": by_counts,
}


def test_noise_that_is_used_twice_would_be_seen():
    assert not is_poisson(run(1, initial={"X": run(1).values.ravel()}), 20)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(list(WAYS)), st.integers(1, 2)), min_size=1, max_size=4))
def test_legs_add_up_whatever_their_seeds(legs):
    x = run(1)
    for way, seed in legs:
        x = WAYS[way](x, seed)
        assert x.attrs["seed"] == seed
    assert is_poisson(x, 10 * (1 + len(legs)))


def test_a_new_seed_keeps_its_own_noise():
    first = run(1)
    np.testing.assert_array_equal(run(1, initial=first, seed=2), first.values + run(1, seed=2))


def test_a_model_remembers_the_seed_of_its_start():
    first = run(1, n=1)
    again = run(1, births().with_initial(first), n=20)
    assert (again.values != first.item() + run(1, n=20).values).any()


def test_twins_stay_twins_when_they_go_on_with_their_seed():
    model, split = sl.models.birth_death(), {"method": sl.Strang("birth"), "h": 0.01}
    x = run(10, model, resume=run(5, model))
    y = run(10, model, resume=run(5, model, **split), **split)
    assert ((y - x) ** 2).mean() < 0.01 < 10 < ((run(10, model, seed=2) - x) ** 2).mean()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("stored", [False, True])
def test_joined_runs_go_on_with_the_seed_of_either(way, stored, tmp_path):
    joined = xr.concat([run(1)[:10], run(1, seed=2)[10:]], "path")
    if stored:
        joined.to_netcdf(tmp_path / "x.nc")
        joined = xr.load_dataarray(tmp_path / "x.nc")
    assert is_poisson(WAYS[way](joined, 2), 20)
    assert is_poisson(WAYS[way](WAYS[way](joined, 3), 2), 30)


def test_legs_that_are_joined_in_time_go_on():
    first = run(1)
    joined = xr.concat([first, run(2, resume=first, seed=2)], "time")
    assert is_poisson(run(3, resume=joined, seed=2), 30)


def test_a_cut_run_goes_on():
    first = run([1, 2], parameters={"k": 20})
    assert is_poisson(run(2, resume=first.sel(time=1)), 40)
    assert is_poisson(run(3, resume=first[::-2], n=1), 60)


@pytest.mark.parametrize("other", [{"parameters": {"k": 99}}, {"cap": 5}, {"model": births(9)}])
def test_joined_runs_that_differ_are_refused(other):
    first, second = run(1), run(1, **other)
    second = second.drop_vars("capped", errors="ignore")
    by_path = xr.concat([first[:10], second[10:]], "path")
    by_time = xr.concat([first, second.assign_coords(time=[2.0])], "time")
    for joined in by_path, by_path[-1], by_time, by_path.reset_coords(drop=True):
        with pytest.raises(ValueError, match="Resume each run"):
            run(3, resume=joined)
    assert is_poisson(run(2, resume=by_time.sel(time=1)), 20)


def test_joined_runs_that_end_at_other_times_are_refused():
    ends = [run(t).isel(time=0) for t in (1, 2)]
    with pytest.raises(ValueError, match="Resume each run"):
        run(3, resume=xr.concat(ends, "path", coords=["time"], compat="equals"), n=1)


def test_resume_keeps_the_values_of_the_run_until_they_are_given_or_edited():
    first = run(1, parameters={"k": 2})
    second = run(2, resume=first)
    assert is_poisson(second, 4) and is_poisson(run(3, resume=second), 6)
    assert is_poisson(run(2, resume=first, parameters={"k": 5}), 7)
    assert is_poisson(run(2, births(50), resume=first, parameters={"k": 5}), 7)
    for k in 10, 50:
        assert is_poisson(run(2, births().with_parameters({"k": k}), resume=first), 2 + k)
    assert is_poisson(run(3, resume=run(2, births(50), resume=first)), 62)


CATALYSED = "make: => X; b * E; X = 0; species E = 2 * e; e = 1; b = 2 * a; a = 1"


@pytest.mark.parametrize(("old", "new"), [("a = 1", "a = 3"), ("e = 1", "e = 3"), ("2 * a", "6")])
def test_an_edit_of_a_file_reaches_what_follows_from_it(old, new):
    first = run(1, sl.load(CATALYSED))
    assert is_poisson(run(2, sl.load(CATALYSED.replace(old, new)), resume=first), 4 + 12)


def test_an_edit_that_the_run_would_overwrite_is_refused_with_advice_that_works():
    events = {"slow": sl.Event("time >= 0.5", {"k": "k / 2"})}
    first, edited = run(1, births(events=events)), births(40, events=events)
    swept = run(1, parameters={"k": np.arange(N)})
    for model, options in (edited, {"resume": first}), (births(40), {"resume": swept}):
        with pytest.raises(ValueError, match=r"'k' is now 40 in the model.* parameters="):
            run(2, model, **options)
    assert is_poisson(run(2, edited, resume=first, parameters={"k": 40}), 47.5)
    with pytest.raises(ValueError, match=r"'k' is now 40 in the model, but .* ended with 5"):
        run(2, edited, initial=first, start=1)
    with pytest.raises(ValueError, match=r"'X' is now 7 in the model.* Paths"):
        run(2, births().with_initial({"X": 7}), resume=run(1))


@pytest.mark.parametrize("amount", [3, 3.5])
def test_an_edited_boundary_species_is_not_ignored(amount):
    def model(b):
        return sl.load(f"make: $B => X; B; B = {b}; X = 0")

    first = run(1, model(amount))
    assert is_poisson(run(2, model(amount + 4), resume=first), 2 * amount + 4)
    with pytest.raises(ValueError, match="'B' is now"):
        run(1, model(amount + 4), initial=first)
    assert is_poisson(run(1, model(amount + 4), initial=first, parameters={"B": 1}), amount + 1)


def test_initial_does_not_take_one_runs_boundary_for_another():
    model = sl.load("make: $B => X; B; B = 0.5; X = 0")
    joined = xr.concat([run(1, model, n=2, parameters={"B": b}) for b in (0.5, 9.5)], "path")
    with pytest.raises(ValueError, match="does not record the value that 'B' had"):
        run(1, model, initial=joined, n=4)


def test_initial_drops_no_sweep_unasked():
    first = run(1, parameters={"k": [5, 5, 5, 5 + 1e-9] * (N // 4)})
    with pytest.raises(ValueError, match="the earlier run swept 'k'"):
        run(1, initial=first)
    assert is_poisson(run(1, initial=first, parameters={"k": first["k"]}), 10)
    assert is_poisson(run(1, births(1), initial=first), 6)


def test_a_cut_trajectory_goes_on_from_its_last_jump():
    jumps = sl.trajectory(births(1), 100, seed=1)
    left = 100 - jumps.time.values[10]
    assert moments_agree(run(100, births(1), resume=jumps.isel(jump=10)), 10 + left, left)
    assert (run(100, births(1), resume=jumps.isel(jump=slice(5, None))) == jumps.state[-1]).all()
    joined = xr.concat([jumps, sl.trajectory(births(1), 200, resume=jumps, seed=1)], "jump")
    with pytest.raises(ValueError, match="resume the last of them"):
        run(300, births(1), resume=joined)


@pytest.mark.parametrize("cut", [3, slice(4)])
def test_a_cut_trajectory_with_events_is_refused_with_advice_that_works(cut):
    events = {"note": sl.Event("X >= 3", {"notes": "notes + 1"})}
    model = sl.Model({"X": 0}, {"notes": 0}, {"make": ("-> X", "1")}, events=events)
    with pytest.raises(ValueError, match="still to fire") as refusal:
        run(99, model, resume=sl.trajectory(model, 99, seed=1).isel(jump=cut))
    t_end = float(str(refusal.value).partition("t_end=")[2].partition(",")[0])
    again = sl.trajectory(model, t_end, seed=1)
    assert again.state[-1] == 3 and (run(99, model, resume=again).notes == 1).all()


def test_the_number_of_the_run_takes_little_room(tmp_path):
    x = run(np.arange(50))
    x.to_netcdf(tmp_path / "x.nc")
    assert (tmp_path / "x.nc").stat().st_size < 1.1 * x.nbytes


def test_the_number_of_the_run_disturbs_no_sum_and_no_old_format(tmp_path):
    x = run(1, n=3)
    assert x.to_dataset("species").to_dataframe().sum(axis=1).tolist() == x.values.ravel().tolist()
    x.to_netcdf(tmp_path / "x.nc", engine="scipy")
    stored = xr.load_dataarray(tmp_path / "x.nc")
    xr.testing.assert_equal(run(2, n=3, resume=stored), run(2, n=3, resume=x))


def test_a_sum_of_runs_goes_on_with_the_seed_of_either():
    with xr.set_options(keep_attrs=True):
        both = run(1, seed=2) + run(1)
    assert is_poisson(run(1, initial=both), 30)


def test_live_paths_take_no_values_from_their_own_future():
    paths = sl.Paths(births(), n=N, seed=1)
    with pytest.raises(ValueError, match="have yet to use"):
        paths["X"] = run(1).sel(species="X", time=1)
    paths.run(1)
    paths["X"] = paths.result().sel(species="X", time=1)
    paths.run(2)
    assert is_poisson(paths.result(), 20)


def test_a_spatial_model_remembers_the_seed_of_its_start():
    def spread(counts):
        return sl.spatial(births(), sl.Space.grid(9), diffusion={"X": 0}, initial={"X": counts})

    first = run(1, spread(0), n=1).isel(path=0, time=0, species=0)
    assert (run(1, spread(first.values), n=1) == 2 * first.values).all()
    assert (run(1, spread(first), n=1) != 2 * first.values).any()


def test_an_added_event_fires_and_an_edited_one_is_not_guessed_at():
    def dosed(name, time, **options):
        return births(events={name: sl.Event(f"time >= {time}", {"X": "X + 100"}, **options)})

    assert is_poisson(run(2, dosed("dose", 1), resume=run(1)) - 100, 20)
    first = run(1, dosed("dose", 0.5))
    with pytest.raises(ValueError, match="has been edited, and already holds"):
        run(2, dosed("dose", 0.7), resume=first)
    assert is_poisson(run(2, dosed("dose", 1.5), resume=first) - 200, 20)
    assert is_poisson(run(2, dosed("again", 0.7), resume=first) - 200, 20)
    assert is_poisson(run(2, dosed("again", 0.7, initial_value=True), resume=first) - 100, 20)


def test_a_start_that_was_set_for_the_first_leg_is_no_edit():
    first = run(1, births().with_initial({"X": 100}))
    assert is_poisson(run(2, resume=first) - 100, 20)
    with pytest.raises(ValueError, match="'X' is now 7 in the model"):
        run(1, births().with_initial({"X": 7}), initial=first)
