"""What a release promises, as data. `python tests/snapshot.py DIR` records it for that release."""

import argparse
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import nbformat
import numpy as np
import papermill

import splitlib as sl
from splitlib import cli, runner
from splitlib.study.case import EXAMPLE

NOTEBOOK_MODULES = ["claims", "distributions", "fronts", "lemmas", "readout"]
TABLES = ["recommendation", "evidence", "errors", "bias"]


def ring(size):
    hops = {f"r{i}": (f"X{i} -> X{(i + 1) % size}", f"k * X{i}") for i in range(size)}
    return sl.Model({f"X{i}": 10 for i in range(size)}, {"k": 1}, hops)


def hill(n):
    reactions = {
        "make": ("-> X", "40 / (1 + (X / 20)^n) + exp(-X / 9) + log(1 + X)"),
        "lose": ("X ->", "X / 2"),
    }
    return sl.Model({"X": 0}, {"n": n}, reactions)


def dosed():
    return sl.Model(
        {"X": 0},
        {"doses": 0},
        {"make": ("-> X", "9 if time % 4 < 2 else 1"), "lose": ("X ->", "X / 10")},
        rules={"level": "X / 50"},
        events={
            "wash": sl.Event("level > 0.5", {"X": "floor(X / 2)"}),
            "dose": sl.Event("time >= 3 * doses", {"X": "X + 4", "doses": "doses + 1"}, 1),
            "skim": sl.Event("time >= 6", {"X": "floor(X * 0.8)"}, 1),
        },
    )


def binding():
    reactions = {"bind": ("A + B -> C", "0.1 * A * B / volume"), "part": ("C -> A + B", "C")}
    model = sl.Model({"A": 9, "B": 40, "C": 0}, {}, reactions)
    return sl.spatial(model, sl.Space.grid((2, 2)), diffusion={"A": 1, "B": 3})


def runs():
    """Return seeded runs that between them use every engine, by name."""
    births, diffusion = sl.Strang(["birth"]), sl.Strang(["diffusion"])
    settings = {
        "birth-death": (sl.models.birth_death(), {}),
        "dimerization, Lie": (sl.models.dimerization(), {"method": sl.Lie("birth"), "h": 0.7}),
        "dimerization, Strang": (sl.models.dimerization(), {"method": births, "h": 0.7}),
        "capped": (sl.models.ill_posed(), {"method": births, "h": 0.01, "cap": 12}),
        "ring": (ring(150), {}),
        "ring, Lie": (ring(150), {"method": sl.Lie("r1*"), "h": 0.3}),
        "Hill, 2": (hill(2), {}),
        "Hill, 2.6": (hill(2.6), {}),
        "events": (dosed(), {}),
        "events, Strang": (dosed(), {"method": sl.Strang("make"), "h": 0.7}),
        "net rate": (sl.load(EXAMPLE), {}),
        "space": (binding(), {}),
        "space, Strang": (binding(), {"method": diffusion, "h": 0.5}),
        "fast split": (binding(), {"method": diffusion, "h": 0.5, "coupled": False}),
    }
    return {
        f"{name}, n = {n}": (model, {**options, "n": n})
        for name, (model, options) in settings.items()
        for n in (2, 70)
    }


def counts(model, options):
    """Return the number of events, and a sum in which every count has its own weight."""
    x = sl.simulate(model, [1, 5, 10], seed=2**63 + 5, **options)
    return [x.attrs["events"], int(x.values.ravel() @ np.arange(1, x.size + 1))]


def stored_run():
    return sl.simulate(dosed(), [1, 10], sl.Lie("make"), h=0.5, n=3, seed=7, cap=30)


def arguments(function):
    """List the arguments: a star marks a keyword-only one, and any default follows a = sign."""
    listed = []
    for p in inspect.signature(function).parameters.values():
        star = "*" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else ""
        default = "" if p.default is p.empty else f"={p.default!r}"
        listed.append(f"{star}{p.name}{default}")
    return listed


def find(dotted):
    """Return the object with a name such as ``splitlib.study.case:Case.save``."""
    module, _, attributes = dotted.partition(":")
    found = importlib.import_module(module)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def public_names():
    """Return each public name, and each that the notebooks import, with any arguments."""
    names = [f"splitlib:{name}" for name in sl.__all__]
    names += [f"splitlib.plots:{name}" for name in sl.plots.__all__]
    names += [f"splitlib.widgets:{name}" for name in sl.widgets.__all__]
    names += ["splitlib.study.case:Case", "splitlib.study.case:EXAMPLE", "splitlib.cli:main"]
    sources = "".join(path.read_text() for path in runner.FOLDER.glob("*.ipynb"))
    for module in NOTEBOOK_MODULES:
        used = sorted(set(re.findall(rf"\b{module}\.(\w+)\(", sources)))
        names += [f"splitlib.paper.{module}:{name}" for name in used]
    for name in "birth_death", "dimerization", "bimolecular", "ill_posed":
        names.append(f"splitlib.models:{name}")
    for name in list(names):
        if inspect.isclass(cls := find(name)):
            inherited = dir(RuntimeError)
            names += [f"{name}.{x}" for x in dir(cls) if x[0] != "_" and x not in inherited]
    described = {}
    for name in names:
        found = find(name)
        has_arguments = callable(found) and found is not sl.SimulationError
        described[name] = arguments(found) if has_arguments else None
    return described


def flags():
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: [flag for action in parser._actions for flag in action.option_strings]
        for name, parser in commands.choices.items()
    }


def notebook_parameters():
    return {
        path.name: list(papermill.inspect_notebook(str(path)))
        for path in sorted(runner.FOLDER.glob("*.ipynb"))
    }


def columns(folder):
    return {name: (folder / f"{name}.csv").read_text().split("\n")[0].split(",") for name in TABLES}


def record(folder, study):
    cli.main(["study", str(EXAMPLE), "--t-end", "2", "--paths", "50", "--out", str(study)])
    notebook = nbformat.read(study / "study.ipynb", 4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = []  # the pictures are large
    nbformat.write(notebook, folder / "study.json")  # under this name, nbval leaves it alone
    stored_run().to_netcdf(folder / "paths.nc")
    promised = {
        "counts": {name: counts(*run) for name, run in runs().items()},
        "names": public_names(),
        "flags": flags(),
        "parameters": notebook_parameters(),
        "columns": columns(study),
    }
    sections = (
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(x)}" for k, x in section.items())
        + "\n }"
        for title, section in promised.items()
    )
    (folder / "promised.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]), Path(scratch))
