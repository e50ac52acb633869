"""Antimony text as statements, with pasted characters made plain and without comments."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from splitlib.core.network import NAME
from splitlib.core.network.characters import NUMBER, complaint, plain

TOP_LEVEL = "__main"
"""Antimony's name for the model that is made of the statements outside any other."""

_MARK = "uNiCoDe"
ESCAPED = re.compile(_MARK + "([0-9A-F]{6})")
"""Stands for a character of a title, or for one of a name that Antimony would not allow."""

HIDDEN_BREAK = "\r"
"""Stands for a line end within a comment or after a backslash, which ends no statement."""
_PROSE = re.compile(
    r"(?P<comment>/\*.*?\*/|(?://|#)[^\n\x85\u2028\u2029]*)|```(?:(?!```).)*+```"
    r'|"(?P<straight>(?:\\"|[^"\n])*)"|[“„](?P<curly>[^“”\n]*)[“”]|‘(?P<single>[^\n;]*)’'
    r'|["“”„«](?P<mixed>[^"“”\n]*)["“”»]',
    re.S,
)
_TITLE_OR_ODD = re.compile(r'"\w*"|(?P<odd>[^\t\n\r -~\u0300-\u036f₀-₉ₐ-ₜᵢ-ᵪⱼ]|["?@\[\]`~])')
TOKEN = re.compile(rf'"\w*"|{NUMBER}|{NAME}|[-=]>|[:<>=!]=|&&|\|\||\S')
_HEADING = (
    rf'(?:model|module|function)[ \t\r*]+(?P<opens>{NAME})(?![^;\n)]*")(?:[ \t\r]*\([^()\n]*\))?'
)
_CLAUSE = r"(?:(?!\bend\b)[^;\n])"
_REACTION = rf"{_CLAUSE}*?[-=]>{_CLAUSE}*+(?:;{_CLAUSE}*+)?"
_STATEMENT = re.compile(rf"(?=[^;\s])({_HEADING}|end\b|{_REACTION}|{_CLAUSE}++)(?P<ending>[;\s]*)")
_LOOKALIKES = str.maketrans(
    "ΑΒΕΖΗΙΚΜΝΟΡΤΥΧοАВЕКМНОРСТХаеорсух", "ABEZHIKMNOPTYXoABEKMHOPCTXaeopcyx"
)


@dataclass(frozen=True)
class Statement:
    """A reaction includes its rate law. A model's heading is a statement, and so is its `end`."""

    code: str
    ending: str
    line: int
    module: str
    """The model or the function that is open after it."""

    @cached_property
    def tokens(self) -> list[str]:
        return TOKEN.findall(self.code)

    @cached_property
    def words(self) -> str:
        """The tokens with one space between each, for patterns to match."""
        return " ".join(self.tokens)

    @property
    def text(self) -> str:
        """As messages quote it."""
        text = unescaped(" ".join(self.code.split()))
        return text if len(text) <= 70 else text[:67] + "..."

    @property
    def is_reaction(self) -> bool:
        """Antimony numbers interactions, such as ``A -| J``, along with the reactions."""
        return bool(re.search(rf"[-=]>|^[^=]* - [o|(] {NAME}$", self.words))


def escaped(text: str, characters: str = r"[^\0-\x7f]") -> str:
    return re.sub(characters, lambda match: f"{_MARK}{ord(match[0]):06X}", text)


def unescaped(text: str) -> str:
    return ESCAPED.sub(lambda match: chr(int(match[1], 16)), text)


def statements(source: str) -> Iterator[Statement]:
    code = plain(_PROSE.sub(_without_prose, source)).replace("<->", "->").replace("<=>", "->")
    code = re.sub(r"∅(?= *[-=]>)|(?<=[-=]>) *∅", " ", code)
    code = re.sub(r"\\[ \t]*\n", HIDDEN_BREAK, code)
    _check_characters(code)
    _check_lookalikes(code)
    module, line, counted = TOP_LEVEL, 1, 0
    for match in _STATEMENT.finditer(code):
        line, counted = line + _breaks(code[counted : match.start()]), match.start()
        module = TOP_LEVEL if match[1] == "end" else match["opens"] or module
        yield Statement(match[1], match["ending"], line, module)


def _without_prose(match: re.Match[str]) -> str:
    """Drop a comment or the text of notes, and escape a title, so that none passes for code."""
    breaks = HIDDEN_BREAK * match[0].count("\n")
    if match.lastgroup == "comment":
        return " " + breaks
    title = match[match.lastgroup].replace('\\"', '"') if match.lastgroup else "notes"
    return f'"{escaped(title, ".")}"{breaks}'


def _breaks(code: str) -> int:
    return code.count("\n") + code.count(HIDDEN_BREAK)


def _line(match: re.Match[str]) -> int:
    return 1 + _breaks(match.string[: match.start()])


def _check_characters(code: str) -> None:
    for match in _TITLE_OR_ODD.finditer(code):
        if match["odd"] and unicodedata.category(match[0]) not in ("Lu", "Ll", "Lo"):
            raise ValueError(f"line {_line(match)}: {complaint(match[0])}")


def _check_lookalikes(code: str) -> None:
    """Refuse two names that look the same, such as the micro sign and the Greek mu."""
    seen: dict[str, re.Match[str]] = {}
    for word in TOKEN.finditer(code):
        first = seen.setdefault(unicodedata.normalize("NFKC", word[0]).translate(_LOOKALIKES), word)
        if first[0] != word[0]:
            raise ValueError(
                f"line {_line(word)}: {word[0]!r} looks like {first[0]!r} of line {_line(first)}, "
                f"but the characters differ ({word[0]!a} and {first[0]!a}); "
                "spell them alike, or rename one"
            )
