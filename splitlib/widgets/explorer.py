"""Controls above a picture that is redrawn when they change."""

import base64
import html
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import ipywidgets as w
import matplotlib as mpl
from IPython.core.getipython import get_ipython
from IPython.display import display
from matplotlib.figure import Figure

from splitlib.core.engine.job import SimulationError
from splitlib.core.network import evaluate
from splitlib.core.network.parser import parse
from splitlib.core.output import step_label
from splitlib.plots.canvas import STYLE, png

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"
STILL = "splitlib-still"
_STILL = f"""<style>.{STILL} {{display: none}}
.jp-OutputArea-child:not(:has(img)) + .jp-OutputArea-child .{STILL} {{display: block}}
.jp-OutputArea-child:not(:has(img)):has(+ .jp-OutputArea-child .{STILL}) {{display: none}}
</style>"""
"""In a reopened notebook, JupyterLab shows an error for a widget, and ignores the picture that was
stored with it. These rules then put the picture of the next output in its place."""
_BUSY = "<style>.splitlib-busy {opacity: 0.35}</style><b>Computing…</b>"


class Explorer:
    """Calls ``draw(figure, values)``, which returns a caption, whenever a control changes.

    Its display holds both the live widget and the first picture, its static twin, for viewers
    with no kernel. With `live` false it holds the picture alone. `controls` maps names to
    widgets, whose ``value`` a program may set; `image` and `caption` follow. While it draws,
    the old picture is dimmed and the line above it says so.
    """

    def __init__(
        self,
        draw: Callable[[Figure, dict[str, Any]], str],
        controls: Mapping[str, w.ValueWidget],
        live: bool = True,
    ) -> None:
        self._draw, self.controls, self.live = draw, dict(controls), live
        self.image = w.Image(format="png", layout={"max_width": "100%", "width": "900px"})
        self._status = w.HTML()
        self._render()
        layout = {"flex_flow": "row wrap", "max_height": "11em", "overflow": "auto"}
        panel = w.Box(list(self.controls.values()), layout=layout)
        self.widget = w.VBox([panel, self._status, self.image])
        for control in self.controls.values():
            control.observe(self._update, "value")
            if isinstance(control, RateBox):
                control.complain = self._say

    def _render(self) -> None:
        # Fixed margins: an automatic layout would double the time that a redraw takes.
        with mpl.rc_context({**STYLE, "figure.constrained_layout.use": False}):
            figure = Figure(figsize=(9, 3.5))
            figure.subplots_adjust(left=0.1, right=0.98, bottom=0.14, top=0.92, wspace=0.3)
            caption = self._draw(figure, {k: c.value for k, c in self.controls.items()})
            self.image.value = png(figure, 100)
        self._say(caption)

    def _update(self, _: object) -> None:
        self._status.value = _BUSY
        self.image.add_class("splitlib-busy")
        try:
            self._render()
        except (ValueError, SimulationError, MemoryError) as error:
            self._say(f"Not redrawn: {error}")  # an exception in a callback would go unseen
        finally:
            self.image.remove_class("splitlib-busy")
            if self._status.value == _BUSY:
                self._say("Not redrawn: the computation was stopped")

    def _say(self, caption: str) -> None:
        self.caption = caption
        self._status.value = f'<span class="tex2jax_ignore">{html.escape(caption)}</span>'

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        twin = base64.b64encode(self.image.value).decode()
        bundle = {"text/plain": self.caption, "image/png": twin}
        if self.live:
            bundle[WIDGET_VIEW] = self.widget._repr_mimebundle_()[WIDGET_VIEW]
        return bundle

    def _ipython_display_(self) -> None:
        bundle = self._repr_mimebundle_()
        display(bundle, raw=True)
        request = getattr(get_ipython(), "parent_header", {}).get("content", {})
        if self.live and request.get("allow_stdin"):  # which nbval and papermill do not
            picture = f'<img src="data:image/png;base64,{bundle["image/png"]}">'
            still = f'<div class="{STILL}">{html.escape(self.caption)}<br>{picture}</div>'
            display({"text/html": _STILL + still}, raw=True)


class RateBox(w.HBox, w.ValueWidget):
    """A number that can be typed, also as 1/2, with buttons that halve and double it."""

    def __init__(self, name: str, value: float) -> None:
        self.text = w.Text(description=name, continuous_update=False, layout={"width": "13em"})
        self.halve, self.double = (
            w.Button(description=label, tooltip=f"{verb} {name}", layout={"width": "3.2em"})
            for label, verb in (("÷2", "halve"), ("×2", "double"))
        )
        super().__init__([self.text, self.halve, self.double])
        self.value = float(value)
        self.complain: Callable[[str], object] = print
        self._show()
        self.observe(self._show, "value")
        self.text.observe(self._read, "value")
        self.halve.on_click(lambda _: setattr(self, "value", self.value / 2))
        self.double.on_click(lambda _: setattr(self, "value", self.value * 2))

    def _show(self, _: object = None) -> None:
        self.text.value = f"{self.value:.4g}"
        self.halve.disabled = self.double.disabled = not self.value

    def _read(self, _: object) -> None:
        """Take over a typed number. In place of anything else, put the last one back and say so."""
        text, typed = self.text.value, math.nan
        if text == f"{self.value:.4g}":  # which is only the rounded value, as it is shown
            return
        with suppress(ValueError, KeyError):
            typed = float(evaluate(parse(text), {}))
        if math.isfinite(typed):
            self.value = typed
        else:
            self.complain(f"{self.text.description} was not changed: {text!r} is not a number")
        self._show()


def slider(name: str, values: Iterable[float], start: float | None = None) -> w.SelectionSlider:
    """Return a slider over the sorted `values`, set to `start` or else to the largest.

    Its value stands in its label. The usual readout can be typed in, and ignores what is typed.
    """
    ordered = sorted(values)
    label = step_label if name == "h" else "{:.4g}".format
    control = w.SelectionSlider(
        options=[(label(x), x) for x in ordered],
        value=ordered[-1] if start is None else start,
        continuous_update=False,
        readout=False,
        style={"description_width": "7em"},
    )
    w.dlink((control, "label"), (control, "description"), lambda text: f"{name} = {text}")
    return control


def seed_box(seed: int) -> w.Text:
    """Return a box for a seed. It is text, since a browser's numbers hold only 53 bits."""
    return w.Text(str(seed), description="seed", continuous_update=False, layout={"width": "14em"})


def read_seed(text: str) -> int:
    if not text.strip().isdecimal():
        raise ValueError(f"seed must be a whole number, not {text!r}")
    return int(text)
