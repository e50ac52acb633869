"""Rate laws with a minus sign: room that is used up is one channel, and a net rate is two."""

import re
import warnings

import numpy as np
import pytest
import sympy
from hypothesis import given, strategies as st
from sbml_text import advised, rates
from scipy import linalg, stats
from tolerances import moments_agree

import splitlib as sl
from splitlib.core.network.expression import evaluate
from splitlib.core.network.parser import parse


def load(text, **options):
    """Return the model, and the option that each warning offers.

    A reading that freezes a count is refused. It is then chosen, and the other one is offered.
    """
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            model = sl.load(text, **options)
        except ValueError as error:
            assert "freezes" in str(error)
            return sl.load(text, irreversible=["r"], **options), ["reversible"]
    advice = [re.match(r"Pass (\w+)=|Write (two reactions)", str(w.message)) for w in seen]
    return model, [x[1] or x[2] for x in advice]


def sample(model, t, species):
    return sl.simulate(model, t, n=20_000, seed=1).sel(species=species).values.ravel()


@pytest.mark.parametrize(
    ("equation", "law", "expected"),
    [
        ("A -> B", "2 * A - 3 * B", [10, 21]),
        ("A -> B", "2 * (A - B / 7) / (1 + A + B)", [10 / 13, 2 / 13]),
        ("2 A -> B", "A * (A - 1) / 2 - 3 * B", [10, 21]),
        ("A -> B", "-(B - A) * piecewise(2, time < 1, 0)", [10, 14]),
        ("A -> B", "2 * A - off * B", [10, 0]),
        (" -> B", "4 - 2 * B", [4, 14]),
        ("A -> B", "2 * A", [10]),
        ("2 A -> B", "A * (A / 49 * 49 - 1)", [20]),
        ("A -> B", "A * (9 - B) - 3 * B", [10, 21]),
        ("A -> ", "A - 3 * (9 - A)", [5, 12]),
        ("A -> B", "(1 - off) * (A - B)", [5, 7]),
        ("A -> B", "-2 * (B - A) + (A - B) / (1 + A)", [10 + 5 / 6, 14 + 7 / 6]),
        ("A -> B", "(0.5 - off) * A", [2.5]),
        ("A -> B", "(3 - 1) * A - B^2", [10, 49]),
        (" -> B", "20 * A / (5 + A) - B / 2", [10, 3.5]),
    ],
)
def test_net_rates(equation, law, expected):
    model = sl.load(f"r: {equation}; {law}; A = 5; B = 7; off = 0; other: => A; 0")
    assert list(rates(model).values())[:-1] == pytest.approx(expected)
    if len(expected) == 2:
        assert sl.Lie(["r"]).groups(model) == (["r.forward", "r.reverse"], ["other"])
        assert model.reactions["r.reverse"].reactants == model.reactions["r.forward"].products


def test_a_thermodynamic_law_has_a_reverse_rate_without_its_substrate():
    model = sl.load("r: S -> P; 3 * S * (1 - P / (S * 2)); S = 0; P = 4")
    assert rates(model) == {"r.forward": 0, "r.reverse": 6}


EPIDEMIC = """S := N - I - R; b = 3; g = 1; N = 50; I = 5; R = 0
infect: -> I; {}
recover: I -> R; g * I"""


@pytest.mark.parametrize("law", ["b * S * I / N", "b * I - b * I^2 / N - b * I * R / N"])
def test_an_epidemic_with_a_conserved_total(law):
    model, offered = load(EPIDEMIC.format(law))
    x = sample(model, 40, "R")
    assert not offered and x.max() == 50 and moments_agree(x, 46.228, 23.840)
    wrong = sample(sl.load(EPIDEMIC.format(law), reversible=["infect"]), 40, "R")
    assert wrong.max() > 50 and not moments_agree(wrong, 46.228, 23.840)


def test_a_gene_switch():
    text = "on: -> G; a - a * G; off: G -> ; b * G; a = 3; b = 1; G = 0"
    x = sample(load(text)[0], 9, "G")
    assert x.max() == 1 and moments_agree(x, 0.75, 0.1875)
    bath = sample(sl.load(text, reversible="on"), 9, "G")
    assert moments_agree(bath, 0.75, 0.75) and not moments_agree(bath, 0.75, 0.1875)


