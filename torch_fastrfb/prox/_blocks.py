"""Reductions over the blocks of a tensor: its slices along ``dim``, or all of it."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fastrfb.prox.base import Prox

Dim = int | tuple[int, ...] | None


class Blockwise(Prox):
    """A prox that couples the coordinates along ``dim``, or all of them if that is None."""

    dim: Dim
    padding = 0.0
    """An entry that may be added to a block without changing the result for the others."""

    @property
    def _pads(self) -> bool:
        """Whether blocks of several lengths may be filled up with ``padding``."""
        return True

    def by_rows(self) -> "Blockwise":
        """Return this prox with the rows of a matrix as its blocks."""
        other = copy.copy(self)
        other.dim = 1
        return other

    def block_mean(self, scale: Tensor) -> Tensor:
        return scale.mean(self.dim, keepdim=True)

    def _sum(self, x: Tensor) -> Tensor:
        return x.sum(self.dim, keepdim=True)

    def _norm(self, x: Tensor) -> Tensor:
        return self._sum(x * x).sqrt()

    def _max(self, x: Tensor) -> Tensor:
        return x.amax(() if self.dim is None else self.dim, keepdim=True)

    def _on_rows(self, function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        """Apply a function of matrices, whose rows are the blocks of ``x`` and of the others."""
        dims = block_dims(self.dim, x.ndim)
        last, width = tuple(range(-len(dims), 0)), math.prod(x.shape[dim] for dim in dims)
        moved = [each.expand_as(x).movedim(dims, last) for each in (x, *others)]
        result = function(*(each.reshape(-1, width) for each in moved))
        return result.view(moved[0].shape).movedim(last, dims)

    def _level(self, x: Tensor, total: float, always: Tensor | None = None) -> Tensor:
        """Solve Σ (x − μ)₊ = total for μ in each block; ``always`` entries count unclipped.

        Each prefix of the sorted block gives a lower bound on μ, and the right one attains it.
        """
        dims = block_dims(self.dim, x.ndim)
        shape = [1 if d in dims else size for d, size in enumerate(x.shape)]
        last = tuple(range(-len(dims), 0))

        def rows(tensor: Tensor) -> Tensor:
            return tensor.movedim(dims, last).reshape(math.prod(shape), -1)

        key = x if always is None else x.masked_fill(always, math.inf)
        ordered = rows(x).gather(1, rows(key).argsort(1, descending=True))
        sizes = torch.arange(1, ordered.shape[1] + 1, device=x.device)
        bounds = (ordered.cumsum(1) - total) / sizes
        if always is not None:
            bounds = bounds.masked_fill(sizes < rows(always).sum(1, keepdim=True), -math.inf)
        return bounds.amax(1).reshape(shape)


def block_dims(dim: Dim, ndim: int) -> tuple[int, ...]:
    """Return the dims within a block, counted from the front."""
    dims = range(ndim) if dim is None or not ndim else (dim,) if isinstance(dim, int) else dim
    return tuple(d % ndim for d in dims)


def check_dim(dim: Dim) -> Dim:
    """Return ``dim`` if it is None, an integer or several."""
    dims = tuple(dim) if isinstance(dim, tuple | list) else (dim,)
    if dim is not None and not (dims and all(type(d) is int for d in dims)):
        raise ValueError(f"dim must be None, an integer or a tuple of integers, got {dim!r}")
    return tuple(dim) if isinstance(dim, list) else dim


def soft_threshold(x: Tensor, amount: float | Tensor) -> Tensor:
    """Move each coordinate towards zero by ``amount``, stopping there."""
    return x - x.clamp(-amount, amount)  # type: ignore[arg-type]
