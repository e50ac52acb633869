"""Other simulators, each set up in its fastest form that we found.

A peer takes a case and returns its configurations by name. Each maps a number of paths to counts
over (path, time, species). Set-up and compilation are done beforehand, and are not timed.
"""

import os
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import antimony
import numpy as np

import splitlib as sl
from benchmarks.cases import Case
from splitlib.network.expression import TIME, number
from splitlib.network.reactions import Reaction
from splitlib.theory.growth import growth

Configurations = dict[str, Callable[[int], np.ndarray]]

# GillesPy2 and SpatialPy look for scons on PATH.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


class MassAction(NamedTuple):
    """A reaction at the rate k·x(x − 1)···y··· over its reactants, which every peer can express."""

    k: float
    reactants: list[str]
    products: list[str]

    @property
    def law(self) -> str:
        factors = (
            f"({s} - {i})" if i else s for s, n in Counter(self.reactants).items() for i in range(n)
        )
        return " * ".join([repr(self.k), *factors])


def mass_action(model: sl.Model) -> list[MassAction]:
    """Restate a model as it is at time 0, with the species that never change as constants."""
    changing = {s for reaction in model.reactions.values() for s in reaction.change}
    fixed = {s: number(n) for s, n in model.species.items() if s not in changing}
    restated = []
    for reaction in model.reactions.values():
        law = reaction.propensity.substitute({**fixed, TIME.value: number(0)})
        terms = growth(Reaction({}, {}, law), model.parameters).upper
        assert terms is not None and len(terms) <= 1, f"{law} is not mass action"
        for term, k in terms.items():
            products = Counter(term)
            products.update(reaction.change)
            assert min(products.values()) >= 0
            restated.append(MassAction(float(k), list(term), list(products.elements())))
    return restated


def sbml(model: sl.Model) -> str:
    lines = [f"substanceOnly species {s} = {n}" for s, n in model.species.items()]
    lines += [
        f"{' + '.join(r.reactants)} => {' + '.join(r.products)}; {r.law}"
        for r in mass_action(model)
    ]
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString("\n".join(lines)) >= 0, antimony.getLastError()
    return antimony.getSBMLString(antimony.getMainModuleName())


def rebop(case: Case) -> Configurations:
    """Its raw binding, since the public wrapper spends most of a short path on xarray."""
    import rebop

    solver, reactions = rebop.Gillespie().gillespie, mass_action(case.model)
    for reaction in reactions:
        solver.add_reaction(*reaction, None)
    used = {s for r in reactions for s in r.reactants + r.products}
    solver.set_init({s: n for s, n in case.model.species.items() if s in used})
    idle = {s: [n] * 11 for s, n in case.model.species.items() if s not in used}

    def run(sparse: bool, n: int) -> np.ndarray:
        paths = [
            solver.run(case.t_end, 10, params={}, seed=i, sparse=sparse, var_names=None)[1]
            for i in range(n)
        ]
        return np.array(
            [[path.get(s) or idle[s] for s in case.model.species] for path in paths]
        ).swapaxes(1, 2)

    return {"sparse": partial(run, True), "dense": partial(run, False)}


def bngsim(case: Case) -> Configurations:
    import bngsim

    index = {s: str(i) for i, s in enumerate(case.model.species, 1)}
    reactions = list(enumerate(mass_action(case.model), 1))
    blocks = {
        "parameters": [f"{i} k{i} {r.k!r}" for i, r in reactions],
        "species": [f"{index[s]} {s}() {n}" for s, n in case.model.species.items()],
        "reactions": [
            f"{i} " + " ".join(",".join(map(index.get, side)) or "0" for side in r[1:]) + f" k{i}"
            for i, r in reactions
        ],
    }
    with tempfile.TemporaryDirectory() as scratch:
        net = Path(scratch, "model.net")
        net.write_text(
            "".join(
                f"begin {k}\n" + "\n".join(lines) + f"\nend {k}\n" for k, lines in blocks.items()
            )
        )
        models = {
            "net": bngsim.Model.from_net(str(net)),
            "SBML": bngsim.Model.from_sbml_string(sbml(case.model)),
        }

    def run(simulator: bngsim.Simulator, n: int) -> np.ndarray:
        simulator.model.reset()  # or it goes on from its last state
        results = simulator.run_replicates(n, (0, case.t_end), 11, seed=1)
        return np.array([result.species for result in results])

    return {
        name: partial(run, bngsim.Simulator(model, method="ssa")) for name, model in models.items()
    }


def libroadrunner(case: Case) -> Configurations:
    import roadrunner

    runner = roadrunner.RoadRunner(sbml(case.model))
    runner.setIntegrator("gillespie")
    runner.integrator.seed, runner.integrator.variable_step_size = 1, False
    runner.timeCourseSelections = list(case.model.species)

    def path() -> np.ndarray:
        runner.reset()
        return np.array(runner.simulate(0, case.t_end, 11))

    return {"gillespie": lambda n: np.array([path() for _ in range(n)])}


def gillespy2(case: Case) -> Configurations:
    """Its C++ solver, which it compiles without optimisation."""
    import gillespy2

    model, names = gillespy2.Model(), {s: f"species_{i}_" for i, s in enumerate(case.model.species)}
    model.add_species([gillespy2.Species(names[s], n) for s, n in case.model.species.items()])
    for i, r in enumerate(mass_action(case.model)):
        sides = [dict(Counter(map(names.get, side))) for side in r[1:]]
        law = MassAction(r.k, [names[s] for s in r.reactants], []).law
        model.add_reaction(gillespy2.Reaction(f"r{i}", *sides, propensity_function=law))
    model.timespan(gillespy2.TimeSpan(case.times))
    solver = gillespy2.SSACSolver(model=model, variable=False)

    def run(n: int) -> np.ndarray:
        results = solver.run(number_of_trajectories=n, seed=1)
        return np.array([[path[name] for name in names.values()] for path in results]).swapaxes(
            1, 2
        )

    return {"C++": run}


PEERS = {"rebop": rebop, "bngsim": bngsim, "libRoadRunner": libroadrunner, "GillesPy2": gillespy2}