@pytest.mark.parametrize(
    "reactions",
    [
        "L -> C; k * L * (R0 - C); C -> L; q * C",
        "L -> C; k * L * R0 - k * L * C - q * C",
        "-> C; k * (L - C) * (R0 - C) - q * C",
    ],
)
def test_a_receptor(reactions):
    model = sl.load(f"{reactions}; k = 0.5; q = 1; R0 = 5; L = 20; C = 0")
    assert moments_agree(sample(model, 10, "C"), 4.4570, 0.4733)


@pytest.mark.parametrize("law", ["-(k - d * X)", "d * X - k", "-k + X * d"])
def test_a_negated_net_rate_keeps_its_noise(law):
    model = sl.load(f"exchange: X -> ; {law}; X = 0; k = 10; d = 1")
    assert moments_agree(sample(model, 20, "X"), 10, 10)


def test_a_net_rate_that_balances_at_a_whole_state_keeps_its_noise():
    model = sl.load("A -> B; k * (A - B); A = 10; B = 0; k = 1")
    assert moments_agree(sample(model, 10, "A"), 5, 2.5)


def test_a_moran_model_is_absorbed():
    text = "up: -> X; X * (N - X) / N; down: X -> ; X - X^2 / N; N = 10; X = 3"
    x = sample(load(text)[0], 500, "X")
    assert set(x) == {0, 10} and moments_agree(x, 3, 21)


@pytest.mark.parametrize(
    ("text", "channels", "offered"),
    [
        ("r: -> X; k * (N - X)", 1, "reversible"),
        ("r: => X; k * (N - X)", 1, "reversible"),
        ("r: -> X; 0.3 - 0.1 * X", 2, "irreversible"),
        ("r: -> 2 X; k * (N - X)", 1, "reversible"),
        ("r: -> 4 X; k * (N - X)", 2, "irreversible"),
        ("r: -> X; k * (N + 0.5 - X)", 2, "irreversible"),
        ("r: -> X; k * (N - X); -> X; 1", 2, "irreversible"),
        ("r: -> X; k * (N - X); at time > 1: X = 2 * N", 2, "irreversible"),
        ("r: -> X; k * (N - X); at time > 1: N = 2", 2, "irreversible"),
        ("r: -> X; k * (N - X); at time > 1: N = N + 5", 1, "reversible"),
        ("r: -> X; k * (N - X); at time > 1: N = 20; at time > 2: N = 10", 2, "irreversible"),
        ("r: -> X; k * (Y - X); Y -> ; Y", 2, "irreversible"),
        ("r: -> X; k * (N - X); X = 12", 2, None),
        ("r: $Y -> X; k * (Y - X)", 2, None),
        ("r: $N -> X; k * (N - X - Y); X -> Y; X", 1, None),
        ("r: Y -> ; k * (Y - X); => X; max(Y - X, 0)", 1, "reversible"),
        ("r: Y -> ; k * (Y - X); => X; 1", 2, "irreversible"),
        ("r: -> X; N - k * X", 2, "irreversible"),
        ("r: => X; N - k * X", 1, "reversible"),
        ("r: => X; N + 1 - k * X", 2, "irreversible"),
        ("r: -> X; N + 1 - k * X", 2, None),
        ("r: -> X; (N - k) * X", 1, "reversible"),
        ("r: => X; (N + 1 - 2 * X)^2 / 1e4; X = 6", 1, None),
        ("compartment c = 1; species X in c; r: => X; X * (X - 1) / 1e4; => X; 0.1", 1, None),
        ("r: Y -> X; k * X * Y - q * X * Y; X = 1", 1, None),
        ("r: => X; k * (N - X); X => ; X", 1, None),
        ("r: X => ; k * (X - 3); => X; 1; X = 5", 1, None),
        ("r: => X; k * X * (1 - X / N); X => ; X", 1, None),
        ("r: -> X; k * X * (1 - X / N); X => ; X", 2, "irreversible"),
        ("r: -> X; N - X", 2, "irreversible"),
        ("r: -> X; N - X; X -> ; X", 1, "reversible"),
        ("r: -> X; 3 - 3 * X; X -> ; X", 1, "reversible"),
        ("r: => X; k * X * (1 - Y); Y = 0; species Y", 1, None),
        ("r: Y -> X; k * (1 - q / 3) * X * Y; X = 1", 1, None),
        ("r: -> X; X * (X / 3 - 1) * (1 - X / N); X = 12", 2, None),
        ("r: -> X; 3 * Y - X / 2; Y -> ; Y", 2, None),
        ("r: -> X; 10 - 0.1 * X", 2, "irreversible"),
        ("r: -> X; k - q * X; k = 0.3; q = 0.1", 2, "irreversible"),
        ("r: -> X; 2 * (5 - X) - 3 * X", 2, "irreversible"),
        ("r: -> X; piecewise(k * (N - X), X < N, 0); -> X; 1", 1, None),
        ("r: -> X; k * (N - X - Y); X -> Y; X; -> Y; N - X - Y", 1, None),
        ("r: -> X; (N - X - Y) * X^0.9; X -> Y; X; X = 1", 1, None),
        ("r: Y -> X; Y * (N - X)^q - k * X", 2, None),
        ("r: Y -> X; k * Y * (N - X)", 1, None),
        ("compartment c = 0.07; species X in c; r: => X; c * k * (100 - X)", 1, "reversible"),
    ],
)
def test_the_reading_and_the_advice(text, channels, offered):
    text = f"k = 2; q = 1; N = 10; X = 0; Y = 4; {text}"
    model, options = load(text)
    assert sum(key.startswith("r") for key in model.reactions) == channels
    assert options == ([offered] if offered else [])
    assert (sl.simulate(model, 20, n=50, seed=1) >= 0).all()
    if offered:
        other, options = load(text, **{offered: ["r"]})
        assert rates(other, X=3) != rates(model, X=3) and not options


