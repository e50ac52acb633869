"""Exact and split-step simulation of reaction networks on the same Poisson noise."""

from importlib import import_module
from types import ModuleType

from splitlib import models
from splitlib._version import __version__
from splitlib.engine.job import SimulationError
from splitlib.methods import Lie, Strang
from splitlib.network.model import Model
from splitlib.sampling.convergence import convergence
from splitlib.sampling.paths import simulate, trajectory

__all__ = [
    "Lie",
    "Model",
    "SimulationError",
    "Strang",
    "__version__",
    "convergence",
    "models",
    "simulate",
    "trajectory",
]


def __getattr__(name: str) -> ModuleType:
    """Load matplotlib and ipywidgets only for those who use them."""
    if name in ("plots", "widgets"):
        return import_module(f"splitlib.{name}")
    raise AttributeError(f"module 'splitlib' has no attribute {name!r}")
