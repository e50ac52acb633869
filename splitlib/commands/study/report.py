"""Run the "your model" notebook on a file, and keep its results in a folder."""

import csv
import html
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from pathlib import Path
from shutil import copyfile
from typing import Any

from nbconvert import HTMLExporter
from nbformat import NotebookNode

from splitlib.commands import drafts, runner
from splitlib.commands.options import in_flags
from splitlib.commands.study.case import TABLES, Case
from splitlib.commands.study.fastest import WHERE
from splitlib.core.checks import located
from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import reaction_id

_RESULTS = ["study.ipynb", "report.html", *(f"{name}.csv" for name in TABLES)]
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; margin: 1em 0; font-size: 90% }}
td, th {{ border-bottom: 1px solid #ddd; padding: 0.2em 0.7em; vertical-align: top }}
td {{ max-width: 50em }}
tr:has(+ .below) td {{ border-bottom: none }}
.below td {{ max-width: none; padding: 0 0.7em 0.5em 2.5em }}
div:has(> table) {{ overflow-x: auto }}
img {{ max-width: 100%; height: auto }}
pre {{ white-space: pre-wrap; overflow-wrap: anywhere }}
.anchor-link {{ display: none }}
</style></head><body>{body}</body></html>
"""


def write_report(model: Path, folder: Path, settings: Mapping[str, Any], *, force: bool) -> None:
    """Fill `folder` with the results and a copy of the model's file, and print the findings.

    Nothing in `folder` is touched until the whole study has succeeded.
    """
    case = Case(model, **settings)
    copy = "model" + "".join(filter(lambda s: s[1:].isalnum(), model.suffixes[-2:]))
    in_place = (folder / copy).exists() and (folder / copy).samefile(model)
    names = _RESULTS if in_place else [*_RESULTS, copy]
    for name in names:
        drafts.check(folder / name, force=force)
    for note in case.notes:
        print(f"Note: {in_flags(note)}", flush=True)
    with located(model.name):
        try:
            if case.burden:  # which runs a first path
                print(f"Note: {case.burden}", flush=True)
        except SimulationError as error:
            place = case.places.get(reaction_id(error.reaction))
            raise ValueError(f"{place}: {error}" if place else str(error)) from None

    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        (draft / copy).write_bytes(model.read_bytes())
        try:
            notebook = _execute({**settings, "model_file": copy}, draft)
        except RuntimeError as error:  # papermill's own error has the bare message
            reason = getattr(error.__cause__, "evalue", error)
            raise RuntimeError(f"{model.name}: {reason}") from None
        runner.store(notebook, draft / "study.ipynb")
        for text, code in list(pairwise(notebook.cells)):
            if "introduction" in text.metadata.get("tags", []) and not code.outputs:
                notebook.cells.remove(text)  # from the page, since it introduces nothing
        exporter = HTMLExporter(
            template_name="basic",
            exclude_input=True,
            exclude_input_prompt=True,
            exclude_output_prompt=True,
        )
        body = exporter.from_notebook_node(notebook)[0]
        page = _PAGE.format(title=html.escape(case.model.name), body=body)
        (draft / "report.html").write_bytes(page.encode())
        drafts.write_all({folder / x: partial(copyfile, draft / x) for x in names}, force=force)

    code = "".join(output.text for output in _tagged(notebook, "to-paste").outputs)
    print(code.replace(f"load({copy!r}", f"load({str(model)!r}").replace(WHERE, ""))
    rows = csv.DictReader((folder / "recommendation.csv").read_text("utf-8").splitlines())
    if findings := [row["finding"] for row in rows]:
        print("For a solver that splits the reactions into two exact groups:", *findings, sep="\n")
    print(f"The report is {folder / 'report.html'}")


def _execute(settings: Mapping[str, Any], folder: Path) -> NotebookNode:
    """Run the template in `folder`. Its progress goes to the terminal, and is not kept."""
    parameters = {**settings, "output": ".", "timed": True, "progress": True}
    notebook = runner.execute(runner.FOLDER / "your_model.ipynb", parameters, folder, sys.stdout)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    # Running it again by hand must not overwrite the results.
    injected = _tagged(notebook, "injected-parameters")
    injected.source = injected.source.replace('\noutput = "."', "\noutput = None")
    injected.source = injected.source.replace("\nprogress = True", "")
    return notebook


def _tagged(notebook: NotebookNode, tag: str) -> NotebookNode:
    return next(cell for cell in notebook.cells if tag in cell.metadata.get("tags", []))