def birth_and_death(gain, loss, start, t, top):
    """Return the mean and the variance of a count that moves by one, from its generator."""
    x = np.arange(top + 1.0)
    up, down = gain(x) * (x < top), loss(x)
    generator = np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)
    p = linalg.expm(generator * t)[:, start]
    return p @ x, p @ x**2 - (p @ x) ** 2


GAINS_AND_LOSSES = {
    "a drug": ("b * (1 - u) * X", "d * X", 60),
    "an induced gene": ("(a + b * Y) * (1 - X)", "(u + d * Y) * X", 1),
    "Moran": ("b * X * (N - X) / N + u * (N - X)", "d * X * (N - X) / N + a * X", 10),
    "Schlögl": ("a + u * X * (X - 1)", "d * X + b * X * (X - 1) * (X - 2)", 30),
    "a vaccine": ("b * (1 - u) * X * (N - X) / N", "a * X", 10),
    "a saturating drug": ("b * (1 - u * Y / (N + Y)) * X", "d * X^2", 30),
}


@pytest.mark.parametrize("case", GAINS_AND_LOSSES)
def test_the_two_sides_are_taken_as_written(case):
    gain, loss, top = GAINS_AND_LOSSES[case]
    law = f"{gain} - ({loss})"
    values = {"a": 0.2, "b": 4, "d": 1.1, "u": 0.9, "N": 10, "Y": 3}
    gain, loss = (sympy.sympify(x, {"N": sympy.Symbol("N")}) for x in (gain, loss))
    settings = "; ".join(f"{key} = {x}" for key, x in values.items())
    model = load(f"r: -> X; {law}; X = 1; {settings}")[0]
    up, down = (sympy.lambdify("X", x.subs(values)) for x in (gain, loss))
    right = birth_and_death(up, down, 1, 2, top)
    x = sample(model, 2, "X")
    assert x.max() <= top and moments_agree(x, *right)
    torn = birth_and_death(lambda x: up(x) + 2 * x, lambda x: down(x) + 2 * x, 1, 2, max(top, 2))
    assert not moments_agree(x, *torn)


@pytest.mark.parametrize("law", ["3 * (1 - u) * X - d * X", "d * 1.5 * (1 - u) * X - d * X"])
def test_a_share_stays_whole_without_a_named_rate_constant(law):
    model, offered = load(f"r: -> X; {law}; X = 10; u = 0.5; d = 2")
    assert not offered and rates(model) == pytest.approx({"r.forward": 15, "r.reverse": 20})


def test_the_option_takes_a_loss_as_written_where_it_balances_by_chance():
    model = sl.load("r: -> X; 9 - 0.1 * X * (X - 1); X = 4", reversible=["r"])
    assert rates(model) == pytest.approx({"r.forward": 9, "r.reverse": 1.2})


@pytest.mark.parametrize(("arrow", "advice"), [("->", "irreversible"), ("=>", "reversible")])
def test_the_option_keeps_the_room_within_a_direction(arrow, advice):
    text = f"r: {arrow} I; b * I * (N - I) / N - g * I; I = 5; N = 500; b = 2; g = 0.1"
    assert load(text)[1] == [advice]
    model = sl.load(text, reversible=["r"])
    assert rates(model, I=500) == pytest.approx({"r.forward": 0, "r.reverse": 50})


