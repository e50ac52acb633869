"""The predicted error constant, against split runs, closed forms, and the case where it fails."""

import numpy as np
import pytest
from test_plain import BIRTH_DEATH
from tolerances import Z

import splitlib as sl
from splitlib import plain


def measured(model, t, method, h, n):
    found = sl.convergence(model, t, method, h=[h], n=n, seed=2)
    return found.mse.item() / h, found.mse_se.item() / h


def agree(a, b):
    return abs(a[0] - b[0]) <= Z * np.hypot(a[1], b[1])


def gene(leak):
    def rates(x):
        return np.stack([x[:, 0], 1 - x[:, 0], 10 * x[:, 0] + leak, x[:, 1] / 2], axis=1)

    return [1, 0], [[-1, 0], [1, 0], [0, 1], [0, -1]], rates


def test_each_method_and_split_has_its_own_constant():
    laws = {"a": ("A -> B", "A"), "b": ("2 B -> A", "B * (B - 1) / 10"), "c": ("-> A", "8")}
    model = sl.Model({"A": 40, "B": 5}, {}, laws)

    def rates(x):
        return np.stack([x[:, 0], x[:, 1] * (x[:, 1] - 1) / 10, np.full(len(x), 8)], axis=1)

    network, found = ([40, 5], [[-1, 1], [1, -2], [1, 0]], rates, 1), []
    for scheme, first in (sl.Lie, [0]), (sl.Strang, [0]), (sl.Lie, [0, 2]), (sl.Strang, [2]):
        predicted = plain.error_constant(*network, first=first, shift=scheme.shift, n=4000, seed=1)
        error = measured(model, 1, scheme(["abc"[r] for r in first]), 2**-12, 10**6)
        assert agree(predicted, error)
        assert not found or not agree(found[-1], error)
        found.append(predicted)


def test_the_closed_forms_of_birth_and_death():
    """Lie's lead has the mean k/2 (1 − exp(−μt)). Strang's form holds only for large counts."""
    lie = plain.error_constant(**BIRTH_DEATH, t=100, first=[0], n=1000, seed=1)
    assert agree(lie, (2.5 * (1 - np.exp(-5)), 0))
    strang = plain.error_constant(**BIRTH_DEATH, t=100, first=[0], shift=0.25, n=1000, seed=1)
    assert agree(strang, (np.sqrt(5 * 0.05 / (12 * np.pi)), 0)) and not agree(strang, lie)


def test_a_gene_is_predicted_only_if_it_leaks():
    reactions = {"off": ("G ->", "G"), "on": ("-> G", "1 - G"), "decay": ("P ->", "P / 2")}
    model = sl.Model({"G": 1, "P": 0}, {}, {**reactions, "make": ("-> P", "10 * G + 2")})
    predicted = plain.error_constant(*gene(2), 4, first=[0, 1], n=10_000, seed=1)
    assert agree(predicted, measured(model, 4, sl.Lie(["off", "on"]), 2**-10, 10**6))
    for leak in 0, 1e-9:
        with pytest.raises(ValueError, match="reaction 0 switches reaction 2 off"):
            plain.error_constant(*gene(leak), 4, first=[0, 1], n=100, seed=1)


@pytest.mark.parametrize("law", [lambda r: 10 / (1 + (r / 2) ** 4), lambda r: 10 * np.exp(-r)])
def test_a_rate_that_fades_over_many_firings_is_also_off(law):
    """The rule would give about 5, and at h = 1/512 the error is a hundred times less."""

    def rates(x):
        return np.stack([np.full(len(x), 10), law(x[:, 0]), x[:, 1]], axis=1)

    with pytest.raises(ValueError, match="reaction 0 switches reaction 1 off"):
        plain.error_constant([0, 0], [[1, 0], [0, 1], [0, -1]], rates, 8, first=[0], n=100)


def test_groups_that_do_not_read_each_other_have_no_error():
    assert plain.error_constant([9, 9], -np.eye(2), lambda x: x, 1, first=[0]) == (0, 0)


@pytest.mark.parametrize(
    "bad", [{"t": -1}, {"t": [1, 2]}, {"first": []}, {"first": [0, 1]}, {"shift": 1}, {"n": 0}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=rf"\b{next(iter(bad))}\b"):
        plain.error_constant(**{**BIRTH_DEATH, "t": 1, "first": [0], **bad})
