"""Every feature meets every way to run a model: it is right, or it is refused by name."""

import inspect
from pathlib import Path

import numpy as np
import pytest
from features import FEATURES, Case
from hypothesis import assume, given, settings, strategies as st
from reference import flowed, moments
from tolerances import Z, agrees, moments_agree
from ways import WAYS, Found, last, run

import splitlib as sl

QUICK = "unrolled lanes", "drawn Leap", "resumed", "saved", "master equation", "space", "Hybrid"
"""The other columns take long to compile, and are left to `make test-slow`."""


def read_table():
    """Return the text of each cell of `table.md`, by feature and way."""
    cells, ways = {}, []
    for line in (Path(__file__).parent / "table.md").read_text().splitlines():
        feature, *row = [x.strip() for x in line.strip("|").split("|")]
        if feature == "Feature":
            ways = row
        elif line.startswith("| "):
            cells |= {(feature, way): x for way, x in zip(ways, row, strict=True)}
    return cells


TABLE = read_table()


def flows_alike(x, case):
    """The reference's own steps are good to 0.01."""
    y, slack = flowed(case), 0.01
    errors = np.hypot(*(z.std() / len(z) ** 0.5 for z in (x, y)))
    squares = [(z - z.mean()) ** 2 for z in (x, y)]
    of_variance = np.hypot(*(z.std() / len(z) ** 0.5 for z in squares))
    return agrees([x.mean(), x.var()], [errors, of_variance], [y.mean(), y.var()], slack / Z)


def falls(coarse, fine):
    """At order 1/2, a step that is 8 times shorter has an eighth of the mean-square error."""
    excess = fine - coarse / 8
    return excess.mean() < Z * excess.std() / len(excess) ** 0.5 < coarse.mean() / 2


def is_right(found, case, way=""):
    if way == "coupling":
        return falls(*found)
    if way == "X flows":
        return flows_alike(found, case)
    mean, variance = moments(case)
    if isinstance(found, Found):
        return agrees(found[::2], found[1::2], [mean, variance])
    return moments_agree(found, mean, variance)


def test_no_cell_is_empty():
    filled = {cell for cell, text in TABLE.items() if text}
    assert filled == {(feature, way) for feature in FEATURES for way in WAYS}


def test_every_option_of_a_run_has_a_row_or_a_column():
    rows = {option for feature in FEATURES.values() for option in feature.options}
    columns = {"method", "h", "coupled", "resume"}
    no_effect_on_the_law = {"n", "seed", "threads", "executor", "max_events", "progress"}
    options = set(inspect.signature(sl.simulate).parameters) - {"model", "times"}
    assert options == rows | columns | no_effect_on_the_law


@pytest.mark.parametrize(
    ("feature", "way"),
    [
        pytest.param(*cell, marks=[] if cell[1] in QUICK or x != "right" else [pytest.mark.slow])
        for cell, x in TABLE.items()
    ],
)
def test_cell(feature, way):
    case, expected = Case((feature,)), TABLE[feature, way]
    if expected == "right":
        assert is_right(WAYS[way](case), case, way)
    else:
        with pytest.raises((ValueError, TypeError, UserWarning), match=expected.strip("`")):
            WAYS[way](case)


@pytest.mark.parametrize("feature", [name for name in FEATURES if name != "plain"])
def test_a_run_that_ignored_the_feature_would_fail(feature):
    assert not is_right(last(run(Case(("plain",)))), Case((feature,)))


@pytest.mark.parametrize("feature", ["ties", "draws", "bursts", "product's number", "sweep"])
def test_a_run_with_the_right_mean_but_none_of_the_feature_s_noise_would_fail(feature):
    case, plain = Case((feature,)), last(run(Case(("plain",))))
    assert not is_right(plain - plain.mean() + moments(case)[0], case)


def test_twins_that_drew_separate_lots_would_fail():
    case = Case(("ties",))
    lots = np.random.default_rng(1).choice([0, 60], 2000) ** 2
    assert not falls(*(x + lots for x in WAYS["coupling"](case)))


@pytest.mark.slow
@settings(max_examples=20)
@given(st.lists(st.sampled_from(list(FEATURES)), min_size=2, max_size=3, unique=True), st.data())
def test_features_that_are_right_alone_are_right_together(names, data):
    ways = [
        way
        for way in WAYS
        if way != "coupling" and all(TABLE[name, way] == "right" for name in names)
    ]
    assume(not {"ODE", "event on an ODE"} & set(names) or "start" not in names)  # whose V is late
    case, way = Case(tuple(names)), data.draw(st.sampled_from(ways))
    assert is_right(WAYS[way](case), case, way)
