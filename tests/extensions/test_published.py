"""The SBML Discrete Stochastic Model Test Suite, and models from BioModels.

SPLITLIB_TEST_DATA names a folder that holds dsmts/NNNNN/ and models/BIOMD*.xml.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tolerances import agrees, mean_agrees

import splitlib as sl

DATA = Path(os.environ.get("SPLITLIB_TEST_DATA", "unset"))
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="SPLITLIB_TEST_DATA names no folder")


def excursions(model, case, n, seed):
    """Count the times at which the suite's Z is outside (−3, 3), or its Y outside (−5, 5)."""
    truth = pd.read_csv(DATA / f"dsmts/{case}/{case}-results.csv").dropna()
    x, count = sl.simulate(model, truth.iloc[:, 0], n=n, seed=seed), 0
    for name in (column.removesuffix("-mean") for column in truth if column.endswith("-mean")):
        mean, sd = truth[f"{name}-mean"].values, truth[f"{name}-sd"].values
        deviation = x.sel(species=name).values - mean
        count += deviation[:, sd == 0].any(axis=0).sum()
        scaled = deviation[:, sd > 0] / sd[sd > 0]
        count += np.sum(abs(np.sqrt(n) * scaled.mean(axis=0)) >= 3)
        # Y takes the counts as normal. Case 3 is far from that, so its S² gets its own error.
        spread = (scaled**2).std(axis=0) if case == "00003" else np.sqrt(2)
        count += np.sum(abs(np.sqrt(n) * ((scaled**2).mean(axis=0) - 1) / spread) >= 5)
    return count


def passes(model, case):
    """Chance excursions go away on a second seed with four times the paths, and faults grow."""
    return not excursions(model, case, 10_000, 1) or not excursions(model, case, 40_000, 2)


def dsmts(case):
    return sl.load(next((DATA / "dsmts" / case).glob("*.xml")))


@pytest.mark.parametrize("case", sorted(p.name for p in DATA.glob("dsmts/0*")))
def test_dsmts(case):
    assert passes(dsmts(case), case)


def test_dsmts_catches_a_rate_that_is_one_percent_off():
    assert not passes(dsmts("00001").with_parameters({"Mu": 0.1111}), "00001")


OPTIONS = {166: 1000, 329: "declared", 546: 1, 646: 1000, 786: 1000}


@pytest.mark.filterwarnings("ignore:.*Rounding to whole", "ignore:reaction .* would have made")
@pytest.mark.parametrize("path", sorted(DATA.glob("models/*.xml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_published_models_run_exactly_and_split(path):
    number = int(path.stem[5:])
    model = sl.load(path, molecules_per_unit=OPTIONS.get(number))
    t_end = 5000 if number in (188, 286, 786, 860) else 2
    method = sl.propose_split(model, t_end, seed=1)
    tiny = 1e-6 if number == 982 else 1e-12  # a split of a smooth rate visits every step
    x, y = (sl.simulate(model, [0, t_end], method, h=h, n=2, seed=1) for h in (0, tiny))
    assert (x[:, 0] != x[:, 1]).any() and (x >= 0).all()
    np.testing.assert_array_equal(x, y)
    assert repr(sl.check_split(model, method))


@pytest.mark.parametrize(
    ("number", "t_end", "changed"), [(12, 10, "eff"), (35, 2, "Reaction10_betaA"), (91, 0.1, "k2")]
)
def test_means_agree_with_libroadrunner(number, t_end, changed):
    roadrunner = pytest.importorskip("roadrunner")
    path = DATA / f"models/BIOMD{number:010d}.xml"
    model, peer, runs = sl.load(path), roadrunner.RoadRunner(str(path)), []
    names = [s for s in model.species if s in peer.model.getFloatingSpeciesIds()]
    peer.setIntegrator("gillespie")
    peer.integrator.seed, peer.integrator.variable_step_size = 1, False
    for _ in range(1000):
        peer.reset()
        runs.append(peer.simulate(0, t_end, 2, names)[-1].copy())
    theirs = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(1000)
    for factor in 1, 1.2:
        wrong = {changed: factor * model.parameters[changed]}
        x = (
            sl.simulate(model, t_end, n=4000, seed=1, parameters=wrong)
            .sel(species=names)
            .values[:, 0]
        )
        assert agrees(x.mean(axis=0), x.std(axis=0, ddof=1) / np.sqrt(4000), *theirs) == (
            factor == 1
        )


def test_an_epidemic_whose_rates_vary_in_time_follows_its_ode():
    roadrunner = pytest.importorskip("roadrunner")
    path, names = DATA / "models/BIOMD0000000982.xml", ["Infected", "Removed"]
    ode = roadrunner.RoadRunner(str(path)).simulate(0, 100, 5, names)[1:]
    model = sl.load(path, molecules_per_unit=OPTIONS.get(982))
    x = sl.simulate(model, [25, 50, 75, 100], n=4000, seed=1).sel(species=names).values
    assert mean_agrees(x, ode) and not mean_agrees(x, 1.03 * ode)
