"""A bilinear problem's optimality conditions, as a function of the tensors that the user gave."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.prox.base import Prox
from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.problems import batches
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle, Composite
from torch_fastrfb.solvers.problems.operators import Matrix


class Conditions:
    """F and the saddle value, in float64 where the device has it, for autograd to follow."""

    def __init__(self, problem: Problem) -> None:
        if not (isinstance(problem, BilinearSaddle) and problem.built_in):
            raise ValueError(
                "solve() cannot give this problem's data a gradient, since it cannot find the "
                "tensors inside a function. Pass differentiable=False to do without one, or state "
                "a ConeProgram, Composite or BilinearSaddle with a matrix for A, a Quadratic of "
                "matrices for a smooth term, and built-in proxes"
            )
        self.problem, like = problem, problem.start[0]
        self.dtype = like.dtype if like.is_mps else torch.float64
        own: Any = problem
        self.A = problem.given[0].tracked(own.A.matrix).to(self.dtype)
        b = None if problem.b is None else problem.given[1].tracked(problem.b)
        self.b = 0.0 if b is None else b.to(self.dtype).nan_to_num(0, 0, 0)
        self.hessians: list[Tensor | None] = [None, None]
        self.slopes: list[Tensor | float] = [0.0, 0.0]
        for side, term in enumerate(own.smooth):
            if term is not None and term.H is not None:
                self.hessians[side] = term.given[0].tracked(term.H.matrix).to(self.dtype)
            if term is not None and term.linear is not None:
                self.slopes[side] = term.given[1].tracked(term.linear).to(self.dtype)

    def matrices(self) -> tuple[Matrix, list[Matrix | None]]:
        """Return A and the Hessians without their gradients."""
        own: Any = self.problem

        def converted(matrix: Any) -> Any:
            same = matrix is None or matrix.matrix.dtype == self.dtype
            return matrix if same else Matrix(matrix.matrix.to(self.dtype))

        return converted(own.A), [converted(term and term.H) for term in own.smooth]

    def at(self, point: Point) -> tuple[Point, Tensor]:
        """Return F and the smooth part of the Lagrangian, with ``point`` held fixed."""
        (x, y), total = point, self.problem.total
        halves = [
            0.0 if H is None else (_product(H, z) + _product(H, z, transpose=True)) / 4
            for H, z in zip(self.hessians, point, strict=True)
        ]  # ½Hz, whose gradient in H is symmetric
        slack, (c, d) = _product(self.A, x) - self.b, self.slopes
        forces = [2 * halves[0] + c + _product(self.A, y, True), 2 * halves[1] + d - slack]
        return forces, total(x * (halves[0] + c)) + total(y * (slack - halves[1] - d))

    def envelopes(self, ahead: Point, steps: Point) -> Tensor:
        """Return Moreau's envelopes of f less that of g, at z − step·F(z).

        They change with the proxes' own tensors as the saddle value does, bounds included.
        """
        problem = self.problem

        def envelope(prox: Prox, u: Tensor, step: Tensor, kept: Any = None) -> Tensor:
            near = prox(u, step)
            near = near if kept is None else near.where(kept, near.detach())
            return problem._penalty(prox, near) + problem.total((near - u) ** 2 / (2 * step))

        f, g = problem.proxes
        if not isinstance(problem, Composite):
            return envelope(f, ahead[0], steps[0]) - envelope(g, ahead[1], steps[1])
        primal = batches.rowwise(problem.g) if problem.batch else problem.g  # g* has no value
        of_g = envelope(primal, ahead[1] / steps[1], 1 / steps[1], getattr(g, "kept", None))
        return envelope(f, ahead[0], steps[0]) + of_g

    def slope(self, side: int, u: Tensor, step: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the derivative of one side's prox at ``u``."""
        prox = self.problem.proxes[side]
        pull_back = torch.func.vjp(lambda u: prox(u, step), u)[1]
        if prox.separable:
            return pull_back(torch.ones_like(u))[0].mul
        return lambda v: pull_back(v)[0]


def _product(M: Tensor, z: Tensor, transpose: bool = False) -> Tensor:
    """Multiply by a matrix. If it is sparse, its gradient keeps to its stored entries."""
    if M.layout == torch.strided:
        return (z[..., None, :] @ (M if transpose else M.mT))[..., 0, :]
    M = M.to_sparse_coo().coalesce()
    into, out_of = M.indices().flip(0) if transpose else M.indices()
    image = z.new_zeros(*z.shape[:-1], M.shape[transpose])
    return image.index_add(-1, into, M.values() * z.index_select(-1, out_of))
