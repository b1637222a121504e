"""A fixed choice of coordinates from some tensors, which is read with one copy."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

MOST_TENSORS = 128
"""How many tensors are sampled at most. CUDA concatenates 64 strided tensors in one launch."""


class _Comb(NamedTuple):
    """Evenly spaced entries of one tensor, in the order in which they lie in memory."""

    tensor: int
    teeth: int
    spacing: int
    strides: tuple[int, ...]


class Sample:
    """About ``budget`` coordinates, shared as equally as the tensors' sizes allow.

    A small tensor thus gets as much attention as a large one. No random number is drawn.
    """

    def __init__(self, tensors: Sequence[Tensor], budget: int) -> None:
        chosen = list(range(len(tensors)))
        if len(chosen) > MOST_TENSORS:
            chosen = list(range(0, len(chosen), _spacing(len(chosen))))
        self._combs: list[_Comb] = []
        chosen.sort(key=lambda index: tensors[index].numel())
        for done, index in enumerate(chosen):
            size = tensors[index].numel()
            teeth = min(size, max(1, budget // (len(chosen) - done)))
            budget -= teeth
            spacing = size // max(teeth, 1)
            while math.gcd(spacing, size) > 1:  # or the teeth would all fall in a few columns
                spacing -= 1
            strides = torch.empty_like(tensors[index], device="meta").stride()
            self._combs.append(_Comb(index, teeth, spacing, strides))
        self.owners = [comb.tensor for comb in self._combs for _ in range(comb.teeth)]
        """For each coordinate, the index of its tensor."""

    def views(self, tensors: Sequence[Tensor | None], zero: Tensor) -> list[Tensor]:
        """Return the chosen coordinates of tensors of the same shapes. None stands for zeros."""
        found = []
        for index, teeth, spacing, strides in self._combs:
            tensor = tensors[index]
            if tensor is None:
                found.append(zero.expand(teeth))
            else:
                found.append(_laid_out(tensor, strides).as_strided((teeth,), (spacing,)))
        return found


def _spacing(tensors: int) -> int:
    """Return an odd interval between sampled tensors, so that weights and biases both get in."""
    return math.ceil(tensors / MOST_TENSORS) | 1


def _laid_out(tensor: Tensor, strides: tuple[int, ...]) -> Tensor:
    """Return ``tensor`` with its entries in this order in memory, by a copy if they are not."""
    own = tensor.stride()
    if own == strides or all(
        size == 1 or a == b for size, a, b in zip(tensor.shape, own, strides, strict=True)
    ):
        return tensor
    return tensor.new_empty_strided(tensor.shape, strides).copy_(tensor)
