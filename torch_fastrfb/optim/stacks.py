"""Tensors of like shape as one batch, so that a product over all of them is one launch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fastrfb.optim.vector import Vector


class Stacks:
    """Sorts a list's tensors by shape and layout. Other lists are then stacked alike.

    A tensor that has no like is only viewed. So are all under ``torch.compile``.
    """

    def __init__(self, like: Sequence[Tensor]) -> None:
        alike: dict[object, list[int]] = {}
        compiling = torch.compiler.is_compiling()
        for index, tensor in enumerate(like):
            key = index if compiling else (tensor.shape, tensor.stride())
            alike.setdefault(key, []).append(index)
        self.like, self.members = like, list(alike.values())
        """The places in the list that make up each stack."""
        self._copied = [index for own in self.members if len(own) > 1 for index in own]

    def of(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the stacks of a list, filled by one launch in all."""
        firsts = ((tensors[own[0]], len(own)) for own in self.members)
        stacks = [first.unsqueeze(0) if n == 1 else _empty_stack(first, n) for first, n in firsts]
        if self._copied:
            Vector(_copies_in(stacks)).copy_(Vector(list(tensors))._only(self._copied))
        return stacks

    def write(self, stacks: Sequence[Tensor], tensors: Sequence[Tensor]) -> None:
        """Carry changes to the stacks of ``tensors`` back into them."""
        if self._copied:
            Vector(list(tensors))._only(self._copied).copy_(Vector(_copies_in(stacks)))

    def unstacked(self, stacks: Sequence[Tensor]) -> list[Tensor]:
        """Return the rows of contiguous stacks in the first list's order, shapes and strides.

        Multi-tensor kernels need those to agree.
        """
        found: dict[int, Tensor] = {}
        for own, stack in zip(self.members, stacks, strict=True):
            first = self.like[own[0]]
            stack = stack.view(len(own), *first.shape)
            if not first.is_contiguous():
                stack = _empty_stack(first, len(own)).copy_(stack)
            found.update(zip(own, stack.unbind(), strict=True))
        return [found[index] for index in range(len(found))]


def _copies_in(stacks: Sequence[Tensor]) -> list[Tensor]:
    """Return the rows that are no views of their tensors."""
    return [row for stack in stacks if len(stack) > 1 for row in stack.unbind()]


def _empty_stack(like: Tensor, count: int) -> Tensor:
    """Allocate ``count`` rows whose dims lie in memory in the same order as those of ``like``."""
    order = sorted(range(like.ndim), key=like.stride().__getitem__, reverse=True)
    stack = like.new_empty(count, *(like.shape[dim] for dim in order))
    return stack.permute(0, *(1 + order.index(dim) for dim in range(like.ndim)))
