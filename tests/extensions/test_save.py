"""A model written as SBML."""

import warnings

import libsbml
import numpy as np
import pandas as pd
import pytest
import snapshot

import splitlib as sl
from splitlib.core.network.expression import ELEMENTARY, evaluate
from splitlib.extensions.files import mathml_text

FUNCTIONS = [f"{f}({1.3 if f == 'acosh' else 0.3} + X / 9999)" for f in ELEMENTARY if f != "gamma"]
LOGIC = "(X > 3) + (not X and 1 or X != 4) + min(X, 2, 3) + max(X, 1 / 3) + X % 3 + (2 if X else 1)"
MODELS = {
    **{name: getattr(sl.models, name)() for name in ("dimerization", "gene", "virus", "epidemic")},
    "events": snapshot.dosed(),
    "seasons": snapshot.forced("(20 - X0 / 4) * (1 + sin(2 * time)) + exp(-time)"),
    "turnover": sl.Model(
        {"X": 0}, {"X_": 1e-7}, {"X": ("-> X", "10 - 0.1 * X + X_")}, name="<1 é>"
    ),
    "functions": sl.Model({"X": 5}, {}, {"2 in.": ("-> X", " + ".join([*FUNCTIONS, LOGIC, "9"]))}),
    "infinity and NaN": sl.Model(
        {"X": 0},
        {},
        {"make": ("-> X", "min(10, inf) + exp(-inf)")},
        events={"e": sl.Event("X >= 5", {"X": "piecewise(0, X > 0)"})},
    ),
    "every digit": sl.Model(
        {"X": 2**53 - 1, "Y": 0},
        {"f": 1 / 3, "tiny": 1.2345678901234567e-300},
        events={
            "e": sl.Event("true", {"Y": f"floor(300 * f) + floor(whole(0.57 * 100) + {2 / 3})"})
        },
    ),
    "running out": sl.Model({"X": 9}, {}, {"take": ("2 X ->", "3"), "lose": ("X ->", "X / 9")}),
    "table and draws": sl.Model(
        {"X": 0},
        {"k": 1},
        {"make": ("-> X", "k * r"), "lose": ("X ->", "X")},
        rules={"r": pd.Series(np.arange(900) % 7 / 3, np.arange(900) / 70), "twice": "2 * X"},
        derived_species=["twice"],
        events={
            "e": sl.Event(
                "time % 1 == 0", {"X": "binomial(X, 0.5) + geometric(9)", "k": "gamma(9, 2)"}
            )
        },
    ),
}


def drawing(value):
    return sl.Model({"X": 1, "Y": 0}, events={"e": sl.Event("time >= 1", {"X": value})})


each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@each_model
@pytest.mark.filterwarnings("ignore:reaction 'take' would have made a count negative")
def test_a_saved_model_is_valid_and_gives_the_same_paths(model, tmp_path):
    sl.save(model, tmp_path / "m.xml")
    document = libsbml.readSBMLFromFile(str(tmp_path / "m.xml"))
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    back = sl.load(tmp_path / "m.xml")
    assert (back.name, back.parameters) == (model.name, model.parameters)
    x, y = (sl.simulate(m, [1, 5], n=3, seed=1) for m in (model, back))
    np.testing.assert_array_equal(x, y)


@pytest.mark.parametrize("name", ["gene", "virus", "seasons", "functions", "turnover"])
def test_libroadrunner_reads_the_same_rates(name, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        roadrunner = pytest.importorskip("roadrunner")
    model = MODELS[name].with_initial(dict.fromkeys(MODELS[name].species, 7))
    sl.save(model, tmp_path / "m.xml")
    rates = [evaluate(r.propensity, model.initial_values()) for r in model.reactions.values()]
    found = roadrunner.RoadRunner(str(tmp_path / "m.xml")).getReactionRates()
    np.testing.assert_allclose(found, rates, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sl.Model({"P": 0}, {}, {"b": ("-> poisson(2) P", 1)}), "drawn product of reaction 'b'"),
        (sl.Model({"μ": 0}), "the name 'μ'"),
        (sl.Model({"X": 0}, {}, {"r": ("-> X", "gamma(X + 1)")}), "'r': it has no gamma"),
        (drawing("5 + trunc(uniform(-1, 1))"), "event 'e', which would use one draw twice"),
        (drawing("X / 2"), "'X' would not read back the same"),
        (snapshot.binding(), "spatial"),
    ],
)
def test_what_sbml_cannot_say_is_refused_and_nothing_is_written(model, message, tmp_path):
    with pytest.raises(ValueError, match=f"SBML cannot hold.*{message}"):
        sl.save(model, tmp_path / "m.xml")
    assert not list(tmp_path.iterdir())


def test_a_file_that_would_read_back_otherwise_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setitem(mathml_text.WORDS, "mul", "plus")
    with pytest.raises(ValueError, match="would not read back the same"):
        sl.save(sl.models.dimerization(), tmp_path / "m.xml")
    assert not list(tmp_path.iterdir())


def test_only_a_formula_in_other_values_is_an_initial_assignment(tmp_path):
    sl.save(sl.load("X => ; k * X; X = 2 * 5; j = 1 / 3; k = 2 * j"), tmp_path / "m.xml")
    document = libsbml.readSBMLFromFile(str(tmp_path / "m.xml"))
    assert [x.getSymbol() for x in document.getModel().getListOfInitialAssignments()] == ["k"]


def test_another_tool_stops_a_reaction_that_runs_out(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        roadrunner = pytest.importorskip("roadrunner")
    sl.save(MODELS["running out"], tmp_path / "m.xml")
    other = roadrunner.RoadRunner(str(tmp_path / "m.xml"))
    other.setIntegrator("gillespie")
    assert other.simulate(0, 50, 51)[:, 1].min() >= 0
    assert (tmp_path / "m.xml").read_text().count("<piecewise>") == 1  # mass action needs none