@pytest.mark.parametrize(
    "contact",
    [
        "b - (b - c) * I / (9 + I)",
        "(9 * b + c * I) / (9 + I)",
        "b - b * I / (9 + I) + c * I / (9 + I)",
    ],
)
def test_a_falling_contact_rate_is_no_reverse_rate(contact):
    model, offered = load(EPIDEMIC.format(f"({contact}) * S * I / N; c = 1"))
    assert not offered and rates(model)["infect"] == pytest.approx(32 / 14 * 4.5)


@pytest.mark.parametrize(
    "reaction",
    ["r: -> X; 2 * (T - X) / (0.1 + T - X)", "r: -> X; (2 * T - 2 * X)^2", "r: -> X; 9 * (T - X)"],
)
def test_a_total_that_is_not_whole_can_be_made_a_stop(reaction):
    text = f"{reaction}; X -> ; X / 50; X = 0; T = 10.5"
    assert sample(sl.load(text, irreversible=["r"]), 20, "X").max() == 11


def test_room_is_found_in_a_law_with_many_groups():
    contacts = " + ".join(f"c{j} * I{j} / N{j}" for j in range(16))
    groups = "; ".join(f"c{j} = 1; N{j} = 9; I{j} = 3; I{j} => ; I{j}" for j in range(16))
    model, offered = load(f"r: -> I0; (N0 - I0) * ({contacts}); {groups}")
    assert offered == ["reversible"] and rates(model)["r"] == pytest.approx(32)


def test_a_room_that_is_multiplied_out_is_exactly_zero_when_full():
    model = sl.load(
        "r: => X; 0.1 * X * N - 0.1 * X^2 - 0.1 * X * Y; X -> Y; X; X = 1; Y = 0; N = 49"
    )
    assert not any(rates(model, X=x, Y=49 - x)["r"] for x in range(50))


def test_the_free_part_of_a_total_that_varies():
    text = """=> P; 5; r: P -> ; P - C; bind: -> C; 2 * (P - C) - 3 * C; P = 0; C = 0"""
    x = sl.simulate(load(text)[0], 40, n=20_000, seed=1)
    free = (x.sel(species="P") - x.sel(species="C")).values.ravel()
    assert free.min() == 0 and moments_agree(free, 5, 5)


@pytest.mark.parametrize("law", ["X * (1 - X / N - Y / N)", "k * X - k / N * X * (X + Y)"])
def test_a_room_is_exactly_zero_when_full_with_another_total(law):
    model = sl.load(f"r: => X; {law}; X -> Y; X; X = 1; Y = 0; k = 2; N = 64")
    other = model.with_parameters({"N": 49})
    assert not any(rates(other, X=x, Y=49 - x)["r"] for x in range(50))


def test_an_epidemic_with_births_and_deaths():
    model, offered = load("""-> P; 9; P -> ; P - I - R; I + P -> ; I; R + P -> ; R
        -> I; 3 * I * (P - I - R) / 9; I -> R; I; P = 9; I = 2; R = 0""")
    assert len(model.reactions) == 6 and not offered
    assert moments_agree(sample(model, 20, "P"), 9, 9)


@pytest.mark.parametrize("enzymes", [2, 9])
def test_a_sum_of_net_rates_is_two_channels_however_long(enzymes):
    law = " + ".join(f"(A - B / 2) / (K{i} + A + B)" for i in range(enzymes))
    constants = "; ".join(f"K{i} = 4" for i in range(enzymes))
    model = sl.load(f"r: A -> B; 2 * ({law}); A = 5; B = 1; {constants}")
    assert rates(model) == pytest.approx({"r.forward": enzymes, "r.reverse": enzymes / 10})


@pytest.mark.parametrize("scale", [None, 100, 1000])
@pytest.mark.parametrize(
    ("reaction", "mean", "offered"),
    [
        ("-> X; 10 - 0.1 * X", 100, ["irreversible"]),
        ("-> X; 10 - X", 10, ["irreversible"]),
        ("-> X; 0.1 - X / 100", 10, ["irreversible"]),
        ("=> X; k - d * X; k = 2; d = 0.3", 2 / 0.3, ["irreversible"]),
        ("-> X; k - d * X; k = 2; d = 0.3", 2 / 0.3, []),
    ],
)
def test_turnover_keeps_its_noise_at_any_scale(reaction, mean, offered, scale):
    model, options = load(f"r: {reaction}; X = 0", molecules_per_unit=scale)
    assert options == offered and list(model.reactions) == ["r.forward", "r.reverse"]
    mean *= scale or 1
    assert rates(model, X=mean)["r.reverse"] == pytest.approx(rates(model)["r.forward"])
    if scale is None:
        assert moments_agree(sample(model, 10 * mean / rates(model)["r.forward"], "X"), mean, mean)


