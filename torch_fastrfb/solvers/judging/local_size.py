"""Keeping the default tolerance independent of the start, where F contains a user's function.

A function shows no data whose size a residual could be compared with, so the relative error
compares it with the run's largest residual. That is too lax after a start far from the solution,
and out of reach after a start at it. The size of F's terms near the point corrects both.
"""

import torch
from torch import Tensor

from torch_fastrfb.solvers._data import Point, probe
from torch_fastrfb.solvers.problems.base import Problem

_TRAVELLED = {torch.float64: 1e-5, torch.float32: 1e-2}
"""A point near the origin is taken to be as large as this share of its distance from the start."""


class LocalSize:
    """Measures the terms of one problem's F, at each point that a run checks."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._signs = [probe(part).sign() for part in problem.start]
        self._start: Point | None = None

    def correct(self, error: Tensor, point: Point, residual: Tensor) -> Tensor:
        """Return the relative ``error`` of ``point``, corrected by the terms of F.

        The residual is compared with no less than the terms at the start, and with no more than
        those at ``point``.
        """
        first, self._start = self._start is None, self._start or point
        size = self._terms(point, self._start)
        if first:
            self._size_at_start = size
        # fmin and fmax pass over a NaN, which is what 0/0 or a failed measurement gives.
        return torch.fmax(torch.fmin(error, residual / self._size_at_start), residual / size)

    def _terms(self, point: Point, start: Point) -> Tensor:
        """Estimate ‖F(z)‖ + ‖|J||z|‖, with J the Jacobian, from a small relative change of z."""
        problem, share = self.problem, torch.finfo(point[0].dtype).eps ** 0.5
        nudged = [
            z + share * (signs * z + _TRAVELLED[z.dtype] * (z0 - z))
            for z, z0, signs in zip(point, start, self._signs, strict=True)
        ]
        here, there = problem.operator(point), problem.operator(problem.project(nudged))
        change = problem.length([a - b for a, b in zip(here, there, strict=True)])
        size = problem.length(here) + change / share
        return size.where(size.isfinite(), torch.nan)
