import numpy as np
import pytest
from scipy import stats
from tolerances import fits, histogram

import splitlib as sl
from splitlib.core.theory import flow
from splitlib.display.paper import by_step

LIE, STRANG = sl.Lie(["birth"]), sl.Strang(["birth"])
BINDING = sl.Model(
    {"A": 9, "B": 6, "C": 0},
    {},
    {"bind": ("A + B -> C", "A * B / 4"), "part": ("C -> A + B", "2 * C")},
)
TOGGLE = sl.Model(
    {"U": 0, "V": 3},
    {},
    {
        "make_u": ("-> U", "6 / (1 + V^2.5)"),
        "make_v": ("-> 2 V", "3 / (1 + U)"),
        "lose_u": ("U ->", "U"),
        "lose_v": ("V ->", "V"),
    },
)


def factorial_moments(model, method, h):
    law = sl.master_equation(model, 100, method, h=h)
    mean = law.expectation.item()
    return np.array([mean, law.variance.item() + mean**2 - mean])


@pytest.mark.parametrize(
    ("model", "mean", "lie", "strang"),
    [
        (
            sl.models.birth_death(),
            99.66310,
            [[-2.462463, -484.7697], [-0.619495, -123.0979]],
            [[0.0206921, 4.124905], [0.00129331, 0.257792]],
        ),
        (
            sl.models.dimerization(),
            100.12218,
            [[-2.468482, -488.1881], [-0.622992, -124.3614]],
            [[0.0313178, 6.290410], [0.00195766, 0.393153]],
        ),
    ],
    ids=["birth-death", "dimerization"],
)
def test_reference_weak_errors(model, mean, lie, strang):
    assert sl.master_equation(model, 100).expectation.item() == pytest.approx(mean, abs=1e-5)
    for method, reference in (LIE, lie), (STRANG, strang):
        exact, *split = (factorial_moments(model, method, h) for h in (0, 1, 0.25))
        errors = by_step.as_study(split - exact, [1, 0.25], 100, ["X", "X * (X - 1)"])
        np.testing.assert_allclose(errors.bias[:, 0], reference, rtol=1e-5)
        np.testing.assert_allclose(errors.weak_order[1], method.weak_order, atol=0.02)


@pytest.mark.parametrize(
    ("model", "first", "h", "cap"),
    [
        (BINDING, ["bind"], 0.5, None),
        (TOGGLE, ["make_u", "lose_v"], 0.5, None),
        (TOGGLE, ["make_u", "make_v"], 0.5, 4),
        (sl.models.bimolecular(6, 0.5), ["birth_x", "birth_y"], 0.5, None),
        (sl.models.ill_posed(), ["birth", "decay_1"], 1 / 8, 30),
    ],
    ids=["binding", "toggle", "capped toggle", "bimolecular", "ill-posed"],
)
def test_the_two_formulations_are_one_method(model, first, h, cap):
    times, methods = [2 * h, 2.6 * h], [(None, 0), (sl.Lie(first), h), (sl.Strang(first), h)]
    solutions = [sl.master_equation(model, times, m, h=step, cap=cap) for m, step in methods]
    for own, (method, step) in enumerate(methods):
        x = sl.simulate(model, times, method, h=step, n=50_000, seed=1, cap=cap).values
        for other, solution in enumerate(solutions):
            verdicts = [
                fits(histogram(solution, x[:, i]), solution.probability.values[i]) for i in (0, 1)
            ]
            assert all(verdicts) == (own == other)


def test_conservation_laws_shrink_the_space():
    solution = sl.master_equation(BINDING, [0, 50])
    assert solution.sizes["state"] == 7 and not solution.lost.any()
    assert solution.expectation.values[0].tolist() == [9, 6, 0]


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-12])
def test_the_lost_probability_bounds_the_error(tolerance):
    model = sl.Model({"X": 10**9}, {}, {"birth": ("-> X", "1")})
    solution = sl.master_equation(model, 78, tolerance=tolerance)
    kept = stats.poisson.pmf(solution.counts.values[:, 0] - 10**9, 78)
    np.testing.assert_allclose(solution.probability[0], kept, atol=1e-14)
    assert solution.lost.item() == pytest.approx(stats.poisson.sf(len(kept) - 1, 78), rel=1e-6)
    assert solution.lost <= tolerance


def test_the_sparse_and_the_dense_exponential_agree(monkeypatch):
    def solve():
        return sl.master_equation(sl.models.dimerization(), [0.1, 7, 20.33], STRANG, h=0.3)

    dense = solve()
    monkeypatch.setattr(flow, "_DENSE_STATES", 0)
    np.testing.assert_allclose(solve().variance, dense.variance, rtol=1e-9)


def test_the_bimolecular_model_to_the_end():
    solution = sl.master_equation(sl.models.bimolecular(), 256, sl.Lie(["birth_x", "birth_y"]), h=4)
    difference = solution.counts.values @ [1, -1]
    assert solution.probability.values[0] @ difference**2 == pytest.approx(2 * 256)


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (
            sl.Model(dict.fromkeys("ABCDEF", 0), {}, {s: (f"-> {s}", "50") for s in "ABCDEF"}),
            "200,000",
        ),
        (sl.models.birth_death(k=1e8), "work"),
        (sl.Model({"X": 2}, {}, {"boom": ("2 X -> 3 X", "X * (X - 1) / 10")}), "work"),
    ],
)
def test_a_large_space_is_refused_with_its_size(model, limit):
    with pytest.raises(ValueError, match=r"at least [\d,]+ states") as error:
        sl.master_equation(model, 10)
    assert limit in str(error.value)


def test_rounding_is_reported_and_refused_when_large():
    assert 1e-12 < sl.master_equation(sl.models.birth_death(), 100, LIE, h=1e-6).rounding < 1e-6
    with pytest.raises(ValueError, match="rounding errors"):
        sl.master_equation(sl.models.birth_death(), 100, LIE, h=1e-15)


def test_propensities_are_treated_as_the_simulator_treats_them():
    with pytest.warns(UserWarning, match="'leak'"):
        solution = sl.master_equation(sl.Model({"X": 5}, {}, {"leak": ("2 X ->", "3")}), 50)
    assert solution.expectation.item() == pytest.approx(1)
    crowded = sl.Model({"X": 0}, {}, {"birth": ("-> X", "20.5 - X")})
    assert sl.master_equation(crowded, 0.01).lost < 1e-12
    with pytest.raises(ValueError, match=r"'birth' is -0\.5 in state X = 21"):
        sl.master_equation(crowded, 10)
