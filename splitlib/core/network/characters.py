"""The ASCII that pasted characters stand for. One that could mean two things stands for none."""

import re
import unicodedata

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"

_GROUPS = {
    "": "\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\ufe0e\ufe0f\ufeff",  # invisible
    " ": "\v\f\u00a0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B))),
    "\n": "\u0085\u2028\u2029",
    "-": "−‐‑‒–—―﹣",
    "*": "×·⋅∙∗✕⨯\u2062",
    "/": "÷∕⁄",
    "^": "ˆ",
    "'": "’′",
    ";": "\u037e",
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
    "!=": "≠",
    ":=": "≔",
    "->": "→⟶➔➝➞➙➜➡⭢\uf0e0",  # the last is the arrow that Word makes of -->
    "=>": "⇒⟹",
    "<->": "↔⟷⇌⇋⇄⇆⇔⟺",
}
_PLAIN = {character: meaning for meaning, group in _GROUPS.items() for character in group}
_PLAIN |= {chr(ord(x) + 0xFEE0): x for x in "!$%&()*+,-./:;<=>^|"}  # their full-width forms
_LOWERED = dict(zip(SUPERSCRIPTS, "0123456789+-", strict=True))
_POWER = re.compile(rf"(?:(?<![\w.]){NUMBER}|\))([⁺⁻]?[{SUPERSCRIPTS[:10]}]+)(?!\w)")
_DECIMAL_OR_PRODUCT = re.compile(r"(?<![\w.])[0-9]+·(?=[0-9])")


def spellings(text: str) -> list[str]:
    """Return what each character stands for, which for most is itself."""
    spelt = [_PLAIN.get(character, character) for character in text]
    for match in _POWER.finditer(text):  # after a name, a superscript could be part of the name
        start, end = match.span(1)
        spelt[start:end] = [_LOWERED[character] for character in match[1]]
        spelt[start] = "^(" + spelt[start]
        spelt[end - 1] += ")"
    for match in _DECIMAL_OR_PRODUCT.finditer(text):
        spelt[match.end() - 1] = "·"
    return spelt


def plain(text: str) -> str:
    """Return the text with its pasted spaces, signs and arrows in ASCII."""
    return "".join(spellings(text))


def complaint(character: str) -> str:
    """Name a character that cannot be read, and say what to write if that is known."""
    code = f"U+{ord(character):04X}"
    if title := unicodedata.name(character, "").lower():
        code += f", {title}"
    named = f"the character {character!r} ({code})"
    if character in SUPERSCRIPTS:
        return f"{named} could be a power or part of a name; write X^2 for a power, or X2 as a name"
    if character == "·":
        return f"{named} could be a decimal point or a product; write . or *"
    if character == "\u00ad":
        return f"{named} could be a minus sign or nothing; write - or delete it"
    if character in '"“”„«»‘':
        return f"{named} has no partner on its line"
    if character == "\ufffd":
        return f"{named} marks text lost in a change of encoding; type it again"
    return f"{named} has no meaning here"
