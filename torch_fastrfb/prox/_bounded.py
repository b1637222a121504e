"""Sums under finite bounds on each entry, for a matrix whose rows are the blocks."""

import torch
from torch import Tensor


def shifted_to_sum(x: Tensor, lower: Tensor, upper: Tensor, total: float | Tensor) -> Tensor:
    """Return clip(x − μ, lower, upper), with the μ for which each row sums to ``total``.

    As μ rises, an entry leaves its upper bound and later reaches its lower one. Between those
    corners the sum falls linearly.
    """
    corners, order = torch.cat([x - upper, x - lower], 1).detach().sort(1)
    slopes = torch.where(order < x.shape[1], 1, -1).cumsum(1)[:, :-1]
    widths = corners.diff(dim=1)
    falls = slopes * widths
    still_over = upper.sum(1, keepdim=True) - total - (falls.cumsum(1) - falls)
    partly = torch.where(slopes > 0, still_over / slopes.clamp(min=1), widths).minimum(widths)
    level = corners[:, :1] + torch.where(still_over > 0, partly, 0).sum(1, keepdim=True).detach()
    # One step of Newton's method removes the rounding of those sums, and gives μ its derivative.
    x = x - level
    free = ((x > lower) & (x < upper)).detach()
    error = x.clamp(lower, upper).sum(1, keepdim=True) - total
    return (x - free * error / free.sum(1, keepdim=True).clamp(min=1)).clamp(lower, upper)


def best_vertex(y: Tensor, lower: Tensor, upper: Tensor, total: float | Tensor) -> Tensor:
    """Return a point with those sums and bounds that maximises ⟨y, ·⟩: it fills the best first."""
    order = y.argsort(1, descending=True)
    room = (upper - lower).gather(1, order)
    left = total - lower.sum(1, keepdim=True) - (room.cumsum(1) - room)
    return lower + left.clamp(min=0).minimum(room).gather(1, order.argsort(1))
