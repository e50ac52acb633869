"""The verdicts on the paper, and the helpers that the first notebooks compute with."""

import numpy as np
import oracle
import pytest

import splitlib as sl
from splitlib.display.paper import claims, clocks, distributions, readout

MODELS = sl.models.birth_death(), sl.models.dimerization()
LIE, STRANG = sl.Lie(["birth"]), sl.Strang(["birth"])


def verdict(value, se):
    return claims.claim("order", "1/2", (0.45, 0.55), value, se)[-1]


@pytest.mark.parametrize(
    ("value", "se", "expected"),
    [
        (0.51, 0.01, "yes"),
        (0.56, 0.01, "cannot tell"),
        (0.40, 0.19, "cannot tell"),
        (0.50, 0.19, "cannot tell"),
        (np.nan, 0.01, "cannot tell"),
        (0.75, 0.01, "no: 0.2 outside"),
        ([0.5, 0.7], 0.01, "no at 1, yes at 1 of 2 steps"),
        ([0.5, np.nan], 0.01, "cannot tell at 1, yes at 1 of 2 steps"),
    ],
)
def test_verdicts(value, se, expected):
    assert verdict(value, se) == expected


def test_the_table_shows_the_range_and_the_rule():
    text = repr(claims.verdicts([claims.claim("order", "1/2", (0.45, 0.55), 0.5, 0.01)]))
    assert "0.45 to 0.55" in text and claims.RULE in text


@pytest.mark.parametrize("se", [0.003, 0.01, 0.03, 0.1, 1])
def test_no_amount_of_noise_turns_a_disagreement_into_yes(se):
    assert all(verdict(x, se) != "yes" for x in np.random.default_rng(1).normal(0.57, se, 500))


@pytest.mark.parametrize("n", [200, 2000, 12_000])
def test_strangs_smaller_gain_for_dimerization_is_never_yes(n):
    strang, lie = (
        {
            m.name: sl.convergence(m, 100, method, h=[1, 1 / 32], n=paths, seed=seed + i)
            for i, m in enumerate(MODELS)
        }
        for method, paths, seed in ((STRANG, n, 1), (LIE, n // 10, 3))
    )
    rows = {row[0]: row[-1] for row in claims.strang(strang, lie, {}).rows}
    assert rows["log₁₀ of Lie over Strang, dimerization, h ≤ 1"].startswith(("no", "cannot tell"))


@pytest.mark.parametrize("where", [(1, 0, 0, 0), (2**64 - 1, 2**32 - 1, 7, 2**40 + 3)])
def test_the_plain_gap_is_the_oracles(where):
    assert clocks.gap(*where) == oracle.gap(*where)


def test_errors_from_simulate_are_those_by_phase():
    model, phases, run = MODELS[0], [0, 0.25], {"n": 500, "seed": 1}
    y = sl.simulate(model, [4, 4.25], LIE, h=1, **run).values
    x = sl.simulate(model, [4.25, 4.5], **run).values
    found = readout.summarise([("later", 1, y - x)], phases, model, 4)["later"]
    expected = readout.by_phase(model, 4, LIE, h=[1], phases=phases, lag=0.25, **run)
    for name in "mse", "mse_se", "bias":
        np.testing.assert_allclose(found[name], expected[name])


def test_the_released_helpers_still_run():
    model = sl.models.ill_posed()
    moments = distributions.second_moments(model, sl.Lie(["birth", "decay_1"]), 0.01, [16, 32])
    assert len(distributions.plot_second_moments(moments).lines) == 2
    assert len(readout.compare({"a": (MODELS[0], ["birth"], 4)}, h=[1], n=400, seed=1).rows) == 1
    studies = {m.name: sl.convergence(m, 4, LIE, h=[1, 0.5], n=400, seed=1) for m in MODELS}
    assert len(claims.dimerization(studies).rows) == 6


@pytest.mark.parametrize(
    ("t_end", "steps", "last"),
    [(100, [2, 1 / 64], 100), (101, [2, 1], 100), (10, [0.3, 0.2], 9.6), (1, [1 / 3, 2**-15], 1)],
)
def test_paths_are_read_where_every_step_ends(t_end, steps, last, capsys):
    assert claims.last_whole_step(t_end, steps) == pytest.approx(last)
    assert bool(capsys.readouterr().out) == (last != t_end)
    with pytest.raises(ValueError, match="do not all end at any one time"):
        claims.last_whole_step(t_end, [*steps, np.pi])
