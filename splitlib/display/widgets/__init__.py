"""Explorers for notebooks. Each shows as a still picture wherever widgets cannot run."""

from splitlib.display.widgets.explorer import Explorer
from splitlib.display.widgets.steps import explore

__all__ = ["Explorer", "explore"]
