"""What is observed of a model: a distribution of its values, or a function of one's own."""

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from splitlib.core.checks import nearly_whole, unknown
from splitlib.core.network import TIME, Expr, Model, evaluate, name, number
from splitlib.core.network.parser import parse
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.fitting.kernels import elementwise
from splitlib.extensions.fitting.laws import LAWS
from splitlib.extensions.fitting.particles import Particles, Zero, fired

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
        self._names = {key for x in self.arguments for key in x.names()}

    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value at any parameters. NaN is no bound."""
        known = (np.nan if x.names() else evaluate(x, {}) for x in self.arguments)
        return LAWS[self.kind].bounds(*known)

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
        """Return each particle's log-density, which is −∞ where the law is not defined."""
        arguments = self._arguments(particles)
        found = elementwise(LAWS[self.kind].density_or_nan, len(particles), value, *arguments)
        if found.item(found.argmax()) < np.inf:
            return found
        found = np.where(self._valid(arguments), found, -np.inf)
        if not found.max() < np.inf:
            raise ValueError(
                f"{self._on(arguments, ~(found < np.inf))} on some particle, so its density at "
                f"{value:g} is infinite; add a small constant to its spread, keep a gamma's shape "
                "at 1 or more, or use a distribution of counts"
            )
        return found

    def draw(self, rng: np.random.Generator, particles: Particles) -> float:
        """Return what is observed of a single particle."""
        try:
            arguments = [x.reshape(1) for x in self._arguments(particles)]
            self._valid(arguments)
        except Zero as zero:
            raise ValueError(zero.reason) from None
        if not np.isfinite(value := np.asarray(LAWS[self.kind].draw(rng, *arguments)).item()):
            raise ValueError(f"{self.text} gives {value}, since its arguments are at a limit")
        return value

    def _arguments(self, particles: Particles) -> list[Floats]:
        values = {key: particles.value(key) for key in self._names}
        arguments = [evaluate(x, values) for x in self.arguments]
        if self.kind == "binomial" and not self.flows and (arguments[0] % 1).any():
            if not np.all(nearly_whole(arguments[0]) | ~self._valid(arguments)):
                raise ValueError(f"the n of {self.text} is not a whole number; put it in floor()")
            arguments[0] = np.where(arguments[0] < 0, arguments[0], np.round(arguments[0]))
        return arguments

    def _valid(self, arguments: list[Floats]) -> NDArray[np.bool_]:
        """Return on which particles the arguments are valid. They must be on some."""
        valid = np.array(True)
        for formula, own in zip(self.arguments, LAWS[self.kind].is_valid(*arguments), strict=True):
            if not (valid := valid & own).any():
                reason = f"{self._on(arguments, ~own)}, which is not valid"
                read = (formula,) if self.kind != "uniform" else self.arguments
                if any(key != TIME.value for x in read for key in x.names()):
                    raise Zero("an observation is not valid", reason)
                raise ValueError(f"{reason}, whatever the state and the parameters")
        return valid

    def _on(self, arguments: list[Floats], which: NDArray[np.bool_]) -> str:
        """Say what the law is on the first of some particles."""
        *arrays, which = np.broadcast_arrays(*arguments, which)
        return f"{self.text} is {self.kind}({', '.join(f'{x[which][0]:g}' for x in arrays)})"


def checked_density(function: LogDensity, value: float, particles: Particles) -> Floats:
    """Call a function of one's own, and refuse an answer that is no log-density."""
    if np.ma.is_masked(found := function(value, particles)):
        raise ValueError(
            "its function returned a masked array; to give the masked paths no weight, return "
            "its .filled(-np.inf)"
        )
    found = np.asarray(found)
    if found.dtype == bool:
        raise ValueError(
            "its function returned truth values, and not log-densities; return "
            "np.where(condition, 0, -np.inf)"
        )
    if found.dtype.kind not in "fiu":
        raise ValueError(f"its function must return numbers, and not {found.ravel()[:1].tolist()}")
    # Any other single number is likely to be a sum over the paths.
    if found.shape != (len(particles),) and (found.shape or found not in (0, -np.inf)):
        raise ValueError(
            f"its function must return a log-density for each of the {len(particles):,} "
            f"paths, and not the shape {found.shape}"
        )
    if not found.max() < np.inf:
        raise ValueError(
            f"its function returned {found.max()}, which is no log-density; return -np.inf "
            "for the paths, or the parameters, that cannot give the value"
        )
    return found
