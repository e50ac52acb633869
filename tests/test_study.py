import csv
import sys

import nbformat
import pytest
from sbml_text import document, reaction, species

from splitlib import runner
from splitlib._output import csv_bytes
from splitlib.cli import main
from splitlib.study.case import EXAMPLE, Case

TITLE = "=&lt;script&gt;alert(1)&lt;/script&gt; $x^{ &quot;"


def test_a_study_leaves_its_results_and_keeps_names_as_text(tmp_path, capsys):
    reactions = reaction("birth", "", ["_X"], "5") + reaction("death", ["_X"], "", "k * _X")
    (tmp_path / "m.xml").write_text(
        document(model=f'name="{TITLE}"', Species=species("_X", 3), Reactions=reactions)
    )
    out = tmp_path / "out"
    command = [
        "study",
        str(tmp_path / "m.xml"),
        "--t-end",
        "4",
        "--first",
        "b*",
        "--rms",
        "1",
        "--out",
        str(out),
        "--paths",
        "500",
    ]
    assert main(command) == 0
    assert "Strang with h = " in capsys.readouterr().out
    report = (out / "report.html").read_text()
    assert (
        "<script" not in report and "&lt;script&gt;alert(1)" in report and report.count("<img") == 3
    )
    rows = list(csv.DictReader((out / "recommendation.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["Lie", "Strang"] and 0 < float(
        rows[0]["h"]
    ) <= float(rows[1]["h"])
    injected = nbformat.read(out / "study.ipynb", 4).cells[2].source
    assert 'model_file = "model.xml"' in injected and "output = None" in injected

    before = {path: path.read_bytes() for path in out.iterdir()}
    assert main(command) == 1 and "--force" in capsys.readouterr().err
    assert main([*command, "--force", "--max-events", "3"]) == 1
    assert "--cap" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (document(Species=species("X", 0.5)), [], "--molecules-per-unit 10 "),
        ("<sbml>\n<oops", [], "line 2"),
        (EXAMPLE.read_text(), ["--first", "paring"], "did you mean 'pairing"),
        (EXAMPLE.read_text(), ["--rms", "-1"], "rms must be positive"),
        (None, [], "No such file"),
        ("X => ; X\n=> X; X / X", [], "reaction '_J1' (line 2: => X; X / X): its rate is NaN"),
        (
            "X => ; X\nr: => X; 1 / X",
            [],
            "(line 2): its rate is infinite at the start, where X = 0",
        ),
        ("X => ; X\nr: => X; X - 1", ["--irreversible", "r"], "negative"),
        ("X => ; X\n=> X; 1\nat time > 1: X = poisson(3)", [], "line 3: event"),
    ],
    ids=range(9),
)
def test_a_bad_model_gets_one_line(source, options, message, tmp_path, capfd, monkeypatch):
    monkeypatch.delattr(runner, "execute")  # no notebook may start
    if source:
        (tmp_path / "m").write_text(source)
    assert (
        main(
            ["study", str(tmp_path / "m"), "--t-end", "1", "--out", str(tmp_path / "out"), *options]
        )
        == 1
    )
    (line,) = capfd.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "source",
    [
        "X => ; X / X; => X; 1",
        "X => ; X; => X; 1 / k; k = 0; at time > 0: k = 1",
        "X => ; X; => X; 1 / (X + 1)",
    ],
    ids=["blocked", "mended by an event", "finite"],
)
def test_a_model_that_can_start_is_not_refused(source, tmp_path):
    (tmp_path / "m").write_text(source)
    assert Case(tmp_path / "m", 1).notes == ["species with no initial value start at 0: 'X'"]


def test_a_missing_antimony_package_gets_one_line(tmp_path, capfd, monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    assert main(["study", str(EXAMPLE), "--t-end", "1", "--out", str(tmp_path)]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "needs the 'antimony' package" in line


def test_text_in_a_csv_is_never_a_formula():
    assert csv_bytes(["=a"], [["@b"], [-1.5]]) == b"'=a\n'@b\n-1.5\n"
