"""A model in a notebook."""

import re
from xml.etree import ElementTree

import pytest

import splitlib as sl
from splitlib.core.network.expression import evaluate
from splitlib.core.network.parser import parse
from splitlib.display.typeset import mathml


def tree(markup):
    return ElementTree.fromstring(markup.replace("&nbsp;", " "))


def text(element):
    return "".join(element.itertext())


def rows(model):
    return [[text(cell) for cell in row] for row in tree(model._repr_html_()).iter("tr")]


def test_every_part_of_a_model_is_shown():
    model = sl.Model(
        {"X": 2**53 - 1},
        {"k": 0.5},
        {"make": ("-> X", "k / (1 + level^2)"), "lose": ("X ->", "X if time < 3 else 0")},
        rules={"level": "X / 50"},
        events={"wash": sl.Event("level >= 1", {"X": "floor(X / 2)"}, priority=2)},
    )
    assert rows(model) == [
        ["Reaction", "Equation", "Propensity"],
        ["make", "∅ → X", "k/(1+level^2)"],
        ["lose", "X → ∅", "X if time<3; 0 otherwise "],
        ["Rule", "Value"],
        ["level", "X/50"],
        ["Event", "When", "Sets"],
        ["wash", "level≥1with priority 2", "X ← ⌊X/2⌋"],
    ]
    page = tree(model._repr_html_())
    assert f"X = {2**53 - 1}" in text(page) and "k = 0.5" in text(page)
    assert page.find(".//mfrac//msup") is not None


@pytest.mark.parametrize(
    "source",
    [
        "a - (b - c) - (a + b)",
        "a / (b * c) / (a / b) * (a + b)",
        "(a^b)^c + a^(b^c) + (a / b)^c + (a * b)^-c",
        "(-a)^2 - a^2 - -b * -c + -(a + b)",
        "a / 2.5e-7 + 1e-5^a + 3e20^-2",
        "sqrt(a + b) * log(c)^2 / max(a, b + 1)",
        "(a < b) * c + ((a > b) < c) + (not (a < b and (b > c or c > a)))",
    ],
)
def test_a_formula_without_its_tags_has_the_same_value(source):
    values = {"a": 1.3, "b": 2.1, "c": 0.7}
    stripped = text(tree(mathml(parse(source))))
    assert evaluate(parse(stripped), values) == pytest.approx(evaluate(parse(source), values))


def test_a_users_text_stays_text():
    name = '<img src="x"> & </td>'
    model = sl.Model(
        {"γ": 0}, {}, {name: ("-> γ", 1)}, events={name: sl.Event("γ > 1", {"γ": 0})}, name=name
    )
    page = tree(model._repr_html_())
    assert text(page).count(name) == 3 and page.find(".//img") is None


def test_large_models_and_formulas_are_cut_short():
    species = {f"S{i}": i for i in range(500)}
    reactions = {"x" * 10**5: ("-> S0", " + ".join(species))}
    reactions |= {f"lose{s}": (f"{s} ->", s) for s in species}
    page = sl.Model(species, {}, reactions, name="y" * 10**5)._repr_html_()
    assert len(page) < 25_000 and "(501 terms)" in page
    assert re.findall(r"and (\d+) more", page) == ["461", "440"]


def test_a_spatial_model_shows_its_space_and_what_diffuses():
    model = sl.Model({"A": 2}, {}, {"make": ("-> A", "volume")})
    spread = sl.spatial(model, sl.Space.grid(4), diffusion={"A": 0.1})
    assert rows(spread)[1:] == [
        ["make", "∅ → A", "volume"],
        ["Diffusing species", "Coefficient"],
        ["A", "D_A"],
    ]
    shown = text(tree(spread._repr_html_()))
    assert "4 cells" in shown and "Initial totals: A = 8" in shown
