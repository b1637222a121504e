"""Optimizers by name, as a checkpoint or a config file holds them."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

from torch_fastrfb._checks import lookup
from torch_fastrfb.optim.registry import optimizers

_OWN = "the class "
_STOCK = ("Adam", "AdamW", "Adamax", "NAdam", "RAdam", "RMSprop", "SGD")


def optimizer_class(method: object) -> Callable[..., Optimizer]:
    """Return the optimizer that ``method`` is or names."""
    if isinstance(method, type) and issubclass(method, Optimizer):
        return method
    if str(method).startswith(_OWN):
        raise ValueError(f"this GAN was saved with {method}; pass it again as method=")
    return lookup("method", method, _known())


def stored_name(kind: type) -> str:
    """Return the name that a checkpoint holds for a class, as ``weights_only`` loads no class."""
    return kind.__name__ if kind in _known().values() else f"{_OWN}{kind.__name__}"


def _known() -> dict[str, Any]:
    return optimizers() | {name: getattr(torch.optim, name) for name in _STOCK}
