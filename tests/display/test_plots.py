import csv
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from outbreak import outbreak

import splitlib as sl
from splitlib import plots
from splitlib.display.paper import by_step, fronts
from splitlib.plots.canvas import METHOD_COLORS, MODEL_MARKERS, method_color
from splitlib.widgets.explorer import WIDGET_VIEW

MODEL, LIE = sl.models.birth_death(), sl.Lie(["birth"])


@pytest.fixture(scope="module")
def study():
    return sl.convergence(MODEL, [4, 8], LIE, h=[2, 1, 1e-3, 1e-9, 0], n=500, seed=1)


def test_an_unresolved_error_is_not_drawn_as_a_value(study, tmp_path):
    ax = plots.strong_error(study)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [*study.mse[:2, -1], np.nan, np.nan])
    plots.save(ax.figure, tmp_path, "f")
    rows = list(csv.DictReader((tmp_path / "f.csv").read_text().splitlines()))
    assert [row["note"] for row in rows] == ["", "", "not resolved, heavy-tailed", "not resolved"]
    assert [float(row["y"]) for row in rows] == pytest.approx(study.mse.values[:4, -1])
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "plot", [plots.strong_error, plots.weak_error, plots.orders, plots.error_over_time]
)
@pytest.mark.parametrize("steps", [slice(None), [0], [3]], ids=["all", "one", "unresolved"])
def test_plots_draw_on_the_given_axes(study, plot, steps):
    figure, ax = plt.subplots()
    assert plot(study.isel(h=steps), ax=ax) is ax
    figure.canvas.draw()
    assert ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.parametrize(
    "plot", [plots.strong_error, plots.weak_error, plots.orders, plots.error_over_time]
)
def test_errors_that_are_all_nan_give_empty_axes(study, plot):
    ax = plot(study.map(lambda x: x & False if x.dtype == bool else x * np.nan, keep_attrs=True))
    ax.figure.canvas.draw()
    assert np.isnan(ax.lines[0].get_ydata()).all()


@pytest.mark.parametrize("plot", [plots.strong_error, plots.weak_error, plots.error_over_time])
@pytest.mark.parametrize("heavy", [False, True])
def test_a_heavy_tailed_error_is_never_an_upper_bound(study, plot, heavy):
    one = study.isel(h=[0])
    flags = {name: one[name] & False for name in ("mse_resolved", "bias_resolved")}
    ax = plot(one.assign(**flags, heavy_tailed=flags["mse_resolved"] | heavy))
    labels = ax.get_legend_handles_labels()[1]
    assert ("heavy-tailed" in labels) == heavy
    assert any(line.get_marker() == "v" for line in ax.lines) != heavy


def test_two_guides_lie_on_either_side_of_the_data():
    study = sl.convergence(MODEL, 8, LIE, h=2.0 ** -np.arange(-1, 6), n=2000, seed=1)
    _, below, above = plots.strong_error(study, orders=[0.5, 1]).lines
    for guide, side in (below, -1), (above, 1):
        data = study.mse.sel(h=guide.get_xdata(), time=8)
        assert (np.sign(guide.get_ydata() - data) == side).all()


def test_rounding_in_the_master_equation_does_not_reach_the_files(study, tmp_path):
    exact = by_step.as_study([-np.pi / 2, -np.pi / 4], [2, 1], 8, ["X"])
    exact.attrs = study.attrs
    for name, noise in ("a", 0), ("b", 1e-8):
        shaken = exact.assign(bias=exact.bias + noise)
        plots.save(plots.weak_error(study, exact=shaken).figure, tmp_path, name)
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    last = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))[-1]
    assert float(last["y"]) == pytest.approx(exact.bias.values[-1].item(), rel=1e-4)


def test_a_path_is_drawn_at_every_jump():
    path = sl.trajectory(MODEL, 5, seed=1)
    np.testing.assert_array_equal(plots.sample_paths([path]).lines[0].get_xdata(), [*path.time, 5])


def test_an_interrupted_save_leaves_the_old_figure(study, tmp_path, monkeypatch):
    plots.save(plots.kernel().figure, tmp_path, "f")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        plots.save(plots.strong_error(study).figure, tmp_path, "f")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_model_keeps_its_marker_and_only_a_methods_first_curve_has_its_colour():
    studies = {
        f"{model.name}, {method.name}": sl.convergence(model, 4, method, h=[2, 1], n=500, seed=1)
        for method in (sl.Strang(["birth"]), LIE)
        for model in (sl.models.dimerization(), MODEL)
    }
    for plot in plots.strong_error, plots.weak_error, plots.orders:
        ax = plot(studies)
        drawn = {line.get_label(): (line.get_color(), line.get_marker()) for line in ax.lines}
        for label, study in studies.items():
            (color, marker), model = drawn[label], study.attrs["model"]
            assert marker == MODEL_MARKERS[model]
            assert (color == METHOD_COLORS[study.attrs["method"]]) == (model == "dimerization")
        assert len({drawn[label][0] for label in studies}) == 4
        assert "dimerization and birth–death, $t$ = 4" in ax.get_title()
    assert plots.kernel(sl.Strang).lines[0].get_color() == METHOD_COLORS["Strang"]


