"""What a file states is used, and what it leaves open is asked for, all in one error."""

import math
import warnings

import pytest
from hypothesis import given, strategies as st
from sbml_text import advised, document, load_with, math as mathml, parameter, rates, reaction, tag

import splitlib as sl

ZMOL = "unit zmol = 1e-21 mole; "
NM = "unit nM = 1e-9 mole / litre; "


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("unit substance = 1e-21 mole; X = 5", 3011),
        ("unit extent = 1e-21 mole; X = 5", 3011),
        (ZMOL + "X = 5 zmol", 3011),
        (ZMOL + "substanceOnly species X = 5; X has zmol", 3011),
        (NM + "compartment c = 1e-12 litre; species X in c = 5 nM", 3011),
        (NM + "unit pl = 1e-12 litre; compartment c = 1 pl; species X in c = 5 nM", 3011),
        ("unit substance = 1000 item; X = 5", 5000),
        ("X = 5 item", 5),
        ("X = 5 molecule", 5),
        ("X = 5; species $food = 2 gram", 5),
    ],
)
def test_a_stated_unit_is_used(text, count):
    model = sl.load(f"r: X => ; 2 * X; {text}")
    assert model.species["X"] == count
    if "compartment" not in text:
        assert rates(model)["r"] == pytest.approx(2 * count)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("unit substance = mole; X = 5", "too many to hold"),
        ("unit substance = mole; X = 0; => X; 3", "too many to hold"),
        ("unit substance = mole; X = 1e-21; => X; 3", "too many to hold"),
        ("unit substance = mole; X = 0; => X; 3 * (time > 1)", "too many to hold"),
        ("unit substance = mole; X = 0; at time > 1: X = 2", "too many to hold"),
        ("X = 1e20", "too many to hold"),
        ("unit substance = gram; X = 5", "no unit that counts"),
        ("unit substance = mole^-1; X = 5", "no unit that counts"),
        (NM + "X = 5 nM", "no unit that counts"),
        ("X = 5 mM", "no unit that counts"),
        (ZMOL + "X = 5 zmol; => Y; X; Y = 0", "'Y' has no unit"),
        (ZMOL + "X = 5 zmol; X => Y; X; Y = 0", "mixes units"),
        ("unit substance = 1e-27 mole; X = 2", r"'X' .* from 0\.001204 to 0"),
        ("unit substance = 1e-21 mole; X = 1; X + B => ; X * B; B = 0.0005", "'B' .* to 0"),
        ("unit substance = 1e-21 mole; X = 1; => X; E; E => ; E; E = 0.0013", "'E' .* to 1"),
        ("unit substance = 1e-21 mole; X = 0; at time > 1: X = 0.0005", "'X' .* to 0"),
        (ZMOL + "X = 5 zmol; X => Y; X; Y = 0 dimensionless", "with none"),
        ("X = 1e-12", "'X' "),
        ("unit substance = 1e-21 mole; compartment c; species X in c = 5", "'c' has no size"),
    ],
)
@pytest.mark.filterwarnings("ignore:Give each compartment")
def test_a_unit_that_gives_no_counts_is_refused(text, cause):
    text = f"X => ; X; {text}"
    with pytest.raises(ValueError, match=cause):
        sl.load(text)
    assert sl.load(text, **advised(text)).reactions


@pytest.mark.filterwarnings("ignore:.*Rounding to whole")
def test_a_stated_unit_rounds_what_can_be_made_or_if_it_is_chosen():
    text = "unit substance = 1e-21 mole; X => ; X; X = 0.0013"
    assert sl.load(text, molecules_per_unit="declared").species["X"] == 1
    assert sl.load(f"{text}; => X; 1").species["X"] == 1


