"""MINRES (Paige and Saunders, 1975), for a batch of systems and on any device."""

from collections.abc import Callable

import torch
from torch import Tensor

_FLAT = 1e-7
"""A residual that the matrix shrinks this much lies in its null space, where no step can help."""


def minres(
    matrix: Callable[[Tensor], Tensor], b: Tensor, goal: Tensor | float, steps: int
) -> tuple[Tensor, Tensor]:
    """Minimize ‖Kx − b‖ for each row of ``b``, where K is symmetric and has a norm near 1.

    Return x, and a column that says where that length fell to ``goal``.
    """
    left = torch.linalg.vector_norm(b, dim=-1, keepdim=True)
    v, (x, v_old, d, d_old) = _over(b, left), torch.zeros_like(b).expand(4, *b.shape).clone()
    beta = sine = sine_old = torch.zeros_like(left)
    cosine = cosine_old = torch.ones_like(left)
    going = left > goal
    for step in range(steps):
        if step % 10 == 0 and not going.any():
            break
        p = matrix(v).addcmul_(v_old, -beta)  # Lanczos's recurrence
        alpha = torch.linalg.vecdot(p, v)[..., None]
        beta_new = torch.linalg.vector_norm(p.addcmul_(v, -alpha), dim=-1, keepdim=True)
        # The last two rotations act on the new column (β, α, β⁺) of the tridiagonal matrix.
        top, middle = sine_old * beta, cosine_old * beta
        middle, pivot = cosine * middle + sine * alpha, cosine * alpha - sine * middle
        going &= (left.abs() > goal) & (torch.hypot(pivot, cosine * beta_new) > _FLAT)
        inverse = _over(going, torch.hypot(pivot, beta_new))
        cosine_old, sine_old, cosine, sine = cosine, sine, pivot * inverse, beta_new * inverse
        d_old, d = d, d_old.mul_(-top).addcmul_(d, -middle).add_(v).mul_(inverse)
        x.addcmul_(d, cosine * left)
        left = (-sine * left).where(going, left)
        v_old, v, beta = v, p.mul_(_over(going, beta_new)), beta_new
    return x, left.abs() <= goal


def _over(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0.0)
