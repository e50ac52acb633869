"""Text that came through a word processor, a PDF or a web page."""

import math

import pytest
from sbml_text import document, parameter, rates, species, tag
from tolerances import moments_agree

import splitlib as sl
from splitlib.core.network.expression import evaluate
from splitlib.core.network.parser import parse, parse_equation

FORMULAS = {
    "7 − X": 3,
    "7 – X + (5—X)": 4,
    "2e−1 * X": 0.8,
    "2\u00a0×\u2009X\u202f÷ 4": 2,
    "0.5·X ⋅ 3 ∗ 2": 12,
    "1\u200b0 * \ufeffX": 40,
    "1.5 × 10⁻³ * X": 0.006,
    "(X + 1)² + Xˆ2": 41,
    "piecewise(1, X ≤ 3, 2, X ≥ 4 && X ≠ 5, 3)": 2,
    "（X ＋ 1）": 5,
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_in_antimony_and_in_python(formula):
    assert evaluate(parse(formula), {"X": 4}) == pytest.approx(FORMULAS[formula])
    assert rates(sl.load(f"r: X => ; {formula}; X = 4"))["r"] == pytest.approx(FORMULAS[formula])


@pytest.mark.parametrize("arrow", ["→", "⟶", "⇒", "–>", "—>", "−>", "\uf0e0"])
def test_arrows(arrow):
    equation = f"2\u00a0A\u200b {arrow} ∅"
    assert parse_equation(equation) == ({"A": 2}, {}, {})
    assert sl.load(f"r: {equation}; A; A = 4").reactions["r"].change == {"A": -2}


def test_a_double_arrow_is_antimony_s_reversible_one():
    model = sl.load("r: A ⇌ B; 2*A − 3*B; A = 4; B = 1")
    assert rates(model) == {"r.forward": 8, "r.reverse": 3}
    with pytest.raises(ValueError, match="two reactions"):
        parse_equation("A ⇄ B")


@pytest.mark.parametrize(
    ("quoted", "title"),
    [
        ("“α – #1; x²”", "α – #1; x²"),
        ("„Zelle“", "Zelle"),
        ("‘cell’", "cell"),
        ('"cell”', "cell"),
        ('"a “big” × one"', "a “big” × one"),
        ('“a "big" one”', 'a "big" one'),
    ],
)
def test_titles_and_comments_are_left_alone(quoted, title):
    source = f"model m  # “5 €\nr: X => ; X /* ½ §\n*/ + 1\nX = 4\nend\nm is {quoted} // ☃\ud800"
    model = sl.load(source)
    assert (model.name, rates(model)) == (title, {"r": 5})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_pasted_file_has_the_right_law(encoding, tmp_path):
    text = "N => ; (3 – 2) × N\u00a0\nN = 8\nN is “nuclei”\n"
    (tmp_path / "m.ant").write_text(text, encoding)
    x = sl.simulate(sl.load(tmp_path / "m.ant"), 1, n=4000, seed=1).values.ravel()
    for rate in 1, 1.2:
        p = math.exp(-rate)
        assert moments_agree(x, 8 * p, 8 * p * (1 - p)) == (rate == 1)


def test_names_keep_their_own_letters():
    model = sl.load(
        "function ƒ(ξ) ξ end\n"
        "model Modèle\n  réaction: NFκB => 2β; ƒ(γ₁) * NFκB\n  NFκB = 8; β = 0; γ₁ = 5; U0x = 1\n"
        "  Σ := 2 * NFκB + β\n  fin: at time > 2: γ₁ = 0\nend",
        irreversible=["réaction"],
    )
    assert (model.name, list(model.events)) == ("Modèle", ["fin"])
    assert model.reactions["réaction"].equation == "NFκB -> 2 β"
    x = sl.simulate(model, 1, n=4000, seed=1, parameters={"γ₁": 1})
    assert (x["Σ"] == 16).all()
    for rate in 1, 1.2:
        p = math.exp(-rate)
        assert moments_agree(x.sel(species="NFκB"), 8 * p, 8 * p * (1 - p)) == (rate == 1)


@pytest.mark.parametrize(
    ("formula", "message", "mended"),
    [
        ("X²", r"'²' \(U\+00B2.*write X\^2", "X^2"),
        ("1·6", r"'·' \(U\+00B7.*write \. or \*", "1.6 * 10"),
        ("20 \u00ad X", r"U\+00AD.*write -", "20 - X"),
        ("X ± 1", r"'±' \(U\+00B1, plus-minus sign", "X + 12"),
        ("√X", r"'√' \(U\+221A", "8 * sqrt(X)"),
    ],
)
def test_what_is_unclear_names_the_character(formula, message, mended):
    with pytest.raises(ValueError, match=f"line 3: .*{message}"):
        sl.load(f"/* é\n*/ X = 4\nr: X => ; {formula}")
    with pytest.raises(ValueError, match=f"reaction 'r': .*{message}"):
        sl.Model({"X": 4}, {}, {"r": ("X ->", formula)})
    assert rates(sl.load(f"X = 4; r: X => ; {mended}")) == {"r": 16}


def test_positions_count_the_user_s_characters():
    with pytest.raises(ValueError, match="at character 8, but found '§'"):
        parse("a ≤ \u200bb §")
    assert parse("Ca²", {"Ca²"}).names() == ["Ca²"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("μ = 2", "'μ' looks like 'µ' of line 1"),
        ("Х = 3", "'Х' looks like 'X' of line 1"),
        ("k = 1.5x10^3", "'x10' for a unit"),
        ("k = 1_000", "'_000' for a unit"),
        ("k = 2π", "'π' for a unit"),
        ("k = ½", "'½'"),
        ("k = 3 - ∅ + 1", "'∅'"),
        ("X is “cell", "'“'.* no partner"),
    ],
)
def test_nothing_is_guessed(line, message):
    with pytest.raises(ValueError, match=f"line 2: .*{message}"):
        sl.load(f"X => ; µ * X; X = 1; µ = 1\n{line}")


def test_pasted_sbml():
    source = document(model='name="a “b” – c"', Parameters=parameter("k", "2e−1"))
    source = source.replace('id="X"', "\u00a0id=“X”").replace("<listOf", "\u00a0\u200b<listOf")
    model = sl.load("\u200b" + source.replace("<ci> k", "<cn>\u00a05e−1</cn><ci> k"))
    assert (model.name, rates(model)) == ("a “b” – c", {"decay": 1})


@pytest.mark.parametrize("number", ["1,5", "1\u2009000", "2×10"])
def test_a_number_in_mathml_is_never_cut_short(number):
    with pytest.raises(ValueError, match=r"line \d+: .* is not a number"):
        sl.load(document().replace("<ci> k </ci>", f"<cn>{number}</cn>"))


def test_a_stray_character_in_sbml_is_named():
    with pytest.raises(ValueError, match=r"line 6: broken XML: the character '§'"):
        sl.load(document(Species=species("X", 1)).replace("<species ", "<species § "))
    with pytest.raises(ValueError, match=r"line \d+: .*γ"):
        sl.load(document(Parameters=tag("parameter", id="γ", value=1, constant="true")))