@pytest.mark.parametrize(
    "text",
    [
        ZMOL + "unit amol = 1e-18 mole; X => Y; X; X = 5 zmol; Y = 0 amol",
        ZMOL + "X => Y; X; X = 5 zmol; Y = 0 item",
        "unit substance = 1e-21 mole; unit extent = 1e-18 mole; => X; 1; X = 0",
    ],
)
@pytest.mark.parametrize("option", [None, "declared"])
def test_no_option_is_advised_for_units_that_disagree(text, option):
    with pytest.raises(ValueError, match=r"mixes units .* in SBML$"):
        sl.load(text, molecules_per_unit=option)


@pytest.mark.parametrize(("unit", "factor"), [("item", 1000), ("ten", 100)])
def test_a_conversion_factor_joins_the_extent_to_a_species(unit, factor):
    sizes = {"ten": 10, "thousand": 1000}
    parts = {
        k: tag("unit", kind="item", scale=0, exponent=1, multiplier=n) for k, n in sizes.items()
    }
    source = document(
        model=f'substanceUnits="{unit}" extentUnits="thousand" conversionFactor="f"',
        UnitDefinitions="".join(
            tag("unitDefinition", tag("listOfUnits", x), id=k) for k, x in parts.items()
        ),
        Parameters=parameter("f", factor),
        Reactions=reaction("r", "", "X", "2"),
    )
    model = sl.load(source)
    assert model.reactions["r"].change == {"X": 1} and rates(model)["r"] == 2000


LEVEL_1 = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model>
<listOfUnitDefinitions><unitDefinition name="substance"><listOfUnits>
<unit kind="mole" scale="-21"/></listOfUnits></unitDefinition></listOfUnitDefinitions>
<listOfCompartments><compartment name="c"/></listOfCompartments>
<listOfSpecies><species name="X" compartment="c" initialAmount="2"/></listOfSpecies>
<listOfReactions><reaction name="r"><listOfReactants><speciesReference species="X"/>
</listOfReactants><kineticLaw formula="3 * X"/></reaction></listOfReactions></model></sbml>"""


def test_an_amount_needs_no_size():
    model = sl.load(LEVEL_1)
    assert model.species["X"] == 1204 and rates(model)["r"] == pytest.approx(3612)
    source = level_2(2, substance=("mole", 1e-21)).replace(' size="1"', "")
    source = source.replace(mathml("60.0"), mathml("c * X"))
    assert load_with("Give each compartment", source).species["X"] == 1204


def test_moles_that_start_at_zero_load_if_their_rates_are_small():
    model = sl.load("unit substance = mole; r: => X; 1e-22; X = 0")
    assert rates(model)["r"] == pytest.approx(60.2214076)


def test_an_input_that_is_too_large_to_count_is_a_parameter():
    model = sl.load("unit substance = mole; r: $S => X; 1e-22 * S; X = 0; S = 2")
    assert "S" in model.parameters and rates(model)["r"] == pytest.approx(120.4428152)


def level_2(amount=0, law_units="", **units):
    """X is made at the rate 60. Each keyword defines a unit by its kind and its multiplier."""
    definitions = "".join(
        tag("unitDefinition", tag("listOfUnits", tag("unit", kind=kind, multiplier=n)), id=key)
        for key, (kind, n) in units.items()
    )
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level2" level="2" version="1"><model>
    <listOfUnitDefinitions>{definitions}</listOfUnitDefinitions>
    <listOfCompartments><compartment id="c" size="1"/></listOfCompartments>
    <listOfSpecies><species id="X" compartment="c" initialAmount="{amount}"/></listOfSpecies>
    <listOfReactions><reaction id="r"><listOfProducts><speciesReference species="X"/>
    </listOfProducts><kineticLaw {law_units}>{mathml("60.0")}</kineticLaw></reaction>
    </listOfReactions></model></sbml>"""


def test_level_2_s_default_mole_is_no_statement():
    assert sl.load(level_2(7)).species["X"] == 7
    assert advised(level_2(7, substance=("mole", 1))) == {"molecules_per_unit": 1}
    small = level_2(1e-21).replace(mathml("60.0"), mathml("1e-22"))
    assert advised(small) == {"molecules_per_unit": "declared"}
    assert advised(level_2(1e-21)) == {"molecules_per_unit": 1e21}


