"""From Python functions to machine code. Nothing here knows about reactions."""

from splitlib.core.compiler.memory import Argument, Memory, floats, holding, ints
from splitlib.core.compiler.trace import Array, Value, Variable
