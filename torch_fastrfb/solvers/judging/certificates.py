"""Proofs that a bilinear problem is infeasible or unbounded.

When there is no saddle point, one side of a primal-dual method runs off along a ray. The ray is a
proof if the Lagrangian improves along it whatever the other side does.
"""

import torch
from torch import Tensor

from torch_fastrfb.prox import _geometry
from torch_fastrfb.solvers.problems.operators import LinearOperator, Matrix
from torch_fastrfb.solvers.problems.smooth import is_quadratic
from torch_fastrfb.solvers.problems.units import Units

_REACH = {torch.float64: 1e8, torch.float32: 1e4}
"""A ray must rule out every point up to this multiple of the problem's scale."""
_CANCELLED = {torch.float64: 1e-9, torch.float32: 1e-6}
"""In each row or column, its terms must also cancel to this share of their size."""
_FLAT = {torch.float64: 1e-15, torch.float32: 1e-12}
"""The terms of a ray's curvature ⟨d, Hd⟩ must cancel to this share of their size."""
_DUST = {torch.float64: (1e-10, 1e-7), torch.float32: (1e-6, 1e-4)}
"""Entries below these shares of the largest are tried as zeros."""


def ray(units: Units, index: int, move: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """Try a ``move`` of x (0) or y (1) as a proof, with the other side now at ``other``.

    Return whether it is one, for each problem, and the nearest admissible direction of length 1.
    """
    problem, scale = units.problem, units.scales[index]
    move = (move / problem._largest((move / scale).abs())).nan_to_num(0, 0, 0)
    hopeful, d = _attempt(units, index, move, other, strictly=False)
    proven = torch.zeros_like(hopeful)
    if hopeful.any():
        for dust in _DUST[move.dtype]:
            kept = problem.proxes[index].block_mean((move / scale).abs()) > dust
            holds, cleaned = _attempt(units, index, move * kept, other, strictly=True)
            proven, d = proven | holds, d.where(proven, cleaned)
    d = d / problem._largest(d.abs())
    return proven, d / problem.norm(d)


def _attempt(
    units: Units, index: int, move: Tensor, other: Tensor, strictly: bool
) -> tuple[Tensor, Tensor]:
    """Return whether the admissible direction nearest to ``move`` is a proof, and that direction.

    Unless ``strictly``, this is only a cheap test of whether a strict one is worth making.
    """
    problem, term, dtype = units.problem, units.problem.smooth[index], move.dtype
    d, terms = _geometry.recession(problem.proxes[index], move)
    pull = -problem.A.adjoint(d) if index else problem.A.forward(d)
    admitted, answers = _geometry.support(problem.proxes[1 - index], pull)
    slopes = [terms, answers]
    if index and problem.b is not None:
        slopes.append(problem.b * d)
    if is_quadratic(term) and term.linear is not None:
        slopes.append(term.linear * d)
    gain = -sum(map(problem.total, slopes))
    noise = torch.finfo(dtype).eps ** 0.5 * sum(problem.total(each.abs()) for each in slopes)
    proven = (gain > noise) & (term is None or is_quadratic(term))
    # What is left of the pull could be met by a far enough point of the other side.
    left, scale = (pull - admitted).abs(), units.scales[1 - index]
    distance = problem._largest((other / scale).abs()) + units.forces[index] / units.norm
    proven &= gain > (_REACH[dtype] if strictly else 1.0) * distance * problem.norm(scale * left)
    if strictly and isinstance(problem.A, Matrix):
        size = (problem.A.magnitudes.adjoint if index else problem.A.magnitudes.forward)(d.abs())
        blocks = problem.proxes[1 - index].block_mean
        proven &= problem._largest(blocks(scale * (left - _CANCELLED[dtype] * size))) <= 0
        # Rounding in the pull, times a wide bound, is no gain.
        unsure = (answers / pull).nan_to_num(0, 0, 0).abs() if answers.shape == pull.shape else 0
        proven &= gain > 16 * torch.finfo(dtype).eps * problem.total(unsure * size)
    if strictly and is_quadratic(term) and term.H is not None and proven.any():
        proven &= _flat(units, index, term.H, d)
    return proven, d


def _flat(units: Units, index: int, H: LinearOperator, d: Tensor) -> Tensor:
    """Whether ⟨d, Hd⟩ is zero. Any curvature would end the descent along ``d``."""
    problem, share = units.problem, _FLAT[d.dtype]
    if not isinstance(H, Matrix):
        usual = problem.curvatures[index] * problem.norm(d) ** 2
        return problem.inner(H.forward(d), d).abs() <= _FLAT[torch.float64] * usual
    usual = problem.inner(H.magnitudes.forward(d.abs()), d.abs())
    if d.dtype == torch.float32 and not d.is_mps:
        H, d = Matrix(H.matrix.double()), d.double()
    return problem.inner(H.forward(d), d) <= share * usual