@pytest.mark.parametrize(
    ("law_units", "units", "rate"),
    [
        ('timeUnits="u"', {"u": ("second", 60)}, 1),
        ('timeUnits="second"', {"time": ("second", 60)}, 3600),
        ('timeUnits="second" substanceUnits="substance"', {}, 60),
        ('substanceUnits="u"', {"u": ("item", 12), "substance": ("item", 1)}, 720),
        ('substanceUnits="item"', {"substance": ("mole", 1e-21)}, 60),
        ('substanceUnits="item"', {}, None),
        ('timeUnits="metre"', {}, None),
    ],
)
def test_the_units_of_a_rate_law_are_used_or_refused(law_units, units, rate):
    source = level_2(0, law_units, **units)
    if rate is None:
        with pytest.raises(ValueError, match=r"reaction 'r': .* remove its substanceUnits"):
            sl.load(source)
    else:
        assert rates(sl.load(source))["r"] == pytest.approx(rate)


CATALYSTS = [
    "S => P; E * S; E => ; E",
    "S + E => P + E; E * S; E => ; E",
    "S + E => C; E * S; C => E + P; C; C = 0",
    "S + E => 2 E; E * S",
    "S => P; E * S; Z => E; Z; Z = 0",
    "E => Z; E; S => P; Z * S; Z = 0",
    "E => ; E; y' = E; y = 0",
]


@pytest.mark.parametrize("reactions", CATALYSTS)
def test_a_catalyst_is_never_lost(reactions):
    text = f"species S = 10, P = 0; {reactions}"
    with pytest.raises(ValueError, match="no initial value for species 'E'"):
        sl.load(text)
    assert sl.load(f"{text}; E = 0").species["E"] == 0
    options = advised(f"{text}; E = 0.004", molecules_per_unit=100)
    assert sl.load(f"{text}; E = 0.004", **options).species["E"] == 4


def test_a_catalyst_that_no_unit_can_count():
    text = "S => P; E * S; E => ; E; P = 0; S = 1; E = {}"
    assert advised(text.format(1e-15)) == {"molecules_per_unit": 1e15}
    with pytest.raises(ValueError, match="too far apart"):
        sl.load(text.format(1e-20))


EPIDEMIC = "S => E; S * I / 1e6; E => I; E; I => ; I; I = 0.23; "


def test_a_population_is_kept_as_counts():
    text = EPIDEMIC + "S = 1e6; E = 50.2"
    assert advised(text) == {"molecules_per_unit": 1}
    assert load_with("Rounding", text, molecules_per_unit=1).species == {"S": 1e6, "E": 50, "I": 0}
    assert advised(EPIDEMIC + "S = 100; E = 50.2") == {"molecules_per_unit": 100}


@pytest.mark.parametrize("text", [EPIDEMIC + "S = 1e6; E = 0", "I => S; I; I = 0.23; S = 1e6"])
def test_a_population_keeps_its_only_seed(text):
    with pytest.raises(ValueError, match=r"1 would keep .* round away 'I'.*unit=100$"):
        sl.load(text)
    assert sl.load(text, molecules_per_unit=100).species["I"] == 23


def test_a_dose_of_a_catalyst_is_never_lost():
    text = "=> P; E; E => ; E; P = 0; E = 0; at time > 1: E = 0.004"
    assert advised(text, molecules_per_unit=100) == {"molecules_per_unit": 1000}


@pytest.mark.parametrize("source", ["=> E; 1", "S => E; S", "E => ; E; at time > 1: E = 3"])
def test_a_catalyst_that_can_be_made_may_start_at_zero(source):
    text = f"S => P; E * S; S = 10; P = 0; {source}"
    assert load_with("start at 0: 'E'", text).species["E"] == 0
    assert load_with("Rounding", f"{text}; E = 0.004", molecules_per_unit=100).species["E"] == 0


