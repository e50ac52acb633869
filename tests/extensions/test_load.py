import gzip
import math as pymath

import libsbml
import numpy as np
import pytest
from sbml_text import advised, document, event, math, parameter, rates, reaction, species, tag

import splitlib as sl
from splitlib.extensions.files import text


def test_functions_and_local_parameters_that_shadow():
    square = tag("functionDefinition", math("lambda(k, X, k^2 * X)"), id="f")
    local = tag("localParameter", id="k", value=3) + tag("localParameter", id="X", value=5)
    model = sl.load(
        document(
            FunctionDefinitions=square,
            Parameters=parameter("k", 2) + parameter("a_k", 7),
            Reactions=reaction("a", "X", "", "f(X, k) + a_k", local)
            + reaction("b", "X", "", "f(X, k)"),
        )
    )
    assert rates(model) == {"a": 25 * 3 + 7, "b": 100 * 2}


def test_initial_assignments_follow_their_parameters():
    model = sl.load("r: X => ; j * X; X = 3 * j + half; j = 2 * k; k = 4; half := k / 2")
    assert (model.species["X"], model.parameters["j"]) == (26, 8)
    assert sl.simulate(model, 0, parameters={"k": 2}).item() == 13
    assert sl.simulate(model, 0, parameters={"j": 1}).item() == 5
    with pytest.raises(ValueError, match="initial count of 'X' must be a whole number"):
        sl.simulate(model, 0, parameters={"k": 1})


def test_rules_are_readable_in_results():
    model = sl.load("species y, z; r: X => ; X; X = 9; y := 2 * X; z := X / 4; path := time + z")
    for x in sl.simulate(model, [0, 0.5, 1], n=5), sl.trajectory(model, 1).state:
        counts = x.sel(species="X").values
        assert x.species.values.tolist() == ["X", "y"]
        np.testing.assert_array_equal(x.sel(species="y"), 2 * counts)
        np.testing.assert_array_equal(x["z"], counts / 4)
        np.testing.assert_array_equal(x["path_"], counts / 4 + x.time.values)


def test_boundary_and_constant_species_do_not_change():
    kinds = (
        species("X", 10)
        + species("B", 3, boundaryCondition="true")
        + species("F", 0.5, boundaryCondition="true", constant="true")
    )
    model = sl.load(document(Species=kinds, Reactions=reaction("r", "XBF", "", "B * F * X")))
    assert model.reactions["r"].change == {"X": -1}
    assert dict(model.species) == {"X": 10, "B": 3}
    assert model.parameters["F"] == 0.5 and rates(model) == {"r": 15}


def test_concentrations_and_compartments():
    concentration = species("X", initialConcentration=5, hasOnlySubstanceUnits="false")
    model = sl.load(document(size=4, Species=concentration, Events=event("e", "time >= 1", X="2")))
    assert (model.species["X"], rates(model)) == (20, {"decay": 2 * 5})
    assert sl.simulate(model, 1).item() == 8


def test_stoichiometry_from_assignments_and_conversion_factors():
    model = sl.load(
        document(
            model='conversionFactor="k"',
            InitialAssignments=tag("initialAssignment", math("k + 1"), symbol="s"),
            Reactions=reaction("r", "X", [{"species": "X", "id": "s"}], "s"),
        )
    )
    assert (model.reactions["r"].change, rates(model)) == ({"X": 4}, {"r": 3})
    with pytest.raises(ValueError, match=r"'k' cannot be changed.* stoichiometry of reaction 'r'"):
        model.with_parameters({"k": 3})


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("root(3, -8) + root(2, X * 10)", 8),
        ("log(2, 8) + log10(X) + ln(exponentiale)", 5),
        ("factorial(3) + ceil(0.2) + floor(-0.2) + abs(-2)", 8),
        ("sec(0) + csch(1) + arccot(1) + arccosh(1)", 1 + 1 / pymath.sinh(1) + pymath.pi / 4),
        ("piecewise(1, X < 3, 2, 3 < X < 11, 4)", 2),
        ("piecewise(1, xor(true, true, X == 10) && !(X != 10), 0)", 1),
        ("1.5e-3 * avogadro", 1.5e-3 * 6.02214179e23),
        ("delay(X, 0) + decay", 30),
        (" + ".join(["X - 9"] * 200), 200),
    ],
    ids=range(9),
)
def test_mathml(formula, value):
    model = sl.load(
        document(
            Rules=tag("assignmentRule", math(formula), variable="y"),
            Parameters=parameter("k", 2) + parameter("y", 0),
        )
    )
    assert sl.simulate(model, 0)["y"].item() == pytest.approx(value)


def test_level_3_version_2_operators_and_submodels():
    model = sl.load(
        "model part(); r: X => ; max(6, X, 2) + rem(-7, 4) + quotient(-7, 2); X = 9; end\n"
        "model *whole(); a: part(); b: part(); b.X = 20; end"
    )
    assert list(rates(model).values()) == [3, 14]


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (2, 4), (3, 2)])
def test_other_levels(level, version):
    converted = libsbml.readSBMLFromString(document())
    assert converted.setLevelAndVersion(level, version, False)
    assert rates(sl.load(libsbml.writeSBMLToString(converted))) == {"decay": 20}


