"""The verdicts on the paper, and the helpers that the first notebooks compute with."""

from itertools import permutations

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


ROWS = [claims.claim("order", "1/2", (0.45, 0.55), 0.5, 0.01)]


@pytest.mark.parametrize("experiment", claims.PAPER)
def test_verdicts_are_given_only_at_the_papers_parameters(experiment):
    paper = claims.PAPER[experiment]
    table = claims.verdicts(ROWS, experiment, **paper)
    assert (
        table.rows[0][-1] == "yes" and "0.45 to 0.55" in repr(table) and claims.RULE in repr(table)
    )
    for name, value in paper.items():
        text = repr(claims.verdicts(ROWS, experiment, **paper | {name: 2 * value}))
        assert f"no verdicts, since this run has {name} = {2 * value:g} (" in text
        assert "0.500 ± 0.010" in text and "yes" not in text and "agrees" not in text


def test_a_limit_is_judged_at_the_small_steps_in_whatever_order_they_come():
    rows = {
        claims.strong_order(
            "Lie", sl.convergence(MODELS[0], 10, LIE, h=h, n=20_000, seed=1), largest=1 / 32
        )
        for h in permutations([2, 1 / 32, 1 / 128])
    }
    ((what, *_, found, _),) = rows
    order, se = map(float, found.split(" ± "))
    assert what.endswith("h = 1/32 to 1/128") and abs(order - 0.5) < 4 * se


@pytest.mark.parametrize("h", [[2, 1], [2, 1 / 32]])
def test_large_steps_cannot_refute_a_limit(h):
    study = sl.convergence(MODELS[0], 10, LIE, h=h, n=20_000, seed=1)
    what, *_, found = claims.strong_order("Lie", study, largest=1 / 32)
    assert "needs two steps up to 1/32" in what and found == "cannot tell"


@pytest.mark.parametrize("se", [0.003, 0.01, 0.03, 0.1, 1])
def test_no_amount_of_noise_turns_a_disagreement_into_yes(se):
    assert all(verdict(x, se) != "yes" for x in np.random.default_rng(1).normal(0.57, se, 500))


@pytest.mark.parametrize("n", [200, 2000, 12_000])
def test_strangs_smaller_gain_for_dimerization_is_never_yes(n):
    strang, lie = (
        sl.convergence(MODELS[1], 100, method, h=[1, 1 / 32], n=paths, seed=seed)
        for method, paths, seed in ((STRANG, n, 2), (LIE, n // 10, 4))
    )
    ratio, se = claims.ratio(lie, strang)
    row = claims.claim("gain", "1.5 to 2", (1.45, 2.05), np.log10(ratio), se / ratio / np.log(10))
    assert row[-1].startswith(("no", "cannot tell"))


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
