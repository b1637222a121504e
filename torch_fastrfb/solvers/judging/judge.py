"""Every status but a limit is decided here, for one problem or for each of a batch."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.judging import certificates
from torch_fastrfb.solvers.judging.accuracy import Accuracy
from torch_fastrfb.solvers.judging.local_size import LocalSize
from torch_fastrfb.solvers.judging.stalls import Stalls
from torch_fastrfb.solvers.methods.base import Method
from torch_fastrfb.solvers.problems import batches
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle
from torch_fastrfb.solvers.problems.smooth import is_quadratic
from torch_fastrfb.solvers.problems.units import Units
from torch_fastrfb.solvers.result import Status

_PROVE_EVERY = 10
"""Checks between attempts to prove that there is no solution, and looks for a stall."""
_BLOWN_UP = 1e20
"""A run has diverged once its residual has grown by this factor."""
_RELATIVE_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}
_ABSOLUTE_TOL = 1e-6


class Ending(NamedTuple):
    """A status, the problems that have it, and their certificates."""

    status: Status
    which: Tensor
    rays: Tensor | None = None


class Check(NamedTuple):
    """A point with its errors. For a batch, each number is a column."""

    point: Point
    tangent: Point
    residual: Tensor
    error: Tensor
    """What ``tol`` bounds."""
    rank: Tensor
    """Orders the points of a run, so that the best can be returned. Lower is better."""
    sound: Tensor
    """Whether the point is finite and its residual has not blown up."""
    endings: list[Ending]
    """The first that applies to a problem is its status."""


class Judge:
    """Checks the points of ``method`` on the problem as the user gave it.

    Args:
        method: the method whose points are judged.
        tol: the error at which a problem has converged, or None for the default.
        relative: whether the error is the residual's share of the data, or the residual itself.
    """

    def __init__(self, method: Method, tol: float | None, relative: bool) -> None:
        problem = method.problem
        default = _RELATIVE_TOL[problem.start[0].dtype] if relative else _ABSOLUTE_TOL
        self.method, self.tol, self.relative = method, default if tol is None else tol, relative
        quadratic = isinstance(problem, BilinearSaddle) and all(
            term is None or is_quadratic(term) for term in problem.smooth
        )
        self._local = LocalSize(problem) if relative and tol is None and not quadratic else None
        self.checks, self._accuracy = 0, Accuracy()
        self._earlier: Point | None = None

    @property
    def units(self) -> Units:
        return getattr(self.method, "units", None) or self._own_units

    @functools.cached_property
    def _own_units(self) -> Units:
        assert isinstance(self.method.problem, BilinearSaddle)
        return Units(self.method.problem)

    def first(self, start: Point) -> Check:
        """Judge the starting point."""
        problem = self.method.problem
        point, tangent, residual = problem.certify(start, resolved=True)
        # A method whose steps are sure to be safe cannot diverge, however far out it goes.
        growth = math.inf if self.method.proven else _BLOWN_UP
        self._limit = growth * residual.clamp(min=1)
        empty = [batches.crossed(prox) for prox in problem.proxes if problem.batch]
        endings = [Ending("infeasible", which) for which in empty if which is not None]
        check = self._check(point, tangent, residual, torch.ones_like(residual).bool(), endings)
        self._stalls = Stalls(check.rank)
        return check

    def next(self, raw: Point, previous: Point, hasty: bool = False) -> Check:
        """Judge the method's point, which followed ``previous``.

        A ``hasty`` check saves a wait for the device, but finds a point unsound if rounding has
        left it just outside a set. In that case call :meth:`again`.
        """
        self.checks, self._before = self.checks + 1, self._earlier
        return self._judge(raw, previous, hasty)

    def again(self, raw: Point, previous: Point) -> Check:
        """Repeat the last check without ``hasty``."""
        self._earlier = self._before
        return self._judge(raw, previous, hasty=False)

    def _judge(self, raw: Point, previous: Point, hasty: bool) -> Check:
        problem = self.method.problem
        point, tangent, residual = problem.certify(raw, self.method.resolved, hasty)
        sound = residual < self._limit
        for part in point:
            sound = sound & (problem._largest(part.abs()) < math.inf)
        check = self._check(point, tangent, residual, sound, [Ending("diverged", ~sound)])
        self._stalls.note(check.rank, self.method.k)
        thorough = self.checks % _PROVE_EVERY == 0
        if thorough and isinstance(problem, BilinearSaddle):
            check.endings.extend(self._proofs(raw, previous))
        if thorough and self.tol > 0:
            stalled = self._stalls.found(problem, point, tangent, self.method.k)
            check.endings.append(Ending("stalled", stalled))
        return check

    def _check(
        self, point: Point, tangent: Point, residual: Tensor, sound: Tensor, endings: list[Ending]
    ) -> Check:
        error = rank = residual
        if self.relative and not isinstance(self.method.problem, BilinearSaddle):
            error = rank = self._accuracy.of_residual(residual)
        elif self.relative:
            error = rank = self._accuracy.overall(self.units, point, tangent)
            near = error <= self.tol  # the details cost more than the rest of a check
            if self.units.problem._explicit and near.any():
                found = point, tangent, residual
                found, details = self._accuracy.in_detail(self.units, found, self.tol, near)
                point, tangent, residual = found
                error = torch.maximum(error, details).where(near, error)
                rank = (self.tol / (1 + 1 / error)).where(near, rank)
        if self._local is not None:
            error = rank = self._local.correct(error, point, residual)
        endings = [*endings, Ending("converged", error <= self.tol)]
        return Check(point, tangent, residual, error, rank, sound, endings)

    def _proofs(self, point: Point, previous: Point) -> list[Ending]:
        """Look for certificates. For ``"unbounded"``, the caller must check feasibility."""
        # The last move is the most exact. A longer one averages oscillations away.
        origins = [previous, self._earlier or previous]
        self._earlier = point
        statuses: dict[int, Status] = {1: "infeasible", 0: "unbounded"}
        return [
            Ending(
                status,
                *certificates.ray(self.units, side, point[side] - origin[side], point[1 - side]),
            )
            for side, status in statuses.items()
            for origin in origins
        ]

    def take(self, rows: Tensor) -> None:
        """Go on with these problems of a batch alone."""
        self._accuracy.take(rows)
        self._stalls.take(rows)
        self._limit, self._earlier = batches.take([self._limit, self._earlier], rows)