def test_a_stimulus_may_be_fractional():
    model = sl.load("r: $S => Z; 10 * S; S = 0; Z = 0; at time > 1: S = 0.5")
    assert sl.simulate(model, [0, 2])["S"].values.tolist() == [[0, 0.5]]


def test_level_2_habits():
    source = """<sbml xmlns="http://www.sbml.org/sbml/level2" level="2" version="1">
    <model metaid="123" sboTerm="4">
    <listOfCompartments><compartment id="c" size="1"/></listOfCompartments>
    <listOfSpecies><species id="X" compartment="c" initialAmount="0"/></listOfSpecies>
    <listOfRules/><listOfReactions><reaction id="r"><listOfProducts><speciesReference species="X">
    <stoichiometryMath><math xmlns="http://www.w3.org/1998/Math/MathML">
    <cn type="rational">4<sep/>2</cn></math></stoichiometryMath></speciesReference></listOfProducts>
    <kineticLaw>{}<listOfParameters/></kineticLaw></reaction></listOfReactions></model></sbml>"""
    assert sl.load(source.format(math("3.0"))).reactions["r"].change == {"X": 2}


NANOMOLE = {
    "UnitDefinitions": tag(
        "unitDefinition",
        tag("listOfUnits", tag("unit", kind="mole", scale=-9, exponent=1, multiplier=1)),
        id="nmol",
    ),
    "model": 'substanceUnits="nmol" extentUnits="nmol"',
}


def test_units_are_never_guessed():
    assert sl.load(document(Species=species("X", 24.999999))).species["X"] == 25
    with pytest.raises(ValueError, match=r"'X' starts at 0\.25.* molecules_per_unit=100$"):
        sl.load(document(Species=species("X", 0.25)))
    assert sl.load(document(**NANOMOLE)).species["X"] == 6_022_140_760_000_000
    with pytest.raises(ValueError, match="'X' has no unit"):
        sl.load(document(), molecules_per_unit="declared")
    with pytest.warns(UserWarning, match=r"X from 0\.25"):
        sl.load(document(Species=species("X", 0.25)), molecules_per_unit=1)


def test_a_unit_that_is_too_large_is_not_advised():
    source = document(**{**NANOMOLE, "Species": species("X", 1e6)})
    for option in None, "declared":
        assert advised(source, molecules_per_unit=option) == {"molecules_per_unit": 1}


def test_a_large_amount_keeps_its_fraction_in_a_message():
    with pytest.raises(ValueError, match=r"starts at 315283090\.37, which is not a count"):
        sl.load("X => ; X; X = 315283090.37")


@pytest.mark.parametrize("option", [None, "declared", 6.02214076e14])
def test_scaling_keeps_the_macroscopic_law(option):
    source = document(
        Species=species("X", 1e-12), Reactions=reaction("r", "X", "", "1e12 * X^2"), **NANOMOLE
    )
    model = sl.load(source, molecules_per_unit=option)
    assert model.species["X"] == 602
    assert rates(model)["r"] == pytest.approx(602**2 / 602.214076)


