"""A model written as SBML."""

import warnings

import libsbml
import numpy as np
import pandas as pd
import pytest
import snapshot

import splitlib as sl
from splitlib.core.network.expression import ELEMENTARY, evaluate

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
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@each_model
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
        (snapshot.binding(), "spatial"),
    ],
)
def test_what_sbml_cannot_say_is_refused_and_nothing_is_written(model, message, tmp_path):
    with pytest.raises(ValueError, match=f"SBML cannot hold.*{message}"):
        sl.save(model, tmp_path / "m.xml")
    assert not list(tmp_path.iterdir())
