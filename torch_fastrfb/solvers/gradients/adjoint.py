"""The linear system through which a gradient passes from a solution to its conditions.

A solution is a fixed point of z ↦ P(z − F(z)), in units in which the step is 1. With D the
derivative of the prox P and M that of F, a gradient g in z becomes the v that solves

    (I − D)v + MᵀDv = g.

Each vector here is x followed by y, in a row for each problem.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_fastrfb.solvers._data import probe
from torch_fastrfb.solvers.gradients.minres import minres
from torch_fastrfb.solvers.problems.operators import Matrix

Linear = Callable[[Tensor], Tensor]
_DENSE_SIDE, _DENSE_ENTRIES = 1500, 1 << 26
"""Systems are factorised up to this many rows each, and this many entries in the batch."""
_UNSURE = 0.1
"""A solution that its own residual may have moved by this share is not determined."""


class Adjoint:
    """Solves that system for each problem of one solve, by LU or else by MINRES.

    Args:
        A: the coupling.
        hessians: those of h and ℓ, or None.
        roots: the square root of each coordinate's step, which gives the units.
        D: the derivative of the prox, which is symmetric.
        accuracy: each solution's residual, as a share of its size.
        steps: if the systems are too large to factorise, the iterations after which one that is
            still unsolved counts as singular.
        max_iter: the most iterations for the gradient of one that is not singular.

    Attributes:
        sensitivity: a column that estimates each solution's error, as a multiple of its residual.
        singular: a column that says which solutions are not unique, to that accuracy.
    """

    singular: Tensor

    def __init__(
        self,
        A: Matrix,
        hessians: list[Matrix | None],
        roots: Tensor,
        D: Linear,
        accuracy: Tensor,
        steps: int,
        max_iter: int,
    ) -> None:
        self.A, self.hessians, self.roots, self.D = A, hessians, roots, D
        self.accuracy, self.steps, self.max_iter = accuracy, steps, max_iter
        self.sizes = list(A.matrix.shape[-2:])[::-1]
        batch, side = roots.shape
        self._dense = side <= _DENSE_SIDE and batch * side**2 <= _DENSE_ENTRIES
        # A random right-hand side has a part of about 1 along any null vector.
        signs = probe(roots[0], seed=2).expand_as(roots)
        if self._dense:
            matrix = self._matrix()
            self._factors = torch.linalg.lu_factor_ex(matrix)[:2]
            answer = torch.linalg.lu_solve(*self._factors, signs[..., None])[..., 0]
            solved = torch.ones_like(accuracy, dtype=torch.bool)
        else:
            # The user may overwrite the matrices before the backward pass multiplies by them.
            self.A = Matrix(A.matrix.clone())
            self.hessians = [None if H is None else Matrix(H.matrix.clone()) for H in hessians]
            answer, solved = self._iterate(signs, 1e-3, steps)
        self.sensitivity = answer.abs().amax(1, keepdim=True)
        self.singular = ~(solved & (self.sensitivity * accuracy < _UNSURE))
        if self._dense:
            rows = self.singular[:, 0]
            cutoff = (accuracy[rows, 0] / _UNSURE).clamp(max=1e-3)
            self._inverses = torch.linalg.pinv(matrix[rows], atol=cutoff, rtol=0 * cutoff)

    def solve(self, g: Tensor) -> Tensor:
        """Return v for the gradient ``g``, by least squares where the system is singular."""
        g = g * self.roots
        if not self._dense:
            size = torch.linalg.vector_norm(g, dim=1, keepdim=True)
            for steps in sorted({self.steps, self.max_iter}):
                v, solved = self._iterate(g, self.accuracy.clamp(max=1e-4) * size, steps)
                if (solved | self.singular | ~size.isfinite()).all():  # GradScaler needs its inf
                    return v.where(size.isfinite(), torch.nan) / self.roots
            raise RuntimeError(
                f"the linear system for the gradient of solve() did not converge in "
                f"{self.max_iter} iterations; raise max_iter"
            )
        v, rows = torch.linalg.lu_solve(*self._factors, g[..., None]), self.singular[:, 0]
        v[rows] = self._inverses @ g[rows, :, None]
        return v[..., 0] / self.roots

    def _matrix(self) -> Tensor:
        """Return I − D + MᵀD."""
        (batch, side), n = self.roots.shape, self.sizes[0]
        A, M = self.A.matrix.to_dense(), self.roots.new_zeros(batch, side, side)
        M[:, n:, :n], M[:, :n, n:] = -A, A.mT
        for H, block in zip(self.hessians, (slice(n), slice(n, side)), strict=True):
            M[:, block, block] = 0 if H is None else H.matrix.to_dense()
        M.mul_(self.roots[:, :, None]).mul_(self.roots[:, None]).diagonal(0, 1, 2).sub_(1)
        transposed = torch.vmap(self.D, 2, 2)(M)  # D(M − I)
        transposed.diagonal(0, 1, 2).add_(1)
        return transposed.mT

    def _transposed(self, v: Tensor) -> Tensor:
        """Return Mᵀv."""
        x, y = (v * self.roots).squeeze(0).split(self.sizes, -1)
        parts = [-self.A.adjoint(y), self.A.forward(x)]
        for index, (H, z) in enumerate(zip(self.hessians, (x, y), strict=True)):
            parts[index] = parts[index] if H is None else H.affine(z, parts[index])
        return torch.cat(parts, -1).view_as(v).mul_(self.roots)

    def _iterate(self, g: Tensor, goal: Tensor | float, steps: int) -> tuple[Tensor, Tensor]:
        """Solve by MINRES. The system is symmetric once multiplied by D, and its y rows by −1."""
        signs = torch.ones_like(g[0])
        signs[self.sizes[0] :] = -1

        def symmetric(v: Tensor) -> Tensor:
            moving = self.D(v)
            return self.D(self._transposed(moving).add_(v).sub_(moving)).mul_(signs)

        v, solved = minres(symmetric, signs * self.D(g), goal, steps)
        moving = self.D(v)
        return moving + g - self._transposed(moving), solved
