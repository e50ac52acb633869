"""Run the "your model" notebook on a file, and keep its results in a folder."""

import csv
import html
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from shutil import copyfile
from typing import Any

from nbconvert import HTMLExporter

from splitlib.commands import drafts, runner
from splitlib.commands.options import in_flags
from splitlib.commands.study import progress
from splitlib.commands.study.case import Case
from splitlib.commands.study.fastest import WHERE
from splitlib.core.checks import located
from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import reaction_id

_RESULTS = (
    "study.ipynb",
    "report.html",
    "fastest.csv",
    "recommendation.csv",
    "evidence.csv",
    "errors.csv",
    "bias.csv",
)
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


def write_report(
    model_file: Path,
    folder: Path,
    settings: Mapping[str, Any],
    *,
    force: bool,
) -> list[str]:
    """Fill `folder` with the results and a copy of the model; return lines that sum them up.

    Nothing in `folder` is touched until the whole study has succeeded. Progress and warnings
    are shown meanwhile.
    """
    case = Case(model_file, **settings)
    copy = "model" + "".join(filter(lambda s: s[1:].isalnum(), model_file.suffixes[-2:]))
    in_place = (folder / copy).exists() and (folder / copy).samefile(model_file)
    names = [*_RESULTS] if in_place else [*_RESULTS, copy]
    for name in names:
        drafts.check(folder / name, force=force)
    for note in case.notes:
        print(f"Note: {in_flags(note)}", flush=True)
    with located(model_file.name):
        try:
            burden = case.burden
        except SimulationError as error:
            place = case.places.get(reaction_id(error.reaction))
            raise ValueError(f"{place}: {error}" if place else str(error)) from None
    if burden:
        print(f"Note: {burden}", flush=True)

    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        (draft / copy).write_bytes(model_file.read_bytes())
        parameters = {**settings, "model_file": copy, "output": ".", "timed": True}
        try:
            with progress.shown(draft / "log") as code:
                notebook = runner.execute(runner.FOLDER / "your_model.ipynb", parameters, draft)
        except runner.NotebookError as error:
            raise RuntimeError(
                f"{model_file.name}: {getattr(error.__cause__, 'evalue', error)}"
            ) from None
        for cell in notebook.cells:  # running it again by hand must not overwrite the results
            if "injected-parameters" in cell.metadata.get("tags", []):
                cell.source = cell.source.replace('\noutput = "."', "\noutput = None")
        runner.store(notebook, draft / "study.ipynb")
        exporter = HTMLExporter(
            template_name="basic",
            exclude_input=True,
            exclude_input_prompt=True,
            exclude_output_prompt=True,
        )
        body = exporter.from_notebook_node(notebook)[0]
        (draft / "report.html").write_bytes(
            _PAGE.format(title=html.escape(case.model.name), body=body).encode()
        )
        drafts.write_all({folder / x: partial(copyfile, draft / x) for x in names}, force=force)

    rows = csv.DictReader((folder / "recommendation.csv").read_text("utf-8").splitlines())
    findings = [row["finding"] for row in rows]
    return [
        *(
            x.replace(f"load({copy!r}", f"load({str(model_file)!r}").replace(WHERE, "")
            for x in code
        ),
        *(["For a solver that splits the reactions into two exact groups:"] if findings else []),
        *findings,
        f"The report is {folder / 'report.html'}",
    ]
