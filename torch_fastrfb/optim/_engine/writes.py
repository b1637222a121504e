"""The rule for writes: a write disturbs the run by no more than its own size.

The buffer ``left`` holds what the last step left in the parameters. Where the user's loop has since
moved an entry by δ, each distance that is remembered of that entry shrinks towards zero by at most
|δ|. That goes for the rule's differences, such as the look-ahead, and for the distance to a
remembered point, such as the average. An entry that was set to exactly zero forgets them all.

So a decay or a cast changes almost nothing, whereas a clamp, a mask or a reload wins.

Only a step acts on a write. Until then it can be undone, as by a loop that swaps weights back.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fastrfb.optim import numbers
from torch_fastrfb.optim.vector import Vector, assign
from torch_fastrfb.prox import _batched


def size(now: Tensor, before: Tensor) -> Tensor:
    """Return |δ| for each entry. It is infinite where zero was written or a NaN was replaced."""
    moved = (now - before).abs_().nan_to_num_(nan=math.inf, posinf=math.inf)
    moved = torch.where((now == 0) & (before != 0), math.inf, moved)
    return torch.where(now.isfinite(), moved, 0.0)  # what has diverged is not a write


def shrunk(difference: Tensor, amount: Tensor) -> Tensor:
    """Return a difference that is nearer to zero by at most ``amount``."""
    return torch.where(difference.abs() > amount, difference - amount.copysign(difference), 0.0)


def carried(point: Tensor, now: Tensor, before: Tensor) -> Tensor:
    """Return a remembered point, once the parameters have been moved from ``before`` to ``now``."""
    amount = size(now, before)
    return torch.where(amount > 0, now + shrunk(point - before, amount), point)


def none_in(now: Vector, before: Vector) -> bool:
    """Whether it is certain, without waiting for a device, that nothing was written."""
    return numbers.on_host(now.parts[0]) and all(map(_equal, now.parts, before.parts))


def _equal(a: Tensor, b: Tensor) -> bool:
    """Do ``torch.equal``, which takes one entry at a time, on pairs of float32 where that pays."""
    if a.numel() > 4096 and a.dtype == b.dtype == torch.float32:
        pairs_up = not (a.numel() % 2 or a.storage_offset() % 2 or b.storage_offset() % 2)
        if pairs_up and a.is_contiguous() and b.is_contiguous():
            a, b = (each.view(-1).view(torch.int64) for each in (a, b))
    return torch.equal(a, b)


def adopt(
    w: Vector, left: Vector, differences: Sequence[Vector], points: Sequence[Vector] = ()
) -> None:
    """Apply the rule in place to all that is remembered, except ``left`` itself."""
    if none_in(w, left):
        return
    for point in points:
        assign(carried, point, w, left, portions=2)
    if _batched.worthwhile(w.parts) or torch.compiler.is_compiling():
        _shrink_together(w, left, differences)
        return
    for index, amount in enumerate(map(size, w.parts, left.parts)):
        for difference in differences:
            difference.parts[index].copy_(shrunk(difference.parts[index], amount))


def _shrink_together(w: Vector, left: Vector, differences: Sequence[Vector]) -> None:
    """Do :func:`size` and :func:`shrunk` on all tensors at once, in fewer operations."""
    amount = w.minus(left)._abs_()
    zeroed = w.signs()._abs_().shift_(-1.0).weigh_(amount.signs())  # −1 where zero was written
    amount.sub_(zeroed, torch.finfo(w.parts[0].dtype).max / 2)
    negative = zeroed.copy_(amount).mul_(-1.0)
    for difference in differences:
        difference.sub_(difference._clamped(negative, amount))
