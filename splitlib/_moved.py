"""Modules that a release had under other names. Importing those names still works."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "engine.choose": ["engine.dispatch"],
    "engine.queue.events": ["engine.events"],
    "engine.queue.lookahead": ["engine.queue.graph"],
    "engine.sweep": ["engine.fast_split"],
    "files.net_rates.algebra": ["files.net_rates.terms"],
    "files.net_rates.constants": ["files.net_rates.rooms"],
    "files.net_rates.forms": ["files.net_rates.rooms"],
    "files.net_rates.law": ["files.net_rates.sides"],
    "network.files": ["files"],
    "network.model": ["network.reactions"],
    "network.space": ["diffusion.space"],
    "network.spatial": ["diffusion.transport"],
    "sampling.jobs": ["sampling.arguments"],
    "sampling.steps": ["advice.step", "advice.choice", "advice.groups"],
}


def _successors(name: str) -> list[str]:
    for old, new in MOVED.items():
        if f"{name}.".startswith(f"splitlib.{old}."):
            return [name.replace(old, module, 1) for module in new]
    return []


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if _successors(name) else None

    def exec_module(self, module: ModuleType) -> None:
        for successor in _successors(module.__name__):
            names = vars(import_module(successor))
            vars(module).update({key: x for key, x in names.items() if not key.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Finder())
