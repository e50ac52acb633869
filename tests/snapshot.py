"""What a release promises, as data.

`python tests/snapshot.py` records the present seeded counts, and `python tests/snapshot.py DIR`
the names and the files of a release.
"""

import argparse
import importlib
import inspect
import json
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import papermill

import splitlib as sl
from splitlib.commands import cli, runner
from splitlib.commands.study.case import EXAMPLE

TESTS = Path(__file__).parent
COUNTS = TESTS / "seeded_counts.json"
TABLES = ["recommendation", "evidence", "errors", "bias", "fastest"]

WRITTEN = """make: => X; k; lose: X => ; X / 10; X = 0; k = 9; level := X / 7
wash: at X > 25: X = floor(X / 2), k = k + 0.5"""
SIMULATE = "--t-end 10 --points 3 --paths 3 --seed 7 --cap 26 --method lie --first make --h 1/2"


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


def forced(rate, species=1):
    """Return births at a rate that depends on time, beside a chain of `species`."""
    chain = ring(species).reactions if species > 1 else {}
    reactions = {"make": ("-> X0", rate), "lose": ("X0 ->", "X0 / 2"), **chain}
    return sl.Model({f"X{i}": 3 for i in range(species)}, {"k": 1}, reactions)


def dividing(burst="geometric(6) P"):
    """Return a cell with bursts, a table, and every kind of draw."""
    reactions = {"burst": (f"-> {burst}", "k * light"), "lose": ("P ->", "P / size")}
    reactions["feed"] = "-> Q", "9"
    shares = {"P": "binomial(P, 0.5)", "Q": "binomial(Q + poisson(4e5), 0.7) + geometric(3e4)"}
    sizes = {"size": "uniform(1, 2) + gamma(2, 0.1)", "k": "lognormal(1, 0.2) + exponential(3)"}
    events = {
        "divide": sl.Event("time % 2 == 0", shares),
        "vary": sl.Event("P > 12", sizes),
        "nudge": sl.Event("time >= 4", {"P": "P + floor(abs(normal(0, 9))) + poisson(300)"}),
    }
    light = pd.Series([2.0, 0.25, 1.5], [0, 3, 7.5])
    values = {"k": 3, "size": 1}
    return sl.Model({"P": 0, "Q": 0}, values, reactions, rules={"light": light}, events=events)


def growing():
    """Return a cell whose volume follows an ODE."""
    reactions = {"make": ("-> P", "40 * V"), "lose": ("P ->", "P / 2"), "mark": ("-> M", "V")}
    events = {"divide": sl.Event("V >= 2", {"V": "V / 2"})}
    return sl.Model({"P": 50, "M": 0}, {"V": 1}, reactions, odes={"V": "V / 3"}, events=events)


def runs():
    """Return seeded runs that between them use every engine, by name."""
    births, diffusion = sl.Strang(["birth"]), sl.Strang(["diffusion"])
    seasons, makes = "(20 + X0 / 4) * (1 + sin(2 * time)) + exp(-time)", sl.Strang("make")
    table = ", ".join(f"{3 + i % 7}, time < {(i + 1) / 4}" for i in range(36))
    binds = "bind: L -> C; L * (9 - C) - 3 * C; feed: -> L; 4 - 0.3 * L; L = 20; C = 0"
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
        "seasons": (forced(seasons), {}),
        "seasons, Strang": (forced(seasons), {"method": makes, "h": 0.7}),
        "seasons on a ring": (forced(seasons, 40), {}),
        "a pulse": (forced("400 * exp(-50 * (time - 3)^2)"), {}),
        "a window": (forced("30 if sin(time) > 0.5 else 1"), {}),
        "a table": (forced(f"piecewise({table}, 1)"), {}),
        "an alarm that moves": (forced("30 if time > X0 / 3 else 2"), {}),
        "room and net rates": (sl.load(binds, reversible=["feed"]), {}),
        "other values": (hill(2), {"parameters": {"n": 3}, "initial": {"X": 7}}),
        "draws": (dividing(), {}),
        "draws, Strang": (dividing(), {"method": sl.Strang("burst"), "h": 0.7}),
        "a start": (dosed(), {"start": 0.8}),
        "a start, Lie": (forced(seasons), {"method": sl.Lie("make"), "h": 0.7, "start": 0.5}),
        "a stop": (dosed(), {"until": "X > 22"}),
        "a stop, Strang": (forced(seasons), {"method": makes, "h": 0.7, "until": "X0 > 60"}),
        "resumed": (dividing(), {"resume": 0.9}),
        "resumed, Lie": (dosed(), {"method": sl.Lie("make"), "h": 0.7, "resume": 0.9}),
        "resumed with a stop": (forced(seasons), {"resume": 0.9, "until": "X0 > 30"}),
    }
    return {
        f"{name}, n = {n}": (model, {**options, "n": n})
        for name, (model, options) in settings.items()
        for n in (2, 70)
    }


