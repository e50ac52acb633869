"""A refined reference resolves a model's transients, or no error is claimed."""

import numpy as np
import pytest
from tolerances import agrees

import splitlib as sl
from splitlib.commands.study.case import Case
from splitlib.extensions.ode import reference

MAKE, DECAY = {"make": ("-> Z", "D")}, {"D": "-k * D"}
ONCE = {"once": ("-> X", "20 * (X == 0)")}


def transient(kind, k):
    """Each makes 100 of Z on average, in a time of about 1/k."""
    z, dose = {"Z": 0, "X": 0}, {"k": k, "D": 100 * k}
    later = {"k": k, "D": 0, "A": 0}
    if kind == "parameter":
        return sl.Model(z, dose, MAKE, odes=DECAY)
    if kind == "species":
        return sl.Model({"Z": 0, "D": 100 * k}, {"k": k}, MAKE, odes=DECAY)
    if kind == "burst":
        return sl.Model(z, dose, {"make": ("-> poisson(abs(D) / 1000) Z", 1000)}, odes=DECAY)
    if kind == "pulse":
        rate = "100 * k / sqrt(pi) * exp(-(k * (u - 0.3))^2)"
        return sl.Model(z, {"k": k, "u": 0}, {"make": ("-> Z", rate)}, odes={"u": 1})
    if kind == "count":
        chain = {"a": ("A -> X", "k * A"), "x": ("X ->", "k * X")}
        return sl.Model({"A": 100, "X": 0}, {"k": k, "Z": 0}, chain, odes={"Z": "k * X"})
    events = {"dose": sl.Event({"timed": "time >= 0.3", "random": "X >= 1"}[kind], {"A": "100*k"})}
    odes = {"A": "-k * A", "D": "k * (A - D)"}
    return sl.Model(z, later, {"make": ("-> Z", "max(D, 0)"), **ONCE}, odes=odes, events=events)


KINDS = "parameter", "species", "burst", "pulse", "count", "timed", "random"
QUICK = [x if x == "parameter" else pytest.param(x, marks=pytest.mark.slow) for x in KINDS]


@pytest.fixture
def few_steps(monkeypatch):
    monkeypatch.setattr(reference, "_MOST_STEPS", 1024)


@pytest.mark.parametrize("kind", QUICK)
def test_a_transient_that_is_too_brief_gives_no_error(kind, few_steps):
    with pytest.warns(UserWarning, match="changes too briefly"):
        found = sl.convergence(transient(kind, 10**6), 1, sl.Hybrid(), h=[1, 0.5], n=2, seed=1)
    for name in "bias", "bias_se", "mse", "mse_se", "mean_mse", "order", "bias_covariance":
        assert found[name].isnull().all()
    assert not found.bias_resolved.any() and not found.mse_resolved.any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_transient_that_can_be_afforded_is_resolved(kind):
    model, options = transient(kind, 1000), {"n": 64, "seed": 1}
    h = sl.convergence(model, 1, sl.Hybrid(), h=1, **options).attrs["reference_h"]
    x = sl.simulate(model, 1, sl.Hybrid(), h=h, **options)
    made = x["Z"] if kind == "count" else x.sel(species="Z")
    assert agrees(made.mean(), made.std() / 8, 100)


def test_no_step_is_chosen_and_none_drawn_without_a_reference(few_steps):
    model = transient("parameter", 10**6)
    choice = sl.choose_step(model, 1, sl.Hybrid(), bias=1, seed=1)
    assert choice.h is None and choice.summary.startswith("Undecided") and "'D'" in choice.summary
    caption = sl.widgets.explore(model, 1, sl.Hybrid(), h=[1, 0.5], n=16, seed=1).caption
    assert "not measured" in caption and "'D' changes too briefly" in caption


@pytest.mark.slow
def test_a_dose_on_a_large_baseline_is_seen(few_steps):
    model = sl.Model({"Z": 0}, {"D": 1e8}, MAKE, odes={"D": "1e6 * (1e4 - D)"})
    assert sl.choose_step(model, 1, sl.Hybrid(), bias=1, seed=1).unresolved


