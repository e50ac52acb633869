"""The particle filter, against the master equation and against scipy's densities."""

import itertools
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import linalg, stats
from tolerances import mean_agrees, moments_agree

import splitlib as sl
from splitlib.extensions import fitting
from splitlib.extensions.fitting import bootstrap, laws
from splitlib.extensions.fitting.kernels import elementwise, resampled


def epidemic(size, infected=1):
    reactions = {"infect": ("S + I -> 2 I", "beta * S * I / N"), "recover": ("I ->", "gamma * I")}
    parameters = {"beta": 1.8, "gamma": 0.48, "rho": 0.6, "N": size}
    return sl.Model({"S": size - infected, "I": infected}, parameters, reactions)


SIZE = 14
SMALL = epidemic(SIZE, 2)
DATA = pd.DataFrame(
    {"cases": [0, 1, np.nan, 2, np.nan, 0], "ill": [2, np.nan, np.nan, 6, 4, 1]},
    index=[0, 0.5, 0.75, 2, 2.25, 4.5],
)
LAWS = {"cases": "binomial(fired(infect), rho)", "ill": "poisson(I)"}


def by_the_master_equation():
    """The forward algorithm. Return the likelihood, and the last mean and variance of I."""
    states = [(s, i) for s, i in itertools.product(range(SIZE + 1), repeat=2) if s + i <= SIZE]
    generator = np.zeros((len(states),) * 2)
    for k, (s, i) in enumerate(states):
        for target, rate in ((s - 1, i + 1), 1.8 * s * i / SIZE), ((s, i - 1), 0.48 * i):
            if rate:
                generator[k, [states.index(target), k]] += rate, -rate
    (s, i), p, before = np.transpose(states), np.eye(len(states))[states.index((12, 2))], 0
    for time, (cases, ill) in DATA.iterrows():
        moves, before = linalg.expm((time - before) * generator), time
        if not np.isnan(cases):
            moves = moves * stats.binom.pmf(cases, np.maximum(s[:, None] - s, 0), 0.6)
        p = p @ moves * (1 if np.isnan(ill) else stats.poisson.pmf(ill, i))
    mean = p @ i / p.sum()
    return p.sum(), mean, p @ (i - mean) ** 2 / p.sum()


def estimates(like, runs, **options):
    return np.exp([like(seed=seed, **options) for seed in range(runs)])


@pytest.mark.slow
def test_the_estimate_is_unbiased_even_with_few_particles(monkeypatch):
    like, truth = sl.Likelihood(SMALL, DATA, LAWS, n=8), by_the_master_equation()[0]
    assert mean_agrees(estimates(like, 2500), truth)

    def only_the_best(w, uniform):
        return resampled(w, uniform)[0], np.full(len(w), w.argmax()), np.arange(1, len(w))

    monkeypatch.setattr(bootstrap, "resampled", only_the_best)
    assert not mean_agrees(estimates(like, 2500), truth)


def test_the_filtered_state_and_the_terms():
    like, (truth, mean, variance) = (
        sl.Likelihood(SMALL, DATA, LAWS, n=5000),
        by_the_master_equation(),
    )
    runs = [like.filter(seed=seed) for seed in range(20)]
    last = [x.sel(species="I").isel(time=-1) for x in runs]
    found = [(np.exp(x.term.sum()), y["mean"], y.sd**2) for x, y in zip(runs, last, strict=True)]
    assert mean_agrees(found, [truth, mean, variance])
    assert runs[3].attrs["log_likelihood"] == like(seed=3) == pytest.approx(runs[3].term.sum())
    assert runs[0].term[2] == 0 and runs[0].ess[2] == pytest.approx(5000) and runs[0].ess[3] < 4000


def test_the_school_epidemic():
    in_bed = pd.Series([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], range(1, 15))
    like = sl.Likelihood(epidemic(763), in_bed, "negative_binomial(I + 1e-6, 10)", n=2000)
    assert mean_agrees(estimates(like, 40), np.exp(-62.3709))


