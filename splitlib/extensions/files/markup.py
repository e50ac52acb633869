"""Tidy and check the text of SBML before libsbml sees it. Every line keeps its number."""

import re
from typing import NoReturn
from xml.parsers import expat

from splitlib.core.network.characters import NUMBER, complaint, plain
from splitlib.core.network.expression import MAX_PIECES
from splitlib.extensions.files.limits import MAX_NESTING, MAX_OPERANDS, TOO_LARGE, TOO_MANY_PIECES
from splitlib.extensions.files.places import Label, Places

SPECIAL_FUNCTION = re.compile(r"sbml\.org/annotations/(?:distribution|symbols)")
"""In a function's annotation, this says that its body is only a stand-in."""

_PREFIX = r"(?:[\w.-]+:)?"
_DECORATION = re.compile(
    r"(?P<aside><!--.*?-->|<\?xml\s[^<>]*>)|<!--.*|<!\[CDATA\[.*?(?:\]\]>|\Z)"
    rf"|<(?P<end>/)?{_PREFIX}"
    r"(?P<tag>notes|annotation|listOfLayouts|listOf(?:Global)?RenderInformation)"
    r"(?:\s[^<>]*)?(?<!/)>",
    re.S,
)
_DIAGRAM_SPACE = re.compile(
    r"""xmlns:([\w.-]+)\s*=\s*["']http://"""
    r"(?:www\.sbml\.org/sbml/level3/version\d/(?:layout|render)/|projects\.eml\.org/bcb/sbml/)"
)
_INNER_PIECEWISE = re.compile(
    rf"<{_PREFIX}otherwise\b[^<>]*(?<!/)>\s*<{_PREFIX}piecewise\b[^<>]*(?<!/)>"
    rf"|</{_PREFIX}piecewise\s*>\s*</{_PREFIX}otherwise\s*>(?=\s*</{_PREFIX}piecewise)"
)
"""Without these tags, a piecewise that is the last resort of another is part of that one."""
_TITLE = re.compile(r"""(\bname\s*=\s*(?:"[^"<]*"|'[^'<]*'))""")
_STRAIGHT_QUOTES = str.maketrans("“”„‘", '"""\'')
_READABLE_PACKAGES = ("comp", "l3v2extendedmath", "distrib")
_OWNERS = ("reaction", "event", "functionDefinition", "initialAssignment", "assignmentRule")


def prepare(source: str, places: Places) -> str:
    """Return SBML that means the same, and that is safe to give to libsbml."""
    source = _unpasted(_without_diagram_spaces(_without_decoration(source)))
    source = _INNER_PIECEWISE.sub(lambda match: _line_ends(match[0]), source)
    source = '<?xml version="1.0" encoding="UTF-8"?>' + source
    _Scan(places).run(source)
    return source


def _line_ends(text: str) -> str:
    return "\n" * text.count("\n")


def _without_decoration(source: str) -> str:
    """Drop comments, notes, annotations and diagrams, in which not even broken XML matters.

    The XML declaration goes too, since the text is decoded by now.
    """
    kept, done, start, tag, depth = [], 0, 0, "", 0
    for match in _DECORATION.finditer(source):
        if depth == 0:
            start, tag = match.start(), "" if match["end"] else match["tag"]
        if tag and match["tag"] == tag:
            depth += -1 if match["end"] else 1
        if depth == 0 and (tag or match["aside"]):
            dropped = source[start : match.end()]
            if not (tag == "annotation" and SPECIAL_FUNCTION.search(dropped)):
                kept += [source[done:start], _line_ends(dropped)]
                done = match.end()
    return "".join([*kept, source[done:]])


def _without_diagram_spaces(source: str) -> str:
    """Drop their namespaces too. COPASI declares them in Level 2, where libsbml refuses them."""
    for prefix in map(re.escape, set(_DIAGRAM_SPACE.findall(source))):
        attribute = rf"""\s(?:xmlns:{prefix}|{prefix}:\w+)\s*=\s*["'][^"'<>]*["']"""
        source = re.sub(rf"</?{prefix}:[^<>]*>|{attribute}", lambda x: _line_ends(x[0]), source)
    return source


