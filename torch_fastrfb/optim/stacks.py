"""Tensors of like shape as one batch, so that a product over all of them is one launch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fastrfb.optim.vector import Vector


class Stacks:
    """Sorts some of a list's tensors by shape and layout. Other lists are then stacked alike.

    A tensor that has no like is only viewed. So are all under ``torch.compile``.
    """

    def __init__(self, like: Sequence[Tensor], chosen: Sequence[bool]) -> None:
        alike: dict[object, list[int]] = {}
        for index, tensor in enumerate(like):
            if chosen[index]:
                key = index if torch.compiler.is_compiling() else (tensor.shape, tensor.stride())
                alike.setdefault(key, []).append(index)
        self.members = list(alike.values())
        """The places in the list that make up each stack."""

    def of(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the stacks of a list, filled by one launch in all."""
        stacks = []
        for members in self.members:
            first = tensors[members[0]]
            stacks.append(first[None] if len(members) == 1 else _empty_stack(first, len(members)))
        rows, originals = self._copies(stacks, tensors)
        if rows.parts:
            rows.copy_(originals)
        return stacks

    def write(self, stacks: Sequence[Tensor], tensors: Sequence[Tensor]) -> None:
        """Carry changes to the stacks of ``tensors`` back into them."""
        rows, originals = self._copies(stacks, tensors)
        if rows.parts:
            originals.copy_(rows)

    def rows(self, stacks: Sequence[Tensor]) -> dict[int, Tensor]:
        """Return a view of each stacked tensor, by its place in the list."""
        found: dict[int, Tensor] = {}
        for members, stack in zip(self.members, stacks, strict=True):
            found.update(zip(members, stack.unbind(), strict=True))
        return found

    def laid_out(self, stacks: Sequence[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
        """Give flat rows the shapes and strides of ``like``, as multi-tensor kernels need."""
        found = []
        for members, flat in zip(self.members, stacks, strict=True):
            first = like[members[0]]
            stack = flat.view(len(members), *first.shape)
            if not first.is_contiguous():
                stack = _empty_stack(first, len(members)).copy_(stack)
            found.append(stack)
        return found

    def _copies(self, stacks: Sequence[Tensor], tensors: Sequence[Tensor]) -> tuple[Vector, Vector]:
        """Return the rows that are no views of their tensors, and those tensors."""
        rows: list[Tensor] = []
        originals: list[Tensor] = []
        for members, stack in zip(self.members, stacks, strict=True):
            if len(members) > 1:
                rows += stack.unbind()
                originals += [tensors[index] for index in members]
        return Vector(rows), Vector(originals)


def _empty_stack(like: Tensor, count: int) -> Tensor:
    """Allocate ``count`` rows whose dims lie in memory in the same order as those of ``like``."""
    order = sorted(range(like.ndim), key=like.stride().__getitem__, reverse=True)
    stack = like.new_empty(count, *(like.shape[dim] for dim in order))
    return stack.permute(0, *(1 + order.index(dim) for dim in range(like.ndim)))
