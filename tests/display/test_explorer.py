"""What the explorers show, and how they bound their work."""

import html

import numpy as np
import pytest
from matplotlib.figure import Figure
from outbreak import outbreak
from tolerances import agrees

import splitlib as sl
from splitlib.core.output import estimate
from splitlib.widgets import steps

MODEL, LIE, STEPS = sl.models.birth_death(), sl.Lie(["birth"]), [2, 0.5]


def explore(model=MODEL, method=LIE, **options):
    return sl.widgets.explore(model, 10, method, **{"h": STEPS, "n": 500, "seed": 1, **options})


def said(explorer):
    return html.unescape(explorer._status.value)


def panels(explorer):
    figure = Figure()
    explorer._draw(figure, {name: control.value for name, control in explorer.controls.items()})
    return figure.axes


def test_each_scheme_reports_the_error_that_convergence_measures():
    model = MODEL.with_parameters({"k": 50})  # so that the births leap
    explorer = explore(model, sl.Leap(["birth"]))
    for method in sl.Lie, sl.Strang, sl.Leap:
        explorer.controls["scheme"].value = method.__name__
        at = sl.convergence(model, 10, method(["birth"]), h=STEPS, n=500, seed=1).isel(h=0, time=0)
        assert explorer.caption.endswith(f"error {estimate(at.mse, at.mse_se)}")


def test_a_change_of_scheme_keeps_the_axes_and_moves_the_stress():
    explorer, seen = explore(), []
    for scheme in "Lie", "Strang":
        explorer.controls["scheme"].value = scheme
        above, below, right = axes = panels(explorer)
        seen.append([(ax.get_xlim(), ax.get_ylim()) for ax in axes])
        widths = {line.get_label(): line.get_linewidth() for line in right.lines}
        assert max("Lie", "Strang", key=widths.get) == scheme
        x, y = (line.get_ydata() for line in above.lines)
        np.testing.assert_array_equal(below.lines[-1].get_ydata(), y - x)
    assert seen[0] == seen[1]


def test_a_rate_steps_by_a_factor_and_can_be_typed():
    box = explore().controls["rate mu"]
    box.double.click()
    assert (box.value, box.text.value) == (0.1, "0.1")
    box.text.value = "3e-2"
    box.halve.click()
    assert box.value == 0.015
    for text in "fast", "nan", "":
        box.text.value = text
        assert (box.value, box.text.value) == (0.015, "0.015")


def test_it_says_when_it_is_computing():
    explorer, lines = explore(), []
    explorer._status.observe(lambda change: lines.append(change.new), "value")
    explorer.controls["h"].value = 0.5
    assert "Computing" in lines[0] and "h = 1/2" in lines[1]
    assert not explorer.image._dom_classes


@pytest.mark.parametrize(
    ("k", "note"),
    [(100, "of the 500 paths were run"), (2000, "curves are left out"), (1e12, "paths stop at")],
)
def test_a_heavy_setting_is_cut_and_the_seed_decides_how(monkeypatch, k, note):
    monkeypatch.setattr(steps, "CURVE_WORK", 0.005)
    monkeypatch.setattr(steps, "PATH_EVENTS", 100_000)
    one, two = (explore(MODEL.with_parameters({"k": k})) for _ in range(2))
    assert note in one.caption
    assert (one.caption, one.image.value) == (two.caption, two.image.value)


def test_fast_hops_are_cut_although_they_are_no_events(monkeypatch):
    monkeypatch.setattr(steps, "PATH_WORK", 0.01)
    model = outbreak((4,), diffusion=1e8)
    assert "paths stop at" in explore(model, sl.Lie(["diffusion"])).caption


def test_a_split_path_that_meets_the_limit_ends_early(monkeypatch):
    monkeypatch.setattr(steps, "PATH_EVENTS", 5000)
    model = sl.Model({"X": 20}, {}, {"birth": ("X -> 2 X", "X"), "death": ("X ->", "X")})
    explorer = explore(model, h=[10])
    assert "split path stops early" in explorer.caption
    exact, split = (line.get_xdata()[-1] for line in panels(explorer)[0].lines)
    assert split < exact == 10


