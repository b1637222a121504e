"""The problem family of both Fast papers, which Ouyang and Xu built to be hard.

Every tensor may carry leading batch dimensions, one independent run each.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fastrfb import cones, prox
from torch_fastrfb._checks import count
from torch_fastrfb._memory import require_memory
from torch_fastrfb.solvers import BilinearSaddle, ConeProgram, LinearOperator, Quadratic
from torch_fastrfb.solvers._data import Point


def apply_a(x: Tensor) -> Tensor:
    """The symmetric A, in O(n): (Ax)ᵢ = (xₙ₋₁₋ᵢ − xₙ₋₂₋ᵢ)/4."""
    return (x - pad(x[..., :-1], (1, 0))).flip(-1) / 4


def apply_h(x: Tensor) -> Tensor:
    """H = 2AᵀA, which is tridiagonal."""
    return (x - pad(x[..., :-1], (1, 0)) + pad(x[..., :-1] - x[..., 1:], (0, 1))) / 8


def norm_a(n: int) -> float:
    """‖A‖, from the spectrum of the difference matrix."""
    return math.cos(math.pi / (2 * n + 1)) / 2


def require_room(shape: Sequence[int], device: torch.device | str) -> None:
    """Raise MemoryError unless the device can hold a run on a problem of this shape."""
    require_memory(400 * math.prod(shape), f"a problem of shape {shape}", device)


def _data(
    n: int, batch: Sequence[int], device: torch.device | str, sign: float
) -> tuple[LinearOperator, Tensor, Quadratic]:
    shape, norm = (*batch, count("n", n, 2)), norm_a(n)
    require_room(shape, device)
    action = apply_a if sign > 0 else lambda x: -apply_a(x)
    A = LinearOperator(action, action, shape, norm, device=device)
    H = LinearOperator(apply_h, apply_h, shape, 2 * norm**2, device=device)
    linear = torch.zeros_like(A.domain)
    linear[..., -1] = -0.25
    return A, torch.full_like(linear, sign / 4), Quadratic(H, linear)


def fast_rfb_problem(
    n: int, batch: Sequence[int] = (), device: torch.device | str = "cpu", equality: bool = True
) -> ConeProgram:
    """min ‖x‖₁ + ½⟨x, Hx⟩ − ⟨x, h⟩ subject to Ax = b, or to Ax ≤ b."""
    A, b, h = _data(n, batch, device, 1)
    b[..., -1] = -1
    return ConeProgram(A, b, cones.Zero() if equality else cones.NonNegative(), prox.L1(), h)


def fast_ogda_problem(n: int, device: torch.device | str = "cpu") -> BilinearSaddle:
    """min_x max_y ½⟨x, Hx⟩ − ⟨x, h⟩ − ⟨y, Ax − b⟩."""
    A, b, h = _data(n, (), device, -1)
    return BilinearSaddle(A, h=h, b=b)


def solution(problem: BilinearSaddle) -> Point:
    """Return a saddle point of either problem, in closed form."""
    assert problem.b is not None
    h, sign = problem.smooth[0], 1 if isinstance(problem, ConeProgram) else -1
    assert h is not None

    def inverse(v: Tensor) -> Tensor:
        return 4 * sign * v.flip(-1).cumsum(-1)

    x = inverse(problem.b)
    if isinstance(problem, ConeProgram) and isinstance(problem.cone, cones.NonNegative):
        # x climbs from −4 as fast as it may and then stays at zero, where no constraint binds.
        x = x.clamp(max=0)
        pull = (x < 0) * (h.gradient(x) - 1)
        return [x, inverse(-pull)]
    subgradient = x.sign() if isinstance(problem, ConeProgram) else 0
    return [x, inverse(-h.gradient(x) - subgradient)]


def lagrangian(problem: BilinearSaddle, x: Tensor, y: Tensor) -> Tensor:
    """The saddle function of an unbatched problem, for y in its cone."""
    return objective(problem, x) + (y * problem.dual(x, y)).sum()


def objective(problem: BilinearSaddle, x: Tensor) -> Tensor:
    """f(x) + h(x) of an unbatched problem."""
    h = problem.smooth[0]
    assert h is not None
    return problem.proxes[0].value(x) + h.function(x)


def residuals(problem: BilinearSaddle, point: Point) -> Tensor:
    """The exact tangent residual of each run in the batch."""
    parts = problem.tangent(point)
    return (parts[0].square() + parts[1].square()).sum(-1).sqrt()
