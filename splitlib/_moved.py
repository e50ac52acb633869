"""Modules that a release had under other names. Importing those names still works."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import iter_modules
from types import ModuleType
from typing import Any

_TIERS = {
    "core": "compiler engine methods models network results sampling theory",
    "extensions": "advice files",
    "display": "paper plots widgets",
    "commands": "cli runner study",
}
MOVED = {name: f"{tier}.{name}" for tier, names in _TIERS.items() for name in names.split()} | {
    "batch": "commands",
    "batch.command": "commands.simulate",
    "diffusion": "extensions.space",
    "engine.fast_split": "extensions.space.fast_split",
    "engine.leap": "extensions.leap",
    "engine.sweep": "extensions.space.fast_split",
    "advice.tolerances": "core.sampling.observables",
    "methods": "core.methods core.schedule extensions.leap",
    "network.display": "display.tables",
    "network.files": "extensions.files",
    "network.space": "extensions.space.space",
    "network.spatial": "extensions.space.transport",
    "network.typeset": "display.typeset",
    "paper.shades": "display.plots.canvas",
    "sampling.steps": "extensions.advice.step extensions.advice.choice extensions.advice.groups",
}
"""The modules that now hold an old one's names. Its submodules went with it, unless listed."""
_DISSOLVED = """
    advice.sample advice.savings compiler.target engine.cache engine.cells engine.choose engine.work
    engine.lanes.timed engine.leap.edges engine.leap.lanes engine.operations engine.queue.events
    engine.queue.lookahead files.net_rates.algebra files.net_rates.constants files.net_rates.forms
    files.net_rates.law files.stoichiometry network.model network.reactions network.values
    plots.histograms sampling.jobs sampling.readings study.readiness theory.states widgets.curves
"""
"""The names of these are now somewhere in their folder."""


def _successors(name: str) -> list[str]:
    if name.removeprefix("splitlib.") in _DISSOLVED.split():
        folder = import_module(_successors(name.rpartition(".")[0])[0])
        return [found.name for found in iter_modules(folder.__path__, f"{folder.__name__}.")]
    for old in sorted(MOVED, key=len, reverse=True):
        if f"{name}.".startswith(f"splitlib.{old}."):
            return [name.replace(f".{old}", f".{new}", 1) for new in MOVED[old].split()]
    return []


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if _successors(name) else None

    def exec_module(self, module: ModuleType) -> None:
        for successor in _successors(module.__name__):
            for key, x in vars(import_module(successor)).items():
                if key in ("__all__", "__doc__") or not key.startswith("__"):
                    setattr(module, key, x)


def install() -> None:
    sys.meta_path.append(_Finder())