def _unpasted(source: str) -> str:
    """Make pasted signs and quotation marks plain, except in titles."""
    parts = _TITLE.split(source)
    parts[::2] = [x if x.isascii() else plain(x).translate(_STRAIGHT_QUOTES) for x in parts[::2]]
    return "".join(parts)


class _Scan:
    """Checks with expat what libsbml would crash on, or would misread."""

    def __init__(self, places: Places) -> None:
        self.places = places
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.tags: list[str] = []
        self.children: list[int] = []
        self.owner = "", ""
        """The tag and the id of the element that holds the current formula."""
        self.digits = ""
        self.unreadable: dict[str, str] = {}
        """The required packages that are not supported, by their namespace."""

    def run(self, source: str) -> None:
        self.parser.StartElementHandler, self.parser.EndElementHandler = self.start, self.end
        self.parser.CharacterDataHandler = self.text
        self.parser.StartDoctypeDeclHandler = lambda *_: self.refuse(
            "a DOCTYPE is not allowed, since its entities could reach outside the file; remove it"
        )
        try:
            self.parser.Parse(source.encode(errors="surrogatepass"), True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            found = source.split("\n")[error.lineno - 1][error.offset :][:1]
            if not found.isascii():
                reason = complaint(found)
            raise ValueError(f"line {error.lineno}: broken XML: {reason}") from None

    def refuse(self, reason: str) -> NoReturn:
        line, _ = self.places.find(*self.owner, self.parser.CurrentLineNumber)
        raise ValueError(str(Label(reason, line)))

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, tag = tag.rpartition(" ")
        if not self.tags:
            self.check_root(tag, attributes)
        else:
            # Some tools declare every package that they know, so only its use is refused.
            spaces = [space, *(key.rpartition(" ")[0] for key in attributes)]
            for package in filter(None, map(self.unreadable.get, spaces)):
                self.refuse(f"the model requires the package {package!r}, which is not supported")
            self.children[-1] += "MathML" in space
        if tag in _OWNERS:
            key = attributes.get("variable") or attributes.get("symbol") or attributes.get("id", "")
            self.owner = tag, key
        if tag == "externalModelDefinition":
            self.refuse("an external model is not supported, since no other file is opened")
        if tag == "drawFromDistribution":
            self.refuse(f"the function {self.owner[1]!r} is a random draw, which is not supported")
        if tag == "sep":
            self.check_number()
        if tag == "piece" and self.children[-1] > MAX_PIECES:
            self.refuse(TOO_MANY_PIECES)
        self.tags.append(tag)
        self.children.append(0)
        if len(self.tags) > MAX_NESTING or self.operands() > MAX_OPERANDS:
            self.refuse(f"it {TOO_LARGE}")

    def operands(self) -> int:
        if (total := sum(self.children)) <= MAX_OPERANDS:
            return total
        return sum(n for tag, n in zip(self.tags, self.children, strict=True) if tag != "piecewise")

    def text(self, data: str) -> None:
        if self.tags[-1] == "cn":
            self.digits += data

    def end(self, _: str) -> None:
        self.children.pop()
        if self.tags.pop() == "cn":
            self.check_number()

    def check_number(self) -> None:
        """libsbml reads as much of a number as it can, so that 1,5 would be 1."""
        digits, self.digits = self.digits.strip(), ""
        if not re.fullmatch(rf"[-+]?(?:{NUMBER}|inf(?:inity)?|nan)", digits, re.I):
            odd = re.search(r"[^\0-\x7f]", digits)
            advice = complaint(odd[0]) if odd else "write one as 1500.5 or 1.5e3"
            self.refuse(f"{digits[:40]!r} is not a number: {advice}")

    def check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            self.refuse(f"the root element is <{tag}>, so this is not SBML")
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                address = key.removesuffix(" required")
                package = re.sub(r"/version\d+$", "", address).rpartition("/")[2]
                if package not in _READABLE_PACKAGES:
                    self.unreadable[address] = package
