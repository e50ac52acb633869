"""What files leave out, and what they carry that has no bearing on the dynamics."""

import math

import libsbml
import pytest
from sbml_text import document, load_with, math as mathml, rates, reaction, species, tag
from tolerances import moments_agree

import splitlib as sl


def test_species_without_values_start_at_zero():
    source = "S -> P; 0.3*S; $E -> Q; 0; Q -> $W; Q; S = 10; y := E"
    model = load_with("^Give each species .* start at 0: 'P', 'E', 'Q'$", source)
    assert dict(model.species) == {"S": 10, "P": 0, "E": 0, "Q": 0}
    x = sl.simulate(model, 1, n=8000, seed=1).sel(species="P").values.ravel()
    p = 1 - math.exp(-0.3)
    assert moments_agree(x, 2.592, 10 * p * (1 - p))
    assert not moments_agree(x, 2.8, 10 * p * (1 - p)) and not moments_agree(x, 2.592, 2.592)


def test_what_cannot_change_a_result_draws_no_warning():
    assert dict(sl.load("Q -> $W; Q; Q = 3; species unused").species) == {"Q": 3, "unused": 0}


def test_only_sbml_species_with_no_value_of_any_kind_are_listed():
    source = document(
        Species=species("X") + species("C", hasOnlySubstanceUnits="false") + species("Y"),
        InitialAssignments=tag("initialAssignment", mathml("X + C + 3"), symbol="Y"),
        Reactions=reaction("make", "", "X", "k"),
    )
    model = load_with("start at 0: 'X', 'C'$", source)
    assert dict(model.species) == {"X": 0, "C": 0, "Y": 3}


LAYOUT = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
DECORATIONS = [
    "<notes>plain & simple,&nbsp;with <br> and\n<p>no end</notes>",
    "<annotation><rdf:RDF>\n<annotation><x/></annotation></rdf:RDF></annotation>",
    "<annotation><a/></annotation>\n<annotation>again</annotation><notes/>",
    '<layout:listOfLayouts>\n<layout:oops layout:x="wide"/></layout:listOfLayouts>',
    "<!-- <notes> -->\n<notes>\x07</notes>",
]


@pytest.mark.parametrize("decoration", DECORATIONS)
def test_errors_in_decoration_do_not_matter_but_others_do(decoration):
    source = document(root=f'{LAYOUT} layout:required="true"')
    source = source.replace("<listOfCompartments>", decoration + "<listOfCompartments>")
    assert rates(sl.load(source)) == {"decay": 20}
    for right, wrong in ('initialAmount="10"', 'initialAmount="ten"'), ("<species ", "<specis "):
        with pytest.raises(ValueError, match="line 7: "):
            sl.load(source.replace(right, wrong))


def test_a_diagram_does_not_stop_flattening():
    comp = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="1"'
    source = document(root=f"{LAYOUT} {comp}")
    source = source.replace("</model>", "<layout:listOfLayouts/></model>")
    assert rates(sl.load(source)) == {"decay": 20}


def test_level_2_may_declare_the_diagrams_of_level_3():
    converted = libsbml.readSBMLFromString(document())
    assert converted.setLevelAndVersion(2, 4, False)
    root = f'<sbml {LAYOUT} layout:required="false" '
    source = libsbml.writeSBMLToString(converted).replace("<sbml ", root)
    assert rates(sl.load(source)) == {"decay": 20}


def test_notes_that_are_not_closed_never_swallow_the_model():
    source = document().replace("<listOfReactions>", "<notes><listOfReactions>")
    with pytest.raises(ValueError, match="broken XML"):
        sl.load(source.replace("</model>", "<notes>a</notes></model>"))


def test_a_function_that_only_stands_for_a_draw_is_still_refused():
    note = tag("annotation", tag("distribution", xmlns="http://sbml.org/annotations/distribution"))
    function = tag("functionDefinition", note + mathml("lambda(a, a)"), id="draw")
    rule = tag("assignmentRule", mathml("draw(1)"), variable="k")
    with pytest.raises(ValueError, match=r"'draw' .* random draw"):
        sl.load(document(FunctionDefinitions=function, Rules=rule))


@pytest.mark.parametrize(
    "line",
    [
        'X.color = "no such colour"',
        "model.autolayout = on",
        'X resembles "http://identifiers.org/x"',
        "k.mean = 3; k.stdev = 1",
        'model notes ```import "x"; é\nand more```',
        "unit per_s = 1 / second; k has per_s; X -| r;",
    ],
)
def test_decoration_in_antimony(line):
    assert rates(sl.load(f"model m\nr: X => ; k * X\n{line}\nX = 10; k = 2\nend")) == {"r": 20}


def test_a_conversion_factor_is_never_taken_for_decoration():
    pytest.importorskip("antimony", "3.2")  # earlier ones refuse the line
    source = 'r: => X; 1; X = 0; f = 2\nmodel.conversionFactor = f\nX.color = "none such"'
    assert sl.load(source).reactions["r"].change == {"X": 2}


def test_a_submodel_s_value_is_never_taken_for_decoration():
    source = "model part\nr: X => ; size; X = 1; size = 1\nend\n"
    source += 'model m\na: part()\na.size = 7\nspecies Y = 0\nY.color = "none such"\nend'
    assert list(rates(sl.load(source)).values()) == [7]
    with pytest.raises(ValueError, match="line 6: "):
        sl.load(source.replace("a.size", "b.size"))


def test_a_package_that_is_required_matters_only_if_it_is_used():
    arrays = "http://www.sbml.org/sbml/level3/version1/arrays/version1"
    source = document(root=f'xmlns:arrays="{arrays}" arrays:required="true"')
    assert rates(sl.load(source)) == {"decay": 20}
    for plain, using in [
        ("<species ", '<species arrays:size="k" '),
        ("<listOfCompartments>", "<arrays:listOfDimensions/><listOfCompartments>"),
    ]:
        with pytest.raises(ValueError, match="requires the package 'arrays'"):
            sl.load(source.replace(plain, using))


@pytest.mark.parametrize(
    ("value", "is_count"),
    [
        ("poisson(0.5) / 2", False),
        ("binomial(4, 0.5) / 2", False),
        ("piecewise(1, uniform(0, 1) < 0.9, 0.5)", False),
        ("2 * poisson(0.5)", True),
        ("floor(normal(50, 2))", True),
    ],
)
def test_a_boundary_species_is_a_count_only_if_every_draw_keeps_it_whole(value, is_count):
    model = sl.load(f"$S => X; S; S = 1; X = 0\nat time > 1: S = {value}")
    assert ("S" in model.species) == is_count
    sl.simulate(model, 2, n=100, seed=1)
