"""Corners of SBML's meaning. The values are libRoadRunner's, or those of closed forms."""

import math

import libsbml
import pytest
from sbml_text import document, species, tag
from tolerances import moments_agree

import splitlib as sl

FLICKER = """
species X = 0; flag = 0; y = 1
up:    at time >= 1, priority = 4: flag = 1
down:  at time >= 1, priority = 3: flag = 0, y = 2
again: at time >= 1, priority = 2: flag = 1
"""


def final(text):
    return sl.simulate(sl.load(text), 2).values[0, 0, 0]


@pytest.mark.parametrize(
    ("options", "assignment", "expected"),
    [
        ("fromTrigger = false", "X + 1", 2),
        ("fromTrigger = false", "10 * X + y", 22),
        ("fromTrigger = true", "X + 1", 1),
        ("fromTrigger = true", "y", 2),
        ("fromTrigger = false, persistent = false", "X + 1", 1),
    ],
)
def test_an_event_runs_once_for_each_triggering(options, assignment, expected):
    assert final(f"{FLICKER}at flag > 0, priority = 1, {options}: X = {assignment}") == expected


def test_each_triggering_keeps_its_own_values():
    model = sl.load(f"{FLICKER}count: at flag > 0, priority = 1: X = 10 * y")
    jumps = sl.trajectory(model, 2)
    assert jumps.state.values[jumps.reaction == "count", 0].tolist() == [10, 20]


def test_an_endless_line_of_executions_is_an_error():
    text = """species X = 0; flag = 0
    at flag == 0, priority = 3, t0 = false: flag = 1
    at flag == 1, priority = 3: flag = 0
    starved: at flag == 1, priority = 1: X = 1"""
    with pytest.raises(sl.SimulationError, match="'starved' was triggered over"):
        final(text)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("at time >= 1, priority = 2: cell = 2\nat time >= 1, priority = 1: S = 7", 14),
        ("at time >= 1, priority = 1: cell = 2\nat time >= 1, priority = 2: S = 7", 7),
        ("at time >= 1, priority = 2: cell = 2\nat time >= 1, priority = 1: S = S + cell", 22),
        ("at time >= 1: cell = 2, S = 7", 7),
        ("at time >= 1: S = 7, cell = 2", 7),
    ],
)
def test_a_concentration_is_assigned_with_the_size_at_execution(events, expected):
    assert final(f"compartment cell = 1; species S in cell = 10\n{events}") == expected


@pytest.mark.parametrize("level", [2, 3])
def test_only_level_2_has_a_rule_for_zero_dimensions(level):
    point = tag("compartment", id="c", size=2, spatialDimensions=0, constant="true")
    text = document(Compartments=point, Species=species("X", 1000, hasOnlySubstanceUnits="false"))
    if level == 2:
        converted = libsbml.readSBMLFromString(text)
        assert converted.setLevelAndVersion(2, 4, False)
        text = libsbml.writeSBMLToString(converted)
    x = sl.simulate(sl.load(text), 1, n=2000, seed=1).values.ravel()
    for rate in 1, 2:
        p = math.exp(-rate)
        assert moments_agree(x, 1000 * p, 1000 * p * (1 - p)) == (rate == {2: 2, 3: 1}[level])
