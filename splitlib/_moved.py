"""Modules that a release had under other names. Importing those names still works."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_TIERS = {
    "core": "compiler engine methods models network results sampling theory",
    "extensions": "advice files",
    "display": "paper plots widgets",
    "commands": "cli runner study",
}
MOVED = {name: f"{tier}.{name}" for tier, names in _TIERS.items() for name in names.split()} | {
    "advice.savings": "extensions.advice.pilot extensions.advice.ladder",
    "batch": "commands",
    "batch.command": "commands.simulate",
    "diffusion": "extensions.space",
    "engine.cache": "core.engine.job",
    "engine.choose": "core.engine.dispatch",
    "engine.fast_split": "extensions.space.fast_split",
    "engine.lanes.timed": "core.engine.lanes.kernel",
    "engine.leap": "extensions.leap",
    "engine.leap.lanes": "extensions.leap.vector",
    "engine.queue.events": "core.engine.events",
    "engine.queue.lookahead": "core.engine.queue.graph",
    "engine.sweep": "extensions.space.fast_split",
    "engine.work": "core.engine.dispatch",
    "files.net_rates.algebra": "extensions.files.net_rates.terms",
    "files.net_rates.constants": "extensions.files.net_rates.rooms",
    "files.net_rates.forms": "extensions.files.net_rates.rooms",
    "files.net_rates.law": "extensions.files.net_rates.sides",
    "methods": "core.methods extensions.leap",
    "network.display": "display.tables",
    "network.files": "extensions.files",
    "network.model": "core.network.reactions core.network.definition core.network.model",
    "network.reactions": "core.network.reactions core.network.definition core.network.model",
    "network.space": "extensions.space.space",
    "network.spatial": "extensions.space.transport",
    "network.typeset": "display.typeset",
    "sampling.jobs": "core.sampling.arguments",
    "sampling.steps": "extensions.advice.step extensions.advice.choice extensions.advice.groups",
}
"""The modules that now hold an old one's names. Its submodules went with it, unless listed."""


def _successors(name: str) -> list[str]:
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
