"""`splitlib simulate`, called in this process."""

import os
import re
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import splitlib as sl
from splitlib.commands import cli, formats
from splitlib.commands.options import in_flags
from splitlib.core.sampling import blocks

pytest.importorskip("antimony")

MODEL = "make: => X; k; lose: X => ; X; X = 5; k = 900; level := X / 7"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs the command on a model, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SPLITLIB_PROGRESS", raising=False)

    def run(flags, model=MODEL):
        Path("m.ant").write_text(model)
        status = cli.main(["simulate", "m.ant", *flags.split()])
        return status, *capsys.readouterr()

    return run


def table(name="x.csv"):
    return pd.read_csv(name, converters={"time": float, "level": float})


def files():
    return sorted(set(os.listdir()) - {"m.ant"})


def test_the_csv_holds_exactly_what_simulate_returns(run, monkeypatch):
    monkeypatch.setattr(formats, "_CELLS_AT_ONCE", 30)
    flags = "--t-end 0.7 --points 8 --paths 3 --seed 4 --parameters k=1/3 --initial X=40"
    assert run(f"{flags} --out new/x.csv") == (0, "Wrote 3 paths at 8 times to new/x.csv\n", "")
    rows, times = table("new/x.csv"), np.arange(8) / 10
    x = sl.simulate(sl.load(MODEL), times, n=3, seed=4, parameters={"k": 1 / 3}, initial={"X": 40})
    assert list(rows) == ["path", "time", "X", "level"] and rows.X.dtype == np.int64
    np.testing.assert_array_equal(rows.path, np.repeat([0, 1, 2], 8))
    np.testing.assert_array_equal(rows.time, np.tile(times, 3))
    np.testing.assert_array_equal(rows.X, x.values.ravel())
    np.testing.assert_array_equal(rows.level, x.level.values.ravel())


def test_large_counts_keep_every_digit(run):
    run(f"--times 0 --initial X={2**53 - 1} --out x.csv")
    assert table().X.item() == 2**53 - 1


def test_netcdf_holds_the_result_and_how_it_was_made(run):
    run(f"--times 0.5,1 2 --paths 2 --seed {2**64 - 1} --cap 2000 --out x.nc")
    expected = sl.simulate(sl.load(MODEL), [0.5, 1, 2], n=2, seed=2**64 - 1, cap=2000)
    xr.testing.assert_identical(xr.load_dataarray("x.nc"), expected)


def test_the_printed_seed_repeats_the_run(run):
    seed = re.search(r"seed is (\d+)", run("--t-end 1 --out x.csv")[1])[1]
    run(f"--t-end 1 --seed {seed} --out y.csv")
    assert len(table()) == 101 and table().equals(table("y.csv"))


@pytest.mark.parametrize(
    ("flags", "method", "coupled"),
    [
        ("lie --first make", sl.Lie("make"), True),
        ("Strang --first lose", sl.Strang("lose"), True),
        ("leap --first *", sl.Leap("*"), False),
        ("leap --first * --coupled", sl.Leap("*"), True),
    ],
)
def test_each_method(run, flags, method, coupled):
    run(f"--times 1 2 --paths 4 --seed 1 --h 1/4 --out x.csv --method {flags}")
    x = sl.simulate(sl.load(MODEL), [1, 2], method, h=0.25, n=4, seed=1, coupled=coupled)
    np.testing.assert_array_equal(table().X, x.values.ravel())


@pytest.mark.parametrize(("t_end", "points"), [(0.7, 8), (30, 101), (21.1, 101)])
def test_a_leap_gets_a_group_and_times_that_suit_it(run, t_end, points):
    status, out, _ = run(f"--t-end {t_end} --method leap --h 0.1 --seed 1 --out x.csv")
    assert status == 0 and "--first make lose" in out
    assert len(table()) == points and table().time.iloc[-1] == t_end