@pytest.mark.parametrize(("arrow", "inflow"), [("->", 0), ("=>", 3)])
def test_logistic_growth_has_births_and_deaths(arrow, inflow):
    text = f"r: {arrow} T; T * (1 - T / K); K = 100; T = 10" + "; => T; 3" * bool(inflow)
    right = birth_and_death(lambda x: x + inflow, lambda x: x * x / 100, 10, 20, 250)
    model, offered = load(text)
    assert offered == ["irreversible"] and moments_agree(sample(model, 20, "T"), *right)
    assert not moments_agree(sample(sl.load(text, irreversible="r"), 20, "T"), *right)


def test_a_reading_that_freezes_says_where():
    with pytest.raises(ValueError, match=r"freezes X at 200\. .* pass irreversible=\['r'\]$"):
        sl.load("r: => X; 20 - 0.1 * X; X = 0")
    model = sl.load("r: => X; 20 - 0.1 * X; X = 0", irreversible=["r"])
    assert set(sample(model, 300, "X")) == {200}


@pytest.mark.parametrize("scale", [1, 100, 1000])
@pytest.mark.parametrize("law", ["a * (N - O)", "a * N - a * O"])
@pytest.mark.parametrize("closing", [" - b * O", "; O -> ; b * O"])
def test_a_conserved_total_is_kept_at_any_scale(scale, law, closing):
    text = f"compartment c = 0.29; species O in c; r: -> O; {law}{closing}; a = 3; b = 0.001"
    model = load(f"{text}; N = 100; O = 0", molecules_per_unit=scale)[0]
    opening, closing = rates(model, O=29 * scale).values()
    assert opening == 0 and closing == pytest.approx(0.1 * scale)


def test_room_within_one_side_runs_backwards_when_overfilled():
    model = sl.load("r: L -> X; L * (T - X) - X; L = 100; T = 10.5; X = 3")
    assert rates(model) == pytest.approx({"r.forward": 750, "r.reverse": 3})
    assert rates(model, X=11) == pytest.approx({"r.forward": 0, "r.reverse": 61})


def test_a_law_that_does_not_separate_runs_backwards_and_moves_no_other_noise():
    text = "r: A -> B; ln((A + 1) / (B + 1)); s: => C; 1; A = 5; B = 0; C = 0"
    assert advised(text) == {"by_sign": True}
    model = sl.load(text, by_sign=True)
    assert list(model.reactions) == ["r", "s", "r.reverse"]
    assert rates(model, A=1, B=4) == pytest.approx({"r": 0, "s": 1, "r.reverse": np.log(5 / 2)})
    x = sample(model, 100, "A")
    assert set(x) == {2, 3} and stats.binomtest((x == 2).sum(), len(x)).pvalue > 1e-4
    assert set(sample(sl.load(text, irreversible=["r"]), 100, "A")) == {2}
    assert list(load(text, reversible=["r"])[0].reactions) == ["r.forward", "r.reverse", "s"]


@pytest.mark.parametrize(("law", "gain"), [("10 * sin(time)", 10 - 10 * np.cos(5)), ("k", -5)])
def test_a_law_with_no_minus_sign_runs_by_its_sign_too(law, gain):
    text = f"r: -> X; {law}; k = -1; X = 100"
    assert advised(text) == {"by_sign": True}
    x = sample(sl.load(text, by_sign=True), 5, "X")
    assert abs(x.mean() - 100 - gain) < 4 * stats.sem(x)


def test_there_is_one_warning_of_each_kind():
    lines = [f"n{i}: A => B; A - B\nf{i}: -> X{i}; 5 - X{i}; X{i} = 0" for i in range(12)]
    with pytest.warns(UserWarning) as seen:
        sl.load("\n".join([*lines, "A = 1; B = 1", *(f"X{i} => ; X{i}" for i in range(12))]))
    two, one = (str(x.message) for x in seen)
    assert two.startswith(f"Pass irreversible={[f'n{i}' for i in range(12)]}")
    assert one.startswith(f"Pass reversible={[f'f{i}' for i in range(12)]}")
    assert "reaction 'n1' (line 3)" in two and two.endswith("and 4 more")


