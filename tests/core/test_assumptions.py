import numpy as np
import pytest
import sympy
from hypothesis import given, settings, strategies as st

import splitlib as sl
from splitlib.core.network.expression import evaluate


def network(*reactions):
    named = {f"r{i}": reaction for i, reaction in enumerate([*reactions, ("-> C", "1")])}
    return sl.Model(dict.fromkeys("ABC", 1), {"n": 2.5}, named)


def check(*reactions, first=("r0",)):
    return sl.check_split(network(*reactions), sl.Lie(first))


def test_the_papers_constants_for_birth_death():
    report = sl.check_split(sl.models.birth_death(), sl.Lie(["birth"]))
    whole = report.whole
    assert report.satisfied is True and report.weights == {"X": 1}
    assert (whole.A, whole.alpha, whole.B, whole.beta1, whole.beta2) == (5, -0.05, 2.5, 0.025, 0)
    assert report.lipschitz(1000) == {"birth": 0, "death": 0.05}
    assert "sufficient, not necessary" in str(report) and "<table>" in report._repr_html_()


def test_the_papers_other_models():
    assert sl.check_split(sl.models.dimerization(), sl.Strang(["birth"])).satisfied is True
    assert sl.check_split(sl.models.bimolecular(), sl.Lie(["annihilation"])).satisfied is True
    report = sl.check_split(sl.models.ill_posed(), sl.Lie(["birth", "decay_1"]))
    x = sympy.Symbol("X")
    assert report.satisfied is False
    assert (report.second.fails, report.second.reactions) == ("(ii)", ("decay_2", "growth"))
    assert report.second.drift == sympy.expand(3 * x * (x - 1) * (x - 2))
    assert [p.explosive for p in (report.whole, report.first, report.second)] == [
        False,
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("reactions", "satisfied"),
    [
        ([("-> A", "B^2 / (4 + B^2)")], True),
        ([("-> A", "3 / (1 + (B / 7)^n)")], True),
        ([("-> A", "A * B^n / (2^n + B^n)")], True),
        ([("3 A -> B", "A * (A - 1) * (A - 2)")], True),
        ([("-> A", "(B - 5)^2"), ("-> A", "B")], False),
        ([("B -> A", "(B - 5)^2")], True),
        ([("2 A -> 3 A", "A * (A - 1)")], False),
        ([("A + B -> 2 A + 2 B", "A * B"), ("A ->", "A^2"), ("B ->", "B^2")], False),
        ([("-> A", "9 * B * (B - 1) / (20 + B * (B - 1))")], True),
        ([("-> C", "1"), ("A + B -> 2 A + B", "A * B"), ("2 B ->", "B * (B - 1)")], False),
        ([("-> A", "exp(A)")], None),
        ([("-> A", "exp(-A)")], None),
        ([("-> A", "1 / B")], None),
        ([("-> A", "5 - A")], None),
        ([("-> A", "A^n")], None),
        ([("-> A", "(A + B + C + 1)^30")], None),
    ],
)
def test_verdicts(reactions, satisfied):
    assert check(*reactions).satisfied is satisfied


def test_weights_that_are_not_all_one():
    report = check(("A + B -> 5 C", "A * B"), ("2 C -> A", "C * (C - 1)"))
    a, b, c = report.weights.values()
    assert report.satisfied and a + b >= 5 * c and 2 * c >= a and min(a, b, c) == 1


def test_a_loss_in_the_same_group_can_pay_for_a_gain():
    reactions = ("2 A -> 3 A", "A * (A - 1)"), ("2 A -> A", "A * (A - 1)")
    assert check(*reactions, first=["r0", "r1"]).satisfied is True
    report = check(*reactions)
    assert report.whole.satisfied and report.satisfied is False
    assert (report.first.fails, report.first.reactions) == ("(i)", ("r0",))


def test_groups_that_are_each_fine_may_share_no_weights():
    report = check(("2 A -> 3 B", "A * (A - 1) / 9"), ("2 B -> 3 A", "B * (B - 1)"))
    assert report.first.satisfied and report.second.satisfied and report.satisfied is False


LAWS = [
    *("2", "{0}", "0.3 * {0} * {1}", "{0} * ({0} - 1) / 2", "{0}^2", "({0} - 3)^2", "{0}^2 * {1}"),
    *("{0}^2 / (3 + {0}^2)", "{0} * {1} / (2 + {1})", "5 / (1 + {0}^n)", "{0} * {1}^2 / (1 + {1})"),
]
species = st.sampled_from("ABC")
sides = st.lists(species, max_size=3).map(" + ".join)
reactions = st.tuples(
    st.builds("{} -> {}".format, sides, sides),
    st.builds(str.format, st.sampled_from(LAWS), species, species),
)


@settings(max_examples=150)
@given(st.lists(reactions, min_size=1, max_size=4))
def test_the_constants_hold_on_random_states(reactions):
    model, method = network(*reactions), sl.Lie(["r0"])
    report = sl.check_split(model, method)
    rng = np.random.default_rng(0)
    x = np.floor(np.exp(rng.uniform(-2, rng.choice([2, 9], (2000, 1)), (2000, 3))))
    change = {k: np.array([r.change.get(s, 0) for s in "ABC"]) for k, r in model.reactions.items()}
    values = {"n": 2.5, **dict(zip("ABC", x.T, strict=True))}
    w = {
        k: evaluate(r.propensity, values) * (x + change[k] >= 0).all(axis=1)
        for k, r in model.reactions.items()
    }
    slack = 1e-9 * (1 + sum(w.values()))
    parts = report.whole, report.first, report.second
    for part, group in zip(parts, (model.reactions, *method.groups(model)), strict=True):
        if part.satisfied:
            weights = np.array(list(part.weights.values()))
            norm, gain = x @ weights, {r: change[r] @ weights for r in group}
            assert weights.min() == 1 and min(part.A, part.B, part.beta1, part.beta2) >= 0
            assert all(sum(gain[r] * w[r] for r in group) <= part.A + part.alpha * norm + slack)
            spread = sum(gain[r] ** 2 * w[r] / 2 for r in group)
            assert all(spread <= part.B + part.beta1 * norm + part.beta2 * norm**2 + slack)
        assert part.weights == report.weights or not report.satisfied
    near = x.sum(axis=1) <= 8
    distance = np.linalg.norm(np.diff(x[near], axis=0), axis=1)
    for r, bound in report.lipschitz(8).items():
        assert all(abs(np.diff(w[r][near])) <= bound * distance + 1e-9)
    assert repr(report)
