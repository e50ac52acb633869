"""The peers' approximate methods, each with a ladder of its accuracy setting.

A set-up returns a function from a setting and a number of paths to counts over (path, time,
species).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import gillespy2
import numpy as np

from benchmarks.cases import Case
from benchmarks.copasi import Copasi
from benchmarks.peers import with_bngsim, with_gillespy2
from benchmarks.translation import sbml

Run = Callable[[float, int], np.ndarray]

EPSILONS = 0.3, 0.1, 0.03, 0.01, 0.003
POPULATIONS = 10, 100, 1000, 10_000
TOLERANCES = 1e-2, 1e-3, 1e-6


class Method(NamedTuple):
    set_up: Callable[[], Run]
    setting: str
    ladder: tuple[float, ...]


def copasi(
    case: Case, method: str, options: Callable[[float], dict], deterministic: tuple[int, ...] = ()
) -> Run:
    simulator = Copasi(case.file.read_text() if case.file else sbml(case.model), case, method)
    if deterministic:
        simulator.make_deterministic(deterministic)
    current = None

    def run(setting: float, n: int) -> np.ndarray:
        nonlocal current
        if setting != current:
            simulator.set(options(setting))
            simulator.prepare()
            current = setting
        return simulator.run(n)

    return run


def gillespy2_tau_leap(case: Case) -> Run:
    run = with_gillespy2(case, gillespy2.TauLeapingCSolver)
    return lambda tolerance, n: run(n, tau_tol=tolerance)


def bngsim_partial_scaling(case: Case) -> Run:
    runs = {p: with_bngsim(case, from_net=True, method="psa", poplevel=p) for p in POPULATIONS}
    return lambda population, n: runs[population](n)


def copasi_hybrids(case: Case, deterministic: list[str]) -> dict[str, Method]:
    """Only one takes a partition. The others make their own, by limits on the counts."""

    def limits(population: float) -> dict:
        return {"Lower Limit": 0.8 * population, "Upper Limit": float(population)}

    def limits_and_step(population: float) -> dict:
        return limits(population) | {"Runge Kutta Stepsize": case.t_end / 100}

    def limits_and_tolerance(population: float) -> dict:
        return limits(population) | {"Relative Tolerance": 1e-3, "Absolute Tolerance": 1e-3}

    def tolerances(value: float) -> dict:
        return {"Relative Tolerance": value, "Absolute Tolerance": value}

    fast = tuple(list(case.model.reactions).index(name) for name in deterministic)
    return {
        "COPASI, hybrid Runge–Kutta": Method(
            partial(copasi, case, "hybrid", limits_and_step), "upper limit", POPULATIONS
        ),
        "COPASI, hybrid LSODA": Method(
            partial(copasi, case, "hybridLSODA", limits_and_tolerance), "upper limit", POPULATIONS
        ),
        "COPASI, hybrid RK-45": Method(
            partial(copasi, case, "hybridODE45", tolerances, fast), "tolerance", TOLERANCES
        ),
    }


def approximate_peers(case: Case, leaping: list[str]) -> dict[str, Method]:
    def epsilon(value: float) -> dict:
        return {"Epsilon": value}

    return {
        "COPASI, tau-leap": Method(partial(copasi, case, "tauLeap", epsilon), "ε", EPSILONS),
        "COPASI, adaptive SSA/tau-leap": Method(
            partial(copasi, case, "adaptiveSA", epsilon), "ε", EPSILONS
        ),
        **copasi_hybrids(case, leaping),
        "GillesPy2, tau-leap": Method(partial(gillespy2_tau_leap, case), "`tau_tol`", EPSILONS),
        # From an empty start it leaps straight to the next output time.
        "GillesPy2, tau-leap with 101 outputs": Method(
            partial(gillespy2_tau_leap, replace(case, points=101)), "`tau_tol`", EPSILONS
        ),
        "bngsim, partial scaling": Method(
            partial(bngsim_partial_scaling, case), "`poplevel`", POPULATIONS
        ),
    }
