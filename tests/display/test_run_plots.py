"""Plots of the results of `simulate`: ensembles, histograms and sample paths."""

import csv

import numpy as np
import pytest
import xarray as xr

import splitlib as sl
from splitlib import plots

MODEL = sl.Model(
    {"X": 0, "D": 0},
    {"k": 20},
    {"make": ("-> X", "k"), "lose": ("X ->", "X"), "twins": ("-> 2 D", "3")},
    rules={"level": "X / 50"},
)
TIMES = np.linspace(0, 3, 31)
PLOTS = [plots.ensemble, plots.histogram, plots.sample_paths]


@pytest.fixture(scope="module")
def exact():
    return sl.simulate(MODEL, TIMES, n=400, seed=1)


@pytest.fixture(scope="module")
def split():
    return sl.simulate(MODEL, [0.3, 2], sl.Lie(["make"]), h=0.5, n=90, seed=1)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def bars(ax):
    return [patch.get_data() for patch in ax.patches if not patch.get_fill()]


def saved(ax, folder):
    plots.save(ax.figure, folder, "f")
    return list(csv.DictReader((folder / "f.csv").read_text().splitlines()))


def array(values, names=("f",)):
    times = np.arange(values.shape[1])
    return xr.DataArray(
        values, {"time": times, "species": list(names)}, ("path", "time", "species")
    )


def test_an_ensemble_records_its_mean_and_band(exact, tmp_path):
    rows = saved(plots.ensemble(exact, "X"), tmp_path)
    mean, low, high = np.array([float(row["y"]) for row in rows]).reshape(3, -1)
    x = exact.sel(species="X")
    np.testing.assert_allclose(mean, x.mean("path"))
    np.testing.assert_allclose([mean - low, high - mean], [x.std("path", ddof=1)] * 2, atol=1e-7)


def test_a_band_may_be_a_share_of_the_paths():
    ax = plots.ensemble(array(np.arange(101.0).reshape(-1, 1, 1).repeat(2, axis=1)), band=0.9)
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1].round(9)) == {5, 95}
    assert "90%" in ax.get_legend().get_title().get_text() and ax.get_ylabel() == "f"


def test_an_ensemble_draws_every_species_up_to_a_limit(exact, split):
    assert legend(plots.ensemble(exact)) == ["X", "D"]
    assert legend(plots.ensemble([exact, split])) == ["X", "D", "exact", "Lie, h = 1/2"]
    many = array(np.arange(4).reshape(2, 2, 1) * np.arange(30), [f"S{i}" for i in range(30)])
    ax = plots.ensemble(many)
    assert legend(ax) == [f"S{i}" for i in range(20, 30)]
    assert "10 of 30" in ax.get_legend().get_title().get_text()


def test_runs_of_one_method_are_told_apart(exact):
    faster = sl.simulate(MODEL, 3, n=5, seed=1, parameters={"k": 30})
    assert legend(plots.histogram([exact, faster])) == ["exact, k = 20", "exact, k = 30"]
    ax = plots.ensemble([exact, exact], "X")
    assert legend(ax) == ["exact, run 1", "exact, run 2"]
    assert len({line.get_color() for line in ax.lines}) == 2


def test_histograms_are_densities_on_shared_bins_at_a_shared_time(exact, split):
    ax = plots.histogram([exact, split], "X")
    assert ax.get_xlabel().endswith("= 2")
    first, second = bars(ax)
    np.testing.assert_array_equal(first.edges, second.edges)
    assert set(first.edges % 1) == {0.5}
    expected = np.histogram(split.sel(species="X", time=2), second.edges, density=True)[0]
    np.testing.assert_allclose(second.values, expected)
    assert first.values @ np.diff(first.edges) == pytest.approx(1)


@pytest.mark.parametrize(("name", "spacing"), [("D", 2), ("level", 1 / 50)])
def test_each_bin_spans_equally_many_possible_values(exact, name, spacing):
    edges = bars(plots.histogram(exact, name))[0].edges
    np.testing.assert_allclose(edges / spacing % 1, 0.5)


@pytest.mark.parametrize(
    "values", [[0, 0], [0.3, 0.3], [0.1, 0.7, np.pi], [1, 2, 1e12], [2**53 - 1] * 2, [1, np.nan]]
)
def test_awkward_samples_have_few_bins_that_hold_them(values):
    (bar,) = bars(plots.histogram(array(np.reshape(values, (-1, 1, 1)))))
    assert len(bar.values) <= 60 and bar.values @ np.diff(bar.edges) == pytest.approx(1)


def test_a_time_is_found_despite_rounding(exact, tmp_path):
    assert 0.3 not in TIMES
    rows = saved(plots.histogram(exact, time=0.3), tmp_path)
    assert sum(float(row["y"]) * float(row["x"]) for row in rows) == pytest.approx(
        exact[:, 3, 0].mean()
    )


def test_many_paths_are_drawn_and_counted(exact, tmp_path):
    ax = plots.sample_paths(exact, "D")
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], exact[:20, :, 1])
    assert legend(ax) == ["exact (20 of 400 paths)"]
    ax = plots.sample_paths([exact[5:7]])
    assert legend(ax) == ["exact (2 paths)"]
    assert {row["series"] for row in saved(ax, tmp_path)} == {"exact, path 5", "exact, path 6"}


