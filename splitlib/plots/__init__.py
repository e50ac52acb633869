"""Plots in one style. Each takes an optional matplotlib `ax`, and returns the axes it drew on."""

from splitlib.plots.canvas import save, series, use_style
from splitlib.plots.ensembles import ensemble, histogram
from splitlib.plots.errors import error_over_time, orders, strong_error, weak_error
from splitlib.plots.fields import field
from splitlib.plots.paths import kernel, sample_paths

__all__ = [
    "ensemble",
    "error_over_time",
    "field",
    "histogram",
    "kernel",
    "orders",
    "sample_paths",
    "save",
    "series",
    "strong_error",
    "use_style",
    "weak_error",
]
