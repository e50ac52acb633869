"""Random numbers of products, and random assignments."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tolerances import apart, moments_agree

import splitlib as sl
from splitlib import plain

LAWS = {
    "binomial(7, 0.3)": stats.binom(7, 0.3),
    "binomial(100, 0.999)": stats.binom(100, 0.999),
    "binomial(1e6, 0.6)": stats.binom(10**6, 0.6),
    "poisson(0.2)": stats.poisson(0.2),
    "poisson(80)": stats.poisson(80),
    "poisson(1e5)": stats.poisson(1e5),
    "geometric(4)": stats.geom(1 / 5, loc=-1),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "normal(2, 3)": stats.norm(2, 3),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "exponential(4)": stats.expon(scale=1 / 4),
    "gamma(0.3, 2)": stats.gamma(0.3, scale=2),
    "gamma(5, 2)": stats.gamma(5, scale=2),
}


def assigning(*formulas):
    values = {f"p{i}": x for i, x in enumerate(formulas)}
    events = {"draw": sl.Event("time % 1 == 0", values)}
    return sl.Model({"X": 0}, dict.fromkeys(values, 0), events=events)


def bursts(product="geometric(b) P"):
    reactions = {"burst": (f"-> {product}", "k"), "decay": ("P ->", "P")}
    return sl.Model({"P": 0}, {"k": 5, "b": 40}, reactions)


def test_each_draw_has_its_distribution_and_is_independent_of_the_rest():
    x = sl.simulate(assigning(*LAWS), [0, 1], n=4000, seed=1)
    drawn = np.array([x[f"p{i}"].values for i in range(len(LAWS))])
    for values, law in zip(drawn.reshape(len(LAWS), -1), LAWS.values(), strict=True):
        grid = np.unique(values)
        distance = abs(stats.ecdf(values).cdf.evaluate(grid) - law.cdf(grid)).max()
        assert distance < stats.kstwo(len(values)).isf(1e-4)
        assert apart(values, law.rvs(10**5, random_state=1)) < 4
    correlations = np.corrcoef([*drawn[..., 0], *drawn[..., 1]])
    assert abs(np.triu(correlations, 1)).max() < 4.5 / np.sqrt(4000)


def test_draws_at_the_ends_of_their_ranges():
    ends = "binomial(0, 0.5)", "binomial(9, 1)", "binomial(9, 0)", "poisson(0)", "geometric(0)"
    x = sl.simulate(assigning(*ends, "uniform(0, 9) % 1 < 1"), 0, n=50, seed=1)
    assert [set(x[f"p{i}"].values.flat) for i in range(6)] == [{0}, {9}, {0}, {0}, {0}, {1}]


def test_every_engine_and_a_twin_draw_alike(engine):
    model = bursts("P + (1 + geometric(b)) P + binomial(P, 0.1) P")
    x = sl.simulate(model, 2, n=40, seed=1, cap=300)
    path = sl.trajectory(model, 2, seed=1, path=33, cap=300)
    assert path.state[-1] == x[33, 0] and x.capped.any() and x.max() <= 300
    sizes = []
    for how in {}, {"method": sl.Lie("burst"), "h": 0.3}:
        path = sl.trajectory(bursts(), 4, seed=1, **how)
        sizes.append(np.diff(path.state.values[:, 0])[path.reaction.values[1:] == "burst"][:9])
    np.testing.assert_array_equal(*sizes)


def test_a_trigger_sees_a_firing_whole():
    model = sl.Model({"M": 1, "P": 0}, {}, {"r": ("M -> (M + poisson(3)) P", "M")})
    x = sl.simulate(model, 50, n=40, seed=1, until="M + P == 0")
    assert np.isinf(x.stopped).all() and x.sel(species="P").min() == 1


@pytest.mark.parametrize(
    "value", ["normal(-9, 1)", "uniform(1.2, 1.8)", "binomial(2.5, 0.5)", "poisson(-1)"]
)
def test_a_draw_that_is_no_count_names_its_owner(value):
    with pytest.raises(sl.SimulationError, match="event 'e' sets 'X'"):
        sl.simulate(sl.Model({"X": 0}, events={"e": sl.Event("time > 1", {"X": value})}), 2)
    with pytest.raises(sl.SimulationError, match=r"reaction 'burst'.* of 'P'"):
        sl.simulate(bursts(f"{value} P"), 9)


def test_a_draw_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="reaction 'r': a random draw is not supported here"):
        sl.Model({"X": 0}, {}, {"r": ("-> X", "poisson(3)")})
    tabled = sl.Model(
        {"P": 0}, {}, {"burst": ("-> P", "r"), "d": ("P ->", "P")}, rules={"r": pd.Series([1])}
    )
    for model, what in (
        (bursts(), "drawn product of reaction 'burst'"),
        (tabled, "table of rule 'r'"),
    ):
        with pytest.raises(ValueError, match=f"check_split does not take the {what}"):
            sl.check_split(model, sl.Lie("burst"))


def test_antimony_draws_as_python_does():
    pytest.importorskip("antimony", "3.2")  # earlier ones reverse the assignments, and so the noise
    laws = [x for x in LAWS if "e5" not in x]
    values = ", ".join(f"p{i} = {x}" for i, x in enumerate(laws))
    start = "; ".join(f"p{i} = 0" for i in range(len(laws)))
    read = sl.load(f"X => ; X; X = 0; {start}\nat time >= 0, t0=false: {values}")
    x, y = (sl.simulate(model, 0.5, n=9, seed=1) for model in (read, assigning(*laws)))
    for i in range(len(laws)):
        np.testing.assert_array_equal(x[f"p{i}"], y[f"p{i}"])


@pytest.mark.parametrize(
    ("n", "p"), [(801, 0.5), (1000, 0.3), (5000, 0.95), (10**5, 0.003), (10**8, 0.1)]
)
def test_a_wide_draw_is_the_exact_quantile(n, p):
    """Each draw is the first of its event, so the test knows its uniform number."""
    events = {
        "b": sl.Event("true", {"B": f"binomial({n}, {p})"}),
        "p": sl.Event("true", {"P": f"poisson({n * p})"}),
    }
    x = sl.simulate(sl.Model({"B": 0, "P": 0}, events=events), 0, n=20_000, seed=1).values[:, 0]
    for e, law in enumerate([stats.binom(n, p), stats.poisson(n * p)]):
        u = np.exp(-plain.gap(1, np.arange(len(x)), 2**30 + 2 * e + 1, 0))
        np.testing.assert_array_equal(x[:, e], law.ppf(u))


def test_vast_draws_have_their_moments():
    """A sum over the law would take seconds for each, and could not be interrupted."""
    laws = "geometric(1e15)", "binomial(8e15, 0.25)", "poisson(1e15)"
    x = sl.simulate(assigning(*laws), 0, n=20_000, seed=1)
    for i, moments in enumerate([(1e15, 1e30), (2e15, 1.5e15), (1e15, 1e15)]):
        mean, variance = moments
        assert moments_agree(x[f"p{i}"].values - mean, 0, variance)


def test_an_odd_count_near_the_largest_is_whole():
    events = {"e": sl.Event("true", {"X": "2^52 + 1", "Y": "-0.0"})}
    x = sl.simulate(sl.Model({"X": 0, "Y": 1}, events=events, rules={"sign": "1 / Y"}), 1)
    assert x.values.ravel().tolist() == [2**52 + 1, 0] and x.sign > 0


def vaccinated(assignments, **draws):
    event = sl.Event("time >= 1", assignments, draws=draws)
    return sl.Model({"S": 100, "V": 0, "W": 0}, events={"shot": event})


def test_a_named_draw_moves_a_share_and_keeps_the_total():
    moves = {"S": "S - k - j", "V": "V + k", "W": "W + j"}
    model = vaccinated(moves, k="binomial(S, 0.3)", j="binomial(S - k, 0.5)")
    x = sl.simulate(model, 2, n=4000, seed=1)[:, 0]
    assert (x.sum("species") == 100).all()
    assert moments_agree(x[:, 1:], [30, 35], [21, 22.75])
    assert "k = binomial(S, 0.3), j = binomial(S - k, 0.5), S = S - k - j" in repr(model)


def test_the_same_draw_twice_is_warned_of_unless_both_have_names():
    draw = "binomial(S, 0.3)"
    with pytest.warns(UserWarning, match=r"event 'shot' holds binomial\(S, 0.3\) twice.*draws="):
        vaccinated({"S": f"S - {draw}", "V": f"V + {draw}"})
    model = vaccinated({"V": "a", "W": "b"}, a=draw, b=draw)
    x = sl.simulate(sl.Model(model.species, events=model.events), 2, n=100, seed=1)[:, 0]
    assert (x[:, 1] != x[:, 2]).any()
    with pytest.raises(ValueError, match=r"draw 'S'.* name that the model does not use"):
        vaccinated({"V": "S"}, S=draw)


@pytest.mark.parametrize("equation", ["-> b P", "-> b * P", "-> (b - 1) P + P"])
def test_a_product_s_number_may_be_a_parameter(equation):
    model = sl.Model({"P": 0}, {"b": 5}, {"burst": (equation, 2)})
    ones = sl.simulate(model, 3, n=3, seed=1, parameters={"b": 1}).values.ravel()
    swept = sl.simulate(model, 3, n=3, seed=1, parameters={"b": [5, 2, 9]}).values.ravel()
    assert ones.all() and (swept == ones * [5, 2, 9]).all()
    with pytest.raises(sl.SimulationError, match=r"'burst'.* makes \d.5 of 'P'"):
        sl.simulate(model, 3, seed=1, parameters={"b": 2.5})


@pytest.mark.parametrize(
    ("equation", "message"),
    [("b P ->", "Only a product's"), ("-> P P", "put a \\+"), ("-> c P", "'c'")],
)
def test_a_number_that_cannot_be_meant_is_refused(equation, message):
    with pytest.raises(ValueError, match=message):
        sl.Model({"P": 0}, {"b": 5}, {"burst": (equation, 2)})
