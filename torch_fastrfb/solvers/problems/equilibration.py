"""Diagonal scalings that make one step size suit every coordinate."""

import torch
from torch import Tensor

from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle
from torch_fastrfb.solvers.problems.estimates import top_eigenvalue, top_eigenvalues
from torch_fastrfb.solvers.problems.operators import Matrix
from torch_fastrfb.solvers.problems.smooth import is_quadratic

_GEOMETRIC_ROUNDS = _RUIZ_ROUNDS = 10
_NEGLIGIBLE = 1e-8
"""Scaled entries below this are left out of the geometric means."""
_RIDGE = 0.3
"""Pulls the scales towards 1. Without it, those of a banded matrix would grow along the band."""


def equilibrate(problem: BilinearSaddle) -> tuple[list[Tensor], Tensor]:
    """Return scales for x and y, and a bound on the norm of A between them.

    Columns and then rows are divided by their largest entries, which removes the units of x
    exactly. Their geometric means are evened out next, then by Ruiz's iteration their largest
    entries, and by Pock and Chambolle's round their sums. Coordinates that a prox couples share a
    scale. A matrix-free operator shows no entries, and is left as it is.
    """
    A = problem.A
    one = A.domain.new_ones(())
    if A.matrix is None or not A.matrix.numel():
        return [one, one], one * (A.norm or 1.0)
    entries, scales = _Entries(A.matrix), [one, one]

    def scaled() -> Tensor:
        return entries.values * entries.spread(scales[0], 0) * entries.spread(scales[1], 1)

    def divide(side: int, values: Tensor, reduction: str, power: float) -> None:
        size = problem.proxes[side].block_mean(entries.reduce(values, side, reduction))
        scales[side] = scales[side] * torch.where(size > 0, size**-power, 1)

    for side in (0, 1):
        divide(side, scaled(), "amax", 1.0)
    factors = _geometric(problem, entries, scaled())
    scales = [scale * factor for scale, factor in zip(scales, factors, strict=True)]
    for reduction in ["amax"] * _RUIZ_ROUNDS + ["sum"]:
        values = scaled()
        for side in (0, 1):
            divide(side, values, reduction, 0.5)
    norm = one * A.scaled_norm(scales[1], scales[0])
    return scales, norm.where(norm > 0, 1.0)


def _geometric(problem: BilinearSaddle, entries: "_Entries", values: Tensor) -> list[Tensor]:
    """Return factors for columns and rows that bring the logarithms of ``values`` near 0."""
    present = (values > _NEGLIGIBLE).to(values.dtype)
    logs = values.clamp(min=_NEGLIGIBLE).log()
    counts = [entries.reduce(present, side, "sum") + _RIDGE for side in (0, 1)]
    shifts = [values.new_zeros(())] * 2
    for side in (0, 1) * _GEOMETRIC_ROUNDS:
        left = present * (logs + entries.spread(shifts[1 - side], 1 - side))
        shifts[side] = -problem.proxes[side].block_mean(
            entries.reduce(left, side, "sum") / counts[side]
        )
    return [shift.exp() for shift in shifts]


class _Entries:
    """The magnitudes of a matrix, or of a batch. Side 0 is its columns, and side 1 its rows."""

    def __init__(self, matrix: Tensor) -> None:
        self.lengths = matrix.shape[-1], matrix.shape[-2]
        self.indices = matrix.indices().flip(0) if matrix.is_sparse else None
        self.values = (matrix.values() if matrix.is_sparse else matrix).abs()

    def spread(self, vector: Tensor, side: int) -> Tensor:
        """Give each entry the value of its column or row."""
        if not vector.ndim:
            return vector
        return vector.unsqueeze(side - 2) if self.indices is None else vector[self.indices[side]]

    def reduce(self, values: Tensor, side: int, reduction: str) -> Tensor:
        """Combine the ``values`` of each column or row."""
        if self.indices is None:
            return getattr(values, reduction)(side - 2)
        totals = values.new_zeros(self.lengths[side])
        return totals.scatter_reduce(0, self.indices[side], values, reduction)


def curvature_bound(problem: BilinearSaddle, index: int) -> Tensor | None:
    """Return a diagonal D ⪰ H, if the smooth term of x (0) or y (1) has an explicit matrix H."""
    term = problem.smooth[index]
    if not is_quadratic(term) or (H := term.H) is None or H.matrix is None:
        return None
    if H.matrix.is_sparse:
        rows, columns = H.matrix.indices()
        diagonal = (
            H.matrix.values()
            .new_zeros(len(H.matrix))
            .index_add(0, rows, H.matrix.values() * (rows == columns))
        )
    else:
        diagonal = H.matrix.diagonal(dim1=-2, dim2=-1)
    diagonal = problem.proxes[index].block_mean(diagonal.clamp(min=0))
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    if H.matrix.ndim == 3:
        return diagonal * top_eigenvalues(scale[:, :, None] * H.matrix * scale[:, None])
    single = Matrix(H.matrix) if problem.batch else H
    return diagonal * top_eigenvalue(lambda x: scale * single.forward(scale * x), single.domain)
