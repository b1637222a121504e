"""Modules and names that have moved since a release. Imports and pickles still find them.

Nothing is loaded until an old name is asked for.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "torch_fastrfb."
_RULES = ("accelerated", "adam", "anchored", "extragradient", "fast", "golden_ratio", "restart")
_PROBLEMS = ("bilinear", "estimates", "operators", "smooth")

MODULES = {
    **{f"optim.{name}": f"optim.methods.{name}" for name in _RULES},
    **{f"solvers.{name}": f"solvers.problems.{name}" for name in _PROBLEMS},
    "optim.reflected": "optim.methods.forward_backward",
    "optim.methods.reflection": "optim.methods.look_ahead",
    "optim.methods.wrapper": "optim.methods.reflected",
    "optim._engine.statistics": "optim._averaging.hooks",
    "benchmarks.demo": "cli.tour",
    "solvers.loop": "solvers.running.loop",
    "lightning.average": "lightning._earlier_gans",
    "lightning.dcgan": "_legacy.dcgan",
    "lightning.image_data": "cli.gan.images",
    "lightning.image_gan": "cli.gan.model",
}
"""Where each former module is now."""

NAMES = {
    "optim.methods.adam.AdamScaling": "_legacy.names",
    "optim.registry.is_method": "optim.base",
    "optim.rule.record": "_legacy.names",
    "lightning.gan._blend": "_legacy.names",
    "lightning.swap._SaveIterate": "_legacy.names",
    **{
        f"optim.methods.reflected.{name}": "optim.methods.forward_backward"
        for name in ("FRB", "PFBF", "RFB", "OffsetState", "PastState")
    },
}
"""The module that now holds each name that has left one that still exists."""


def serve(module: str) -> None:
    """Let a module answer for the names and the submodules that have left it."""

    def find(name: str) -> Any:
        path = f"{module}.{name}".removeprefix(_ROOT)
        if path in MODULES:
            return importlib.import_module(_ROOT + path)
        if path in NAMES:
            return getattr(importlib.import_module(_ROOT + NAMES[path]), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    vars(sys.modules[module])["__getattr__"] = find


class _Finder(MetaPathFinder, Loader):
    """Makes the import of a former module give the present one."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        moved = name.startswith(_ROOT) and name.removeprefix(_ROOT) in MODULES
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        present = MODULES[module.__name__.removeprefix(_ROOT)]
        sys.modules[module.__name__] = importlib.import_module(_ROOT + present)


sys.meta_path.append(_Finder())
