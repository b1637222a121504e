"""The optimizers by name."""

import sys
from typing import TypeGuard

from torch_fastrfb.optim.base import GameOptimizer


def optimizers() -> dict[str, type[GameOptimizer]]:
    """Return every method that the package exports and that is built from parameters."""
    return {
        name: value
        for name, value in sorted(vars(sys.modules["torch_fastrfb"]).items())
        if is_method(value) and name != "Reflected"
    }


def is_method(value: object) -> TypeGuard[type[GameOptimizer]]:
    """Whether ``value`` is an optimizer class of this library's kind, a user's own included."""
    return isinstance(value, type) and GameOptimizer in value.__mro__[1:]
