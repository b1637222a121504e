"""Noticing a run that rounding errors keep from reaching ``tol``."""

import torch
from torch import Tensor

from torch_fastrfb.solvers._data import Point, probe
from torch_fastrfb.solvers.problems import batches
from torch_fastrfb.solvers.problems.base import Problem

_PROGRESS = 0.7
"""The error has made progress once it falls below this share of its last marked value."""
_PATIENCE = 400
"""Iterations to wait for progress, beyond as many as the run took to its last progress."""
_NEAR_ROUNDING = 10
"""A residual within this factor of F's rounding errors is not expected to fall further."""


class Stalls:
    """Remembers when each problem's error last fell by a good part."""

    def __init__(self, error: Tensor) -> None:
        self.mark, self.marked_at = error, torch.zeros_like(error)

    def note(self, error: Tensor, k: int) -> None:
        """Take in the error after ``k`` iterations."""
        fell = error < _PROGRESS * self.mark
        self.mark, self.marked_at = error.where(fell, self.mark), self.marked_at.where(~fell, k)

    def found(self, problem: Problem, point: Point, tangent: Point, k: int) -> Tensor:
        """Return which problems are down to rounding, and have gained nothing for half the run."""
        waited = k >= 2 * self.marked_at + _PATIENCE
        if not waited.any():
            return waited
        pairs = zip(_rounding(problem, point), tangent, strict=True)
        floor = problem.length([noise * (left != 0) for noise, left in pairs])
        return waited & (problem.length(tangent) <= _NEAR_ROUNDING * floor)

    def take(self, rows: Tensor) -> None:
        """Go on with these problems of a batch alone."""
        self.mark, self.marked_at = batches.take([self.mark, self.marked_at], rows)


def _rounding(problem: Problem, point: Point) -> Point:
    """Return how much each entry of F changes with the last digits of the point and of F."""
    eps = torch.finfo(point[0].dtype).eps
    nudged = [z + eps * z * probe(z).sign() for z in point]
    pairs = zip(problem.operator(point), problem.operator(nudged), strict=True)
    return [(here - there).abs() + eps * here.abs() for here, there in pairs]
