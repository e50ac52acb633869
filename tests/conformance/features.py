"""The rows of the conformance table. Each is a feature that changes the law of one count.

X starts at 200, is made at rate k = 200, and each molecule is lost at rate 1. It is read at time 2.
A feature says what it adds to that model or to its run, and then, for `reference`, what it means.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

import splitlib as sl
from splitlib import Event

FIRST, RATE, END = 200, 200, 2


@dataclass(frozen=True, eq=False)
class Feature:
    factor: str = "1"  # of the rate at which X is made
    parameters: dict = field(default_factory=dict)
    reactions: dict = field(default_factory=dict)
    rules: dict = field(default_factory=dict)
    events: dict = field(default_factory=dict)
    odes: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    scale: Callable = lambda x, t: 1  # the same factor
    moves: dict = field(default_factory=dict)  # at each time, the chance of going from x to y
    after: Callable = lambda x: x  # what becomes of a count as soon as it is reached
    stops: Callable = lambda x: x < 0
    bursts: Callable | None = None  # the rate of a burst of each size


def shift(*amounts):
    """Each of the amounts is as likely as the others."""
    return lambda x, y: np.mean([y == np.maximum(x + by, 0) for by in amounts], axis=0)


LIGHT = pd.Series([1, 0.5, 1.25, 0.75], [0, 0.4, 1, 1.55])

FEATURES = {
    "plain": Feature(),
    "rules": Feature(
        factor="feedback",
        rules={"feedback": "2 / (1 + level)", "level": "X / 150"},
        scale=lambda x, t: 2 / (1 + x / 150),
    ),
    "timed event": Feature(
        events={"dose": Event("time >= 1", {"X": "X + 40"})}, moves={1: shift(40)}
    ),
    "periodic event": Feature(
        events={"feed": Event("time % 0.6 == 0", {"X": "X + 10"})},
        moves=dict.fromkeys([0, 0.6, 1.2, 1.8], shift(10)),
    ),
    "event on a count": Feature(
        events={"skim": Event("X >= 215", {"X": "190"})}, after=lambda x: np.where(x >= 215, 190, x)
    ),
    "event on a parameter": Feature(
        factor="(1.5 if time < lit + 0.5 else 1)",
        parameters={"lit": -1},
        events={"light": Event("time >= 0.7", {"lit": "time"})},
        scale=lambda x, t: 1.5 if 0.7 < t < 1.2 else 1,
    ),
    "chain of events": Feature(
        parameters={"a": 0, "b": 0},
        events={
            "never": Event("true", {"b": "100"}, initial_value=True),
            "cancelled": Event("time >= 1.3 and a == 0", {"b": "200"}, 1, persistent=False),
            "late": Event("time >= 1.3", {"b": "b + a"}, 2, values_at_trigger=False),
            "first": Event("time >= 1.3", {"a": "30"}, 3),
            "last": Event("b > 0", {"X": "X + b"}),
        },
        moves={1.3: shift(30)},
    ),
    "ties": Feature(
        parameters={"d": 0},
        events={
            "up": Event("time >= 0.9", {"d": "40"}, priority=1),
            "down": Event("time >= 0.9", {"d": "-20"}, priority=1),
            "apply": Event("time >= 1.7", {"X": "max(X + d, 0)"}),
        },
        moves={1.7: shift(40, -20)},
    ),
    "draws": Feature(
        events={
            "divide": Event("time >= 1.5", {"X": "binomial(X, 0.9)"}),
            "spike": Event("time >= 1.6", {"X": "X + floor(uniform(0, 60))"}),
        },
        moves={1.5: lambda x, y: stats.binom.pmf(y, x, 0.9), 1.6: shift(*range(60))},
    ),
    "bursts": Feature(
        reactions={"burst": ("-> geometric(9) X", "3")},
        bursts=lambda size: 3 * stats.geom.pmf(size + 1, 1 / 10),
    ),
    "named draw": Feature(
        events={
            "swap": Event("time >= 1.4", {"X": "X + 2 * j - j"}, draws={"j": "binomial(40, 0.5)"})
        },
        moves={1.4: lambda x, y: stats.binom.pmf(y - x, 40, 0.5)},
    ),
    "product's number": Feature(
        parameters={"m": 7},
        reactions={"batch": ("-> m X", "4")},
        bursts=lambda size: 4.0 * (size == 7),
    ),
    "table": Feature(
        factor="light",
        rules={"light": LIGHT},
        scale=lambda x, t: LIGHT.values[(LIGHT.index.values <= t).sum() - 1],
    ),
    "step in time": Feature(
        factor="(1.25 if time % 0.5 < 0.2 else 0.75)",
        scale=lambda x, t: 1.25 if t % 0.5 < 0.2 else 0.75,
    ),
    "step that counts move": Feature(
        factor="(0.75 if time > X / 200 else 1)", scale=lambda x, t: np.where(t > x / 200, 0.75, 1)
    ),
    "wave in time": Feature(
        factor="(1 + sin(4 * time) / 2)", scale=lambda x, t: 1 + np.sin(4 * t) / 2
    ),
    "ODE": Feature(
        factor="V",
        parameters={"V": 1},
        odes={"V": "(1.5 - V) * 2"},
        scale=lambda x, t: 1.5 - 0.5 * np.exp(-2 * t),
    ),
    "event on an ODE": Feature(
        factor="W",
        parameters={"W": 1},
        odes={"W": "0.5"},
        events={"halve": Event("W >= 1.6", {"W": "W / 2"})},
        scale=lambda x, t: 1 + t / 2 - 0.8 * (t > 1.2),
    ),
    "stop": Feature(options={"until": "X <= 180"}, stops=lambda x: x <= 180),
    "start": Feature(options={"start": 0.25, "initial": {"X": 250}}),
    "sweep": Feature(options={"parameters": {"k": [150, 230]}}),
    "cap": Feature(options={"cap": 290}, factor="1.6", scale=lambda x, t: 1.6),
}


@dataclass(frozen=True)
class Case:
    """Some features together."""

    names: tuple[str, ...]

    @property
    def features(self):
        return [FEATURES[name] for name in self.names]

    def merged(self, part):
        return {key: x for feature in self.features for key, x in getattr(feature, part).items()}

    def model(self, busy=False):
        """B is made beside X. It gives space a species to move, and if `busy`, makes leaps pay."""
        bystander = 1e4 if busy and "cap" not in self.names else 1
        factors = " * ".join(feature.factor for feature in self.features)
        reactions = {"make": ("-> X", f"k * {factors}"), "lose": ("X ->", "X")}
        reactions |= self.merged("reactions") | {"beside": ("-> B", "c")}
        parameters = {"k": RATE, "c": bystander} | self.merged("parameters")
        more = {part: self.merged(part) for part in ("rules", "events", "odes")}
        return sl.Model({"X": FIRST, "B": 0}, parameters, reactions, **more)

    def options(self, n):
        options = self.merged("options")
        if "parameters" in options:
            options["parameters"] = {"k": np.resize(options["parameters"]["k"], n)}
        return options
