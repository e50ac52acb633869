"""Other simulators, each set up in its fastest form that we found.

A peer takes a case, and returns a function from a number of paths to counts over (path, time,
species). Set-up and compilation are done beforehand, and are not timed.

rebop runs through its raw binding, which is much faster than its wrapper, sparse or dense. bngsim
reads the better of .net and SBML. libRoadRunner uses its Gillespie integrator, and COPASI its
direct method, without the data frame that basico builds for each path. GillesPy2 uses its C++
solver, and needs scons on PATH. Tools differ on 2X → ..., so each gets k·x(x − 1) in its own terms.
"""

import os
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import bngsim
import gillespy2
import numpy as np
import rebop
import roadrunner

from benchmarks.cases import Case
from benchmarks.copasi import Copasi
from benchmarks.translation import MassAction, mass_action, net, sbml
from benchmarks.worker import Refused

Run = Callable[[int], np.ndarray]

# GillesPy2 and SpatialPy look for scons on PATH.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def sbml_of(case: Case) -> str:
    return case.file.read_text("utf-8") if case.file else sbml(case.model)


def with_rebop(case: Case, sparse: bool) -> Run:
    """Its raw binding, since the public wrapper spends most of a short path on xarray."""
    if case.file:
        raise Refused("it does not read SBML")
    solver, reactions = rebop.Gillespie().gillespie, mass_action(case.model)
    for reaction in reactions:
        solver.add_reaction(*reaction, None)
    used = {s for r in reactions for s in r.reactants + r.products}
    solver.set_init({s: n for s, n in case.model.species.items() if s in used})
    idle = {s: [n] * case.points for s, n in case.model.species.items() if s not in used}
    steps = case.points - 1

    def run(n: int) -> np.ndarray:
        paths = [
            solver.run(case.t_end, steps, params={}, seed=i, sparse=sparse, var_names=None)[1]
            for i in range(n)
        ]
        return np.array(
            [[path.get(s) or idle[s] for s in case.model.species] for path in paths]
        ).swapaxes(1, 2)

    return run


def with_bngsim(case: Case, from_net: bool, method: str = "ssa", **options: Any) -> Run:
    if from_net:
        with tempfile.TemporaryDirectory() as scratch:
            file = Path(scratch, "model.net")
            file.write_text(net(case.model))
            model = bngsim.Model.from_net(str(file))
    else:
        model = bngsim.Model.from_sbml_string(sbml_of(case))
    simulator = bngsim.Simulator(model, method=method, **options)
    names = [name.removesuffix("()") for name in model.species_names]
    columns = [names.index(s) for s in case.model.species]

    def run(n: int) -> np.ndarray:
        model.reset()  # or it goes on from its last state
        results = simulator.run_replicates(n, (0, case.t_end), case.points, seed=1)
        return np.array([result.species for result in results])[..., columns]

    return run


def with_libroadrunner(case: Case) -> Run:
    # It would print, for every path, that it is not precise about the times of events.
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    runner = roadrunner.RoadRunner(sbml_of(case))
    runner.setIntegrator("gillespie")
    runner.integrator.seed, runner.integrator.variable_step_size = 1, False
    runner.timeCourseSelections = list(case.model.species)

    def path() -> np.ndarray:
        runner.reset()
        return np.array(runner.simulate(0, case.t_end, case.points))

    return lambda n: np.array([path() for _ in range(n)])


def with_copasi(case: Case) -> Run:
    simulator = Copasi(sbml_of(case), case, "directMethod")
    simulator.prepare()
    return simulator.run


def with_gillespy2(case: Case, solver_type: type = gillespy2.SSACSolver) -> Run:
    """A C++ solver, which it compiles without optimisation. A run takes the solver's options."""
    if case.file:
        model, _ = gillespy2.import_SBML(str(case.file))
        names = {s: s for s in case.model.species}
        try:
            solver_type.validate_sbml_features(model=model)
        except gillespy2.ModelError as error:
            features = sorted(feature.__name__ for feature in model.get_model_features())
            raise Refused(f"its exact solver refuses {' and '.join(features)}") from error
    else:
        model = gillespy2.Model()
        names = {s: f"species_{i}_" for i, s in enumerate(case.model.species)}
        model.add_species([gillespy2.Species(names[s], n) for s, n in case.model.species.items()])
        for i, r in enumerate(mass_action(case.model)):
            sides = [dict(Counter(map(names.get, side))) for side in r[1:]]
            law = MassAction(r.k, [names[s] for s in r.reactants], []).law
            model.add_reaction(gillespy2.Reaction(f"r{i}", *sides, propensity_function=law))
    model.timespan(gillespy2.TimeSpan(case.times))
    solver = solver_type(model=model, variable=False)

    def run(n: int, **options: Any) -> np.ndarray:
        results = solver.run(number_of_trajectories=n, seed=1, **options)
        paths = [[path[name] for name in names.values()] for path in results]
        return np.array(paths).swapaxes(1, 2)

    return run


def exact_peers(case: Case) -> dict[tuple[str, str], Callable[[], Run]]:
    """Return the set-up of each peer and configuration."""
    set_ups = {
        ("rebop", "sparse"): partial(with_rebop, case, sparse=True),
        ("rebop", "dense"): partial(with_rebop, case, sparse=False),
        ("bngsim", "net"): partial(with_bngsim, case, from_net=True),
        ("bngsim", "SBML"): partial(with_bngsim, case, from_net=False),
        ("libRoadRunner", "gillespie"): partial(with_libroadrunner, case),
        ("COPASI", "direct"): partial(with_copasi, case),
        ("GillesPy2", "C++"): partial(with_gillespy2, case),
    }
    if case.file:
        del set_ups["bngsim", "net"]
    return set_ups
