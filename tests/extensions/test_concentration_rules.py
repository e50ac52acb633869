"""The rate rule of a concentration holds in a compartment of any size."""

import numpy as np
import pytest

import splitlib as sl

DECAY = "compartment C; species S in C = 3; S' = -S; r = 1; r' = 1; C := "


def amounts(model, t=2, **options):
    """Return S by the rate equations, and by a hybrid."""
    ode = sl.rate_equations(model, t, ["S"], sd=False, **options)["mean"]
    path = sl.simulate(model, t, sl.Hybrid(), h=0.125, seed=1, **options).sel(species="S")
    return [ode.item(), path.item()]


def both(value):
    return pytest.approx([value, value], rel=1e-3)


@pytest.mark.parametrize(
    ("size", "last"),
    [
        ("1 + sqrt(time)", 1 + 2**0.5),
        ("sqrt(time)", 2**0.5),
        ("root(3, r)", 3 ** (1 / 3)),
        ("max(1 + abs(time - 1), min(r, 2.5))", 2.5),
        ("piecewise(1, time < 1, 4 + atan(r))", 4 + np.arctan(3)),
        ("2 * v; v := r^r", 54),
    ],
)
def test_any_size(size, last):
    assert amounts(sl.load(DECAY + size)) == both(3 * np.exp(-2) * last)


def test_a_unit_another_start_and_saving(tmp_path):
    model = sl.load(DECAY + "r", molecules_per_unit=10)
    assert amounts(model, initial={"S_concentration": 1}) == both(30 * np.exp(-2))
    sl.save(model, tmp_path / "m.xml")
    ode = sl.rate_equations(sl.load(tmp_path / "m.xml"), 2, ["S"])["mean"]
    assert ode.item() == pytest.approx(90 * np.exp(-2), rel=1e-3)


@pytest.mark.parametrize(
    ("event", "last"), [("S = 5", 15 / np.e), ("r = 4", 3 * np.exp(-2) * 2 / 4 * 5)]
)
def test_an_event_sets_a_concentration_and_keeps_an_amount(event, last):
    assert amounts(sl.load(f"{DECAY} r; at time >= 1: {event}")) == both(last)


def test_a_random_size_keeps_the_amount():
    text = "compartment C; species S in C = 3; S' = 0; r = 1; r' = 0; C := r^3"
    assert amounts(sl.load(f"{text}; at time >= 1: r = uniform(1, 2)")) == both(3)


def test_simultaneous_events_do_not_undo_each_other():
    text = DECAY + "r; at time >= 1: S = 5; at time >= 1{}: r = 4"
    with pytest.raises(ValueError, match="fromTrigger = false"):
        sl.load(text.format(""))
    assert amounts(sl.load(text.format(", fromTrigger = false"))) == both(12.5 / np.e)