def own_density(value, paths):
    return stats.binom.logpmf(value, paths.fired("infect"), paths["rho"])


def test_a_function_gives_what_its_text_does():
    text, own = (sl.Likelihood(SMALL, DATA, LAWS | x) for x in ({}, {"cases": own_density}))
    assert own({"rho": 0.5}, seed=1) == pytest.approx(text({"rho": 0.5}, seed=1))
    with pytest.raises(ValueError, match="'cases' has a function"):
        own.sample()
    with pytest.raises(ValueError, match=r"'ill'.* must return .* not the shape \(3,\)"):
        sl.Likelihood(SMALL, DATA, {"ill": lambda *_: np.zeros(3)})()


STILL = sl.Model({"X": 20}, {"a": 0.3})
SCIPY = {
    "poisson(a * X)": stats.poisson(6),
    "binomial(X, a)": stats.binom(20, 0.3),
    "geometric(X)": stats.geom(1 / 21, -1),
    "negative_binomial(X, 2.5)": stats.nbinom(2.5, 2.5 / 22.5),
    "negative_binomial(X, 1e18)": stats.poisson(20),
    "normal(X, a)": stats.norm(20, 0.3),
    "lognormal(log(X), a)": stats.lognorm(0.3, scale=20),
    "uniform(a, X)": stats.uniform(0.3, 19.7),
    "exponential(a)": stats.expon(scale=1 / 0.3),
    "gamma(X, a)": stats.gamma(20, scale=0.3),
}


@pytest.mark.parametrize("text", SCIPY)
def test_each_distribution_has_its_density_and_its_draws(text):
    law = SCIPY[text]
    density = law.logpmf if hasattr(law, "pmf") else law.logpdf
    for y in filter(lambda y: density(y) > -np.inf, (0, 3, 19, 20, 21)):
        found = sl.Likelihood(STILL, pd.Series([y], [1]), text, n=2)()
        assert found == pytest.approx(density(y), rel=1e-9)
    empty = pd.Series(np.nan, range(1500), name="y")
    drawn = sl.Likelihood(STILL, empty, text).sample(seed=1)
    assert drawn.name == "y" and drawn.index.equals(empty.index)
    assert moments_agree(drawn, law.mean(), law.var())


def test_a_sample_of_incidence_adds_up():
    exact = {"cases": "binomial(fired(infect), 1)", "ill": "binomial(S, 1)"}
    table = sl.Likelihood(SMALL, DATA.assign(note="x"), exact).sample(seed=2)
    assert (table.cases.cumsum() + table.ill == 12).all() and table.cases.any()
    assert list(table) == ["cases", "ill", "note"]


@pytest.mark.parametrize("method", [sl.Leap("*"), sl.Hybrid("*"), sl.Hybrid("infect")], ids=str)
@pytest.mark.parametrize("law", ["poisson(0.01 * fired(infect))", "binomial(fired(infect), 0.01)"])
def test_a_large_population_by_an_approximate_method(method, law):
    """Each of many susceptibles is infected by day t with the probability 1 − exp(−t)."""
    model = sl.Model({"S": 10**8}, {}, {"infect": ("S ->", "S")})
    means = 0.01 * 10**8 * -np.diff(np.exp([0, -1, -2, -4]))
    data = pd.Series(np.add(means.round(), [500, np.nan, -300]), [1, 2, 4])
    like = sl.Likelihood(model, data, law, n=200, method=method, h=1 / 256)
    # The reports are nearly independent and Poisson. Thinning and depletion change that by 1%.
    assert like(seed=1) == pytest.approx(np.nansum(stats.poisson.logpmf(data, means)), abs=0.05)
    assert list(like.filter(seed=1).species) == ["S"]


def test_in_space_a_count_is_its_total():
    model = sl.Model({"X": 0}, {}, {"make": ("-> X", 2)})
    model = sl.spatial(model, sl.Space.grid(3), diffusion={"X": 1})
    data = pd.DataFrame({"new": [5, 7], "all": [5, 12]}, [1, 2])
    like = sl.Likelihood(model, data, {"new": "binomial(fired(make), 1)", "all": "binomial(X, 1)"})
    assert mean_agrees(estimates(like, 30), stats.poisson.pmf([5, 7], 6).prod())