def test_the_callers_own_limit_on_events_is_still_an_error():
    with pytest.raises(sl.SimulationError, match="limit of 10 events"):
        explore(max_events=10)


@pytest.mark.parametrize("colorbar", [True, False])
def test_a_map_has_a_colour_bar(colorbar):
    counts = sl.simulate(outbreak((3, 3)), 0).sel(path=0, time=0, species="I")
    figure = Figure()
    sl.plots.field(counts, ax=figure.subplots(), colorbar=colorbar)
    assert [ax.get_ylabel() for ax in figure.axes[1:]] == ["molecules of I"] * colorbar


def test_a_rate_may_be_typed_as_a_fraction_and_anything_else_is_answered():
    explorer = explore()
    box = explorer.controls["rate mu"]
    box.text.value = "1/3"
    assert box.value == 1 / 3 and box.text.value == "0.3333"
    box.text.value = "half"
    assert box.value == 1 / 3 and "mu was not changed: 'half' is not a number" in said(explorer)


@pytest.mark.parametrize("mended", ["0.1", "1/20"])
def test_a_negative_rate_is_put_back_and_the_complaint_goes_once_it_is_mended(mended):
    explorer = explore()
    box, before = explorer.controls["rate mu"], explorer.image.value
    box.text.value = "-1"
    assert (box.value, box.text.value, explorer.image.value) == (0.05, "0.05", before)
    assert "'-1' is negative" in said(explorer) and not explorer.image._dom_classes
    box.text.value = mended
    assert "not changed" not in said(explorer) and explorer.caption in said(explorer)


def test_a_parameter_that_began_negative_may_stay_so():
    model = sl.Model({"X": 0}, {"a": -1}, {"birth": ("-> X", "exp(a)"), "death": ("X ->", "X")})
    box = explore(model).controls["rate a"]
    box.text.value = "-2"
    assert box.value == -2


def test_a_picture_is_dimmed_for_as_long_as_it_is_out_of_date():
    explorer = explore()
    explorer.controls["seed"].value = "<b>one"
    assert explorer.image._dom_classes and "<b>one" not in explorer._status.value
    explorer.controls["seed"].value = "1"
    assert not explorer.image._dom_classes and "Not redrawn" not in said(explorer)


def test_a_menu_with_one_entry_is_hidden():
    explorer = explore(h=[2])
    shown = explorer.widget.children[0].children
    assert [name for name, x in explorer.controls.items() if x not in shown] == ["h", "species"]


def test_the_legends_stay_off_the_axes_and_inside_the_picture():
    figure = explore(MODEL.with_parameters({"k": 50}), sl.Leap(["birth"]), h=[2, 1 / 3])._figure
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    boxes = [legend.get_window_extent() for legend in legends]
    for legend in legends:
        legend.remove()
    assert len(boxes) == 2 and not boxes[0].overlaps(boxes[1])
    for box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
        assert not any(box.overlaps(ax.get_tightbbox()) for ax in figure.axes)


def test_only_the_still_picture_says_that_it_is_one(monkeypatch):
    written = []
    monkeypatch.setattr(
        "splitlib.widgets.explorer.png",
        lambda figure, _: written.append([x.get_text() for x in figure.texts]) or b"",
    )
    explorer = explore()
    explorer._repr_mimebundle_()
    live, (still,) = written
    assert not live and still.startswith("A still picture") and explorer.caption in still


def test_the_drawn_reference_of_an_ode_sees_a_brief_transient():
    """C is gone within a fiftieth of the smallest step, and by then has removed 63% of N."""
    model = sl.Model({"N": 2000}, {"C": 250}, {"kill": ("N ->", "C * N")}, odes={"C": "-250 * C"})
    explorer = sl.widgets.explore(model, 4, sl.Hybrid(), h=[2, 1], n=16, seed=1)
    left, p = panels(explorer)[0].lines[0].get_ydata()[-1], np.exp(-1)
    assert agrees(left, np.sqrt(2000 * p * (1 - p)), 2000 * p)
