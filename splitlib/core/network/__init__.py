"""What a model is: expressions, and reactions, rules and events made of them."""

from splitlib.core.network.expression import TIME, Expr, apply, evaluate, name, number
from splitlib.core.network.model import Initial, Model, Parameters, check_model, overrides
from splitlib.core.network.parser import NAME, formula
from splitlib.core.network.reactions import DIFFUSION, STOPPED, Event, Reaction
