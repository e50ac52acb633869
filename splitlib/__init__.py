"""Exact and split-step simulation of reaction networks on the same Poisson noise."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from splitlib import models, plain
from splitlib._version import __version__
from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import Lie, Method, Strang
from splitlib.core.network.model import Model
from splitlib.core.network.reactions import Event
from splitlib.core.sampling.convergence import convergence
from splitlib.core.sampling.live import Paths
from splitlib.core.sampling.paths import simulate, trajectory

if TYPE_CHECKING:
    from splitlib.core.theory.assumptions import check_split
    from splitlib.core.theory.master import master_equation
    from splitlib.extensions.advice.estimate import estimate
    from splitlib.extensions.advice.groups import propose_split
    from splitlib.extensions.advice.step import choose_step
    from splitlib.extensions.files import load
    from splitlib.extensions.files.writer import save
    from splitlib.extensions.fitting import Likelihood
    from splitlib.extensions.leap import Leap
    from splitlib.extensions.ode import Hybrid
    from splitlib.extensions.ode.equations import rate_equations
    from splitlib.extensions.space.space import Space
    from splitlib.extensions.space.transport import spatial

# All but the core loads on first use, and so does the theory, whose libraries are slow to import.
_DISPLAY = ("plots", "widgets")
_LAZY = {
    "check_split": "core.theory.assumptions",
    "master_equation": "core.theory.master",
    "estimate": "extensions.advice.estimate",
    "propose_split": "extensions.advice.groups",
    "choose_step": "extensions.advice.step",
    "load": "extensions.files",
    "save": "extensions.files.writer",
    "Likelihood": "extensions.fitting",
    "Leap": "extensions.leap",
    "Hybrid": "extensions.ode",
    "rate_equations": "extensions.ode.equations",
    "Space": "extensions.space.space",
    "spatial": "extensions.space.transport",
}
__all__ = ["Event", "Lie", "Model", "SimulationError", "Strang", "__version__", "convergence"]
__all__ += ["Method", "Paths", "models", "plain", "simulate", "trajectory", *_LAZY]


def __getattr__(name: str) -> Any:
    if name in _DISPLAY:
        return import_module(f"splitlib.{name}")
    if name in _LAZY:
        return getattr(import_module(f"splitlib.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'splitlib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_DISPLAY])


def _as_html(model: Model) -> str:
    return import_module("splitlib.display.tables").model_html(model)


Model._repr_html_ = _as_html  # type: ignore[attr-defined]
