"""The line of Antimony text on which each element is defined. Nothing may be defined twice."""

import re
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count

from splitlib.core.network import NAME
from splitlib.extensions.files.antimony_statements import Statement
from splitlib.extensions.files.places import Places

_LABEL = re.compile(rf"(?:(?:\$ )?({NAME})(?: in {NAME})? : )?(.*)")
_TARGET = re.compile(rf"(?<!\S)({NAME}(?: \. {NAME})*)(?: in {NAME})? (' =|:=|=) ")
_ROLES = {"' =": "rateRule", ":=": "assignmentRule", "=": "initialAssignment"}

Lines = dict[tuple[str, str], tuple[int, str]]
"""For the tag and the id of an SBML element, its line, and its text if it has no name."""


@dataclass
class Module:
    lines: Lines = field(default_factory=dict)
    """The empty tag has the first mention of each name."""
    submodels: dict[str, str] = field(default_factory=dict)
    laws: dict[str, int] = field(default_factory=dict)
    """The line of each named reaction with a rate law, which a value for its name would replace."""
    numbers: dict[str, Iterator[int]] = field(default_factory=lambda: defaultdict(count))

    def add(self, statement: Statement, models: Container[str]) -> None:
        words, line = statement.words, statement.line
        for token in statement.tokens:
            self.lines.setdefault(("", token), (line, ""))
        label, body = _LABEL.findall(words)[0]
        called = body.partition(" ( ")[0]
        if statement.is_reaction or body.startswith("at "):
            tag, prefix = ("event", "_E") if body.startswith("at ") else ("reaction", "_J")
            self._define(tag, label or self._fresh(prefix), line, "" if label else statement.text)
            if not words.endswith(";"):
                self.laws[label] = line
        elif body.startswith("0 = "):
            self.lines.setdefault(("algebraicRule", ""), (line, statement.text))
        elif called in models and called != statement.module:
            key = label or self._fresh("_sys")
            self._define("submodel", key, line)
            self.submodels[key] = called
        elif targets := _TARGET.findall(words + " "):
            for target, sign in targets:
                if target in self.laws:
                    raise _repeated(target, self.laws[target], line)
                if sign != "=":
                    self._define(_ROLES[sign], target, line)
                self.lines[_ROLES[sign], target.replace(" . ", "_")] = line, ""
        elif re.search("[<>]|==|^constraint ", words):
            self.lines.setdefault(("constraint", ""), (line, statement.text))

    def _define(self, tag: str, key: str, line: int, text: str = "") -> None:
        if (tag, key) in self.lines:
            raise _repeated(key, self.lines[tag, key][0], line)
        self.lines[tag, key] = line, text

    def _fresh(self, prefix: str) -> str:
        """Return the id that Antimony gives to the next element without a name."""
        ids = (f"{prefix}{n}" for n in self.numbers[prefix])
        return next(key for key in ids if ("", key) not in self.lines)


def modules_of(statements: Iterable[Statement]) -> dict[str, Module]:
    """Return each model and function by its name."""
    modules: dict[str, Module] = defaultdict(Module)
    for statement in statements:
        modules[statement.module].add(statement, modules)
    return modules


def _repeated(key: str, first: int, line: int) -> ValueError:
    return ValueError(
        f"line {line}: {key!r} is already defined on line {first}, and one of the two would be "
        "lost; rename or remove one"
    )


class Outline(Places):
    """Finds the elements of generated SBML in the Antimony text that it was made from."""

    how_to_give_a_value = "Give each parameter a value, in a line such as k = 1"
    how_to_write_time = "'time'"

    def __init__(self, modules: dict[str, Module], main: str) -> None:
        self.modules = modules
        self.lines = self._lines(main)

    def _lines(self, model: str) -> Lines:
        """Add those of the submodels, whose names Antimony puts before their ids."""
        inner = {
            (tag, key and f"{instance}_{key}"): place
            for instance, submodel in self.modules[model].submodels.items()
            for (tag, key), place in self._lines(submodel).items()
        }
        return inner | self.modules[model].lines

    def find(self, tag: str, key: str, line: int) -> tuple[int, str]:
        lines = self.modules[key].lines if tag == "functionDefinition" else self.lines
        key = "" if tag in ("constraint", "algebraicRule") else key
        found = (lines[x, key] for x in (tag, "initialAssignment", "") if (x, key) in lines)
        return next(found, (0, ""))

    def local_name(self, word: str) -> str:
        prefixes = "|".join(f"{key}_" for x in self.modules.values() for key in x.submodels)
        return re.sub(f"^(?:{prefixes})*", "", word)
