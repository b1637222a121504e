"""The optimizers by name."""

from typing import Any

import torch_fastrfb
from torch_fastrfb.optim.base import GameOptimizer


def optimizers() -> dict[str, type[GameOptimizer]]:
    """Return every method that the package exports."""
    exported: dict[str, Any] = {n: getattr(torch_fastrfb, n) for n in torch_fastrfb.__all__}
    return {
        name: value
        for name, value in exported.items()
        if isinstance(value, type) and GameOptimizer in value.__mro__[1:]
    }