GAINS = ["k", "k * A", "k * (N - A)", "k * A * (N - A - B) / N", "k * A * (1 - A / N)"]
GAINS += ["k * N - k * A", "k * (N - A) / (0.5 + N - A)", "k * B / (1 + B)", "k * (B - A)"]
LOSSES = ["0", "q * A", "q * A^2", "q * A * (A - 1)", "q * B", "q * A * (N - B)", "q * time * A"]
OTHERS = [
    "",
    "=> A; 1",
    "A => B; A",
    "A => ; A",
    "at time > 0.5: A = A + 3",
    "at time > 0.5: N = 2",
]


@given(
    st.sampled_from(["-> A", "=> A", "B -> A", "B => A", "-> 2 A"]),
    *map(st.sampled_from, (GAINS, LOSSES, OTHERS, [4, 4.37], [1, 3, 10.3])),
)
def test_a_difference_keeps_the_drift_and_never_stops_a_run(arrow, gain, loss, other, total, scale):
    values = {"k": 2, "q": 0.7, "N": total, "A": 2, "B": 3}
    law, settings = f"{gain} - {loss}", "; ".join(f"{key} = {x}" for key, x in values.items())
    with warnings.catch_warnings(action="ignore"):
        text = f"r: {arrow}; {law}; => B; 0; {settings}; {other}"
        try:
            model = sl.load(text, molecules_per_unit=scale)
        except ValueError:
            model = sl.load(text, **advised(text, molecules_per_unit=scale))
        x = sl.simulate(model, [0, 0.2, 0.4], n=4, seed=1)
        sl.simulate(model, 1, n=4, seed=1)
    for a, b in x.sel(species=["A", "B"]).values.reshape(-1, 2):
        own = rates(model, A=a, B=b)
        net = own.get("r", own.get("r.forward")) - own.get("r.reverse", 0)
        ode = evaluate(parse(law), values | {"A": a / scale, "B": b / scale, "(time)": 0})
        assert net == pytest.approx(scale * ode, abs=1e-9)


DIMERS = "r: 2 X => ; k * X^2; => X; 4; k = 0.5; X = 0"


def test_a_square_is_taken_as_written_unless_reactants_are_distinct():
    with pytest.warns(UserWarning, match=r"^Pass distinct_reactants=True .*: reaction 'r' "):
        assert rates(sl.load(DIMERS), X=5)["r"] == 12.5
    assert rates(sl.load(DIMERS, distinct_reactants=False), X=5)["r"] == 12.5
    assert rates(sl.load(DIMERS, distinct_reactants=True), X=5)["r"] == 10


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("3 X => ; c * X * X * X", [2 * 5 * 4 * 3 / 8]),
        ("2 X + Y => 3 X; X^2 * Y", [5 * 4 * 7 / 8]),
        ("Y -> 2 X; c * (Y - X^2)", [7, 2 * 5 * 4 / 4]),
        ("X => Y; X^2", [25 / 4]),
        ("2 X => ; X * (X - 1 / c)", [5 * 4 / 4]),
    ],
)
def test_distinct_reactants(reaction, expected):
    text = f"compartment c = 2; species X in c = 2.5, Y in c = 3.5; {reaction}"
    assert list(rates(sl.load(text, distinct_reactants=True)).values()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("2 X => ; X^2; X = 20", True),
        ("2 X => ; X^2; X = 1e5", False),
        ("2 X => ; X^2; => X; 5; X = 1e5", True),
        ("2 X => ; X^2; => X; 1e8; X = 0", False),
        ("2 X -> D; X^2 / 1e5 - D; X = 1e6; D = 1", False),
    ],
)
def test_a_square_draws_a_warning_where_counts_are_small(text, warns):
    assert load(text)[1] == ["distinct_reactants"] * warns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reversible": ["R"]}, "reversible: unknown reaction 'R'; did you mean 'r'"),
        ({"reversible": ["r"], "irreversible": ["r"]}, "'r'.* as reversible and as irreversible"),
        ({"distinct_reactants": "yes"}, "distinct_reactants must be True or False"),
        ({"by_sign": ["r"]}, "by_sign must be True or False"),
        ({"reversible": True}, "reversible must be a list"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.load("r: A -> B; A - B; A = 1; B = 1", **options)