def test_names_that_collide_get_columns_of_their_own(run):
    model = "a: => path; 1; b: => path_; 0; c: => capped; 0; path = 1; path_ = 2; capped = 3"
    _, _, err = run("--times 0 --cap 9 --out x.csv", model + "; species S; S := 2 * path_")
    row = {"path": 0, "time": 0, "path__": 1, "path_": 2, "capped_": 3, "S": 4, "capped": 0}
    assert table().to_dict("records") == [row]
    assert "'path' is 'path__'" in err


def test_a_warning_comes_once_in_terms_of_flags(run):
    model = "on: -> G; 1 - 1 * G * a; off: G => ; 3; G = 0; a = 1"
    status, _, err = run("--t-end 9 --paths 50 --seed 1 --out x.csv", model)
    lines = err.splitlines()
    assert status == 0 and len(lines) == len(set(lines)) == 2 and ".py" not in err
    assert all(line.startswith("splitlib: warning: ") for line in lines)
    advice = re.search(r"Pass (--\w+ on)", err)[1]
    assert "Pass" not in run(f"--t-end 9 --out y.csv {advice}", model)[2]


def test_units_are_advised_on_and_taken(run):
    model = "lose: X => ; X; X = 0.25"
    assert "--molecules-per-unit 100\n" in run("--times 0 --out x.csv", model)[2]
    run("--times 0 --out x.csv --molecules-per-unit 100", model)
    assert table().X.item() == 25


OPEN = """a: -> X; k * (2 - X); b: -> W; k * (1 - W); g: -> Y; Y * ln(4 / Y)
X = 0.25; W = 0; Y = 1; k = 1"""


@pytest.mark.parametrize("more", ["", "; Z => ; Z; Z = 1e19", "; unit substance = mole"])
def test_one_error_has_all_the_flags_to_paste(run, more):
    status, _, err = run("--times 0 --out x.csv", OPEN + more)
    flags = shlex.split(err.rpartition("To load it, pass ")[2])
    assert status == 1 and err.count("\n") == 1
    if "Z" not in more:
        assert " ".join(flags) == "--molecules-per-unit 100 --reversible a b --by-sign"
    assert cli.main(["simulate", "m.ant", "--times", "0", "--out", "x.csv", *flags]) == 0


@pytest.mark.parametrize(
    ("more", "flags", "scale"),
    [("", "", 1), ("; unit substance = mole", "", 1), ("", "--molecules-per-unit 100", 100)],
)
def test_the_ode_asks_for_no_flag_and_guesses_no_deviation(run, more, flags, scale):
    flags = f"--times 1 --method ode --initial W={3 * scale} --plot x.png --out x.csv {flags}"
    status, _, err = run(flags, OPEN + more)
    assert status == 0 and "deviations are NaN" in err and ("own units" in err) == (scale == 1)
    right = np.array([2 - 1.75 / np.e, 1 + 2 / np.e, 4 ** (1 - 1 / np.e)])
    np.testing.assert_allclose(table()[["X", "W", "Y"]].iloc[0], scale * right, 1e-5)
    assert table().filter(like="sd(").isna().all(axis=None)


@pytest.mark.parametrize(
    ("start", "flags"),
    [
        ("E = 0.0013", ""),
        ("E = e; e = 1", "--parameters e=0.0013"),
        ("E = 0; at time >= 0, t0 = false: E = 0.0013", ""),
    ],
)
def test_the_ode_rounds_no_amount(run, start, flags):
    model = f"unit substance = 1e-21 mole; S => ; 1000 * E * S; E => ; E; S = 1; {start}"
    status, _, err = run(f"--times 1 --method ode --out x.csv {flags}", model)
    assert status == 0 and "Rounding" not in err and "own units" not in err
    assert table().S.item() == pytest.approx(602.214076 * np.exp(-1.3 * (1 - 1 / np.e)), 1e-5)


