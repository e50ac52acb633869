import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import papermill
import pytest

import splitlib as sl
from splitlib.commands import cli, runner

NOTEBOOKS = sorted(runner.FOLDER.glob("*.ipynb"))
CHANGED = {"k": 4.0, "k1": 1.5, "sweeps": 20}


def printed(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return [output.get("text") or output.data["text/plain"] for output in outputs]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_notebooks_are_complete_and_portable(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in notebook.cells) == 1
    assert {"seed", "output", "widgets", "n"} <= set(papermill.inspect_notebook(str(path)))
    assert notebook.metadata.kernelspec.name == "python3"
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert all(output.get("name") != "stderr" for cell in code for output in cell.outputs)
    assert "NBVAL" not in path.read_text() and str(path.parent.parent) not in path.read_text()


@pytest.mark.parametrize("path", runner.experiments(), ids=lambda path: path.stem)
@pytest.mark.slow
def test_parameters_change_the_result(path, tmp_path):
    """Every parameter is read, and other values reach the printed numbers and the figures."""
    stored, before = nbformat.read(path, 4), path.read_bytes()
    declared = papermill.inspect_notebook(str(path))
    code = [cell for cell in stored.cells if cell.cell_type == "code"]
    source = "\n".join(x.source for x in code if "parameters" not in x.metadata.get("tags", []))
    read = {x.id for x in ast.walk(ast.parse(source)) if isinstance(x, ast.Name)}
    assert set(declared) - read <= {"widgets"}
    own = {name: value for name, value in CHANGED.items() if name in declared}
    done = runner.execute(path, {"n": 100, "widgets": False, "output": str(tmp_path), **own})
    tables = {f.name: f.read_text() for f in tmp_path.glob("*.csv")}
    assert tables != {name: (path.parent.parent / "figures" / name).read_text() for name in tables}
    assert printed(done) != printed(stored) and path.read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        (
            "7_reaction_diffusion",
            {"t_end": 3, "side": 6, "h_values": [1, 2]},
            r"\n2 .*\n1 .*\nAt t = 2;",
        ),
        ("10_own_split", {"h_values": [1 / 4, 1 / 2, 1]}, r"Lie's bias.*\n +0.5 .*\n +0.25 "),
        ("11_ode_group", {"t_end": 1.3, "sizes": [30, 10]}, "read at t = 1\\."),
    ],
    ids=["7", "10", "11"],
)
def test_steps_may_come_in_any_order_and_need_not_divide_the_time(name, settings, expected):
    done = runner.execute(runner.FOLDER / f"{name}.ipynb", {"n": 100, "widgets": False, **settings})
    assert re.search(expected, "".join(printed(done)))


@pytest.mark.slow
def test_the_tutorial_makes_its_folder(tmp_path):
    folder = tmp_path / "new" / "folder"
    runner.execute(runner.FOLDER / "tutorial.ipynb", {"n": 50, "output": str(folder)})
    assert (folder / "means.csv").exists()


def test_the_box_for_n_changes_the_population():
    names = {}
    code = [x.source for x in nbformat.read(runner.FOLDER / "12_fitting.ipynb", 4).cells]
    for mark in "sweeps = ", "school = ", "def epidemic", "widgets.explore":
        (source,) = (x for x in code if mark in x)
        source = source.partition("\ndef fit(")[0].replace("plots.use_style()", "")
        exec(source.replace("sl.widgets.explore", "explorer = sl.widgets.explore"), names)
    explorer = names["explorer"]
    explorer.controls["species"].value = "S"
    explorer.controls["rate N"].double.click()
    assert explorer._figure.axes[0].lines[0].get_ydata()[0] == 2 * names["populations"][0]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_links_lead_to_files_that_make_lab_serves(path):
    project = runner.FOLDER.parent
    (arguments,) = re.findall(r"\) jupyterlab(.*)", (project / "Makefile").read_text())
    root = project.joinpath(*(x for x in arguments.split() if not x.startswith("--")))
    text = "".join(x.source for x in nbformat.read(path, 4).cells if x.cell_type == "markdown")
    for link in re.findall(r"\]\(([\w./]+\.\w+)[#)]", text):
        target = (path.parent / link).resolve()
        assert target.exists() and target.is_relative_to(root)


def test_several_notebooks_are_refreshed_and_a_failure_names_its_own(tmp_path, capsys):
    paths = [tmp_path / f"{name}.ipynb" for name in "abc"]
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    for path, source in zip(paths, ["print(1)", "print(2)", "1 / 0"], strict=True):
        cells = [nbformat.v4.new_code_cell(source)]
        nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), path)
    assert cli.main(["notebooks", *map(str, paths[:2])]) == 0
    assert [printed(nbformat.read(path, 4)) for path in paths[:2]] == [["1\n"], ["2\n"]]
    assert cli.main(["notebooks", *map(str, paths[1:])]) == 1
    assert "c.ipynb: ZeroDivisionError" in capsys.readouterr().err


def test_a_misspelt_parameter_is_an_error():
    with pytest.raises(ValueError, match="did you mean 'seed'"):
        runner.execute(NOTEBOOKS[0], {"sead": 1})


@pytest.mark.slow
def test_nbval_fails_when_the_library_changes_a_rate(tmp_path):
    """The change is made where the printed model does not show it, so only numbers can differ."""
    shutil.copytree(Path(sl.__file__).parent, tmp_path / "splitlib")
    source = tmp_path / "splitlib/core/engine/job.py"
    changed = source.read_text().replace("np.array([evaluate(", "np.array([1.01 * evaluate(")
    assert changed != source.read_text()
    source.write_text(changed)
    shutil.copy(NOTEBOOKS[0], tmp_path)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-x", NOTEBOOKS[0].name],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 1
    assert "Cell outputs differ" in run.stdout and "1 failed, " in run.stdout
