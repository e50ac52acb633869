"""Controls above a picture that is redrawn when they change."""

import base64
import html
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import ipywidgets as w
import matplotlib as mpl
from IPython.core.getipython import get_ipython
from IPython.display import HTML, display
from matplotlib.figure import Figure

from splitlib.core.engine.job import SimulationError
from splitlib.core.network import evaluate
from splitlib.core.network.parser import parse
from splitlib.core.output import step_label
from splitlib.plots.canvas import GREY, STYLE, plain, png

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"
_STILL = """<style>
.jp-OutputArea-child:not(:has(img)) + * .splitlib-still {display: block !important}
.jp-OutputArea-child:not(:has(img)):has(+ .jp-OutputArea-child .splitlib-still) {display: none}
</style>"""
"""In a reopened notebook, JupyterLab shows an error for a widget, and ignores the picture that was
stored with it. These rules then put the picture of the next output in its place. A notebook
that is not trusted loses the widget and these rules, and shows the stored picture alone."""
_STILL_NOTE = "A still picture. For controls, run the notebook in JupyterLab with live widgets."
_STALE = "splitlib-stale"
_STATUS = f'<style>.{_STALE} {{opacity: 0.35}}</style><span class="tex2jax_ignore">'


class Explorer:
    """Calls ``draw(figure, values)``, which returns a caption, whenever a control changes.

    Its display holds both the live widget and the first picture, its static twin, for viewers
    with no kernel. With `live` false it holds the picture alone. `controls` maps names to
    widgets, whose ``value`` a program may set; `image` and `caption` follow. A picture that is out
    of date is dimmed, and the line above it says why. A menu with one entry is not shown.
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
        shown = [x for x in self.controls.values() if len(getattr(x, "options", ())) != 1]
        self.widget = w.VBox([w.Box(shown, layout=layout), self._status, self.image])
        for control in self.controls.values():
            control.observe(self._update, "value")
            if isinstance(control, RateBox):
                control.complain = self._say

    def _render(self) -> None:
        # Fixed margins: an automatic layout would double the time that a redraw takes.
        with mpl.rc_context({**STYLE, "figure.constrained_layout.use": False}):
            figure = Figure(figsize=(9, 3.5))
            figure.subplots_adjust(left=0.1, right=0.98, bottom=0.14, top=0.92, wspace=0.3)
            self.caption = self._draw(figure, {k: c.value for k, c in self.controls.items()})
            self.image.value = png(figure, 100)
        self._figure = figure
        self.image.remove_class(_STALE)
        self._say()

    def _update(self, _: object) -> None:
        self._status.value = _STATUS + "<b>Computing…</b></span>"
        self.image.add_class(_STALE)
        self.caption = "Not redrawn: the computation was stopped"  # unless it ends
        try:
            self._render()
        except (ValueError, SimulationError, MemoryError) as error:
            self.caption = f"Not redrawn: {error}"  # an exception in a callback would go unseen
        finally:
            self._say()

    def _say(self, complaint: str = "") -> None:
        text = f"<b>{html.escape(complaint)}</b> {html.escape(self.caption)}"
        self._status.value = f"{_STATUS}{text}</span>"

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        text = plain(f"{_STILL_NOTE}\n{textwrap.fill(self.caption, 110)}", 1000)
        note = self._figure.text(0.5, 1, text, ha="center", va="bottom", color=GREY)
        with mpl.rc_context({**STYLE, "savefig.bbox": "tight"}):  # which makes room for the note
            twin = base64.b64encode(png(self._figure, 100)).decode()
        note.remove()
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
            still = f'<div class="splitlib-still" style="display: none">{picture}</div>'
            display(HTML(_STILL + still))


class RateBox(w.HBox, w.ValueWidget):
    """A number to type, also as 1/2, or to halve and double. It is negative only if it began so."""

    def __init__(self, name: str, value: float) -> None:
        self.text = w.Text(description=name, continuous_update=False, layout={"width": "13em"})
        self.halve, self.double = (
            w.Button(description=label, tooltip=f"{verb} {name}", layout={"width": "3.2em"})
            for label, verb in (("÷2", "halve"), ("×2", "double"))
        )
        super().__init__([self.text, self.halve, self.double])
        self.value, self._signed = float(value), value < 0
        self.complain: Callable[[str], object] = lambda _: None
        self._show()
        self.observe(self._show, "value")
        self.text.observe(self._read, "value")
        self.text.on_msg(lambda *_: self.complain(""))  # Enter, even on an unchanged value
        self.halve.on_click(lambda _: setattr(self, "value", self.value / 2))
        self.double.on_click(lambda _: setattr(self, "value", self.value * 2))

    def _show(self, _: object = None) -> None:
        self.text.value = f"{self.value:.4g}"
        self.halve.disabled = self.double.disabled = not self.value

    def _read(self, _: object) -> None:
        """Take over a typed number, or put the last one back and say why."""
        text, typed = self.text.value, math.nan
        if text == f"{self.value:.4g}":  # which is only the rounded value, as it is shown
            return
        with suppress(ValueError, KeyError):
            typed = float(evaluate(parse(text), {}))
        if math.isfinite(typed) and (typed >= 0 or self._signed):
            self.value = typed
            self.complain("")
        else:
            fault = "negative" if typed < 0 else "not a number"
            self.complain(f"{self.text.description} was not changed: {text!r} is {fault}.")
        self._show()


def slider(name: str, values: Sequence[float]) -> w.SelectionSlider:
    """Return a slider over the sorted `values`, set to the largest.

    Its value stands in its label. The usual readout can be typed in, and ignores what is typed.
    """
    label = step_label if name == "h" else "{:.4g}".format
    control = w.SelectionSlider(
        options=[(label(x), x) for x in sorted(values)],
        value=max(values),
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
        raise ValueError(f"seed must be a whole number from 0 up, not {text!r}")
    return int(text)
