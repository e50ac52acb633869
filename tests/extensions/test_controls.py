"""Control variates: their means are zero, and the error bars that they give are true."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from tolerances import agrees, mean_agrees, moments_agree

import splitlib as sl
from benchmarks import coverage
from splitlib.core.engine import dispatch
from splitlib.core.engine.ledger import Weights
from splitlib.core.sampling.arguments import make_job
from splitlib.core.sampling.blocks import ignore

STEADY = sl.models.birth_death(k=300, mu=1, x0=10)
SEASONAL = sl.Model(
    {"X": 10}, {}, {"birth": ("-> X", "300 * (1 + sin(5 * time))"), "death": ("X ->", "X")}
)
DOSED = sl.Model(
    {"X": 10},
    {},
    {"birth": ("-> X", "300"), "death": ("X ->", "X")},
    events={"dose": sl.Event("time >= 1", {"X": "X + 200"})},
)


@pytest.mark.parametrize("model", [STEADY, SEASONAL, DOSED], ids=["steady", "seasonal", "dosed"])
@pytest.mark.parametrize("kind", ["exact", "coupled", "uncoupled"])
def test_any_weights_give_martingales_of_mean_zero(model, kind):
    method, h = (None, None) if kind == "exact" else (sl.Leap("*"), 0.25)
    job = make_job(model, 2, method, h, 1, None, None, 10**8)
    values = np.random.default_rng(1).normal(1, 1, (5, 2, 3))
    job = replace(job, weights=Weights(np.array([0.1, 0.5, 0.51, 1.3, 2]), values))
    job = job.uncoupled() if kind == "uncoupled" else job
    block = dispatch.compiled_engine(job).run(job, range(20_000), ignore)
    m, q = block.martingales[:, 0], block.martingales[:, 1]
    assert mean_agrees(m, 0) and mean_agrees(m**2 - q, 0)
    # One firing too many, or a tenth too much variance, would show.
    assert not mean_agrees(m + 3, 0) and not mean_agrees(m**2 - 1.1 * q, 0)


@pytest.mark.parametrize("case", coverage.CASES)
def test_error_bars_cover_the_master_equation(case):
    """The benchmark of the same name takes enough seeds to tell 95% from 93%."""
    found = coverage.scores(case, 100)
    z, controlled = found[:, :2], found[:, 2]
    assert controlled.mean() > 0.9 and moments_agree(z, 0, 1) and not moments_agree(2 * z, 0, 1)
    assert agrees((abs(z) < 1.96).mean(axis=0), np.sqrt(0.95 * 0.05 / len(z)), 0.95)


def test_several_times_a_nonlinear_observable_and_a_rate_in_time():
    model, t = SEASONAL.with_values({"X": 0}), np.array([0.5, 1, 2])
    mean = 300 * (1 - np.exp(-t) + (np.sin(5 * t) - 5 * np.cos(5 * t) + 5 * np.exp(-t)) / 26)
    found = sl.estimate(model, t, ["X", "X^2"], se=[0.03, 15], seed=1)
    assert agrees(found["mean"], found.mean_se, np.transpose([mean, mean + mean**2]))
    assert agrees(found.sd[:, 0], found.sd_se[:, 0], np.sqrt(mean))  # X is Poisson
    assert found.attrs["n"] < (found.sd / found.mean_se).max() ** 2 / 20


def test_a_scarce_intermediate_gains_without_a_leap():
    reactions = {
        "bind": ("E + S -> C", "0.01 * E * S"),
        "release": ("C -> E + S", "20 * C"),
        "turn": ("C -> E + P", "20 * C"),
    }
    model = sl.Model({"E": 5, "S": 1000, "C": 0, "P": 0}, {}, reactions)
    found = sl.estimate(model, 20, ["P"], se=0.02, seed=1)
    plain = sl.simulate(model, 20, n=20_000, seed=2)
    x = plain.sel(species="P").values.ravel()
    assert agrees(found["mean"], found.mean_se, x.mean(), stats.sem(x))
    needed = plain.attrs["work"] / len(x) * x.var() / 0.02**2
    assert found.attrs["method"] == "exact" and found.attrs["work"] < needed / 10


def test_a_control_that_is_only_a_local_martingale_is_dropped():
    """These reactions have no drift, so M = X − 10, and yet the mean of X falls to 5.6.

    The expected number of events is infinite, so plain paths cannot give this accuracy either.
    """
    triples = "X * (X - 1) * (X - 2)"
    reactions = {"down": ("3 X -> X", f"{triples} / 2"), "up": ("3 X -> 4 X", triples)}
    with pytest.raises(ValueError, match="raise max_work="):
        sl.estimate(sl.Model({"X": 10}, {}, reactions), 0.1, se=0.02, seed=1, max_work=1)


def test_a_control_that_rare_paths_make_noisy_is_dropped():
    """The rate saturates in G, so a burst of G is weighted a thousand times too much.

    Where the pilot misses the bursts, keeping the control takes over ten units of work.
    """
    rare, make = ("-> 1000 G", "5e-4"), ("-> X", "1000 + 10 * min(G, 1)")
    model = sl.Model({"X": 0, "G": 0}, {}, {"rare": rare, "make": make, "lose": ("X ->", "X")})
    mean = 1000 * (1 - np.exp(-2)) + 10 * 5e-4 * (1 + np.exp(-2))
    runs = [sl.estimate(model, 2, ["X"], se=0.3, seed=seed).squeeze() for seed in range(12)]
    assert any("control variates were dropped" in x.summary for x in runs)
    for found in runs:
        assert found.work < 1 and found.mean_se < 0.33
        assert agrees(found["mean"], found.mean_se, mean)
