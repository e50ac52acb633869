"""Programs written against a release keep working, and what it stored still opens.

The files in `release_0_1/` were written by `snapshot.py`, running on that release.
"""

import json
import re
import shutil
from pathlib import Path

import pytest
import snapshot
import xarray as xr

import splitlib as sl
from splitlib import runner
from splitlib.study.case import EXAMPLE

RELEASE = Path(__file__).parent / "release_0_1"
PROMISED = json.loads((RELEASE / "promised.json").read_text())
RUNS = snapshot.runs()


@pytest.mark.parametrize("name", PROMISED["counts"])
def test_a_seed_gives_the_released_counts(name):
    assert snapshot.counts(*RUNS[name]) == PROMISED["counts"][name]


def accepts_every_call(new, old):
    """Whether a function with the arguments `new` can stand in for one with `old`."""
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


def test_public_names_keep_their_arguments():
    for name, released in PROMISED["names"].items():
        found = snapshot.find(name)
        assert released is None or accepts_every_call(snapshot.arguments(found), released), name


@pytest.mark.parametrize(
    ("section", "read"), [("flags", snapshot.flags), ("parameters", snapshot.notebook_parameters)]
)
def test_flags_and_notebook_parameters_stay(section, read):
    present = read()
    for name, released in PROMISED[section].items():
        assert set(released) <= set(present[name]), name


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
def test_released_modules_can_be_imported(name):
    public = name.partition(":")[2]
    found = snapshot.find(name)
    assert found is getattr(sl, public, found) and found


def test_make_targets_stay():
    targets = re.findall(r"^(\w+):", (RELEASE.parents[1] / "Makefile").read_text(), re.M)
    assert {"help", "figures", "test", "lint", "lab", "notebooks", "bench"} <= set(targets)


def test_a_stored_result_opens_and_can_be_made_again():
    with xr.open_dataarray(RELEASE / "paths.nc") as stored:
        again = snapshot.stored_run()
        xr.testing.assert_equal(stored, again)
        assert stored.attrs.pop("version") == "0.1.0"
        assert stored.attrs.items() <= again.attrs.items()


def test_a_stored_study_runs_again_and_its_tables_keep_their_columns(tmp_path):
    shutil.copy(RELEASE / "study.json", tmp_path / "study.ipynb")
    shutil.copy(EXAMPLE, tmp_path / "model.ant")
    settings = {"model_file": "model.ant", "t_end": 2, "n": 50, "output": "."}
    runner.execute(tmp_path / "study.ipynb", settings, tmp_path)
    for name, found in snapshot.columns(tmp_path).items():
        assert found[: len(PROMISED["columns"][name])] == PROMISED["columns"][name]