def test_a_trajectory_and_a_selection_are_taken_as_they_are(exact):
    path = sl.trajectory(MODEL, 1, seed=1)
    line = plots.sample_paths(path, "level").lines[0]
    np.testing.assert_array_equal(line.get_ydata()[:-1], path["level"])
    line = plots.sample_paths(exact.sel(path=7, species="D")).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), exact[7, :, 1])
    whole, last = (bars(plots.histogram(x, "level"))[0] for x in (exact, exact.sel(time=3)))
    np.testing.assert_array_equal(whole.values, last.values)


def test_a_spatial_run_shows_totals():
    counts = array(np.ones((3, 2, 1), int)).expand_dims(cell=5, axis=-1)
    assert set(plots.ensemble(counts).lines[0].get_ydata()) == {5}
    assert set(plots.sample_paths(counts).lines[0].get_ydata()) == {5}
    assert bars(plots.histogram(counts))[0].edges.tolist() == [4.5, 5.5]


@pytest.mark.parametrize("plot", PLOTS)
def test_names_are_never_mathematics(plot):
    ax = plot({r"_$\bad{$": array(np.ones((1, 2, 1)), [r"$\worse{$"])})
    ax.figure.canvas.draw()
    assert legend(ax) == [r" _\$\bad{\$"]


@pytest.mark.parametrize("plot", PLOTS)
def test_bad_runs_are_explained(plot, exact):
    for runs, name, kind, message in [
        (exact, "levl", ValueError, "did you mean 'level'"),
        ([], None, ValueError, "no runs"),
        (exact.values, None, TypeError, "result of simulate"),
        (exact.expand_dims(h=2), None, ValueError, "select one 'h'"),
        (exact[:0], None, ValueError, "empty"),
    ]:
        with pytest.raises(kind, match=message):
            plot(runs, name)


def test_bad_options_are_explained(exact, split):
    with pytest.raises(ValueError, match=r"'Lie, h = 1/2'; the nearest is 2"):
        plots.histogram([exact, split], time=3)
    with pytest.raises(ValueError, match="no output time in common"):
        plots.histogram([exact[:, :2], split])
    with pytest.raises(ValueError, match="band must be"):
        plots.ensemble(exact, band=95)


@pytest.mark.parametrize("plot", [sl.plots.ensemble, sl.plots.histogram])
def test_a_sweep_is_drawn_for_each_value_or_said_to_be_pooled(plot):
    def legend(k, **options):
        x = sl.simulate(sl.models.birth_death(), [0, 9], n=40, parameters={"k": k}, seed=1)
        found = plot(x, **options).get_legend()
        return " | ".join(text.get_text() for text in found.get_texts())

    assert legend([1, 50] * 20) == "k = 1 | k = 50"
    assert legend(range(40)) == "exact, pooled over k"
    assert legend([3] * 40) == "exact"


def test_each_swept_curve_is_the_mean_of_its_own_paths():
    x = sl.simulate(sl.models.birth_death(), [0, 9], n=4, parameters={"k": [1, 50] * 2}, seed=1)
    low, high = (line for line in sl.plots.ensemble(x).lines if line.get_label().startswith("k"))
    assert (low.get_ydata()[1], high.get_ydata()[1]) == (x[::2, 1].mean(), x[1::2, 1].mean())


@pytest.mark.parametrize("labels", [["a", "b"], [True, False]])
def test_a_label_on_the_paths_is_no_sweep(labels):
    x = sl.simulate(sl.models.birth_death(), [0, 1], n=2, seed=1)
    assert len(sl.plots.ensemble(x.assign_coords(arm=("path", labels))).lines) == 1


def test_the_bins_of_a_sweep_suit_each_value_and_not_their_spread():
    k = np.repeat([10, 100], 500)
    x = sl.simulate(sl.models.birth_death(), 100, n=1000, seed=1, parameters={"k": k})
    edges = sl.plots.histogram(x, "X").patches[0].get_data().edges
    assert np.diff(edges)[0] < x[500:].std()


def test_the_ode_is_drawn_beside_the_paths_in_the_band_of_its_linear_noise(exact):
    ode = sl.rate_equations(MODEL, TIMES)
    ax = plots.ensemble([exact, ode], "X", band=0.95)
    assert [text.get_text() for text in ax.get_legend().texts] == ["exact", "ODE"]
    mean, low, high = (line.get_ydata() for line in ax.lines[3:])
    np.testing.assert_allclose(mean, 20 * (1 - np.exp(-TIMES)), atol=1e-5)
    np.testing.assert_allclose([mean - low, high - mean], [1.96 * np.sqrt(mean)] * 2, 1e-3)
    assert len(plots.ensemble([ode, exact]).lines) == 4
    with pytest.raises(TypeError, match="no paths"):
        plots.histogram([exact, ode])


def test_a_model_with_no_species_shows_its_odes():
    model = sl.Model({}, {"V": 1}, odes={"V": "-V"})
    runs = sl.simulate(model, TIMES, sl.Hybrid(), h=0.1), sl.rate_equations(model, TIMES)
    for line in plots.ensemble(runs, band=None).lines:
        np.testing.assert_allclose(line.get_ydata(), np.exp(-TIMES), 1e-4)