@pytest.mark.slow
def test_a_transient_on_one_resumed_path_is_seen(few_steps):
    model, k = transient("parameter", 1), np.where(np.arange(100) == 41, 1e6, 1)
    first = sl.simulate(model, 0, sl.Hybrid(), h=1, n=100, parameters={"k": k, "D": 100 * k})
    with pytest.warns(UserWarning, match="changes too briefly"):
        found = sl.convergence(model, 1, sl.Hybrid(), h=1, n=100, seed=1, resume=first)
    assert found.bias.isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "ode"), [("1e6 if 0.3 < D and D < 0.3001 else 0", "1"), ("100 * D", "1e6 * (1 - D)")]
)
def test_a_brief_switch_or_a_stiff_start_needs_no_finer_reference(rate, ode):
    model = sl.Model({"Z": 0}, {"D": 0}, {"make": ("-> Z", rate)}, odes={"D": ode})
    assert sl.convergence(model, 1, sl.Hybrid(), h=1, n=2, seed=1).attrs["reference_h"] == 1 / 256


def test_an_error_that_stalls_is_no_floor_where_no_reaction_flows():
    model = sl.Model({"Z": 0}, {"D": 100 * 200}, MAKE, odes={"D": "-200 * D"})
    choice = sl.choose_step(model, 1, sl.Hybrid(), bias=5, h=[1, 1 / 2, 1 / 4], seed=1)
    assert not choice.has_floor and "try smaller steps" in choice.summary


@pytest.mark.slow
def test_the_step_for_the_protein_at_division_holds():
    """With a cycle of 1, P at division obeys P' = exp(-1) P / 2 + k (2 - exp(-1)) / (1 + log 2)."""
    divide = sl.Event("V >= 2", {"V": "V / 2", "P": "binomial(P, 0.5)", "last": "P"})
    reactions = {"make": ("-> P", "100 * V"), "decay": ("P ->", "P")}
    odes = {"V": "log(2) * V"}
    cell = sl.Model({"P": 0}, {"V": 1, "last": 0}, reactions, odes=odes, events={"d": divide})
    choice = sl.choose_step(cell, 9.5, sl.Hybrid(), bias=0.5, observables=["last"], seed=1)
    assert sum(trial.n for trial in choice.evidence) < 20_000
    right = 100 * (2 - np.exp(-1)) / (1 + np.log(2)) / (1 - np.exp(-1) / 2)
    errors = []
    for h in choice.h, 9.5:
        last = sl.simulate(cell, 9.5, sl.Hybrid(), h=h, n=20_000, seed=2)["last"]
        errors.append(abs(last.mean().item() - right))
    assert errors[0] < 0.5 < errors[1]


def study(text, tmp_path, **options):
    (tmp_path / "m.ant").write_text(text)
    return Case(tmp_path / "m.ant", 1, seed=1, **options)


@pytest.mark.slow
def test_an_undecided_study_ends_with_its_best_step(tmp_path):
    fastest = study("=> N; C; N = 0; C = 100; C' = -C", tmp_path, bias=0.01, max_paths=32).fastest
    assert fastest.h is None and f"h={fastest.best!r}" in fastest.code
    assert f"h = {fastest.best:g}. On 32 paths its worst bias" in fastest.answer


@pytest.mark.slow
def test_a_study_with_no_reference_claims_nothing(tmp_path, few_steps):
    fastest = study("=> N; C; N = 0; C = 1e8; C' = -1e6 * C", tmp_path).run()
    assert "its error is unknown" in fastest.answer and "Undecided" in fastest.ode.verdict
    assert "nan" not in repr(fastest.comparison()) and fastest.plot() is None


def test_a_study_without_events_does_not_blame_them(tmp_path):
    case = study("x = 1; x' = -x", tmp_path)
    assert not case.burden and "ODEs are slow" in case.delay(30) and len(case.pilot) == 64
