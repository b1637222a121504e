"""A player's path in the plane in which it moves most, and a picture of that path."""

import torch
from torch import Tensor

from torch_fastrfb.monitor.history import History

_SIDE, _MARGIN = 256, 8
_OLDEST, _NEWEST = (0.80, 0.87, 0.95), (0.03, 0.19, 0.42)
"""The line runs from pale to dark blue."""


def projected(history: History, period: float | None) -> Tensor:
    """Return the weights' two main components at each step, of shape (steps, 2).

    A player who cycles may well swing along one line, while the rival supplies the circle's other
    axis. So given a ``period``, each point joins the weights to those of a quarter period earlier,
    and then a cycle is a circle. A player with one parameter is always treated so.
    """
    points = history.weights.double() * history.represented().sqrt()
    points = points[points.isfinite().all(1)]
    lag = round(period / 4) if period else int(points.shape[1] == 1)
    if len(points) < lag + 2:
        return points.new_zeros(0, 2)
    if lag:
        points = torch.cat([points[lag:], points[:-lag]], 1) / 2**0.5
    points = points - points.mean(0)
    # Some hundred steps suffice to find the plane. An odd interval stays out of step with a bounce.
    few = points[:: len(points) // 128 | 1]
    few = few / few.abs().max().clamp(min=1e-300)
    axes = few.T @ torch.linalg.eigh(few @ few.T).eigenvectors[:, [-1, -2]]
    return points @ torch.linalg.qr(axes).Q


def picture(path: Tensor) -> Tensor:
    """Draw a path, with one scale for both axes, as an image of shape (3, 256, 256) in [0, 1]."""
    age = torch.zeros(_SIDE * _SIDE, device="cpu")
    if len(path) > 1:
        low, high = path.amin(0), path.amax(0)
        extent = (high - low).max().clamp(min=1e-300)
        corners = (path - (low + high) / 2) / extent * (_SIDE - 2 * _MARGIN) + _SIDE / 2
        dots = int(corners.diff(dim=0).abs().max()) + 2  # on each segment, to leave no gap
        along = torch.linspace(0, 1, dots, dtype=path.dtype, device="cpu")[:, None]
        x, y = corners[:-1, None].lerp(corners[1:, None], along).flatten(0, 1).long().T
        times = torch.linspace(1e-3, 1, len(x), device="cpu")
        for offset in (0, 1, _SIDE, _SIDE + 1):  # a line two pixels wide, the newest on top
            age.scatter_reduce_(0, (_SIDE - y) * _SIDE + x + offset, times, "amax")
    colours = age.new_tensor(_OLDEST)[:, None].lerp(age.new_tensor(_NEWEST)[:, None], age)
    return torch.where(age > 0, colours, 1.0).view(3, _SIDE, _SIDE)