def test_a_row_that_no_particle_explains_is_named():
    like = sl.Likelihood(SMALL, DATA.replace({"cases": {2: 13}}), LAWS)
    found = like.filter(seed=1)
    assert like(seed=1) == -np.inf and "row 3, at time 2" in found.attrs["failure"]
    assert found.term[3] == -np.inf and np.isfinite(found.term[:3]).all()
    assert like.failures.total() == 2


GROWTH = sl.Model({"X": 5}, {"k": 0.1, "rho": 0.5}, {"split": ("X -> 2 X", "k * X")})


@pytest.mark.parametrize("method", [None, sl.Leap("*"), sl.Hybrid("*")], ids=str)
def test_an_undefined_model_gives_minus_infinity_and_one_warning_of_each_kind(method):
    options = {"n": 32, "method": method, "h": method and 0.5}
    like = sl.Likelihood(GROWTH, pd.Series([3, 4], [1, 2]), "binomial(X, rho)", **options)
    wild = [{"k": k} for k in (-1, -2, np.nan, np.inf)] + [{"rho": 2}, {"rho": -1}]
    with pytest.warns(UserWarning, match="is −∞ at") as said:
        for copy in like, pickle.loads(pickle.dumps(like)):
            assert all(copy(values, seed=1) == -np.inf for values in wild)
    assert len(said) == len(like.failures) == 3 and like.failures.total() == len(wild)
    assert like({"k": 0.2}, seed=1) > -np.inf
    with pytest.raises(ValueError, match="did you mean 'rho'"):
        like({"rh": 1})
    with pytest.raises(sl.SimulationError, match=r"Pass Likelihood a max_events=|let the prior"):
        like({"k": 25}, seed=1)


BIRTHS = sl.Model({"X": 0, "Y": 0}, {"k": 5}, {"make": ("-> X", "k"), "idle": ("Y ->", "Y")})


def test_a_limit_that_is_given_is_part_of_the_model(engine):
    """Only paths with at most 9 births count. A copy's births include those of its original."""
    like = sl.Likelihood(BIRTHS, pd.Series([4, 8], [1, 2]), "poisson(X)", n=300, max_events=9)
    x, poisson = np.arange(60), stats.poisson.pmf
    by_last = (poisson(x, 5) * poisson(4, x)) @ poisson(x - x[:, None], 5) * poisson(8, x)
    found = estimates(like, 30)
    assert mean_agrees(found, by_last[:10].sum()) and not mean_agrees(found, by_last[:11].sum())


@pytest.mark.parametrize("method", [None, sl.Leap("idle"), sl.Hybrid("idle")], ids=str)
@pytest.mark.parametrize("threads", [1, 2])
def test_particles_that_run_away_leave_the_others_as_they_were(method, threads):
    options = {"n": 600, "method": method, "h": method and 0.5, "threads": threads}
    data, tame = pd.Series([4], [1]), np.arange(600) % 3 == 0
    limited = sl.Likelihood(BIRTHS, data, "poisson(X)", max_events=100, **options)
    free = sl.Likelihood(BIRTHS, data, "poisson(X)", **options)
    found = limited({"k": np.where(tame, 5, 1e12)}, seed=1)
    assert found == free({"k": np.where(tame, 5, 0)}, seed=1)
    with pytest.warns(UserWarning, match="every particle passed max_events=100"):
        assert limited({"k": 1e12}, seed=1) == -np.inf


def test_what_befalls_a_particle_after_its_limit_does_not_matter():
    model = sl.Model({"X": 0}, {}, {"make": ("-> X", "5 if X < 8 else -1")})
    like = sl.Likelihood(model, pd.Series([np.nan], [1]), "poisson(X)", n=200, max_events=6)
    assert mean_agrees(estimates(like, 20), stats.poisson.cdf(6, 5))


