"""Diagonal scalings that make one step size suit every coordinate."""

import torch
from torch import Tensor

from torch_fastrfb.solvers.bilinear import BilinearSaddle
from torch_fastrfb.solvers.estimates import top_eigenvalue
from torch_fastrfb.solvers.smooth import Quadratic

_RUIZ_ROUNDS = 10


def equilibrate(problem: BilinearSaddle) -> tuple[list[Tensor], float]:
    """Return scales for x and y, and a bound on the norm of A between them.

    Ruiz's iteration evens out the largest entries of rows and columns, and Pock and Chambolle's
    round then their sums. Coordinates that a prox couples share a scale. A matrix-free operator
    shows no entries, and is left as it is.
    """
    A = problem.A
    scales = [A.domain.new_ones(()), A.domain.new_ones(())]
    if A.matrix is None:
        return scales, A.norm or 1.0
    magnitudes = A.matrix.abs()
    for reduction in ["amax"] * _RUIZ_ROUNDS + ["sum"]:
        for index, size in enumerate(_sizes(magnitudes, scales[0], scales[1], reduction)):
            size = problem.proxes[index].block_mean(size)
            scales[index] = scales[index] * torch.where(size > 0, size.rsqrt(), 1)
    return scales, A.scaled_norm(scales[1], scales[0]) or 1.0


def curvature_bound(problem: BilinearSaddle, index: int) -> Tensor | None:
    """Return a diagonal D ⪰ H, if the smooth term of x (0) or y (1) has an explicit matrix H."""
    term = problem.smooth[index]
    if not isinstance(term, Quadratic) or (H := term.H) is None or H.matrix is None:
        return None
    if H.matrix.is_sparse:
        rows, columns = H.matrix.indices()
        diagonal = torch.zeros_like(H.domain).index_add(
            0, rows, H.matrix.values() * (rows == columns)
        )
    else:
        diagonal = H.matrix.diagonal()
    diagonal = problem.proxes[index].block_mean(diagonal.clamp(min=0))
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    return diagonal * top_eigenvalue(lambda x: scale * H.forward(scale * x), H.domain)


def _sizes(magnitudes: Tensor, x_scale: Tensor, y_scale: Tensor, reduction: str) -> list[Tensor]:
    """Reduce the columns, and the rows, of the scaled matrix."""
    y_scale, x_scale = y_scale.expand(magnitudes.shape[0]), x_scale.expand(magnitudes.shape[1])
    if not magnitudes.is_sparse:
        entries = y_scale[:, None] * magnitudes * x_scale
        return [getattr(entries, reduction)(dim) for dim in (0, 1)]
    rows, columns = magnitudes.indices()
    entries = y_scale[rows] * magnitudes.values() * x_scale[columns]
    return [
        scale.new_zeros(scale.shape).scatter_reduce(0, index, entries, reduction)
        for scale, index in ((x_scale, columns), (y_scale, rows))
    ]
