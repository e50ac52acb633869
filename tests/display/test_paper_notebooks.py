"""The paper's notebooks under other parameters, and the promises of their exercises."""

import numpy as np
import pytest

import splitlib as sl
from splitlib.commands import runner

LIE, STRANG = sl.Lie(["birth"]), sl.Strang(["birth"])


def printed(name, **parameters):
    done = runner.execute(runner.FOLDER / f"{name}.ipynb", {"widgets": False, **parameters})
    outputs = [output for cell in done.cells for output in cell.get("outputs", [])]
    return "\n".join(output.get("text") or output.data["text/plain"] for output in outputs)


@pytest.mark.slow
def test_other_parameters_get_no_verdict():
    text = printed("2_dimerization", t_end=10, k=10, mu=0.5, h_values=[1, 0.5], n=500)
    assert "There are no verdicts" in text and "agrees?" not in text


@pytest.mark.slow
def test_steps_may_rise():
    text = printed("2_dimerization", h_values=[1 / 64, 1 / 32, 1, 2], n=5000)
    assert "h = 1/32 to 1/64" in text and "agrees?" in text
    assert "no: " not in text and "no at" not in text


@pytest.mark.slow
def test_a_second_moment_that_does_not_grow_is_reported_so():
    text = printed("5_ill_posed", c=0.01, k=2, x0=3, caps=[32, 64], h_values=[1 / 16], n=500)
    assert text.count("each higher ceiling adds [0.]") == 2 and "There are no verdicts" in text


@pytest.mark.parametrize(
    ("model", "change", "method", "h", "factor"),
    [
        (sl.models.dimerization(), {"nu": 0.025}, LIE, 1 / 32, 1),
        (sl.models.dimerization(), {"k": 10}, LIE, 1 / 32, 2),
        (sl.models.birth_death(), {"k": 10}, LIE, 1 / 32, 2),
        (sl.models.birth_death(), {"k": 10}, STRANG, 1 / 2, np.sqrt(2)),
    ],
)
def test_an_exercise_changes_the_error_as_it_promises(model, change, method, h, factor):
    before, after = (
        sl.convergence(model, 100, method, h=h, n=20_000, seed=1, parameters=values).mse.item()
        for values in ({}, change)
    )
    assert after / before == pytest.approx(factor, rel=0.2)


@pytest.mark.parametrize("seed", [56, 70])
def test_the_named_seeds_give_an_excursion(seed):
    model, lie = sl.models.ill_posed(), sl.Lie(["birth", "decay_1"])
    exact, split = (sl.trajectory(model, 1, lie, h=h, seed=seed, cap=1000) for h in (0, 1 / 16))
    assert split.state.max() > 4 * exact.state.max()
