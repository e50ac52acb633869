"""Styles for several series that belong to one method."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgb

from splitlib.display.plots.canvas import LINE_STYLES, METHOD_COLORS, method_look


def shade(method: str, model: str, index: int, count: int) -> dict[str, Any]:
    """Return a shade of the method's colour, darker for later series, and the model's marker.

    The markers are hollow and shrink, so that each is seen where the curves coincide.
    """
    color, place = np.array(to_rgb(METHOD_COLORS[method])), (index + 0.5) / count
    mixed = color + (1 - color) * (0.5 - place) if place < 0.5 else color * (1.75 - 1.5 * place)
    return {
        "color": tuple(mixed),
        "marker": method_look(method, model)["marker"],
        "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
        "markerfacecolor": "none",
        "markersize": 12 - 9 * place,
        "linewidth": 2.4 - 1.8 * place,
    }
