"""Run the project's notebooks through papermill, with this Python as their kernel."""

import logging
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import joblib
import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from splitlib.core.checks import check_known
from splitlib.core.output import write_whole
from splitlib.core.sampling.blocks import thread_count
from splitlib.widgets.explorer import WIDGET_VIEW

_PACKAGE = Path(__file__).parents[1]
FOLDER = (
    _PACKAGE / "notebooks" if (_PACKAGE / "notebooks").is_dir() else _PACKAGE.parent / "notebooks"
)
"""The wheel carries the notebooks inside the package; a checkout has them beside it."""


class _ThisPython(AsyncKernelManager):
    """Ignores installed kernel specifications, which may point to another environment."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
        if os.name == "posix":
            self.transport = "ipc"  # needs no port, and is private to this user


def experiments() -> list[Path]:
    """Return the notebooks that make figures, in reading order."""
    return sorted(FOLDER.glob("[0-9]*.ipynb"), key=lambda x: int(x.name.partition("_")[0]))


def execute(
    notebook: Path,
    parameters: Mapping[str, Any] | None = None,
    folder: Path | None = None,
    stderr: TextIO | None = None,
) -> nbformat.NotebookNode:
    """Run a notebook in `folder`, leaving its file alone; return it with outputs fit to store.

    What its cells print to their standard error is also written to `stderr`, as it comes.
    """
    source = nbformat.read(notebook, as_version=4)
    declared = papermill.inspect_notebook(str(notebook))
    check_known("parameter", parameters or {}, declared, notebook.name)  # papermill would only warn
    logging.getLogger("papermill").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            done = papermill.execute_notebook(
                str(notebook),
                None,
                dict(parameters or {}),
                kernel_name="python3",
                kernel_manager_class=_ThisPython,
                progress_bar=False,
                shutdown_kernel="immediate",
                cwd=folder or scratch,
                stderr_file=stderr,
            )
        except papermill.PapermillExecutionError as error:
            raise RuntimeError(f"{notebook.name}: {error.ename}: {error.evalue}") from error
    # Keep nothing of this run but its results: no timings, and no widgets without a kernel.
    done.metadata = source.metadata
    for cell in done.cells:
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.get("tags") else {}
        for output in cell.get("outputs", []):
            output.get("data", {}).pop(WIDGET_VIEW, None)
    return done


def execute_all(
    notebooks: Sequence[Path], parameters: Mapping[str, Any] | None = None
) -> Iterator[tuple[Path, nbformat.NotebookNode]]:
    """Yield each notebook once it has run. Two run at once: one draws while one simulates."""
    # They run in processes, since papermill changes the working folder.
    parallel = joblib.Parallel(min(2, len(notebooks), thread_count(None)), return_as="generator")
    done = parallel(joblib.delayed(execute)(path.resolve(), parameters) for path in notebooks)
    return zip(notebooks, done, strict=True)


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    write_whole(path, (nbformat.writes(notebook) + "\n").encode())
