import numpy as np
import pytest

import splitlib as sl

MODEL = sl.models.birth_death()
LIE = sl.Lie(["birth"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"species": {"X": 1.5}}, "initial count of 'X' must be a whole number"),
        ({"species": {"X": -1}}, "initial count of 'X' must not be negative"),
        ({"species": {"X": "5"}}, "initial count of 'X' must be a number"),
        ({"species": {"X": 2**53 + 1}}, "initial count of 'X' is too large to hold exactly"),
        ({"species": {"X": 10**400}}, "initial count of 'X' must be finite"),
        ({"species": {"a b": 1}}, "species name 'a b'"),
        ({"species": {}}, "species is empty"),
        ({"species": ["X"]}, "species must be a dict"),
        ({"parameters": {"k": np.nan}}, "parameter 'k' must be finite"),
        ({"parameters": {"Prey": 1}}, "'Prey' is both a species and a parameter"),
        (
            {"reactions": {"r": ("Pray ->", "1")}},
            "'r': unknown species 'Pray'; did you mean 'Prey'",
        ),
        ({"reactions": {"r": ("Prey ->", "rte")}}, "'r': unknown name 'rte'; did you mean 'rate'"),
        ({"reactions": {"r": ("Prey ->", "t > 1")}}, "'r': unknown name 't'; did you mean 'time'"),
        ({"reactions": {"r": ("Prey", "1")}}, "'r': .* exactly one '->'"),
        ({"reactions": {"r": ("Prey <-> ", "1")}}, "'r': .* two reactions"),
        ({"reactions": {"r": ("0.5 Prey ->", "1")}}, "'r': .* must be a whole number"),
        ({"reactions": {"r": ("Prey + ->", "1")}}, "'r': cannot read"),
        ({"reactions": {"r": "Prey ->"}}, "'r': expected a pair"),
        ({"reactions": {"r": ("Prey ->", abs)}}, "'r': an expression"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.Model(**{"species": {"Prey": 1}, "parameters": {"rate": 1}, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [2, 1]}, "times must be sorted"),
        ({"times": [-1, 1]}, r"times\[0\] is -1"),
        ({"times": [1, np.nan]}, r"times\[1\] is nan"),
        ({"times": np.inf}, "times must be finite"),
        ({"times": []}, "non-empty"),
        ({"times": "soon"}, "times must be a number"),
        ({"method": LIE, "h": -1}, "h must not be negative"),
        ({"method": LIE, "h": np.nan}, "h must be finite"),
        ({"method": LIE, "h": 1e-320}, "h must be 0 or lie between"),
        ({"method": LIE}, "needs a step h"),
        ({"h": 0.5}, "h=0.5 needs a method"),
        ({"method": "Lie", "h": 1}, "method must be Lie"),
        ({"method": sl.Lie(["brith"]), "h": 0}, "unknown reaction 'brith'; did you mean 'birth'"),
        ({"method": sl.Strang(["birth", "death"]), "h": 1}, "holds every reaction"),
        ({"parameters": {"Mu": 1}}, "unknown parameter 'Mu'; did you mean 'mu'"),
        ({"parameters": {"mu": np.inf}}, "parameter 'mu' must be finite"),
        ({"n": 0}, "n must be at least 1"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"seed": -1}, "seed must not be negative"),
        ({"seed": 2**64}, "seed is too large"),
        ({"cap": 10}, "'X', 50, is above cap=10"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"executor": 4}, "executor must be"),
        ({"model": "model.xml"}, "model must be a Model"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.simulate(**{"model": MODEL, "times": 1, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"h": []}, "one or more distinct steps"),
        ({"h": [1, 1]}, "one or more distinct steps"),
        ({"h": [1, -1]}, "h must not be negative"),
        ({"n": 1}, "n must be at least 2"),
        ({"method": None}, "method must be Lie"),
        ({"observables": ["x"]}, "observable 'x': unknown name 'x'; did you mean 'X'"),
        ({"observables": ["log(-X)"]}, r"observable 'log\(-X\)' is nan at time 1"),
        ({"observables": {"f": lambda x: 1}}, "observable 'f' must return the shape"),
    ],
)
def test_bad_studies(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.convergence(**{"model": MODEL, "times": 1, "method": LIE, "h": 1, "n": 9, **arguments})


def test_an_empty_group():
    with pytest.raises(ValueError, match="first group is empty"):
        sl.Lie([])


@pytest.mark.parametrize("n", [10**9, 10**12])
def test_a_result_that_cannot_fit_is_refused_before_the_run(n):
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB .* convergence"):
        sl.simulate(MODEL, np.arange(10**5), n=n)


@pytest.mark.parametrize("h", [0, 2])
@pytest.mark.parametrize("k", [-1, [5] * 39 + [-1]], ids=["every path", "the last path"])
def test_a_rate_that_is_negative_from_the_start(engine, k, h):
    with pytest.raises(RuntimeError, match="'birth', k, is negative"):
        sl.simulate(MODEL, 10, LIE, h=h, n=40, parameters={"k": k}, threads=1)


@pytest.mark.parametrize("kind", ["timedelta64[h]", "datetime64[D]"])
def test_times_do_not_lose_their_unit(kind):
    with pytest.raises(TypeError, match="times must be a number"):
        sl.simulate(sl.models.birth_death(), np.array([1, 2], kind))


def test_errors_of_rare_calls_name_their_cause():
    with pytest.raises(TypeError, match="start must be"):
        sl.convergence(sl.models.birth_death(), 2, sl.Lie(["birth"]), h=1, n=9, start="1")
    with pytest.raises(ValueError, match="needs a model with species"):
        sl.master_equation(sl.Model({}, rules={"a": 1}), 1)
