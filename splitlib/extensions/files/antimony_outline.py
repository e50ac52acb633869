"""The statements of Antimony text, and the line on which each element is defined."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from splitlib.core.network import NAME
from splitlib.extensions.files.antimony_tokens import ARROWS, Token
from splitlib.extensions.files.places import Places

TOP_LEVEL = "__main"
"""Antimony's name for the model that is made of the statements outside any other."""

_HEADING = re.compile(rf"(?:model|module|function) (?:\* )?({NAME})(?: \( [^()]*\))?")
_LABEL = re.compile(rf"(?:\$ )?({NAME})(?: in {NAME})? : ")
_TARGET = re.compile(rf"(?<!\S)({NAME}(?: \. {NAME})*)(?: in {NAME})? (' =|:=|=) ")
_ROLES = {"' =": "rateRule", ":=": "assignmentRule", "=": "initialAssignment"}


@dataclass(frozen=True)
class Statement:
    tokens: list[Token]
    """A reaction's include its rate law."""
    module: str
    """The model or the function that it is in."""

    @cached_property
    def words(self) -> str:
        """The tokens with one space between each, for patterns to match."""
        return " ".join('""' if t.text.startswith('"') else t.text for t in self.tokens)

    @property
    def text(self) -> str:
        text = "".join(token.gap + token.text for token in self.tokens).strip()
        return text if len(text) <= 70 else text[:67] + "..."

    @property
    def is_reaction(self) -> bool:
        """Antimony numbers interactions, such as ``A -| J``, along with the reactions."""
        return bool(re.search(rf"[-=]>|^[^=]* - [o|(] {NAME}(?: ;|$)", self.words))


def statements(tokens: list[Token]) -> Iterator[Statement]:
    module, i = TOP_LEVEL, 0
    while i < len(tokens):
        start, has_law = i, False
        if tokens[i].text in ("model", "module", "function"):
            end = next(j for j in range(i, len(tokens)) if tokens[j].text in (")", ";", "\n"))
            words = Statement(tokens[i : end + 1], module).words
            if (heading := _HEADING.match(words)) and '""' not in words:
                module, i = heading[1], i + len(heading[0].split())
                yield Statement(tokens[start:i], module)
                continue
        while tokens[i].text not in ("\n", "end") and (tokens[i].text != ";" or has_law):
            if tokens[i].text in (*ARROWS, ";"):
                has_law = tokens[i].text != ";"
            i += 1
        if i > start:
            yield Statement(tokens[start:i], module)
        if tokens[i].text == "end":
            module = TOP_LEVEL
        i += 1


@dataclass
class _Module:
    mentions: dict[str, int] = field(default_factory=dict)
    """The first line with each name."""
    defined: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)
    """For the tag and the id of an SBML element, its line, and its text if it has no name."""
    submodels: dict[str, str] = field(default_factory=dict)
    laws: dict[str, int] = field(default_factory=dict)
    """The line of each named reaction with a rate law, which a value for its name would replace."""
    numbers: dict[str, Iterator[int]] = field(default_factory=dict)

    def define(self, tag: str, key: str, line: int) -> None:
        if (tag, key) in self.defined:
            raise _repeated(key, self.defined[tag, key][0], line)
        self.defined[tag, key] = line, ""

    def fresh(self, prefix: str) -> str:
        """Return the id that Antimony gives to the next element without a name."""
        numbers = self.numbers.setdefault(prefix, count())
        return next(f"{prefix}{n}" for n in numbers if f"{prefix}{n}" not in self.mentions)


def _repeated(key: str, first: int, line: int) -> ValueError:
    return ValueError(
        f"line {line}: {key!r} is already defined on line {first}, and one of the two would be "
        "lost; rename or remove one"
    )


class Outline(Places):
    """Finds the elements of generated SBML in the Antimony text that it was made from."""

    how_to_give_a_value = "Give each parameter a value, in a line such as k = 1"
    how_to_write_time = "'time'"

    def __init__(self, tokens: list[Token]) -> None:
        self.statements = list(statements(tokens))
        self.main = TOP_LEVEL
        self.modules = {TOP_LEVEL: _Module()}
        for statement in self.statements:
            self._add(statement, self.modules.setdefault(statement.module, _Module()))
        text = " ".join(token.text for token in tokens)
        self._mark = next(f"U{n}x" for n in count() if f"U{n}x" not in text)

    def in_ascii(self, text: str) -> str:
        """Spell other characters in a way that Antimony and SBML allow, and that `own` undoes."""
        return re.sub(r"[^\0-\x7f]", lambda m: f"{self._mark}{ord(m[0]):06X}", text)

    def own(self, text: str) -> str:
        return re.sub(self._mark + "([0-9A-F]{6})", lambda m: chr(int(m[1], 16)), text)

    def local_name(self, word: str) -> str:
        instances = [key for module in self.modules.values() for key in module.submodels]
        prefixes = "|".join(map(re.escape, instances))
        return re.sub(rf"^(?:(?:{prefixes})__?)+", "", self.own(word)) if instances else word

    def find(self, tag: str, key: str, line: int) -> tuple[int, str]:
        key, module = self.own(key), self.modules.get(self.main, _Module())
        if tag == "functionDefinition" and key in self.modules:
            return self.modules[key].mentions[key], ""
        return self._find(tag, key, module) or (0, "")

    def _find(self, tag: str, key: str, module: _Module) -> tuple[int, str] | None:
        if tag in ("constraint", "algebraicRule"):
            key = ""
        if (tag, key) in module.defined:
            return module.defined[tag, key]
        if key in module.mentions:
            first = module.mentions[key], ""
            return module.defined.get(("initialAssignment", key), first)
        for instance, model in module.submodels.items():
            # The versions of Antimony differ in how they join a submodel's name to an id.
            inner = [key[len(x) :] for x in (instance + "_", instance + "__") if key.startswith(x)]
            for rest in inner if key else [""]:
                if found := self._find(tag, rest, self.modules[model]):
                    return found
        return None

    def _add(self, statement: Statement, module: _Module) -> None:
        words, line = statement.words, statement.tokens[0].line
        for token in statement.tokens:
            module.mentions.setdefault(token.text, token.line)
        label = _LABEL.match(words)
        body = words[label.end() :] if label else words
        called = body.partition(" ( ")[0]
        if statement.is_reaction or body.startswith("at "):
            tag, prefix = ("event", "_E") if body.startswith("at ") else ("reaction", "_J")
            if label:
                module.define(tag, label[1], line)
                if not words.endswith(";"):
                    module.laws[label[1]] = line
            else:
                module.defined[tag, module.fresh(prefix)] = line, statement.text
        elif body.startswith("0 = "):
            module.defined.setdefault(("algebraicRule", ""), (line, statement.text))
        elif called in self.modules and called != statement.module:
            key = label[1] if label else module.fresh("_sys")
            module.define("submodel", key, line)
            module.submodels[key] = called
        elif targets := _TARGET.findall(words + " "):
            for target, sign in targets:
                if target in module.laws:
                    raise _repeated(target, module.laws[target], line)
                if sign != "=":
                    module.define(_ROLES[sign], target, line)
                for joint in "_", "__":
                    module.defined[_ROLES[sign], target.replace(" . ", joint)] = line, ""
        elif re.search("[<>]|==|^constraint ", words):
            module.defined.setdefault(("constraint", ""), (line, statement.text))
