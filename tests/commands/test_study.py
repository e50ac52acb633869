import csv
import re
import sys

import nbformat
import numpy as np
import pytest
from sbml_text import document, reaction, species

import splitlib as sl
from splitlib.commands import runner
from splitlib.commands.cli import main
from splitlib.commands.study.case import EXAMPLE, Case
from splitlib.core.output import csv_bytes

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
    printed = capsys.readouterr().out
    assert all(x in printed for x in ("error curves", "Stay exact", "Strang with h = "))
    report = (out / "report.html").read_text()
    assert (
        "<script" not in report and "&lt;script&gt;alert(1)" in report and report.count("<img") == 4
    )
    assert all(x in report for x in ("These are the trials", "far more accurate", "Engblom"))
    rows = list(csv.DictReader((out / "recommendation.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["Lie", "Strang"] and 0 < float(
        rows[0]["h"]
    ) <= float(rows[1]["h"])
    injected = nbformat.read(out / "study.ipynb", 4).cells[2].source
    assert 'model_file = "model.xml"' in injected and "output = None" in injected
    assert "progress" not in injected and "[1/" not in report + (out / "study.ipynb").read_text()

    before = {path: path.read_bytes() for path in out.iterdir()}
    assert main(command) == 1 and "--force" in capsys.readouterr().err
    assert main([*command, "--force", "--max-events", "3"]) == 1
    assert "--cap" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (document(Species=species("X", 0.5)), [], "--molecules-per-unit 10"),
        ("<sbml>\n<oops", [], "line 2"),
        (EXAMPLE.read_text(), ["--first", "paring"], "did you mean 'pairing"),
        (EXAMPLE.read_text(), ["--rms", "-1"], "rms must be positive"),
        (None, [], "No such file"),
        ("X => ; X\n=> X; X / X", [], "reaction '_J1' (line 2: => X; X / X): the propensity"),
        (
            "X => ; X\nr: => X; 1 / X",
            [],
            "(line 2): the propensity of reaction 'r', 1 / X, is infinite at time 0 in state X = 0",
        ),
        ("X => ; X\nr: => X; X + k; k = -1", [], "negative"),
        ("X => ; X\n=> X; 1\nat time > 1: X = bernoulli(0.3)", [], "line 3: event"),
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
    assert [note[-15:] for note in Case(tmp_path / "m", 1).notes] == ["start at 0: 'X'"]


def test_a_missing_antimony_package_gets_one_line(tmp_path, capfd, monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    assert main(["study", str(EXAMPLE), "--t-end", "1", "--out", str(tmp_path)]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "needs the 'antimony' package" in line


@pytest.mark.slow
def test_a_leap_is_recommended_with_lines_that_run(tmp_path, capsys):
    text = "make: => X; 5000; lose: X => ; X; waste: Y => ; 1; X = 0; Y = 1"
    (tmp_path / "m.ant").write_text(text)
    options = ["--t-end", "2", "--observables", "X,X^2", "--first", "waste", "--paths", "64"]
    assert main(["study", str(tmp_path / "m.ant"), "--out", str(tmp_path / "out"), *options]) == 0
    printed, report = capsys.readouterr().out, (tmp_path / "out/report.html").read_text()
    assert "It was measured to be" in printed and "the mean of X, X^2 within 1%" in printed
    for warning in "would have made a count negative", "hardly ever fires":
        assert printed.count(warning) == report.count(warning) == 1
        assert report.index(warning) < report.index("The answer")
    assert "Warning:" not in report and ".py" not in report
    code = {}
    with pytest.warns(UserWarning, match="'waste' would have"):
        exec(printed[printed.index("import numpy") : printed.index("For a solver")], code)
    assert abs(code["means"]["mean"][-1, 0] - 5000 * (1 - np.exp(-2))) < 4 * code["se"]["X"]
    assert "is repaid above" in printed and "For means: Use estimate" in printed
    x, mean = code["x"], 5000 * (1 - np.exp(-2))
    assert x.attrs["leaped"] > 0.9 and abs(x[:, -1, 0].mean() - mean) < 0.01 * mean
    assert (tmp_path / "out/fastest.csv").read_text().splitlines()[1].startswith("Leap,")


def test_the_recommended_step_holds_between_its_multiples(tmp_path):
    (tmp_path / "m.ant").write_text("birth: => X; 50; death: X => ; X / 20; X = 1000")
    case = Case(tmp_path / "m.ant", 40, first=["birth"], rms=8, seed=1)
    method, times = case.strang, np.linspace(0, 40, 1601)

    def worst(h, times):
        return sl.convergence(case.model, times, method, h=h, n=200, seed=2).mse.max() ** 0.5

    anywhere, multiples = case.choices["Strang"].h, case.at_multiples("Strang")
    confirmed = {row[:3] for row in case.evidence().rows if row[-1] == "confirmed"}
    _, *shown = case.recommendation().rows[1]
    assert {("Strang", "anywhere", shown[0]), ("Strang", "multiples", shown[1])} <= confirmed
    assert worst(anywhere, times) < 8 < worst(multiples, times)
    assert worst(multiples, np.arange(0, 40, multiples)) < 8
    assert {f"{h:e}"[:3] for h in (anywhere, multiples, *case.steps)} <= {"1.0", "2.0", "5.0"}


def test_too_few_paths_leave_the_question_open_and_the_named_option_settles_it(tmp_path):
    (tmp_path / "m.ant").write_text("make: => X; 5000; lose: X => ; X; X = 0")
    most, answers = 4, []
    while not answers or answers[-1].startswith("Undecided"):
        answers.append(Case(tmp_path / "m.ant", 2, bias=2, seed=1, max_paths=most).fastest.answer)
        most = int((re.findall(r"--max-paths (\d+)", answers[-1]) or [0])[0])
    assert len(answers) > 1 and answers[-1].startswith("Leap with")


def test_a_useless_step_is_not_recommended(tmp_path):
    (tmp_path / "m.ant").write_text("up: X => 2 X; 3 * X; down: X => ; X; X = 9")
    case = Case(tmp_path / "m.ant", 3, first=["up"], rms=0.5, seed=1, n=64)
    assert case.choices["Lie"].h is None
    *_, last = (row for row in case.evidence().rows if row[:2] == ("Lie", "anywhere"))
    assert f"the smallest, h = {last[2]}, had an error of {last[4]}." in case.finding("Lie")


def test_a_rule_keeps_its_name_in_the_report(tmp_path):
    (tmp_path / "m.ant").write_text("a: => X; f; b: X => ; X; f := 9 / (1 + g); g := X^2; X = 0")
    case = Case(tmp_path / "m.ant", 1)
    assert case.reactions().rows[0][2] == "f" and ("rule f", "9 / (1 + g)") in case.overview().rows


def test_a_heavy_model_is_announced_with_the_options(tmp_path):
    (tmp_path / "m.ant").write_text("a: => X; 1e6; X => ; X; X = 0")
    assert "--no-splits" in Case(tmp_path / "m.ant", 40, first=["a"]).burden
    by_cost = Case(tmp_path / "m.ant", 40)  # no one has asked for the splits, and leaps are cheap
    assert by_cost.refined and not by_cost.burden
    light = Case(tmp_path / "m.ant", 0.1)
    assert not light.burden and not light.delay(2) and "10 minutes" in light.delay(30)


@pytest.mark.slow
def test_the_events_of_a_growing_path_are_not_extrapolated_from_its_start(tmp_path):
    (tmp_path / "m.ant").write_text(
        "S + I => 2 I; 0.3 * S * I / N; I => ; I / 10; S = N; I = 99; N = 3e7"
    )
    assert Case(tmp_path / "m.ant", 200).events == pytest.approx(2 * 0.94 * 3e7, rel=0.01)
    case = Case(tmp_path / "m.ant", 200, max_events=10**7, seed=1)
    assert "the reference is refined" in case.run().answer and not case.choices
    for _, mean, _, leaping, allowed, _ in case.fastest.comparison().rows:
        assert abs(float(mean.split()[0]) - float(leaping.split()[0])) < float(allowed)
    assert "would not have done" not in case.fastest.ode.verdict
    case.save(tmp_path)
    assert (tmp_path / "fastest.csv").read_text().splitlines()[1].startswith("Leap")


def test_the_ode_is_not_judged_by_leaps_that_did_not_settle(tmp_path):
    (tmp_path / "m.ant").write_text("a: => X; 1e6; X => ; X; X = 0")
    fastest = Case(tmp_path / "m.ant", 40, seed=1, bias=1e-3, max_paths=32).fastest
    assert fastest.answer.startswith("Undecided") and fastest.ode.verdict.startswith("Undecided")


def test_one_reversible_reaction_is_split_into_its_directions(tmp_path):
    (tmp_path / "m.ant").write_text("J: A -> B; A - 2 * B; A = 100; B = 0")
    assert Case(tmp_path / "m.ant", 1).strang.first == ("J.forward",)


def test_a_proposed_group_is_never_nearly_idle():
    reactions = {f"r{k}": ("-> X", k) for k in (3000, 1000, 400, 0.5)}
    proposal = sl.propose_split(sl.Model({"X": 0}, {}, reactions), 1, seed=1)
    assert "r400" not in proposal.first


def test_the_explorer_opens_on_a_species_that_varies():
    model = sl.Model({"Idle": 5, "X": 0}, {}, {"a": ("-> X", 9), "b": ("X ->", "X")})
    explorer = sl.widgets.explore(model, 1, sl.Lie("a"), h=[1], n=32, seed=1)
    assert explorer.controls["species"].value == "X"


def test_text_in_a_csv_is_never_a_formula():
    assert csv_bytes(["=a"], [["@b"], [-1.5]]) == b"'=a\n'@b\n-1.5\n"


def case_of(text, t_end, folder):
    (folder / "m.ant").write_text(text)
    return Case(folder / "m.ant", t_end, seed=1)


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        ("=> X; 1000; X => ; X; X = 0", "would have done.*Linear noise gives"),
        ("X => 2 X; 3 * X; X => ; X + X * X / 50; X = 1", "would not have done. At t = .* for X"),
        ("=> X; 100; X => ; X; X = 0; at X == 50: X = 0", "not have done.*within reach"),
    ],
)
def test_the_study_says_whether_the_ode_would_have_done(text, verdict, tmp_path):
    assert re.search(verdict, case_of(text, 5, tmp_path).fastest.ode.verdict)


@pytest.mark.slow
def test_the_study_of_a_rate_rule_recommends_a_step_that_holds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ant").write_text("N => ; C * N; N = 500; C = 8; C' = -8 * C")
    assert main(["study", "m.ant", "--t-end", "5", "--observables", "N", "--out", "out"]) == 0
    printed, names = capsys.readouterr().out, {}
    assert "Hybrid with h = " in printed and "refined" in printed
    exec(printed[printed.index("import numpy") : printed.index("The report")], names)
    assert names["means"][-1].item() == pytest.approx(500 / np.e, rel=0.02)
    assert (tmp_path / "out" / "fastest.csv").read_text().splitlines()[1].startswith("Hybrid,")


def test_the_error_curves_see_a_crest_in_the_first_step(tmp_path):
    """At h/2 Lie has turned a surplus of A into B. By any later time shown, A has run out."""
    (tmp_path / "m.ant").write_text("A => B; 10 * A; B => ; B / 100; A = 2000; B = 0")
    case = Case(tmp_path / "m.ant", 50, seed=1, first=["_J0"], rms=100, n=64)
    h = case.steps[-1]
    surplus = 2000 * (np.exp(-5 * h) - np.exp(-10 * h))
    assert case.studies["Lie"].mse.sel(h=h).max() > 1.8 * surplus**2


def test_the_step_above_the_recommended_one_was_tried_and_failed():
    choice = Case(EXAMPLE, 40, seed=1).choices["Strang"]
    assert choice.h == 0.02 and choice.evidence[-1].verdict == "confirmed"
    assert [trial.verdict for trial in choice.evidence if trial.h == 0.05] == ["too large"]


@pytest.mark.slow
def test_a_study_without_the_splits_answers_before_its_report(tmp_path, capsys):
    (tmp_path / "m.ant").write_text("X => ; X; X = 5000")
    flags = ["--t-end", "1", "--no-splits", "--threads", "1", "--out", str(tmp_path / "out")]
    assert main(["study", str(tmp_path / "m.ant"), *flags]) == 0
    printed = capsys.readouterr().out
    assert printed.index("For paths") < printed.index("the fastest means") and "Lie" not in printed
    report = (tmp_path / "out/report.html").read_text()
    assert "<math" in report and "same folder" in report and "same folder" not in printed
    assert re.findall(r"\[\d/\d]", printed) == ["[1/4]", "[2/4]", "[3/4]", "[4/4]"]
    assert "What the runs look like" in report
    assert not re.search("Strang|split path|Engblom|theory", re.sub("<img[^>]*>", "", report))
