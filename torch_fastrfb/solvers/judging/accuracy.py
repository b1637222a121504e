"""The relative error of a point, which no choice of units changes."""

import copy
import functools
import math

import torch
from torch import Tensor

from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.problems import batches
from torch_fastrfb.solvers.problems.operators import Matrix
from torch_fastrfb.solvers.problems.smooth import is_quadratic
from torch_fastrfb.solvers.problems.units import Units

Certified = tuple[Point, Point, Tensor]
"""A point, its tangent residual, and that one's length."""

_ALLOWANCE = 10
"""One row, one column or the gap may be this much further off than the whole residual."""
_DUST = 1e-13
"""Data below this share of a side's terms are rounding errors, and count as zero."""
_CANCELLED = 1e-3
"""The share of its terms to which an objective is held when they cancel."""


class Accuracy:
    """Computes the relative errors of one run's points.

    It remembers the largest terms that the run has had, which stand in where the data give no size.
    """

    def __init__(self) -> None:
        self._peaks: list[Tensor] = []

    def of_residual(self, residual: Tensor) -> Tensor:
        """Return the error of a problem without linear structure: residual / largest residual."""
        return _share(residual, *self._peak(residual))

    def overall(self, units: Units, point: Point, tangent: Point) -> Tensor:
        """Return the larger of x's residual over the cost's size, and y's over the size of b."""
        problem, lengths = units.problem, units.residuals(tangent)
        x, y = (units.norm * problem.norm(z / s) for z, s in zip(point, units.scales, strict=True))
        # Without a cost, the largest Aᵀy or residual so far is the size. The size of b is capped by
        # the largest Ax so far, or a huge b in a loose row would excuse a violation elsewhere.
        misfit = units.stiffness[1] * y / units.norm  # a row's own term, if y is curved
        pull, reached = self._peak(torch.maximum(y, lengths[0]), torch.maximum(x, misfit))
        cost, rhs = units.forces
        sizes = [cost.where(cost > 0, pull), torch.minimum(rhs.where(rhs > 0, reached), reached)]
        # Data that are only rounding errors of the terms beside them give no size either.
        noise = _rounding(x)
        sizes = [
            size.where(size > noise * own, own) for size, own in zip(sizes, (y, x), strict=True)
        ]
        return functools.reduce(torch.maximum, map(_share, lengths, sizes))

    def in_detail(
        self, units: Units, found: Certified, tol: float, near: Tensor
    ) -> tuple[Certified, Tensor]:
        """Return the point to report, and the worst of its columns' errors, its rows' and its gap.

        A term that tends to zero never gets small beside itself. So where a ``near`` point fails,
        it is tried again with its smallest entries at zero, and replaced if that passes.
        """
        problem, point = units.problem, found[0]
        error = self._worst(units, *found[:2], tol)
        sizes = [
            prox.block_mean((z / scale).abs())
            for prox, z, scale in zip(problem.proxes, point, units.scales, strict=True)
        ]
        tops = [problem._largest(size.expand_as(z)) for size, z in zip(sizes, point, strict=True)]
        for shares in _cuts(tol):
            if not (failing := near & (error > tol)).any():
                break
            cuts = zip(point, sizes, tops, shares, strict=True)
            cleaned = [z * (size > share * top) for z, size, top, share in cuts]
            other = problem.certify(cleaned, resolved=True)
            whole = copy.copy(self).overall(units, *other[:2])  # a copy keeps the peaks
            if not (failing & (whole <= tol)).any():
                continue
            its = torch.maximum(whole, self._worst(units, *other[:2], tol))
            passes = failing & (its <= tol)
            chosen, tangent = (
                [torch.where(passes, new, old) for new, old in zip(*pair, strict=True)]
                for pair in zip(other[:2], found[:2], strict=True)
            )
            found = chosen, tangent, torch.where(passes, other[2], found[2])
            error = torch.where(passes, its, error)
        return found, error

    def _worst(self, units: Units, point: Point, tangent: Point, tol: float) -> Tensor:
        """Return the largest of the rows' residuals, each as a share of its |A||x| + |b|.

        Columns are measured in the same way, and so is the gap Σ|x·residual| + Σ|y·residual|, as a
        share of the objective's terms. The point is then exact for data in which no entry is off by
        more than that share. There are three refinements:

        - A row fails if its residual is half of its b or more, unless rounding accounts for that.
        - The terms of a row with b = 0 may vanish, so it is compared with the least b of the rest.
        - In least squares, y is the misfit Ax − b and carries its rounding errors. Their effect on
          a column that has no data of its own is not counted.
        """
        problem, eps, errors = units.problem, torch.finfo(point[0].dtype).eps, []
        gap: Tensor | float = 0.0
        terms, modulus = [units.terms(i, point) for i in (0, 1)], problem.proxes[1].strong_convexity
        for side, force in enumerate(problem.operator(point)):
            z, left, scale = point[side], tangent[side].abs(), units.scales[side]
            products, data = terms[side]
            data = data + (tangent[side] - force).abs()  # the prox's part of the residual
            if modulus and not side and problem.smooth[0] is None:
                noise = problem.A.magnitudes.adjoint(eps * sum(terms[1]) / modulus)  # type: ignore[attr-defined]
                left = (left - noise.where(data == 0, 0.0)).clamp(min=0)
            gap = gap + problem.total(z.abs() * (left if modulus else left + eps * products))
            blocks = problem.proxes[side].block_mean
            products, data, left = (blocks(scale * each) for each in (products, data, left))
            top = problem._largest(products.expand_as(z))
            dust = _DUST * top.where(top > 0, self._peaks[side])
            left = (left - data.where(data <= dust, 0.0)).clamp(min=0)
            unmet = tol * _share(left, data / 2 + 4 * eps * products).where(data > dust, 0.0)
            floor = torch.minimum(units.floors[side], _CANCELLED * top)
            size = (products + data).where(data > dust, torch.maximum(products, floor))
            error = torch.maximum(_share(left, size) / _ALLOWANCE, unmet)
            errors.append(problem._largest(error.expand_as(z)))
        errors.append(_share(gap, _worth(units, point)) / _ALLOWANCE)
        return functools.reduce(torch.maximum, errors).nan_to_num(math.inf, math.inf)

    def _peak(self, *values: Tensor) -> list[Tensor]:
        pairs = zip(values, self._peaks or values, strict=True)
        self._peaks = [torch.maximum(value, peak) for value, peak in pairs]
        return self._peaks

    def take(self, rows: Tensor) -> None:
        """Go on with these problems of a batch alone."""
        self._peaks = batches.take(self._peaks, rows)


