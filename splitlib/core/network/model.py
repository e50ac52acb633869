"""`Model`: a network, and copies of it with other values."""

import copy
from typing import Any, Self

from splitlib.core.network.definition import Network
from splitlib.core.network.reactions import VOLUME
from splitlib.core.network.restart import from_first_counts, warn_of_repeats
from splitlib.core.network.values import Initial, Parameters, overrides


class Model(Network):
    __doc__ = Network.__doc__

    def with_parameters(self, parameters: Parameters) -> Self:
        """Return a copy with some parameters changed. It needs no new compilation."""
        return self.with_values(overrides(self, parameters, None))

    def with_initial(self, initial: Initial) -> Self:
        """Return a copy with other starting counts: some by name, or the end of an earlier run."""
        values = overrides(self, None, initial)
        changed = copy.copy(self.with_values(values))
        kept = {p: sources for p, sources in from_first_counts(self).items() if p in values}
        changed.kept = {**self.kept, **kept}
        warn_of_repeats(changed, initial, {})
        return changed

    def written_out(self) -> tuple["Model", dict[str, str]]:
        """Return the same system as a well-mixed network, and the origin of each reaction."""
        return self, {name: name for name in self.reactions}

    def fast_engine(self, job: Any) -> Any:
        """Return the engine that runs Lie or Strang with ``coupled=False``."""
        raise ValueError(
            'coupled=False needs Leap, or a spatial model, Lie or Strang(["diffusion"]) and h > 0'
        )


def check_model(model: object) -> Model:
    """Return `model` if it is one."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not {model!r}; load() reads one from a file")
    if model.needs_space:
        raise ValueError(
            f"the model uses {VOLUME!r}: pass it to spatial(), or declare that parameter"
        )
    return model
