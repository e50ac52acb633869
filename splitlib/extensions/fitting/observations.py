"""What is observed of a model: a distribution of its values, or a function of one's own."""

import re
from collections.abc import Callable

import numpy as np

from splitlib.core.checks import unknown
from splitlib.core.network import Expr, Model, name, number
from splitlib.core.network.parser import parse
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.fitting.laws import LAWS, LAWS_OF_A_FLOW
from splitlib.extensions.fitting.particles import Particles, fired

LogDensity = Callable[[float, Particles], Floats]

_CALL = re.compile(r"\s*(\w+)\s*(\(.*\))\s*", re.DOTALL)
_FIRED = re.compile(r"""(?<!\w)fired\s*\(\s*(?:"([^"]*)"|'([^']*)'|([^()]*?))\s*\)""")


class Distribution:
    """A text such as ``"poisson(rho * fired(infect))"``. With `flows`, counts need not be whole."""

    def __init__(self, text: str, model: Model, flows: bool) -> None:
        self.text, self.flows, call = text, flows, _CALL.fullmatch(text)
        if not call:
            raise ValueError(f"{text!r} must be one distribution, such as 'poisson(0.5 * X)'")
        if call[1] not in LAWS:
            raise ValueError(unknown("distribution", call[1], LAWS))
        self.kind, self.reactions = call[1], list[str]()
        """The reactions whose firings it reads."""
        self.arguments = self._read(call[2], model)
        self.counts = LAWS[self.kind].counts

    def _read(self, text: str, model: Model) -> list[Expr]:
        incidence: dict[str, Expr] = {}

        def placeholder(match: re.Match[str]) -> str:
            reaction = match[match.lastindex or 0]
            if reaction not in model.reactions:
                raise ValueError(unknown("reaction", reaction, model.reactions))
            self.reactions.append(reaction)
            incidence[label := f"_fired_{len(incidence)}_"] = name(fired(reaction))
            return label

        declared = {*model.species, *model.parameters, *model.rules}
        # The arguments are parsed as those of min, which takes any number but drops a lone one.
        call = parse(f"min(0, {_FIRED.sub(placeholder, text)[1:]}", declared)
        wanted = LAWS[self.kind].arguments
        if call.op != "min" or len(call.args) != 1 + len(wanted):
            raise ValueError(f"{self.text!r} must have the form {self.kind}({', '.join(wanted)})")
        model.expression(call.substitute(dict.fromkeys(incidence, number(0))))  # checks the names
        return [x.substitute({**model.rules, **incidence}) for x in call.args[1:]]

    def __call__(self, value: float, particles: Particles) -> Floats:
        law = (LAWS_OF_A_FLOW if self.flows else LAWS)[self.kind]
        arguments = [particles.evaluate(x) for x in self.arguments]
        return np.where(law.is_valid(*arguments), law.log_density(value, *arguments), np.nan)

    def draw(self, rng: np.random.Generator, particles: Particles) -> float:
        """Return what is observed of a single particle."""
        law = (LAWS_OF_A_FLOW if self.flows else LAWS)[self.kind]
        arguments = [particles.evaluate(x).reshape(1) for x in self.arguments]
        if not (np.isfinite(arguments).all() and law.is_valid(*arguments)):
            given = ", ".join(f"{x.item():g}" for x in arguments)
            raise ValueError(f"{self.kind}({given}), at time {particles.time:g}, is not valid")
        return np.asarray(law.draw(rng, *arguments)).item()