def test_the_ode_keeps_a_catalyst_that_would_round_away(run):
    model = "=> P; 5 * E; E => ; E; E = 0.004; P = 0"
    assert run("--times 1 --method ode --molecules-per-unit 100 --out x.csv", model)[0] == 0
    assert table().P.item() == pytest.approx(2 * (1 - 1 / np.e), 1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--t-end T"),
        ("--t-end nan", "--t-end must be finite"),
        ("--t-end 1 --paths 0", "--paths must be at least 1"),
        ("--t-end 1 --paths 1e9 --points 1e4", "fewer paths or times"),
        ("--times 2 1", "--times must be sorted"),
        ("--times 2 --t-end 1", "past --t-end"),
        ("--times 2 --points 3", "not both"),
        ("--t-end 1 --parameters k", "NAME=VALUE"),
        ("--t-end 1 --parameters k=fast", "'fast' is not a number"),
        ("--t-end 1 --parameters k=1 --parameters k=2", "twice"),
        ("--t-end 1 --parameters X=1", "give its count in --initial"),
        ("--t-end 1 --initial X=0.5", "whole number"),
        ("--t-end 1 --reversible los", "--reversible: unknown reaction 'los'"),
        ("--t-end 1 --h 1", "--h needs --method"),
        ("--t-end 1 --method lie", "needs a step --h"),
        ("--t-end 1 --method lie --h 1 --first mak", "--first: unknown reaction 'mak'"),
        ("--t-end 1 --method leap --h 0.3", "multiples of --h 0.3"),
        ("--t-end 1 --method leap --h 0.5 --points 4", "other --points"),
        ("--t-end 1 --max-events 5", "raise --max-events"),
        ("--t-end 1 --cap 2", "above --cap 2"),
        ("--t-end 1 --plot x.png --plot-species Y", "unknown species 'Y'"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(run, flags, message):
    status, _, err = run(f"{flags} --out x.csv")
    assert status == 1 and message in err and err.count("\n") == 1 and not files()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out old.csv", "pass --force"),
        ("--out x.txt", "must end in .csv or .nc"),
        ("--out x.csv --plot x.doc", "must end in .png"),
        ("--out old.csv/x.csv", "cannot write old.csv/x.csv"),
        ("--out folder.csv --force", "not a file"),
    ],
)
def test_outputs_are_checked_before_the_run(run, monkeypatch, flags, message):
    monkeypatch.delattr(sl, "simulate")
    Path("old.csv").write_text("old")
    Path("folder.csv").mkdir()
    assert message in run(f"--t-end 1 {flags}")[2]
    assert Path("old.csv").read_text() == "old"


def test_force_replaces_a_file_and_draws_the_picture(run):
    Path("x.csv").write_text("old")
    assert run("--t-end 1 --paths 5 --out x.csv --plot x.png --plot-species level --force")[0] == 0
    assert len(table()) == 505 and Path("x.png").read_bytes().startswith(b"\x89PNG")
    assert files() == ["x.csv", "x.png"]


@pytest.mark.parametrize("writer", ["write_csv", "write_picture"])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, None])
def test_a_stop_while_writing_leaves_the_old_files(run, monkeypatch, writer, stop):
    def fail(*arguments):
        arguments[-1].write_text("half")
        if stop:
            signal.raise_signal(stop)
        raise OSError("the disk is full")

    monkeypatch.setattr(formats, "write_picture", lambda *x: x[-1].write_text("picture"))
    monkeypatch.setattr(formats, writer, fail)
    Path("x.csv").write_text("old")
    assert run("--t-end 1 --out x.csv --plot x.png --force")[0] == (130 if stop else 1)
    assert files() == ["x.csv"] and Path("x.csv").read_text() == "old"


def test_a_stop_between_the_renamings_leaves_both_files_new(run, monkeypatch):
    real = os.replace

    def replace(draft, path):
        real(draft, path)
        if Path(path).name == "x.png":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", replace)
    Path("x.csv").write_text("old")
    assert run("--t-end 1 --out x.csv --plot x.png --force")[0] == 130
    assert files() == ["x.csv", "x.png"] and len(table()) == 101


