"""Programs that follow the last release's manual keep working, and what any release stored opens.

`snapshot.py` wrote the files in each `release_*/`, running on that release.
"""

import json
import re
import shutil

import numpy as np
import pytest
import snapshot
import xarray as xr
from snapshot import TESTS

import splitlib as sl
from splitlib.commands import runner
from splitlib.commands.study.case import EXAMPLE

PROMISED = json.loads((TESTS / "release_0_4/promised.json").read_text())
RUNS = snapshot.runs()


def each_stored(*patterns):
    paths = sorted(path for x in patterns for path in TESTS.glob(f"release_*/{x}"))
    return pytest.mark.parametrize("path", paths, ids=lambda x: f"{x.parent.name}/{x.name}")


@pytest.mark.parametrize("name", RUNS)
def test_a_seed_gives_the_recorded_counts(name):
    """They change only where a fix needs it, and the changelog then says so."""
    assert snapshot.counts(*RUNS[name]) == json.loads(snapshot.COUNTS.read_text())[name]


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


def test_documented_names_keep_their_arguments():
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


def test_make_targets_stay():
    makefile = (TESTS.parent / "Makefile").read_text()
    released = "help figures test test-slow test-all lint lab notebooks bench"
    assert set(released.split()) <= set(re.findall(r"^([\w-]+):", makefile, re.M))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    pytest.importorskip("antimony")
    folder = tmp_path_factory.mktemp("files")
    snapshot.write_files(folder)
    return folder


def attrs(dataset):
    return dataset.get("count", dataset).attrs


@each_stored("*.nc")
def test_a_stored_result_opens_with_the_layout_of_a_new_one(path, today):
    stored, new = xr.load_dataset(path), xr.load_dataset(today / path.name)
    for name, x in stored.variables.items():
        assert (x.dims, x.dtype.kind) == (new[name].dims, new[name].dtype.kind), name
    assert attrs(stored).keys() <= attrs(new).keys()
    for key in attrs(stored).keys() - {"version", "work", "events", "last_jump"}:
        assert attrs(stored)[key] == attrs(new)[key], key


@each_stored("written.csv")
def test_the_simulate_command_writes_the_columns_that_it_did(path, today):
    stored, new = ((x / path.name).read_text().splitlines() for x in (path.parent, today))
    assert stored[0] == new[0] and len(stored) == len(new)


@each_stored(*snapshot.RESULTS)
def test_a_stored_run_goes_on_as_a_new_one_does(path, today):
    model, options = snapshot.RESULTS[path.name]
    options = {key: x for key, x in options.items() if key in ("method", "h", "until")}
    stored, new = xr.load_dataarray(path), xr.load_dataarray(today / path.name)
    new = new.copy(data=stored.values).assign_coords(stored.coords)
    times = [stored.time[-1].item(), 20]
    later, wanted = (
        sl.simulate(model(), times, resume=x, seed=7, **options) for x in (stored, new)
    )
    xr.testing.assert_identical(later, wanted)
    np.testing.assert_array_equal(later[:, 0], stored[:, -1])


@each_stored("jumps.nc")
def test_a_stored_trajectory_goes_on(path):
    jumps = xr.load_dataset(path)
    later = sl.simulate(snapshot.dosed(), 4, resume=jumps)
    assert (later.item(), later.doses.item()) == (jumps.state[-1].item(), jumps.doses[-1].item())


def test_a_stored_run_does_not_hide_an_edit_or_a_join():
    stored = xr.load_dataarray(TESTS / "release_0_4/sweep.nc")
    with pytest.raises(ValueError, match=r"'mu' is now 1 in the model.* parameters="):
        sl.simulate(sl.models.birth_death(mu=1), 20, resume=stored)
    with pytest.raises(ValueError, match="Resume each run"):
        sl.simulate(sl.models.birth_death(), 20, resume=xr.concat([stored, stored], "path"))


@each_stored(*snapshot.SAVED)
def test_a_saved_model_has_the_paths_of_its_source(path):
    source = snapshot.SAVED[path.name]()
    options = {"n": 3, "seed": 8, **(snapshot.HYBRID if source.odes else {})}
    loaded, built = (sl.simulate(x, [5, 10], **options) for x in (sl.load(path), source))
    np.testing.assert_allclose(loaded, built, rtol=1e-9)


@pytest.mark.slow
@each_stored("study.json")
def test_a_stored_study_runs_again_and_its_tables_keep_their_columns(path, tmp_path):
    notebook = path.read_text()
    if path.parent.name < "release_0_3":  # the changelog's upgrade step
        notebook = notebook.replace("splitlib.study.case", "splitlib.commands.study.case")
    (tmp_path / "study.ipynb").write_text(notebook)
    shutil.copy(EXAMPLE, tmp_path / "model.ant")
    settings = {"model_file": "model.ant", "t_end": 2, "n": 50, "output": "."}
    runner.execute(tmp_path / "study.ipynb", settings, tmp_path)
    found = snapshot.columns(tmp_path)
    for name, released in PROMISED["columns"].items():
        assert found[name][: len(released)] == released