def test_a_missing_reactant_is_refused_but_not_a_missing_intermediate():
    with pytest.raises(ValueError, match="no initial value for species 'A'"):
        sl.load("A => B; A; B = 0")
    load_with("start at 0: 'B'", "A => B; A; B => ; B; A = 0")


@pytest.mark.parametrize(
    "text",
    [
        "r: -> X; a * (K - X); X = 0",
        "r: -> X; a * (K - X); X = 0; X => ; E * X; species E = 0",
        "r: -> X; a * (K - X); X = 0; X -> ; d * X; d = 0",
        "r: -> X; a * (K - X); X = 0; at time > 1: K = K + 5",
        "r: -> X; a * K - a * X; X = 0",
    ],
)
def test_a_count_freezes_only_by_choice(text):
    text = f"a = 1; K = 20; {text}"
    assert advised(text) == {"reversible": ["r"]}
    for option, freezes in ("reversible", False), ("irreversible", True):
        x = sl.simulate(sl.load(text, **{option: ["r"]}), 30, n=50, seed=1)
        assert (x.sel(species="X").std() == 0) == freezes


@pytest.mark.parametrize("law", ["(N - I) * I / N", "(N - I - R) * I / N", "(1 + I) * (N - I)"])
@pytest.mark.parametrize("arrow", ["->", "=>"])
@pytest.mark.filterwarnings("ignore:Pass reversible")
def test_an_epidemic_ends_when_all_are_infected(law, arrow):
    model = sl.load(f"r: {arrow} I; {law}; N = 20; I = 1; R = 0")
    assert (sl.simulate(model, 50, n=50, seed=1).sel(species="I") == 20).all()


@pytest.mark.parametrize("law", ["V * (N - I)", "piecewise(I * (N - I), time < 5, 0)"])
def test_a_limit_is_the_likelier_where_counts_meet_room(law):
    assert advised(f"r: -> I; {law}; => V; 1; N = 20; I = 1; V = 0") == {"irreversible": ["r"]}


def test_a_missing_value_is_listed_with_the_options():
    text = "S => P; E * S; species E; S = 0.5; P = 0; -> X; 10 * cos(X); X = 0"
    with pytest.raises(ValueError, match="no initial value for species 'E'"):
        sl.load(text)
    assert advised(text) == {"molecules_per_unit": 10, "by_sign": True}
    assert sl.load(f"{text}; E = 1", **advised(text)).reactions


def test_the_options_that_were_given_are_listed_with_the_others():
    text = "a: -> X; 2 * (3 - X); b: -> Z; 2 * (3 - Z); -> Y; ln(2 / Y); X = 0.5; Y = 1; Z = 0"
    options = {"molecules_per_unit": 10, "reversible": ["b", "a"], "by_sign": True}
    assert advised(text, reversible="b") == options


LAWS = ["-> {0}; k * (4 - {0})", "=> {0}; 8 - 2 * {0}", "-> {0}; ln(4 / (1 + {0}))", "{0} => ; {0}"]
LAWS += ["{0} -> B; k * {0} * (3 - B)", "=> {0}; A", "-> {0}; k * (5 - A - B)"]


@given(
    st.lists(st.tuples(st.sampled_from(LAWS), st.sampled_from("AB")), min_size=1, max_size=3),
    st.sampled_from([0, 1, 0.25, 0.003, math.pi]),
    st.sampled_from(["", "unit substance = mole", "unit substance = 1e-22 mole"]),
    st.sampled_from([None, 1, 10.4]),
)
def test_pasting_the_options_loads_the_file(reactions, amount, unit, scale):
    lines = [law.format(s) for law, s in reactions]
    text = "\n".join([*lines, f"species A = {amount}, B = 1; k = 2", unit])
    with warnings.catch_warnings(action="ignore"):
        try:
            sl.load(text, molecules_per_unit=scale)
        except ValueError:
            sl.load(text, **advised(text, molecules_per_unit=scale))
