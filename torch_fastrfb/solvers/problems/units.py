"""A bilinear problem's own units: scales for its coordinates, and the sizes of its data."""

import copy
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.prox import _geometry
from torch_fastrfb.solvers._data import Point, median
from torch_fastrfb.solvers.problems import batches
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle
from torch_fastrfb.solvers.problems.equilibration import curvature_bound, equilibrate
from torch_fastrfb.solvers.problems.operators import Matrix
from torch_fastrfb.solvers.problems.smooth import is_quadratic


class Units:
    """With x = scales[0]·x̃ and y = scales[1]·ỹ, A has even rows and columns and norm ``norm``.

    Attributes:
        curvatures: for h and ℓ, a diagonal that bounds an explicit Hessian, or None.
        stiffness: the root mean square of each side's curvature, in those units.
        forces: in those units, the size of what pulls on x, such as a cost c, and of what pulls on
            y, such as a right-hand side b. They are zero where the data give no size.
        least: the smallest entry of each force, rounding errors aside, or inf if there is none.
        floors: the size with which a column or row that has no data of its own is compared:
            ``least``, or the largest product that its variables' bounds allow if that is less.
    """

    def __init__(self, problem: BilinearSaddle) -> None:
        self.problem = problem
        self.scales, self.norm = equilibrate(problem)
        self.curvatures = [curvature_bound(problem, index) for index in (0, 1)]
        self._adopt_loose_coordinates()
        sizes = [self._sizes(index) for index in (0, 1)]
        own = [self._typical(scale * s) for scale, (_, s) in zip(self.scales, sizes, strict=True)]
        extents = [
            self._typical(e / scale) for scale, (e, _) in zip(self.scales, sizes, strict=True)
        ]
        # Without a b, the bounds on x say how large Ax is; and likewise without a cost.
        cost, rhs = (own[i].where(own[i] > 0, self.norm * extents[1 - i]) for i in (0, 1))
        self.stiffness = [self._stiffness(index) for index in (0, 1)]
        stiffness = self.stiffness[0] / self.norm
        rhs = rhs.where((rhs > 0) | (stiffness == 0), cost / stiffness)
        self.forces = [cost.where(cost > 0, stiffness * rhs), rhs]
        self.least = [
            self._least(scale * s) for scale, (_, s) in zip(self.scales, sizes, strict=True)
        ]
        self.floors = [self._floor(index, sizes[1 - index][0]) for index in (0, 1)]

    def _sizes(self, index: int) -> tuple[Tensor, Tensor]:
        """Return, by coordinate, the size of one side's bounds and of what pulls on it."""
        problem = self.problem
        term, origin = problem.smooth[index], problem.start[index]
        extent, slope = _geometry.sizes(problem.proxes[index], origin)
        if is_quadratic(term):
            slope = slope + term.gradient(origin).abs()
        if index and problem.b is not None:
            slope = slope + problem.b.abs()
        return extent, slope.where(slope < _geometry.NO_BOUND, 0.0)

    def _adopt_loose_coordinates(self) -> None:
        """Scale an empty row or column of A so that its other data are typical of the rest."""
        problem, A = self.problem, self.problem.A
        if not isinstance(A, Matrix) or not A.matrix.numel():
            return
        for index, product in enumerate((A.magnitudes.adjoint, A.magnitudes.forward)):
            scale, blocks = self.scales[index], problem.proxes[index].block_mean
            loose = blocks(product(torch.ones_like(problem.start[1 - index]))) == 0
            if not loose.any():
                continue
            (extent, slope), curvature = self._sizes(index), self.curvatures[index]
            roots = [] if curvature is None else [curvature.sqrt().expand_as(slope)]
            for size in map(blocks, [(1 / extent).nan_to_num(0, 0, 0), slope, *roots]):
                usual = self._median((size * self.scales[index] * ~loose).expand_as(slope))
                usual = usual.where(usual > 0, self._median(size.expand_as(slope)))
                scale = (usual / size).where(loose & (size > 0), scale)
            self.scales[index] = scale

    def terms(self, index: int, point: Point) -> tuple[Tensor, Tensor]:
        """Return the sizes of the terms in a part of an explicit F: products, and the rest."""
        problem: Any = self.problem
        z, term, prox = point[index].abs(), problem.smooth[index], problem.proxes[index]
        products = problem.A.magnitudes.affine(point[1 - index].abs(), None, not index)
        products, data = products + prox.strong_convexity * z, torch.zeros_like(z)
        if term is not None:
            products = products if term.H is None else products + term.H.magnitudes.forward(z)
            data = data if term.linear is None else data + term.linear.abs()
        return products, data + problem.b.abs() if index and problem.b is not None else data

    def _median(self, sizes: Tensor) -> Tensor:
        rows = sizes if self.problem.batch else sizes.flatten()
        counted = rows > 1e-13 * rows.amax(-1, keepdim=True)
        return median(rows, counted)

    def _least(self, sizes: Tensor) -> Tensor:
        counted = sizes > 1e-13 * self.problem._largest(sizes)
        return 1 / self.problem._largest((1 / sizes).where(counted, 0.0))

    def _floor(self, index: int, bounds: Tensor) -> Tensor:
        problem, least = self.problem, self.least[index]
        if not isinstance(problem.A, Matrix):
            return least
        reach = self.scales[index] * problem.A.magnitudes.affine(bounds, None, not index)
        reach = problem.proxes[index].block_mean(reach)
        return torch.minimum(least, reach.where(reach > 0, torch.inf))

    def _typical(self, sizes: Tensor) -> Tensor:
        """Return a norm in which a few loose bounds or huge costs do not drown the others."""
        if not sizes.numel():
            return self.problem.norm(sizes)
        return self.problem.norm(torch.minimum(sizes, 100 * self._median(sizes)))

    def _stiffness(self, index: int) -> Tensor:
        problem, diagonal = self.problem, self.curvatures[index]
        known = problem.curvatures[index] if is_quadratic(problem.smooth[index]) else 0.0
        modulus = problem.proxes[index].strong_convexity
        curvature = (known if diagonal is None else diagonal) + modulus
        ones = torch.ones_like(problem.start[index])
        return problem.norm(ones * curvature * self.scales[index] ** 2) / problem.norm(ones)

    def residuals(self, parts: Point) -> list[Tensor]:
        """Return the lengths of a tangent residual's two parts, in the units of ``forces``."""
        return [self.problem.norm(s * part) for s, part in zip(self.scales, parts, strict=True)]

    def take(self, problem: BilinearSaddle, rows: Tensor) -> "Units":
        """Return the units of ``problem``, which is these ``rows`` of the batch."""
        other = copy.copy(self)
        other.__dict__.update(batches.take(vars(self), rows), problem=problem)
        return other