def test_a_file_that_appears_during_the_run_is_kept(run, monkeypatch):
    real = sl.simulate

    def simulate(*arguments, **options):
        Path("x.csv").write_text("another's")
        return real(*arguments, **options)

    monkeypatch.setattr(sl, "simulate", simulate)
    assert run("--t-end 1 --out x.csv")[0] == 1
    assert files() == ["x.csv"] and Path("x.csv").read_text() == "another's"


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_only_on_a_terminal(run, monkeypatch, terminal):
    monkeypatch.setattr(blocks, "_BAR_AFTER_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    several_blocks = "--t-end 0.1 --points 2 --paths 20000 --out x.csv"
    assert ("paths [" in run(several_blocks)[2]) == terminal


@pytest.mark.parametrize("method", ["", "--method leap --h 0.1 --first *"])
def test_the_clock_may_start_later(method, tmp_path):
    (tmp_path / "m").write_text("=> X; 1000 * time; X = 0")
    options = f"--start 10 --t-end 10.2 --points 3 --seed 1 {method}".split()
    assert (
        cli.main(["simulate", str(tmp_path / "m"), "--out", str(tmp_path / "x.csv"), *options]) == 0
    )
    x = pd.read_csv(tmp_path / "x.csv")
    assert x.time.tolist() == [10, 10.1, 10.2] and x.X[0] == 0 and abs(x.X[2] - 2020) < 4 * 45


GROWING = "make: => X; 10 * V; X = 0; V = 1; V' = V / 2"


def test_the_rate_equations_are_written_with_their_deviations(run):
    flags = "--t-end 2 --points 3 --method ode --initial X=0.5 --plot x.png --out x.csv"
    assert run(flags, GROWING)[0] == 0 and files() == ["x.csv", "x.png"]
    made = 20 * (np.e - 1)
    last = {"time": 2, "X": made + 0.5, "V": np.e, "sd(X)": made**0.5, "sd(V)": 0}
    assert table().iloc[-1].to_dict() == pytest.approx(last, 1e-6)
    assert run("--t-end 2 --method ode --out x.nc")[0] == 0
    assert xr.load_dataset("x.nc").observable.values.tolist() == ["X", "level"]
    assert "leave out --paths" in run("--t-end 2 --method ode --paths 5 --out y.nc")[2]


def test_a_rate_rule_runs_by_the_hybrid_method(run):
    assert "--method hybrid with a step --h" in run("--t-end 2 --out x.csv", GROWING)[2]
    assert "with --first" in run("--t-end 2 --method hybrid --h 1 --out x.csv")[2]
    assert run("--t-end 2 --method hybrid --h 0.5 --seed 1 --out x.csv", GROWING)[0] == 0
    x = sl.simulate(sl.load(GROWING), np.arange(5) / 2, sl.Hybrid(), h=0.5, seed=1)
    np.testing.assert_array_equal(table().X, x.values.ravel())
    np.testing.assert_allclose(table().V, x.V[0], 1e-14)


def test_a_species_named_time_does_not_replace_the_times_of_a_solution(tmp_path):
    solution = sl.rate_equations(sl.Model({"time": 7}), [1, 2])
    with pytest.warns(UserWarning, match="'time' is 'time_'"):
        formats.write_csv(solution, False, tmp_path / "x.csv")
    rows = pd.read_csv(tmp_path / "x.csv")
    assert rows.time.tolist() == [1, 2] and rows.time_.tolist() == [7, 7]


def test_quoted_text_is_not_turned_into_flags():
    message = (
        "line 2: 'k; h=1,5' is not valid; the model's step needs h=0.5 or reversible=['a', 'b']"
    )
    wanted = "line 2: 'k; h=1,5' is not valid; the model's step needs --h 0.5 or --reversible a b"
    assert in_flags(message) == wanted