def _cuts(tol: float) -> list[tuple[float, float]]:
    """Shares of x's largest entry and of y's, up to which the others are tried as zeros."""
    fine, coarse = min(10 * tol, 0.01), min(1000 * tol, 0.1)
    return [
        (tol / 10, tol / 10),
        (fine, fine),
        (coarse, coarse),
        (fine, 1),
        (coarse, 1),
        (1, fine),
        (1, 1),
    ]


def _worth(units: Units, point: Point) -> Tensor:
    """Return the size of the objective: its value, or its terms' if they cancel."""
    problem, (x, y), h = units.problem, point, units.problem.smooth[0]
    terms = problem.total(0 * x)
    if is_quadratic(h) and h.linear is not None:
        terms = terms + problem.total((h.linear * x).abs())
    if is_quadratic(h) and isinstance(h.H, Matrix):
        terms = terms + _CANCELLED * problem.inner(h.H.magnitudes.forward(x.abs()), x.abs())
    coupled = problem.inner(y.abs(), units.terms(1, point)[0])
    value = problem.measures(point)["objective"].abs()  # a prox of the user's may have none
    return value.where(value.isfinite(), coupled) + terms.where(terms > 0, _CANCELLED * coupled)


def _rounding(like: Tensor) -> float:
    return 16 * torch.finfo(like.dtype).eps


def _share(part: Tensor | float, whole: Tensor) -> Tensor:
    return torch.where(torch.as_tensor(part != 0), part / whole, 0.0)
