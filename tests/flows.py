"""The two ODE solvers, behind one call."""

import pytest

import splitlib as sl


def by_equations(model, time, **options):
    return sl.rate_equations(model, time, **{"sd": False} | options)["mean"].values[0]


def by_hybrid(model, time, **options):
    return sl.simulate(model, time, sl.Hybrid(model.reactions), h=time / 10, **options).values[0, 0]


each_solver = pytest.mark.parametrize("solve", [by_equations, by_hybrid])
