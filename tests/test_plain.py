"""`plain` on the paper's models, on its own, and on bad input."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from tolerances import moments_agree

import splitlib as sl
from splitlib import plain


def birth_death(x):
    return np.stack([np.full(len(x), 5.0), 0.05 * x[:, 0]], axis=1)


def dimerization(x):
    return np.stack([np.full(len(x), 5.0), 2.5e-4 * x[:, 0] * (x[:, 0] - 1)], axis=1)


def bimolecular(x):
    return np.stack([np.ones(len(x)), np.ones(len(x)), 1e-3 * x[:, 0] * x[:, 1]], axis=1)


def ill_posed(x):
    triples = x[:, 0] * (x[:, 0] - 1) * (x[:, 0] - 2)
    return np.stack([np.full(len(x), 10.0), triples / 2, triples / 2, triples], axis=1)


BIRTH_DEATH = {"x0": [50], "changes": [[1], [-1]], "rates": birth_death}
PAPER = {  # x0, changes, rates, first, times, h, cap
    "birth_death": ([50], [[1], [-1]], birth_death, [0], [0, 7.3, 7.3, 40], 0.5, None),
    "dimerization": ([50], [[1], [-2]], dimerization, [0], [7.3, 40], 3, None),
    "bimolecular": ([0, 0], [[1, 0], [0, 1], [-1, -1]], bimolecular, [0, 1], [9, 128], 1, None),
    "ill_posed": ([10], [[1], [-2], [-2], [1]], ill_posed, [0, 1], [0.3, 1], 2**-7, 20),
}


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_models_have_the_engines_paths(name):
    x0, changes, rates, first, times, step, cap = PAPER[name]
    model, shared, seen = getattr(sl.models, name)(), {"n": 200, "seed": 7, "cap": cap}, []
    names = [list(model.reactions)[r] for r in first]
    for scheme, h in (sl.Lie, 0), (sl.Lie, step), (sl.Strang, step):
        x = plain.simulate(
            x0, changes, rates, times, first=first, h=h, shift=scheme.shift, **shared
        )
        assert x.dtype == np.int64 and not any((x == other).all() for other in seen)
        np.testing.assert_array_equal(x, sl.simulate(model, times, scheme(names), h=h, **shared))
        seen.append(x)


def test_the_law_of_birth_and_death():
    x, p = plain.simulate(**BIRTH_DEATH, times=10, n=20_000, seed=1).ravel(), np.exp(-0.5)
    mean, variance = 50 * p + 100 * (1 - p), 50 * p * (1 - p) + 100 * (1 - p)
    assert moments_agree(x, mean, variance)
    y = plain.simulate(**BIRTH_DEATH, times=10, n=20_000, seed=1, first=[0], h=2).ravel()
    assert not moments_agree(y, mean, variance)


def test_the_estimators_are_those_of_convergence():
    model, method, shared = sl.models.bimolecular(), sl.Lie("birth_*"), {"n": 500, "seed": 1}
    x, y = (sl.simulate(model, [8, 64], method, h=h, **shared) for h in (0, 4))
    found = sl.convergence(model, [8, 64], method, h=[4], observables=["X * Y"], **shared).squeeze()
    np.testing.assert_allclose(plain.strong_error(x, y), [found.mse, found.mse_se])
    for f in lambda z: z[:, 0] * z[:, 1], lambda z: z.prod(axis=-1):
        np.testing.assert_allclose(plain.weak_error(x, y, f), [found.bias, found.bias_se])
    bias, _ = plain.weak_error(x, y, lambda z: z > 20)
    np.testing.assert_allclose(bias, (y > 20).mean("path") - (x > 20).mean("path"))


def test_a_rate_may_overwrite_its_argument_or_pass_the_largest_integer():
    def rates(x):
        x **= 3
        return x / 1e27

    x = plain.simulate([10**9], [[-1]], rates, 2, n=4000, seed=1)
    assert moments_agree(10**9 - x.ravel(), 2, 2)


def test_no_count_goes_below_zero():
    x = plain.simulate([3], [[-2]], lambda x: np.ones((len(x), 1)), 100, n=10)
    assert (x == 1).all()


def test_it_is_short_and_runs_alone(tmp_path):
    source = Path(shutil.copy(plain.__file__, tmp_path)).read_text()
    assert len(source.splitlines()) <= 300
    example = (
        ast.get_docstring(ast.parse(source)).split("path by path:\n")[1].split("\nThe rest")[0]
    )
    code = f"import sys; from plain import *\nif True:{example}\nprint(mse[1], *sys.modules)"
    mse, *loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split()
    assert 2 < float(mse) < 3.5 and not {b"splitlib", b"scipy", b"pandas"} & set(loaded)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        *(({"x0": x}, "x0") for x in ([-1], [0.5], 50, [1, 2], ["a"], [np.nan], [2**60])),
        *(({"changes": x}, "changes") for x in ([1, -1], [[0.5], [1]], [[]], None)),
        *(({"times": x}, "times") for x in ([], [2, 1], -1, np.inf, [[1]], "1", np.nan)),
        *(({"n": x}, "n ") for x in (0, 1.5, True, [2])),
        *(({"seed": x}, "seed") for x in (-1, 2**64, None, 0.5, 1e18)),
        *(({"h": x, "first": [0]}, "h ") for x in (-1, np.nan, np.inf, None, 1e-9)),
        *(({"h": 1, "first": x}, "first") for x in ([], [0, 1], [2], [-1], ["birth"], [True])),
        *(({"shift": x}, "shift") for x in (-0.1, 0.75, np.nan)),
        *(({"cap": x}, "cap") for x in (49, 60.5, -1)),
        ({"rates": [5, 1]}, "rates must be a function"),
        ({"rates": lambda x: x}, "shape"),
        ({"rates": lambda x: [5.0, x[:, 0]]}, "what rates returns has parts of different"),
        ({"rates": lambda x: birth_death(x).T}, "for each path, on axis 0"),
        ({"rates": lambda x: {"birth": 5}}, "returns numbers"),
        ({"changes": [[1], [1, 2]]}, "changes has parts of different"),
        ({"first": [0], "shift": 0.25}, "needs a step h"),
        ({"rates": lambda x: birth_death(x) - 3}, "reaction 1 has a negative"),
        ({"rates": lambda x: np.where(x > 50, np.nan, birth_death(x))}, "non-finite"),
        ({"rates": lambda x: birth_death(x) * np.inf}, "non-finite"),
        ({"changes": [[2**52], [0]], "rates": lambda x: np.ones((len(x), 2))}, "count has passed"),
    ],
)
def test_bad_arguments_are_named(bad, message):
    with pytest.raises(ValueError, match=message):
        plain.simulate(**{**BIRTH_DEATH, "times": 9, "n": 5, **bad})


def test_a_run_is_refused_only_past_the_limit_on_firings(monkeypatch):
    monkeypatch.setattr(plain, "MAX_FIRINGS", 500)
    assert plain.simulate([500], [[-1]], lambda x: 1e9 * x, 10).item() == 0
    with pytest.raises(ValueError, match="over 500 times: it explodes"):
        plain.simulate([10], [[1]], lambda x: x**2, 10)


def test_switches_do_not_count_as_firings(monkeypatch):
    monkeypatch.setattr(plain, "MAX_FIRINGS", 50)
    y = plain.simulate([9], [[-1], [-1]], lambda x: x * [1, 1], 20, first=0, h=0.05)
    assert y.item() == 0


def test_bad_arguments_of_the_noise_and_the_estimators():
    x = np.ones((5, 2, 1))
    for call, message in [
        (lambda: plain.gap(1, -1, 0, 0), "path"),
        (lambda: plain.gap(1, 0, 0, 0.5), "index"),
        (lambda: plain.kernel(1, 0), "step"),
        (lambda: plain.kernel(1, None), "step"),
        (lambda: plain.strong_error(x, x[:1]), "same paths"),
        (lambda: plain.strong_error(x[0], x[0]), "path, time, species"),
        (lambda: plain.strong_error(x[:1], x[:1]), "2 paths"),
        (lambda: plain.weak_error(x, x, np.sum), "for each path"),
        (lambda: plain.weak_error(x, x, "X"), "f must be a function"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
