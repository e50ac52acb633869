"""Explorers for notebooks. Each shows as a still picture wherever widgets cannot run."""

from splitlib.widgets.explorer import Explorer
from splitlib.widgets.steps import explore

__all__ = ["Explorer", "explore"]
