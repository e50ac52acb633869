"""Programs written against a release keep working, and what it stored still opens.

The files in each `release_*/` were written by `snapshot.py`, running on that release.
"""

import importlib
import json
import re
import shutil
from pathlib import Path

import pytest
import snapshot
import xarray as xr
from splitlib.study.case import EXAMPLE

import splitlib as sl
from splitlib import runner

RELEASES = "0.1", "0.2", "0.3"
FOLDERS = {x: Path(__file__).parent / f"release_{x.replace('.', '_')}" for x in RELEASES}
PROMISED = {x: json.loads((folder / "promised.json").read_text()) for x, folder in FOLDERS.items()}
RUNS = snapshot.runs()
each_release = pytest.mark.parametrize("release", FOLDERS)


@pytest.mark.parametrize("name", RUNS)
def test_a_seed_gives_the_released_counts(name):
    released = [x["counts"][name] for x in PROMISED.values() if name in x["counts"]]
    assert {tuple(x) for x in released} == {tuple(snapshot.counts(*RUNS[name]))}


def accepts_every_call(new, old):
    """Whether a function with the arguments `new` can stand in for one with `old`."""
    new, old = ([re.sub(r"<class '[\w.]*\.", "<class '", x) for x in xs] for xs in (new, old))
    positional = [x for x in old if not x.startswith("*")]
    for before, now in zip(positional, new, strict=False):
        if now != before and not now.startswith(f"{before}="):
            return False
    kept = [x for x in new if x in old or x.partition("=")[0] in old]
    return len(kept) == len(old) and all("=" in x for x in new if x not in kept)


def test_the_comparison_of_arguments_catches_a_break():
    old = ["a", "b=1", "*c"]
    assert accepts_every_call(["a", "b=1", "*c=None", "*d=2"], old)
    for new in ["b=1", "a", "*c"], ["a", "b=2", "*c"], ["a", "b=1"], ["a", "b=1", "*c", "*d"]:
        assert not accepts_every_call(new, old)


@each_release
def test_public_names_keep_their_arguments(release):
    for name, released in PROMISED[release]["names"].items():
        found = snapshot.find(name)
        assert released is None or accepts_every_call(snapshot.arguments(found), released), name


@pytest.mark.parametrize(
    ("section", "read"), [("flags", snapshot.flags), ("parameters", snapshot.notebook_parameters)]
)
def test_flags_and_notebook_parameters_stay(section, read):
    present = read()
    for promised in PROMISED.values():
        for name, released in promised[section].items():
            assert set(released) <= set(present[name]), name


@each_release
def test_released_modules_can_be_imported(release):
    for name in PROMISED[release]["modules"]:
        assert importlib.import_module(name).__name__.startswith("splitlib."), name


@pytest.mark.parametrize(
    "name",
    [
        "splitlib.network.model:Model",
        "splitlib.network.files:load",
        "splitlib.network.files.text:MAX_BYTES",
        "splitlib.network.space:Space",
        "splitlib.network.spatial:SpatialModel",
        "splitlib.sampling.steps:StepChoice",
        "splitlib.sampling.steps:propose_split",
        "splitlib.sampling.jobs:make_job",
        "splitlib.engine.job:SimulationError",
        "splitlib.engine.sweep.transitions:TOLERANCE",
    ],
)
def test_released_modules_keep_their_names(name):
    public = name.partition(":")[2]
    found = snapshot.find(name)
    assert found is getattr(sl, public, found) and found


def test_make_targets_stay():
    makefile = (Path(__file__).parents[1] / "Makefile").read_text()
    released = {"help", "figures", "test", "test-all", "lint", "lab", "notebooks", "bench"}
    assert released <= set(re.findall(r"^([\w-]+):", makefile, re.M))


def assert_made_again(path, again, release):
    read = xr.open_dataset if isinstance(again, xr.Dataset) else xr.open_dataarray
    with read(path) as stored:
        xr.testing.assert_equal(stored, again)
        assert stored.attrs.pop("version") == f"{release}.0"
        stored.attrs.pop("work", None)  # an estimate, which follows the engines
        assert stored.attrs.items() <= again.attrs.items()


@each_release
def test_a_stored_result_opens_and_can_be_made_again(release):
    assert_made_again(FOLDERS[release] / "paths.nc", snapshot.stored_run(), release)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_stored_sweep_opens_and_can_be_made_again(release):
    assert_made_again(FOLDERS[release] / "sweep.nc", snapshot.stored_sweep(), release)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_the_simulate_command_writes_what_it_did(release, tmp_path):
    snapshot.write_paths(tmp_path)
    assert (tmp_path / "written.csv").read_text() == (FOLDERS[release] / "written.csv").read_text()
    again = xr.load_dataarray(tmp_path / "written.nc")
    assert_made_again(FOLDERS[release] / "written.nc", again, release)


@pytest.mark.parametrize("release", RELEASES[2:])
def test_stored_stops_jumps_and_models_open_and_go_on_as_they_did(release):
    assert_made_again(FOLDERS[release] / "stopped.nc", snapshot.stored_stop(), release)
    assert_made_again(FOLDERS[release] / "jumps.nc", snapshot.stored_trajectory(), release)
    assert snapshot.going_on(FOLDERS[release]) == PROMISED[release]["going on"]


@pytest.mark.slow
@each_release
def test_a_stored_study_runs_again_and_its_tables_keep_their_columns(release, tmp_path):
    shutil.copy(FOLDERS[release] / "study.json", tmp_path / "study.ipynb")
    shutil.copy(EXAMPLE, tmp_path / "model.ant")
    settings = {"model_file": "model.ant", "t_end": 2, "n": 50, "output": "."}
    runner.execute(tmp_path / "study.ipynb", settings, tmp_path)
    found = snapshot.columns(tmp_path)
    for name, released in PROMISED[release]["columns"].items():
        assert found[name][: len(released)] == released