def test_steps_of_one_method_are_shades_and_the_exact_path_is_on_top():
    paths = [sl.trajectory(MODEL, 5, LIE, h=h, seed=1) for h in (0, 2, 0.25)]
    exact, coarse, fine = plots.sample_paths(paths).lines
    assert [x.get_color() for x in (exact, fine)] == ["black", METHOD_COLORS["Lie"]]
    assert coarse.get_color() == method_color("Lie", 1) != fine.get_color()
    assert exact.get_zorder() > fine.get_zorder() and exact.get_linewidth() < fine.get_linewidth()


@pytest.mark.parametrize("change", [("h", 0.5), ("scheme", "Strang"), ("seed", "2"), ("rate k", 9)])
def test_every_control_changes_the_picture(change):
    explorer = sl.widgets.explore(MODEL, 10, LIE, h=[2, 0.5], n=500, seed=1)
    before = explorer.image.value, explorer.caption
    explorer.controls[change[0]].value = change[1]
    assert explorer.image.value != before[0] and explorer.caption != before[1]


@pytest.mark.parametrize("change", [("h", 0.5), ("time", 1.0)])
def test_the_front_follows_its_sliders(change):
    explorer = fronts.explore_fronts(outbreak((6, 6)), 2, h=[1, 0.5], seed=1)
    before = explorer.image.value
    explorer.controls[change[0]].value = change[1]
    assert explorer.image.value != before


def test_a_slider_move_reuses_the_error_curve(monkeypatch):
    explorer = sl.widgets.explore(MODEL, 10, LIE, h=[2, 0.5], n=500, seed=1)
    monkeypatch.setattr(sl.widgets.steps, "convergence", None)
    explorer.controls["h"].value = 0.5
    assert "h = 1/2" in explorer.caption


def test_a_bad_rate_is_explained_and_the_picture_kept():
    explorer = sl.widgets.explore(MODEL, 10, LIE, h=[2], n=500, seed=1)
    before = explorer.image.value
    explorer.controls["rate k"].value = -1
    assert "'birth'" in explorer.caption and explorer.image.value == before


@pytest.mark.parametrize("live", [True, False])
def test_an_explorer_has_a_static_twin(live):
    bundle = sl.widgets.explore(MODEL, 10, LIE, h=[2], n=500, seed=1, live=live)._repr_mimebundle_()
    assert "image/png" in bundle and (WIDGET_VIEW in bundle) == live


def test_a_label_with_a_carriage_return_stays_one_cell(tmp_path):
    figure, ax = plt.subplots()
    sl.plots.series(ax, [1], [2], label='a\r"b"')
    with warnings.catch_warnings(action="ignore"):  # the font has no such glyph
        sl.plots.save(figure, tmp_path, "f")
    with (tmp_path / "f.csv").open(newline="") as file:
        assert [row["series"] for row in csv.DictReader(file)] == ['a\r"b"']


def test_a_sweep_stays_apart_once_a_time_is_selected():
    model = sl.Model({"X": 0}, {"k": 1}, {"make": ("-> X", "k")}, rules={"twice": "2 * X"})
    x = sl.simulate(model, [0, 5], n=40, seed=1, parameters={"k": [5, 500] * 20})
    for name in "X", "twice":
        labels = plots.histogram(x.sel(time=5), name).get_legend_handles_labels()[1]
        assert labels == plots.histogram(x, name).get_legend_handles_labels()[1]
        assert len(labels) == 2 and "k = 500" in labels[1]


def test_a_path_is_not_drawn_past_its_end():
    ax = plots.sample_paths(sl.trajectory(sl.models.birth_death(), 2, seed=1), window=(0, 50))
    assert ax.lines[0].get_xdata().max() == 2


def test_the_time_of_an_error_may_differ_by_rounding():
    times, lie = np.linspace(0, 1, 11), sl.Lie(["birth"])
    found = sl.convergence(sl.models.birth_death(), times, lie, h=[0.5, 0.25], n=50, seed=1)
    assert "0.3" in plots.strong_error(found, time=0.3).get_title()
    with pytest.raises(ValueError, match="not one of the study's output times"):
        plots.strong_error(found, time=0.31)
    with pytest.raises(TypeError, match="or a dict of them"):
        plots.strong_error([found])