def test_a_flow_has_no_limit_on_events():
    data = pd.Series([5e6], [1])
    like = sl.Likelihood(BIRTHS, data, "normal(X, 1)", method=sl.Hybrid("*"), h=0.1, max_events=1)
    assert like({"k": 5e6}) == pytest.approx(stats.norm.logpdf(0))


def test_a_sample_is_on_no_particle_s_noise():
    blank, wins = pd.Series(np.nan, [1]), 0
    for seed in range(40):
        data = sl.Likelihood(BIRTHS, blank, "binomial(X, 1)").sample({"k": 1e4}, seed=seed)
        wins += sl.Likelihood(BIRTHS, data, "binomial(X, 1)", n=1)({"k": 1e4}, seed=seed) == 0
    assert wins < 3


def test_a_deviation_of_zero_is_a_single_point():
    model = sl.Model({"X": 1}, {}, {"lose": ("X ->", "X")})
    like = sl.Likelihood(model, pd.Series([1.2], [1]), "normal(X, X / 2)")
    assert mean_agrees(estimates(like, 30), stats.norm.pdf(1.2, 1, 0.5) / np.e)
    with pytest.raises(ValueError, match=r"row 0, at time 1: .*infinite; add a small constant"):
        sl.Likelihood(model, pd.Series([0], [1]), "normal(X, X / 2)")()


@pytest.mark.parametrize("share", ["rho", "0.8"])
def test_a_particle_on_which_the_law_is_undefined_gets_no_weight(share):
    reactions = {"s": ("S ->", "S / 2"), "i": ("I ->", "I / 2")}
    model = sl.Model({"S": 3, "I": 2}, {"rho": 0.8}, reactions, rules={"ill": "I / (S + I)"})
    observations = {"N": "binomial(S + I, 0.9)", "y": f"binomial(10, {share} * ill)"}
    like = sl.Likelihood(model, pd.DataFrame({"N": 2, "y": 5}, [2]), observations)
    pmf, (s, i) = stats.binom.pmf, np.indices((4, 3)).reshape(2, -1)[:, 1:]
    prior = pmf(s, 3, 1 / np.e) * pmf(i, 2, 1 / np.e)
    right = prior @ (pmf(2, s + i, 0.9) * pmf(5, 10, 0.8 * i / (s + i)))
    assert mean_agrees(estimates(like, 30), right) and not like.failures
    assert np.isfinite(like.filter(seed=1)["mean"]).all()


def test_a_law_that_is_undefined_on_every_particle_gives_minus_infinity():
    with pytest.warns(UserWarning, match=r"at the model's own parameters.*poisson\(-5\)"):
        assert log_density(1, "poisson(Z - 5)") == -np.inf


@pytest.mark.parametrize(
    ("law", "message", "mended"),
    [
        ("gamma(Z, 1)", "infinite.*shape at 1 or more", "gamma(Z + 1, 1)"),
        ("normal(Z, Z)", "infinite; add a small constant", "normal(Z, Z + 0.1)"),
        ("lognormal(log(Z), 1)", "has no density.*a normal", "normal(Z, Z + 0.1)"),
    ],
)
def test_a_sample_that_has_no_density_is_refused_with_advice(law, message, mended):
    blank = sl.Likelihood(sl.Model({"Z": 0}), pd.Series(np.nan, [1]), law)
    with pytest.raises(ValueError, match=message):
        log_density(y := blank.sample(seed=1).item(), law)
    assert np.isfinite(log_density(y, mended))


def test_an_overflow_is_named_with_advice_that_suits_the_method():
    data = pd.Series([3], [1])
    like = partial(sl.Likelihood, GROWTH.with_parameters({"k": 50}), data, "poisson(X)", n=4, h=0.1)
    with pytest.warns(UserWarning, match="every particle passed the largest count"):
        like(method=sl.Leap("*"), max_events=10**12)(seed=1)
    with pytest.raises(sl.SimulationError, match="too large") as error:
        like(method=sl.Hybrid("*"))(seed=1)
    assert "cap=" not in str(error.value)
    with pytest.raises(sl.SimulationError, match=r"seed 1\).*cap="):
        like(method=sl.Leap("*")).sample(seed=1)


