"""Modules and attributes that have moved or gone. Imports and pickles still find them."""

import importlib
import sys
from typing import Any

from torch_fastrfb._legacy.rules import record
from torch_fastrfb.optim.base import GameOptimizer, is_method
from torch_fastrfb.optim.scaling import Adam

_MOVED = {
    ("optim", "optim.methods"): (
        "accelerated adam anchored extragradient fast golden_ratio reflected restart"
    ),
    ("solvers", "solvers.problems"): "bilinear estimates operators smooth",
    ("solvers", "solvers.running"): "loop",
    ("lightning", "_legacy"): "dcgan",
}
"""The modules that have left one package for another."""


class AdamScaling(GameOptimizer):
    """A mixin that users built classes on. Set ``scaling`` instead."""

    scaling = Adam()


def _blend(*_: object) -> None:
    """A GAN that was pickled whole names this function."""


_GONE: dict[str, Any] = {
    "optim.methods.adam": AdamScaling,
    "optim.registry": is_method,
    "optim.rule": record,
    "lightning.gan": _blend,
}


def restore(package: str) -> None:
    """Give one of the library's packages its old names."""
    root = f"torch_fastrfb.{package}"
    for (former, home), names in _MOVED.items():
        for name in names.split() if former == package else ():
            module = importlib.import_module(f"torch_fastrfb.{home}.{name}")
            sys.modules[f"{root}.{name}"] = module
            setattr(sys.modules[root], name, module)
    for home in [home for home in _GONE if home.startswith(package)]:
        setattr(importlib.import_module(f"torch_fastrfb.{home}"), _GONE[home].__name__, _GONE[home])