def counts(model, options):
    """Return the number of events, and a sum in which every count has its own weight.

    A number for `resume` is the end of an earlier run.
    """
    if "resume" in options:
        first = sl.simulate(model, options["resume"], seed=3, **options | {"resume": None})
        options = options | {"resume": first}
    x = sl.simulate(model, [1, 5, 10], seed=2**63 + 5, **options)
    return [x.attrs["events"], int(x.values.ravel() @ np.arange(1, x.size + 1))]


HYBRID = {"method": sl.Hybrid(["make", "lose"]), "h": 0.25}
RESULTS = {
    "paths.nc": (dosed, {"times": [1, 10], "method": sl.Lie("make"), "h": 0.5, "n": 3, "cap": 30}),
    "sweep.nc": (
        sl.models.birth_death,
        {"times": [1, 10], "n": 3, "parameters": {"k": [1, 2, 3]}, "initial": {"X": [4, 5, 6]}},
    ),
    "stopped.nc": (
        dividing,
        {"times": [1, 2.5], "n": 4, "parameters": {"k": [1, 2, 3, 9]}, "until": "P > 20"},
    ),
    "hybrid.nc": (growing, {"times": [1, 3], "n": 3, **HYBRID}),
}
"""The stored results of `simulate`: the model and the arguments of each."""
SAVED = {"saved.xml": lambda: dividing("3 P"), "rate_rules.xml": growing}


def write_files(folder):
    """Write every kind of file that a user may keep, but a study."""
    for name, (model, options) in RESULTS.items():
        sl.simulate(model(), seed=7, **options).to_netcdf(folder / name)
    for name, model in SAVED.items():
        sl.save(model(), folder / name)
    sl.trajectory(dosed(), 4, seed=7).to_netcdf(folder / "jumps.nc")
    sl.rate_equations(sl.models.dimerization(), [1, 10]).to_netcdf(folder / "ode.nc")
    write_paths(folder)


def write_paths(folder):
    """Have `splitlib simulate` write both of its formats."""
    (folder / "written.ant").write_text(WRITTEN)
    for name in "written.csv", "written.nc":
        files = str(folder / "written.ant"), "--out", str(folder / name)
        assert cli.main(["simulate", *files, *SIMULATE.split()]) == 0
    (folder / "written.ant").unlink()


def arguments(function):
    """List the arguments: a star marks a keyword-only one, and any default follows a = sign."""
    listed = []
    for p in inspect.signature(function).parameters.values():
        star = "*" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else ""
        default = "" if p.default is p.empty else f"={p.default!r}"
        default += "=()" if p.kind is p.VAR_POSITIONAL else ""
        listed.append(f"{star}{p.name}{default}")
    return listed


def find(dotted):
    """Return the object with a name such as ``splitlib:Model.with_initial``."""
    module, _, attributes = dotted.partition(":")
    found = importlib.import_module(module)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def documented_names():
    """Return each public name, and each member that the manual shows, with any arguments."""
    root = runner.FOLDER.parent
    pages = [root / "README.md", root / "notebooks/tutorial.ipynb", *root.glob("docs/*.md")]
    manual = "".join(page.read_text() for page in pages if page.name != "architecture.md")
    names = [f"splitlib:{name}" for name in sl.__all__]
    names += [f"splitlib.plots:{name}" for name in sl.plots.__all__]
    names += [f"splitlib.widgets:{name}" for name in sl.widgets.__all__]
    names += [f"splitlib.models:{x}" for x, _ in inspect.getmembers(sl.models, inspect.isfunction)]
    shown = set(re.findall(r"(?<=[\w)]\.)[a-z]\w*|(?<=`)[a-z]\w*(?=[(`])", manual))
    shown -= {"attrs", "reference", "weak_order", *dir(RuntimeError)}  # these are of other things
    for name in list(names):
        if inspect.isclass(cls := find(name)):
            names += [f"{name}.{x}" for x in sorted(shown) if hasattr(cls, x)]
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


def lines(section, indent=" "):
    return ",\n".join(f"{indent}{json.dumps(k)}: {json.dumps(x)}" for k, x in section.items())


def record(folder, study):
    cli.main(["study", str(EXAMPLE), "--t-end", "2", "--paths", "50", "--out", str(study)])
    notebook = nbformat.read(study / "study.ipynb", 4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = []  # the pictures are large
    nbformat.write(notebook, folder / "study.json")  # under this name, nbval leaves it alone
    write_files(folder)
    promised = {
        "names": documented_names(),
        "flags": flags(),
        "parameters": notebook_parameters(),
        "columns": columns(study),
    }
    sections = (f' "{title}": {{\n{lines(x, "  ")}\n }}' for title, x in promised.items())
    (folder / "promised.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__" and sys.argv[1:]:
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]), Path(scratch))
elif __name__ == "__main__":
    COUNTS.write_text("{\n" + lines({name: counts(*x) for name, x in runs().items()}) + "\n}\n")
