import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import splitlib as sl

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_conda_environment_agrees_with_pyproject():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    *conda, pip = environment["dependencies"]
    pip = [line for line in pip["pip"] if line != "--editable .[test]"]
    expected = ["pip", "python" + PROJECT["requires-python"], *PROJECT["dependencies"]]
    assert sorted(conda + pip) == sorted(expected)
    assert not any(";" in line for line in conda)  # only pip reads markers


@pytest.mark.parametrize(
    ("system", "machine", "left_out", "newest_llvmlite"),
    [
        ("linux", "x86_64", set(), True),
        ("linux", "aarch64", {"antimony", "libroadrunner"}, True),
        ("darwin", "x86_64", set(), False),
        ("darwin", "arm64", set(), True),
        ("win32", "AMD64", set(), True),
    ],
)
def test_each_platform_asks_only_for_what_has_wheels(system, machine, left_out, newest_llvmlite):
    extras = PROJECT["optional-dependencies"]
    listed = [Requirement(x) for x in PROJECT["dependencies"] + extras["test"] + extras["mesh"]]
    platform = {"sys_platform": system, "platform_machine": machine}
    asked = [x for x in listed if x.marker is None or x.marker.evaluate(platform)]
    assert {x.name for x in listed} - {x.name for x in asked} == left_out
    llvmlite = [x.specifier for x in asked if x.name == "llvmlite"]
    assert all("0.45.1" in versions for versions in llvmlite)
    assert all("0.46.0" in versions for versions in llvmlite) == newest_llvmlite


@pytest.mark.parametrize(
    ("active", "python"), [("splitlib", "/conda/bin/python"), ("base", ".venv/bin/python")]
)
def test_make_uses_conda_only_where_our_environment_is_active(active, python):
    environment = {**os.environ, "CONDA_DEFAULT_ENV": active, "CONDA_PREFIX": "/conda"}
    plan = subprocess.check_output(
        ["make", "-n", "-o", python, "figures"], cwd=ROOT, env=environment, text=True
    )
    assert f'"{python}" -m splitlib figures' in plan


@pytest.mark.parametrize(
    ("active", "used"),
    [
        ("splitlib", "my  conda/splitlib"),
        ("{prefix}", "my  conda/splitlib"),  # conda gives the path of one activated by its path
        ("/envs/not splitlib", "my clone/.venv"),
    ],
)
def test_make_installs_once_where_paths_have_spaces(tmp_path, active, used):
    clone, prefix = tmp_path / "my clone", tmp_path / "my  conda/splitlib"
    clone.mkdir()
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy2(ROOT / name, clone)
    stand_in = tmp_path / used / "bin/python"
    stand_in.parent.mkdir(parents=True)
    stand_in.write_text('#!/bin/sh\necho "$2" >> modules\n')
    stand_in.chmod(0o755)
    conda = {"CONDA_DEFAULT_ENV": active.format(prefix=prefix), "CONDA_PREFIX": str(prefix)}
    for _ in range(2):
        run = subprocess.run(
            ["make", "figures"], cwd=clone, env={**os.environ, **conda}, capture_output=True
        )
        assert run.returncode == 0, run.stderr
    assert (clone / "modules").read_text().split() == ["pip", "splitlib", "splitlib"]


TIERS = ["_version", "plain", "core", "models", "extensions", "plots", "widgets", "display"]
TIERS += ["commands", "__main__"]


def imports():
    """Return the modules that each one imports, also inside functions or just for types."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("splitlib/**/*.py")
    }
    found = {}
    for name, path in modules.items():
        lines = [x for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ImportFrom)]
        named = [(f"{x.module}.{alias.name}", x.module) for x in lines for alias in x.names]
        found[name] = {full if full in modules else base for full, base in named} & {*modules}
    del found["splitlib"]
    return found


def test_imports_point_one_way():
    graph = imports()
    TopologicalSorter(graph).prepare()  # which refuses a circle
    for name, used in graph.items():
        tier = TIERS.index(name.split(".")[1])
        assert all(TIERS.index(x.split(".")[1]) <= tier for x in used), name
        if ".network" in name or name.endswith((".methods", ".schedule")):
            assert not any(".engine" in x or ".sampling" in x for x in used), name
        assert ".theory" not in name or not any(".engine" in x or ".sampling" in x for x in used)


def test_the_citation_has_the_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == sl.__version__


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Build the wheel, unpack it away from the checkout, and return a way to run its command."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    assert len(list(folder.glob("site/splitlib/notebooks/*.ipynb"))) == len(
        list(ROOT.glob("notebooks/*.ipynb"))
    )

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(folder / "site")}
        command = [sys.executable, "-m", "splitlib", *map(str, arguments)]
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)

    return run


@pytest.mark.slow
def test_the_wheel_makes_the_committed_figures(installed, tmp_path):
    run = installed("figures", tmp_path, "--only", "birth_death")
    assert run.returncode == 0, run.stderr
    assert len(list(tmp_path.iterdir())) == 12
    for table in tmp_path.glob("*.csv"):
        assert table.read_text() == (ROOT / "figures" / table.name).read_text()


@pytest.mark.slow
def test_the_wheel_runs_a_study(installed, tmp_path):
    pytest.importorskip("antimony")
    example = "site/splitlib/notebooks/autorepressor.ant"
    run = installed("study", example, "--t-end", 5, "--paths", 100, "--out", tmp_path)
    assert run.returncode == 0 and not run.stderr
    assert "pairing.forward" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "CHANGELOG.md",
        "benchmarks/README.md",
        *(f"docs/{p.name}" for p in ROOT.glob("docs/*.md")),
    ],
)
def test_the_examples_and_links_in_the_docs_work(page, tmp_path, monkeypatch):
    text = (ROOT / page).read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert ((ROOT / page).parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
