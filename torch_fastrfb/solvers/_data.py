"""Checks of a problem's tensors, and arithmetic on points made of several."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_fastrfb import _compat
from torch_fastrfb._arrays import from_numpy

Point = list[Tensor]
"""[x] or [x, y]."""


def checked(name: str, value: Any, like: Tensor | None = None, finite: bool = True) -> Tensor:
    """Return ``value`` as a detached tensor, if it matches ``like`` in shape, dtype and device.

    NumPy arrays and SciPy sparse matrices are converted, to the dtype and device of ``like``.
    """
    if not isinstance(value, Tensor):
        value = from_numpy(value)
        if not isinstance(value, Tensor):
            kinds = "a tensor, a NumPy array or a SciPy sparse matrix"
            raise ValueError(f"{name} must be {kinds}, got {type(value).__name__}")
        value = value if like is None else value.to(like.device, like.dtype)
    if like is not None:
        if value.layout != torch.strided:
            raise ValueError(f"{name} must be dense; convert it with .to_dense()")
        for attribute in ("shape", "dtype", "device"):
            got, expected = getattr(value, attribute), getattr(like, attribute)
            if got != expected:
                remedy = "" if attribute == "shape" else f"; convert it with .to({expected})"
                raise ValueError(
                    f"{name} has {attribute} {got}, but the problem needs {expected}{remedy}"
                )
    if value.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"{name} must be float32 or float64, got {value.dtype}; use .double()")
    entries = value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()
    if not (entries.isfinite() if finite else ~entries.isnan()).all():
        raise ValueError(f"{name} contains NaN or inf")
    return value.detach()


def dot(a: Tensor, b: Tensor) -> float:
    """Return the inner product over all entries."""
    return float(torch.dot(a.reshape(-1), b.reshape(-1)))


def length(point: Sequence[Tensor]) -> float:
    """Return the Euclidean norm over all parts."""
    return math.sqrt(sum(dot(part, part) for part in point))


def distance(a: Sequence[Tensor], b: Sequence[Tensor]) -> float:
    """Return the Euclidean distance over all parts."""
    return length([p - q for p, q in zip(a, b, strict=True)])


def flatten(point: Sequence[Tensor]) -> Tensor:
    """Join the parts in one vector."""
    return torch.cat([part.reshape(-1) for part in point])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> Point:
    """Undo :func:`flatten`."""
    pieces = vector.split([part.numel() for part in like])
    return [piece.view(part.shape) for piece, part in zip(pieces, like, strict=True)]


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """Return a random tensor, without reading or advancing the global random state."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like.device)


class Given:
    """What the user passed for a part of a problem, which a gradient must reach."""

    def __init__(self, value: Any) -> None:
        self.tensor = value if isinstance(value, Tensor) and value.requires_grad else None
        self.version = None if self.tensor is None else _compat.version(self.tensor)
        self.dual = isinstance(value, Tensor) and forward_ad.unpack_dual(value).tangent is not None

    def tracked(self, name: str, detached: Any = None) -> Tensor:
        """Return the user's tensor if it wants a gradient, and else the problem's copy."""
        if self.dual:
            raise ValueError(f"solve() has no forward-mode derivative in {name}; use backward()")
        if self.tensor is None:
            return detached
        if _compat.version(self.tensor) != self.version:
            raise ValueError(f"{name} has changed since the problem was built; build it anew")
        return self.tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return Given, (None,)  # a graph cannot be copied
