"""Checks of a problem's tensors, and arithmetic on points made of several."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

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


def median(rows: Tensor, counted: Tensor) -> Tensor:
    """Return a column with the lower median of each row's ``counted`` entries, or 0 if it has none.

    torch's own median along a dimension raises on CUDA under deterministic algorithms.
    """
    counts = counted.sum(-1, keepdim=True)
    ordered = rows.where(counted, math.inf).sort(-1).values
    return ordered.gather(-1, (counts - 1).clamp(min=0) // 2).where(counts > 0, 0.0)


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """Return a random tensor, without reading or advancing the global random state."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like.device)


class Given:
    """Holds the very object that the user passed for a part of a problem.

    A problem computes with detached or converted copies. It comes back to this object to see
    whether it has changed in place, and to send it a gradient.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def tracked(self, converted: Tensor) -> Tensor:
        """Return the user's tensor if it requires a gradient, and else its ``converted`` copy."""
        return self.value if getattr(self.value, "requires_grad", False) else converted

    def __reduce__(self) -> tuple[Any, ...]:
        # An autograd graph can be neither copied nor pickled.
        return Given, (self.value.detach() if isinstance(self.value, Tensor) else self.value,)
