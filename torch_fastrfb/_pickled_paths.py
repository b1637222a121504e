"""The module paths that stored pickles name, and where their classes are now.

A pickle finds a class by importing its module, so these paths must stay importable.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "torch_fastrfb."
_METHODS = ("accelerated", "adam", "anchored", "extragradient", "fast", "golden_ratio")
_PROBLEMS = ("bilinear", "estimates", "operators", "smooth")
_PATHS = {
    **{f"optim.{name}": f"optim.methods.{name}" for name in _METHODS},
    **{f"solvers.{name}": f"solvers.problems.{name}" for name in _PROBLEMS},
    "optim.reflected": "optim.methods.forward_backward",
    "optim.methods.wrapper": "optim.methods.reflected",
    "optim._engine.statistics": "optim._averaging.hooks",
    "lightning.average": "lightning._earlier_gans",
    "lightning.dcgan": "cli.gan.model",
    "lightning.image_data": "cli.gan.images",
    "lightning.image_gan": "cli.gan.model",
}


class _Finder(MetaPathFinder, Loader):
    """Makes the import of a former module give the present one."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        moved = name.startswith(_ROOT) and name.removeprefix(_ROOT) in _PATHS
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        present = _PATHS[module.__name__.removeprefix(_ROOT)]
        sys.modules[module.__name__] = importlib.import_module(_ROOT + present)


sys.meta_path.append(_Finder())