def log_density(y, law):
    return sl.Likelihood(sl.Model({"Z": 0}), pd.Series([y], [1]), law, n=1)()


@pytest.mark.parametrize(
    ("law", "y", "right"),
    [
        ("poisson(Z)", 0, 0),
        ("poisson(1 / Z)", 3, -np.inf),
        ("geometric(Z)", 0, 0),
        ("geometric(Z)", 1, -np.inf),
        ("negative_binomial(Z, Z)", 0, 0),
        ("negative_binomial(Z, Z / Z)", 0, 0),
        ("negative_binomial(Z, Z)", 2, -np.inf),
        ("negative_binomial(Z, 3)", 2, -np.inf),
        ("negative_binomial(2, 1 / Z)", 3, stats.poisson.logpmf(3, 2)),
        ("negative_binomial(2, 1e-300)", 3, np.log(1e-300 / 3)),
        ("binomial(Z, Z / Z)", 0, 0),
        ("binomial(4, Z)", 0, 0),
        ("binomial(4, 1)", 4, 0),
        ("binomial(4, 1)", 3, -np.inf),
        ("binomial(1e15, 2e-15)", 3, stats.poisson.logpmf(3, 2)),
        ("lognormal(log(Z), 1)", 1, -np.inf),
        ("gamma(Z, 1)", 1, -np.inf),
        ("gamma(2, Z)", 1, -np.inf),
        ("gamma(1, 2)", 0, -np.log(2)),
        ("gamma(Z + 2, 2)", 0, -np.inf),
        ("exponential(Z)", 1, -np.inf),
        ("exponential(1 / Z)", 1, -np.inf),
    ],
)
def test_the_limits_of_the_laws(law, y, right):
    assert log_density(y, law) == pytest.approx(right, rel=1e-10, abs=1e-14)


@pytest.mark.parametrize(
    ("law", "variance"),
    [
        ("poisson(1e15)", 1e15),
        ("binomial(4e15, 0.25)", 0.75e15),
        ("negative_binomial(1e15, 1e15)", 2e15),
        ("negative_binomial(1e15, 1e40)", 1e15),
        ("gamma(1e15, 1)", 1e15),
    ],
)
def test_vast_counts_are_normal(law, variance):
    right = stats.norm.logpdf(5e7, 0, variance**0.5)
    assert log_density(1e15 + 5e7, law) == pytest.approx(right, abs=1e-6)


@given(st.integers(0, 5000), st.floats(1e-3, 1e4), st.floats(1e-3, 1e4), st.floats(0.01, 0.99))
def test_the_densities_are_scipy_s(y, a, b, p):
    for law, value, arguments, right in [
        ("poisson", y, [a], stats.poisson.logpmf(y, a)),
        ("binomial", y, [int(a), p], stats.binom.logpmf(y, int(a), p)),
        ("negative_binomial", y, [a, b], stats.nbinom.logpmf(y, b, b / (a + b))),
        ("gamma", y + p, [a, b], stats.gamma.logpdf(y + p, a, scale=b)),
    ]:
        found = elementwise(laws.LAWS[law].log_density, 1, *map(np.float64, [value, *arguments]))
        assert found.item() == pytest.approx(right, rel=1e-8, abs=1e-8)


