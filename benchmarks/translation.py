"""Our models restated in the forms that the peers read."""

from collections import Counter
from typing import NamedTuple

import antimony

import splitlib as sl
from splitlib.core.network.expression import TIME, number
from splitlib.core.network.reactions import Reaction
from splitlib.core.theory.growth import growth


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


def net(model: sl.Model) -> str:
    """BioNetGen's format for a network."""
    index = {s: str(i) for i, s in enumerate(model.species, 1)}
    reactions = list(enumerate(mass_action(model), 1))
    blocks = {
        "parameters": [f"{i} k{i} {r.k!r}" for i, r in reactions],
        "species": [f"{index[s]} {s}() {n}" for s, n in model.species.items()],
        "reactions": [
            f"{i} " + " ".join(",".join(map(index.get, side)) or "0" for side in r[1:]) + f" k{i}"
            for i, r in reactions
        ],
    }
    return "".join(
        f"begin {k}\n" + "\n".join(lines) + f"\nend {k}\n" for k, lines in blocks.items()
    )
