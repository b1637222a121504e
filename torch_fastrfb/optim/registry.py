"""The optimizers by name."""

import sys

from torch_fastrfb.optim.base import GameOptimizer


def optimizers() -> dict[str, type[GameOptimizer]]:
    """Return every method that the package exports."""
    return {
        name: value
        for name, value in sorted(vars(sys.modules["torch_fastrfb"]).items())
        if isinstance(value, type) and GameOptimizer in value.__mro__[1:]
    }
