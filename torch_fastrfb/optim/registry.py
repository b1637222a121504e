"""The library's optimizers by name. Importing ``torch_fastrfb`` registers them all."""

from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)
_optimizers: dict[str, Any] = {}


def register(kind: Kind) -> Kind:
    """Make a method that is built from parameters known to ``solve``, ``GAN`` and the CLI."""
    _optimizers[kind.__name__] = kind
    return kind


def optimizers() -> dict[str, Any]:
    """Return the registered classes, in alphabetical order."""
    return dict(sorted(_optimizers.items()))
