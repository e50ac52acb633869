"""Exact and split-step simulation of reaction networks on the same Poisson noise."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from splitlib import _moved, models
from splitlib._version import __version__
from splitlib.advice.estimate import estimate
from splitlib.advice.groups import propose_split
from splitlib.advice.step import choose_step
from splitlib.engine.job import SimulationError
from splitlib.methods import Leap, Lie, Strang
from splitlib.network.reactions import Event, Model
from splitlib.sampling.convergence import convergence
from splitlib.sampling.paths import simulate, trajectory

if TYPE_CHECKING:
    from splitlib.diffusion.space import Space
    from splitlib.diffusion.transport import spatial
    from splitlib.files import load
    from splitlib.theory.assumptions import check_split
    from splitlib.theory.master import master_equation

__all__ = [
    "Event",
    "Leap",
    "Lie",
    "Model",
    "SimulationError",
    "Space",
    "Strang",
    "__version__",
    "check_split",
    "choose_step",
    "convergence",
    "estimate",
    "load",
    "master_equation",
    "models",
    "propose_split",
    "simulate",
    "spatial",
    "trajectory",
]

_moved.install()

# These need libraries that are slow to import, so they load on first use.
_SUBPACKAGES = ("plots", "widgets")
_LAZY = {
    "Space": "diffusion.space",
    "spatial": "diffusion.transport",
    "load": "files",
    "check_split": "theory.assumptions",
    "master_equation": "theory.master",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"splitlib.{name}")
    if name in _LAZY:
        return getattr(import_module(f"splitlib.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'splitlib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