BOMB = "".join(
    tag(
        "functionDefinition",
        math(f"lambda(x, f{i + 1}(x) + f{i + 1}(x))" if i < 40 else "lambda(x, x)"),
        id=f"f{i}",
    )
    for i in range(41)
)
REFUSED = {
    "algebraic rule 'alg'": {"Rules": tag("algebraicRule", math("k - X"), metaid="alg")},
    "event 'late': a delay": {"Events": event("late", "time > 1", delay="k", X="1")},
    "event 'wave': .*continuously": {"Events": event("wave", "sin(time) > 0", X="1")},
    "reaction 'r': a delay": {"Reactions": reaction("r", "X", "", "delay(X, 1)")},
    "reaction 'r' is fast": {"Reactions": reaction("r", "X", "", "X", fast="true")},
    "reaction 'r': .*'X' is 0.5": {
        "Reactions": reaction("r", [{"species": "X", "stoichiometry": 0.5}], "", "X")
    },
    "reaction 'r': a stoichiometry that varies": {
        "Reactions": reaction("r", [{"species": "X", "id": "s"}], "", "X"),
        "Rules": tag("assignmentRule", math("X"), variable="s"),
    },
    "reaction 'r' has no rate law": {"Reactions": reaction("r", "X", "", "")},
    "reaction 'r': it uses 'q'": {"Reactions": reaction("r", "X", "", "q")},
    "reaction 'r': .*size limit": {
        "FunctionDefinitions": BOMB,
        "Reactions": reaction("r", "X", "", "f0(X)"),
    },
    "constraint small": {"Constraints": tag("constraint", math("X < 5"), metaid="small")},
    "requires the package .*qual": {
        "root": 'xmlns:q="http://www.sbml.org/sbml/level3/version1/qual/version1" q:required="1"',
        "Rules": "<q:listOfTransitions/>",
    },
    "'k' has no initial value": {"Parameters": tag("parameter", id="k", constant="true")},
    "'k' is used twice": {"Parameters": parameter("k", 1) * 2},
    "'f' is used twice": {
        "FunctionDefinitions": tag("functionDefinition", math("lambda(x, x)"), id="f") * 2
    },
    "'q' is used twice": {
        "Reactions": reaction("r", "X", "", "q", tag("localParameter", id="q", value=1) * 2)
    },
    "circular": {"Rules": tag("assignmentRule", math("k + 1"), variable="k")},
    r"line \d+: .*initialAmount": {"Species": species("X", "1,5")},
    "line 4: .*limit of 500 levels": {"model": ">\n<annotation>" + "<a>" * 10**5},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_element(message):
    with pytest.raises(ValueError, match=message):
        sl.load(document(**REFUSED[message]))


NAMED = document(model='name="Café µ"')
SAVED = {
    "bom.xml": NAMED.encode("utf-8-sig"),
    "utf16.XML": NAMED.replace("UTF-8", "UTF-16").encode("utf-16"),
    "stale_declaration.sbml": NAMED.encode("utf-16"),
    "no_mark.xml": NAMED.encode("utf-16-be"),
    "latin1.xml": NAMED.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "undeclared_latin1.txt": NAMED.encode("latin-1"),
    "crlf.ant": NAMED.replace("\n", "\r\n").encode(),
    "blank_lines": ("\n \n" + NAMED).encode(),
    "packed.xml.GZ": gzip.compress(NAMED.encode()),
    "antimony.xml.gz": gzip.compress(
        'model m\r\ndecay: X => ; 2 * X; X = 10\r\nend\r\nm is "Café µ"'.encode("utf-16")
    ),
}


def test_a_comment_in_another_encoding_never_becomes_code(tmp_path):
    (tmp_path / "m.ant").write_bytes(b"a: => X; k\nX = 0; k = 8\n# \x81 was\x85 k = 100\n")
    with pytest.raises(ValueError, match="UTF-8"):
        sl.load(tmp_path / "m.ant")


def test_a_model_that_is_saved_as_gz_is_gzipped(tmp_path):
    sl.save(sl.models.birth_death(), tmp_path / "m.xml.gz")
    assert b"<sbml" in gzip.decompress((tmp_path / "m.xml.gz").read_bytes())
    assert sl.load(tmp_path / "m.xml.gz").parameters == sl.models.birth_death().parameters


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, tmp_path):
    (tmp_path / name).write_bytes(SAVED[name])
    model = sl.load(str(tmp_path / name))
    assert (model.name, rates(model)) == ("Café µ", {"decay": 20})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (
            b"\n\n" + document().replace("</listOfSpecies>", "</oops>").encode(),
            "line 9: broken XML: mismatched",
        ),
        (b"<html></html>", "not SBML"),
        (b"r: X => ; k\nX = = 3\n", "line 2"),
        (b'import "other.ant"\n', "line 1: import"),
        (b"x = " + b"(" * 10**5, "limit"),
        (gzip.compress(NAMED.encode()), r"gzipped.* ends in \.gz"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
        (
            document().replace("\n", '\n<!DOCTYPE s [<!ENTITY e SYSTEM "own.txt">]>', 1).encode(),
            "line 2: a DOCTYPE",
        ),
    ],
    ids=range(9),
)
def test_broken_files_give_the_line_and_the_cause(content, message, tmp_path):
    (tmp_path / "bad.xml").write_bytes(content)
    with pytest.raises(ValueError, match=rf"^bad\.xml: .*{message}"):
        sl.load(tmp_path / "bad.xml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(NAMED.encode())[:-20], "gzip data are damaged"),
        (gzip.compress(b" " * (text.MAX_BYTES + 1), 1), "size limit of 64 MiB"),
    ],
    ids=range(2),
)
def test_broken_gzip(content, message, tmp_path):
    (tmp_path / "bad.gz").write_bytes(content)
    with pytest.raises(ValueError, match=rf"^bad\.gz: .*{message}"):
        sl.load(tmp_path / "bad.gz")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("NFκB", "utf-8"), ("NFκB", "utf-8-sig"), ("γ₁", "utf-16"), ("µ", "cp1252"), ("é", "cp1252")],
)
def test_the_encoding_of_a_short_file_is_not_guessed_from_its_prose(name, encoding, tmp_path):
    (tmp_path / "m.ant").write_text(f"X => ; {name}*X; X=1; {name}=2", encoding)
    assert sl.load(tmp_path / "m.ant").parameters == {name: 2}


def test_a_missing_file():
    with pytest.raises(FileNotFoundError, match=r"nowhere\.xml"):
        sl.load("nowhere.xml")
