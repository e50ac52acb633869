"""What the engines work out once for a model, and share among its copies."""

from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from splitlib.network.reactions import Model, Structure

Product = TypeVar("Product")

_products: WeakKeyDictionary[Structure, dict[Any, Any]] = WeakKeyDictionary()
_recent: deque[Structure] = deque(maxlen=4)
"""A worker gets a new copy of the model with each block, so these are kept alive in between."""


def once(make: Callable[[Model], Product], model: Model) -> Product:
    """Return ``make(model)``, which must not depend on parameter values or initial counts."""
    if model.structure not in _products:
        _recent.append(model.structure)
    products = _products.setdefault(model.structure, {})
    if make not in products:
        products[make] = make(model)
    return products[make]
