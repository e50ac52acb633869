"""How messages name an element: by the user's own name for it, and its line in their text."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Label:
    """As a string, it starts a message. `inline` fits within a sentence."""

    what: str
    line: int = 0
    text: str = ""
    """What the user wrote, if they gave the element no name."""

    def __str__(self) -> str:
        what = f"{self.what} ({self.text})" if self.text else self.what
        return f"line {self.line}: {what}" if self.line else what

    @property
    def inline(self) -> str:
        if not self.line:
            return self.what
        place = f"line {self.line}: {self.text}" if self.text else f"line {self.line}"
        return f"{self.what} ({place})"


class Places:
    """Where elements are in SBML that the user gave. Antimony has its own subclass."""

    how_to_give_a_value = "Give each parameter a value attribute or an initial assignment"
    how_to_write_time = (
        "'time', which in MathML is "
        '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time"> time </csymbol>'
    )

    def find(self, tag: str, key: str, line: int) -> tuple[int, str]:
        """Return the `line` and `text` of a label, given what the SBML says of an element."""
        return line, ""

    def label(self, what: str, element: Any) -> Label:
        """Label a libsbml element. The id of a rule or an assignment is that of its target."""
        return Label(what, *self.find(element.getElementName(), element.getId(), element.getLine()))

    def local_name(self, word: str) -> str:
        """Return an id without the prefixes of the submodels that it lies in."""
        return word.rpartition("__")[2]

    def time_hint(self, word: str) -> str:
        """Return what to add to a message about a name that has no value."""
        if self.local_name(word).lower() in ("t", "time"):
            return f"; for {word!r}, did you mean {self.how_to_write_time}?"
        return ""
