"""Tidy and check the text of SBML before libsbml sees it. Every line keeps its number."""

import re
from typing import NoReturn
from xml.parsers import expat

from splitlib.core.network.characters import NUMBER, complaint, plain
from splitlib.core.network.expression import MAX_PIECES
from splitlib.extensions.files.limits import MAX_NESTING, MAX_OPERANDS, TOO_LARGE
from splitlib.extensions.files.places import Label, Places

SPECIAL_FUNCTION = r"sbml\.org/annotations/(?:distribution|symbols)"
"""In a function's annotation, this says that its body is only a stand-in."""

_VERBATIM = r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)"
_PREFIX = r"(?:[\w.-]+:)?"
_DECORATION = re.compile(
    rf"{_VERBATIM}|<(?P<end>/)?{_PREFIX}"
    r"(?P<tag>notes|annotation|listOfLayouts|listOf(?:Global)?RenderInformation)"
    r"(?:\s[^<>]*)?(?<!/)>",
    re.S,
)
_DIAGRAM_SPACE = re.compile(
    r"""xmlns:([\w.-]+)\s*=\s*["']http://"""
    r"(?:www\.sbml\.org/sbml/level3/version\d/(?:layout|render)/|projects\.eml\.org/bcb/sbml/)"
    r"""[^"'<>]*["']"""
)
_TAG_OR_TEXT = re.compile(rf"""{_VERBATIM}|(<(?:[^<>"]|"[^<"]*")*+>|<[^<>]*>)|([^<]+)""", re.S)
_ATTRIBUTE = re.compile(
    r"""(?<![\w:.-])([\w:.-]+\s*=\s*)"""
    r"""(?:(["'])((?:(?!\2)[^<])*)\2(?=[\s/>?])|["“”„‘’]([^"“”<]*?)["“”‘’](?=[\s/>?]))|[^\0-\x7f]"""
)
_PIECEWISE = re.compile(
    rf"{_VERBATIM}|(?P<open>(?P<within><{_PREFIX}otherwise>\s*)?<{_PREFIX}piecewise"
    rf"(?:\s[^<>]*)?(?<!/)>)|(?P<close></{_PREFIX}piecewise\s*>)"
    rf"(?P<last>\s*</{_PREFIX}otherwise>(?=\s*</{_PREFIX}piecewise>))?",
    re.S,
)
_READABLE_PACKAGES = ("comp", "l3v2extendedmath", "distrib")
_OWNERS = ("reaction", "event", "functionDefinition", "initialAssignment", "assignmentRule")


def prepare(source: str, places: Places) -> str:
    """Return SBML that means the same, and that is safe to give to libsbml."""
    source = _without_decoration(source)
    if not source.isascii():
        source = _TAG_OR_TEXT.sub(_unpasted, source)
    # The text is decoded by now, so its declaration may be out of date.
    source = re.sub(r"\A\s*<\?xml\s[^>]*\?>", _blank, source)
    source = '<?xml version="1.0" encoding="UTF-8"?>' + _flat_pieces(source)
    _Scan(places).run(source)
    return source


def _blank(match: re.Match[str]) -> str:
    return _line_ends(match[0]) or " "


def _line_ends(text: str) -> str:
    return "\n" * text.count("\n")


def _without_decoration(source: str) -> str:
    """Drop notes, annotations and diagrams, in which not even broken XML matters."""
    kept, done, start, tag, depth = [], 0, 0, "", 0
    for match in _DECORATION.finditer(source):
        if depth == 0 and match["tag"] and not match["end"]:
            start, tag, depth = match.start(), match["tag"], 1
        elif depth > 0 and match["tag"] == tag:
            depth += -1 if match["end"] else 1
            if depth == 0:
                dropped = source[start : match.end()]
                kept += [source[done:start], _line_ends(dropped)]
                if tag == "annotation" and (special := re.search(SPECIAL_FUNCTION, dropped)):
                    kept.append(f'<annotation><mark xmlns="http://{special[0]}"/></annotation>')
                done = match.end()
    source = "".join([*kept, source[done:]])
    for prefix in map(re.escape, set(_DIAGRAM_SPACE.findall(source))):
        empty, attribute = rf"<{prefix}:[^<>]*/>", rf"""\s{prefix}:\w+\s*=\s*["'][^"'<>]*["']"""
        source = re.sub(f"{empty}|{attribute}", _blank, source)
        if f"<{prefix}:" not in source:
            source = re.sub(rf"""xmlns:{prefix}\s*=\s*["'][^"'<>]*["']""", _blank, source)
    return source


def _unpasted(match: re.Match[str]) -> str:
    tag, text = match.groups()
    if match[0].isascii() or not (tag or text):
        return match[0]
    return _ATTRIBUTE.sub(_plain_attribute, tag) if tag else plain(text)


def _plain_attribute(match: re.Match[str]) -> str:
    key, quote, straight, curly = match.groups()
    if key is None:
        return plain(match[0])
    value, quote = straight or curly or "", quote or '"'
    if not re.match(r"name\b", key):
        value = plain(value).replace("<", "&lt;")
    return f"{plain(key)}{quote}{value}{quote}"


def _flat_pieces(source: str) -> str:
    """Merge each piecewise that is the whole "otherwise" of another into that one."""
    opened, tags = [], []
    for match in _PIECEWISE.finditer(source):
        if match["open"]:
            opened.append(match)
        elif match["close"] and opened:
            start = opened.pop()
            if start["within"] and match["last"]:
                tags += [start, match]
    kept, done = [], 0
    for match in sorted(tags, key=re.Match.start):
        kept += [source[done : match.start()], _line_ends(match[0])]
        done = match.end()
    return "".join([*kept, source[done:]])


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
            self.check_packages([space, *(key.rpartition(" ")[0] for key in attributes)])
            self.children[-1] += "MathML" in space
        if tag in _OWNERS:
            key = attributes.get("variable") or attributes.get("symbol") or attributes.get("id", "")
            self.owner = tag, key
        if tag == "externalModelDefinition":
            self.refuse(
                "an external model definition is not supported, since no other file is opened"
            )
        if tag == "drawFromDistribution":
            self.refuse(f"the function {self.owner[1]!r} is a random draw, which is not supported")
        if tag in ("cn", "sep"):
            self.check_number(tag == "sep")
        if tag == "piece" and self.children[-1] > MAX_PIECES:
            self.refuse(f"a piecewise exceeds the limit of {MAX_PIECES:,} pieces")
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
            self.check_number(True)

    def check_number(self, complete: bool) -> None:
        """libsbml reads as much of a number as it can, so that 1,5 would be 1."""
        digits, self.digits = self.digits.strip(), ""
        if complete and not re.fullmatch(rf"[-+]?(?:{NUMBER}|inf(?:inity)?|nan)", digits, re.I):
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

    def check_packages(self, spaces: list[str]) -> None:
        """Some tools declare every package that they know, so only its use is refused."""
        for package in filter(None, map(self.unreadable.get, spaces)):
            self.refuse(f"the model requires the package {package!r}, which is not supported")
