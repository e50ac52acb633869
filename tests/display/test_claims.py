"""The verdicts on the paper, and the helpers that the first notebooks compute with."""

import numpy as np
import pytest

import splitlib as sl
from splitlib.display.paper import by_step, claims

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


def test_an_identity_is_confirmed_only_by_enough_paths():
    counts = np.random.default_rng(1).poisson(10, 20_000)
    sides = {"true": (counts, 10), "false": (counts, 9), "too few": (counts[:10], 10)}
    table = claims.identities({k: (x, np.full(len(x), mean)) for k, (x, mean) in sides.items()})
    assert [row[-1].partition(":")[0] for row in table.rows] == ["yes", "no", "cannot tell"]


def test_a_column_may_end_before_the_last_step():
    columns = {"error": by_step.estimates([2, np.nan], [0.5, 0.5]), "paths": [7]}
    rows = by_step.table([1, 0.5], columns).rows
    assert rows == [["1", "2.00 ± 0.50", "7"], ["1/2", "not resolved", ""]]


@pytest.mark.parametrize(
    ("t_end", "steps", "last"),
    [(100, [2, 1 / 64], 100), (101, [2, 1], 100), (10, [0.3, 0.2], 9.6), (1, [1 / 3, 2**-15], 1)],
)
def test_paths_are_read_where_every_step_ends(t_end, steps, last, capsys):
    assert claims.last_whole_step(t_end, steps) == pytest.approx(last)
    assert bool(capsys.readouterr().out) == (last != t_end)
    with pytest.raises(ValueError, match="do not all end at any one time"):
        claims.last_whole_step(t_end, [*steps, np.pi])