MISTAKES = {
    "truth values.*np.where": lambda y, paths: paths["I"] == y,
    r"not the shape \(\)": lambda y, paths: stats.norm.logpdf(y, paths["I"]).sum(),
    r"not the shape \(9, 1\)": lambda y, paths: np.zeros((9, 1)),
    r"numbers, and not \[None\]": lambda y, paths: None,
    "returned nan": lambda y, paths: np.r_[np.nan, np.zeros(8)],
    "returned inf": lambda y, paths: np.full(9, np.inf),
    "no reaction has fired by the start": "poisson(fired(infect))",
    r"fired\(\) is 0 there": own_density,
    r"poisson\(-5\).*whatever the state": "poisson(time - 5)",
    r"masked array.*filled": lambda y, paths: np.ma.log(paths["I"] - 2),
    r"normal\(1.2, -1\)": "normal(rho * I, -1)",
    "put it in floor": "binomial(rho * S, 0.5)",
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistaken_observation_raises(message):
    with pytest.raises(ValueError, match=f"column 'ill', row 0, at time 0: .*{message}"):
        sl.Likelihood(SMALL, DATA, {"ill": MISTAKES[message]}, n=9)(seed=1)


@pytest.mark.parametrize(
    "values",
    [
        {"initial": {"I": np.full((9, 1), -1)}},
        {"initial": {"I": [1, 2]}},
        {"initial": {"I": 2.5}},
        {"initial": {"I": -1}},
        {"initial": {"I": 99}},
        {"initial": {"beta": 1}},
        {"parameters": {"beta": np.full((9, 2), np.nan)}},
        {"parameters": {"beta": "1"}},
        {"parameters": {"I": -1}},
        {"parameters": [1.8]},
    ],
)
def test_mistaken_values_raise(values):
    with pytest.raises((ValueError, TypeError)):
        sl.Likelihood(SMALL, DATA, LAWS, n=9, cap=50)(**values)


@pytest.mark.parametrize("label", ["time", "t", "Time (h)", "day", "hpi", "Zeit", 0])
def test_row_numbers_are_not_taken_for_times(label):
    table = pd.DataFrame({label: [0.5, 1.5, 3, 4], "y": [1, 4, 2, 1], "note": "a"})
    law, fewer = {"y": "poisson(I)"}, table[table.y < 4]
    renamed = [table.rename_axis(x) for x in ("Unnamed: 0", "index", "sample_id")]
    for data in table, table[1:], fewer, table.set_axis(np.arange(4.0)), *renamed:
        with pytest.raises(ValueError, match=r"among the columns .* pass data\.set_index"):
            sl.Likelihood(SMALL, data, law)
    for data in table.y, table.y[1:], fewer.y, table[["y"]], fewer[["y"]]:
        with pytest.raises(ValueError, match="first give that table its times"):
            sl.Likelihood(SMALL, data, law)
    for data, last in (table.set_index(label), 4), (table.rename_axis("time"), 3):
        assert sl.Likelihood(SMALL, data, law).filter(seed=1).time[-1] == last
        assert sl.Likelihood(SMALL, data.y, law).filter(seed=1).time[-1] == last


@pytest.mark.parametrize(
    "times", [["8:00", "9:30"], [2, 2], [4, 2], ["2,5", "4,0"], pd.Categorical([2, 4])]
)
def test_any_column_that_is_not_observed_may_be_the_time(times):
    with pytest.raises(ValueError, match=r"among the columns \['when'\]"):
        sl.Likelihood(SMALL, pd.DataFrame({"when": times, "y": 1}), {"y": "poisson(I)"})


def test_an_index_that_is_plainly_the_time_is_taken():
    for index in [1, 2, 3], range(10, 301, 10), [0, 2, 4, 8]:
        sl.Likelihood(SMALL, pd.Series(1, index), "poisson(I)")
        sl.Likelihood(SMALL, pd.DataFrame({"y": 1}, index), "poisson(I)")
    for index in [0.5, 1, 2], pd.Index([0, 1, 2], name="passage"):
        sl.Likelihood(SMALL, pd.DataFrame({"y": 1, "day": [0, 1, 3]}, index), {"y": "poisson(I)"})


def test_single_precision_times_are_whole_steps():
    times = np.arange(1, 30, dtype=np.float32) * np.float32(0.1)
    single, double = (
        sl.Likelihood(BIRTHS, pd.Series(0, x), "poisson(X / 9)", method=sl.Leap("*"), h=0.1)
        for x in (times, np.arange(1, 30) * 0.1)
    )
    assert single(seed=1) == double(seed=1)


@given(st.lists(st.sampled_from([0, 1e-300, 0.1, 1]), min_size=1).filter(any), st.floats(0, 1))
def test_resampling_keeps_each_particle_its_share_of_times(weights, uniform):
    weights = np.array(weights, float)
    with np.errstate(divide="ignore"):
        log_mean, kept, repeats = resampled(np.log(weights), min(uniform, 1 - 2**-53))
    assert log_mean == pytest.approx(np.log(weights.mean()), abs=1e-12)
    assert repeats.tolist() == [i for i in range(1, len(kept)) if kept[i] == kept[i - 1]]
    copies = np.bincount(kept, minlength=len(weights))
    assert len(kept) == len(weights) and not copies[weights == 0].any()
    assert (abs(copies - len(weights) * (weights / weights.sum())) < 1 + 1e-9).all()


@pytest.mark.slow
def test_threads_and_other_processes_give_the_same_value():
    one, two = (sl.Likelihood(SMALL, DATA, LAWS, n=20_000, threads=k) for k in (1, 2))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        (remote,) = pool.map(partial(one, seed=1), [{"beta": 2}])
    assert remote == one({"beta": 2}, seed=1) == two({"beta": 2}, seed=1)


@pytest.mark.filterwarnings("ignore:the log-likelihood is")
@pytest.mark.parametrize("method", [None, sl.Strang("infect")], ids=str)
def test_a_call_does_not_depend_on_those_before(engine, method):
    like = sl.Likelihood(SMALL, DATA, LAWS, n=40, method=method, h=method and 0.25)
    calls = [
        {"seed": 1},
        {"seed": 2**64 - 1, "parameters": {"beta": 2.5}, "initial": {"S": 20}},
        {"seed": 2, "parameters": {"gamma": -1}},  # which the kernel so far did not look for
        {"seed": 3},
        {"seed": 3, "parameters": {"beta": np.linspace(1, 2, 40)}},
        {"seed": 3, "initial": {"I": np.arange(40) % 3 + 1}},
        {"seed": 1},
    ]
    for options in calls:
        assert like.filter(**options).identical(pickle.loads(pickle.dumps(like)).filter(**options))
    like.n = 50
    assert like(seed=1) == pickle.loads(pickle.dumps(like))(seed=1)


def test_what_one_call_has_noted_is_not_held_against_the_next():
    model = sl.Model({"X": 1}, {"k": 1}, {"lose": ("X ->", "k")})
    like = sl.Likelihood(model, pd.Series([0], [9]), "poisson(X)", n=40)
    with pytest.warns(UserWarning, match="lose"):
        like(seed=1)
    spare = fitting._spare[like]
    assert like({"k": 0}, seed=1) == -1
    assert fitting._spare[like] is spare and not spare.tally.warnings


def test_a_call_after_an_interrupted_one(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    like = sl.Likelihood(SMALL, DATA, LAWS, n=200)
    right = like(seed=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(bootstrap, "resampled", interrupt)
        like(seed=2)
    assert like(seed=1) == right


def test_several_threads_may_call_at_once():
    like = sl.Likelihood(SMALL, DATA, LAWS, n=200, threads=1)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda seed: like(seed=seed), range(40)))
    assert found == [like(seed=seed) for seed in range(40)]


def test_a_function_may_read_the_clocks():
    def check(value, paths):
        np.testing.assert_allclose(paths.clocks[next(iter(BIRTHS.reactions))], 5 * paths.time)
        return 0

    assert sl.Likelihood(BIRTHS, pd.Series([1, 1], [1, 2]), check, n=40)(seed=1) == 0


def test_a_call_s_memory_does_not_grow_with_the_rows():
    peaks = []
    for rows in 10, 10, 1000:
        like = sl.Likelihood(
            sl.models.birth_death(), pd.Series(60, range(rows)), "poisson(X)", n=99
        )
        tracemalloc.start()
        like(seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


BAD_DATA = {
    r"row 0 .*2020.*pd.Timedelta": pd.Series([1, 2], pd.date_range("2020-01-01", periods=2)),
    "row 0 .*'a'": pd.Series([1, 2], ["a", "b"]),
    "row 2 .* time 2.*sort_index": pd.Series([1, 2, 3], [1, 3, 2]),
    "row 1 .* time 1.*keep one row": pd.Series([1, 2], [1, 1]),
    "row 1 .* time nan": pd.Series([1, 2], [1, np.nan]),
    "row 0 .*before the start": pd.Series([1], [-1]),
    "'y': row 1 .* time 2.*'n/a'.*to_numeric": pd.DataFrame({"y": [1, "n/a"]}, [1, 2]),
    "row 1 .*'<5'": pd.Series(["4", "<5"], [1, 2]),
    "row 1 .*'Total'.*to_numeric": pd.Series([1, 2], ["1", "Total"]),
    "row 1 .*-3.*negative": pd.Series([1, -3], [1, 2]),
    "row 0 .*2.5.*whole": pd.Series([2.5], [1]),
    "row 0 .*inf": pd.Series([np.inf], [1]),
    "row 0 .*'2,5'.*decimal=": pd.Series([1, 2], ["2,5", "4"]),
    "no rows": pd.Series([]),
    "DataFrame or a Series": [1, 2],
}
BAD_LAWS = {
    "did you mean 'poisson'": "poison(I)",
    "did you mean 'infect'": "poisson(fired(infects))",
    "unknown name 'J'": "poisson(J)",
    r"form normal\(mean, sd\)": "normal(I)",
    "form poisson": "poisson(I) + poisson(S)",
    "row 3 .*6.0, which its distribution never gives": "binomial(5, rho)",
    "row 5 .*never gives": "uniform(2, I)",
    "one distribution": "I",
    "random draw is not supported": "poisson(poisson(I))",
    "unknown column 'il'": {"il": "poisson(I)"},
}


@pytest.mark.parametrize("message", [*BAD_DATA, *BAD_LAWS])
def test_bad_input_is_named(message):
    data, law = BAD_DATA.get(message, DATA.ill), BAD_LAWS.get(message, "poisson(I)")
    with pytest.raises((ValueError, TypeError), match=message):
        sl.Likelihood(SMALL, data, law)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-02", periods=2),
        pd.period_range("2020-01-02", periods=2),
        pd.to_timedelta([1, 2], "D"),
        ["02/01/2020", "03/01/2020"],
        ["24h", "48 h"],
        ["1", "2", "Total"],
        ["1", "2"],
    ],
)
def test_the_advice_for_an_index_works(index):
    data = pd.Series(3, index)
    with pytest.raises(TypeError) as refusal:
        sl.Likelihood(SMALL, data, "poisson(I)")
    code = str(refusal.value).partition("et data.index")[2].replace(", and keep ", "; data = ")
    names = {"data": data, "pd": pd, "first_day": "2020-01-01", "form": "%d/%m/%Y"}
    exec(f"data.index{code}", names)
    assert sl.Likelihood(SMALL, names["data"], "poisson(I)").filter().time.values.tolist() == [1, 2]


def test_a_step_must_divide_the_times():
    with pytest.raises(ValueError, match=r"0\.75 is inside a step"):
        sl.Likelihood(SMALL, DATA, LAWS, method=sl.Leap("*"), h=0.5)


def test_pandas_own_missing_values_are_skipped():
    nullable, plain = (sl.Likelihood(SMALL, x, LAWS) for x in (DATA.astype("Int64"), DATA))
    assert nullable(seed=1) == plain(seed=1)


@pytest.mark.parametrize("n", [1, 15, 16, 17, 100])
def test_each_particle_has_its_own_density_at_any_number_of_them(n):
    counts = np.arange(n) + 2
    like = sl.Likelihood(sl.Model({"X": 0}), pd.Series([3], [1]), "binomial(X + 1, 1 / X)", n=n)
    right = np.log(stats.binom.pmf(3, counts + 1, 1 / counts).mean())
    assert like(initial={"X": counts}) == pytest.approx(right, rel=1e-12)
