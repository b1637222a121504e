"""Convex problems of several kinds, on which the automatic solver is shown and timed."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torch_fastrfb import cones, prox
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.solvers import (
    BilinearSaddle,
    Composite,
    ConeProgram,
    Inclusion,
    LinearOperator,
    Quadratic,
    Saddle,
)
from torch_fastrfb.solvers.problems.base import Problem


def _normal(device: str, seed: int) -> Callable[..., Tensor]:
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64).to(device)


def linear_program(device: str = "cpu", seed: int = 0, spread: float = 0.0) -> ConeProgram:
    """min ⟨c, x⟩ with Ax ≤ b and x ≥ 0. Rows and columns are scaled by 10^(spread·normal)."""
    normal = _normal(device, seed)
    A, x, y = normal(60, 90), normal(90).abs(), normal(60).abs()
    b, c = A @ x + normal(60).abs(), normal(90).abs() - A.T @ y
    rows, columns = 10 ** (spread * normal(60)), 10 ** (spread * normal(90))
    cost = Quadratic(None, c * columns)
    A = rows[:, None] * A * columns
    return ConeProgram(A, b * rows, cones.NonNegative(), prox.NonNegative(), cost)


def lasso(device: str = "cpu", seed: int = 0) -> Composite:
    """min ½‖Ax − b‖² + ‖x‖₁."""
    normal = _normal(device, seed)
    A, x = normal(100, 300), normal(300) * (normal(300) > 1.5)
    return Composite(A, prox.SquaredL2(), prox.L1(), b=A @ x + 0.1 * normal(100))


def matrix_game(device: str = "cpu", seed: int = 0) -> BilinearSaddle:
    """min_x max_y ⟨y, Ax⟩ over two simplices."""
    return BilinearSaddle(_normal(device, seed)(50, 70), prox.Simplex(), prox.Simplex())


def second_order_program(device: str = "cpu", seed: int = 0) -> ConeProgram:
    """A linear cost under 5 equations, 15 inequalities and 8 second-order cones."""
    normal = _normal(device, seed)
    cone = cones.Product(
        (cones.Zero(), 5), (cones.NonNegative(), 15), *[(cones.SecondOrder(), 10)] * 8
    )
    A, slack, y = normal(100, 40), cone(normal(100)), cone.dual()(normal(100))
    return ConeProgram(A, A @ normal(40) + slack, cone, h=Quadratic(None, -A.T @ y))


def photograph(size: int, device: str = "cpu") -> Tensor:
    """scikit-learn's china.jpg (by danielbuechele, CC BY 2.0) in grey, with noise of 0.1."""
    from sklearn.datasets import load_sample_image

    grey = torch.tensor(load_sample_image("china.jpg")).double().mean(2)[None, None, :, :427] / 255
    image = functional.interpolate(grey, (size, size), mode="bilinear", antialias=True)[0, 0]
    return image.to(device) + 0.1 * _normal(device, 0)(size, size)


def denoising(image: Tensor, weight: float = 0.1) -> Composite:
    """min ½‖x − image‖² + weight·TV(x), with isotropic total variation."""

    def gradient(x: Tensor) -> Tensor:
        down = functional.pad(x[1:] - x[:-1], (0, 0, 0, 1))
        return torch.stack([down, functional.pad(x[:, 1:] - x[:, :-1], (0, 1))])

    def adjoint(y: Tensor) -> Tensor:
        down, right = functional.pad(y[0, :-1], (0, 0, 1, 1)), functional.pad(y[1, :, :-1], (1, 1))
        return down[:-1] - down[1:] + right[:, :-1] - right[:, 1:]

    A = LinearOperator(gradient, adjoint, image.shape, 8**0.5, device=image.device)
    return Composite(A, prox.GroupL2(weight, dim=0), prox.SquaredL2(center=image))


def sparse_system(n: int, device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Return an n/4 × n matrix with 10 entries a column, and an x with n/50 non-zeros."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(n // 4, (10 * n,), generator=generator)
    indices = torch.stack([rows, torch.arange(n).repeat(10)]).to(device)
    normal = _normal(device, 1)
    A = torch.sparse_coo_tensor(indices, normal(10 * n), (n // 4, n), check_invariants=True)
    return A.coalesce(), normal(n) * (torch.arange(n, device=device) % 50 == 0)


def basis_pursuit(A: Tensor, b: Tensor) -> ConeProgram:
    """min ‖x‖₁ with Ax = b."""
    return ConeProgram(A, b, cones.Zero(), prox.L1())


def robust_regression(device: str = "cpu", seed: int = 0) -> Saddle:
    """Logistic regression against the worst weighting of its samples: a non-linear coupling."""
    normal = _normal(device, seed)
    margins = normal(80, 10) + 0.3

    def coupling(x: Tensor, p: Tensor) -> Tensor:
        return p @ functional.softplus(-margins @ x) + 0.05 * x @ x - 5 * p @ p

    return Saddle(coupling, 0 * normal(10), 0 * normal(80) + 1 / 80, g=prox.Simplex())


def opaque(problem: BilinearSaddle) -> Inclusion:
    """Hide a problem's structure and constants, leaving only F and the resolvent."""

    class Pair(prox.Prox):
        def __call__(self, z: Tensor, step: float | Tensor = 1.0) -> Tensor:
            return torch.stack([p(part, step) for p, part in zip(problem.proxes, z, strict=True)])

        def subgradient(self, z: Tensor, target: Tensor) -> Tensor:
            triples = zip(problem.proxes, z, target, strict=True)
            return torch.stack([p.subgradient(part, aim) for p, part, aim in triples])

    def F(z: Tensor) -> Tensor:
        return torch.stack(problem.operator(list(z)))

    return Inclusion(F, torch.stack(problem.start), Pair())


SUITE: dict[str, Callable[[str], Problem]] = {
    "Fast RFB paper, n = 200": lambda device: lower_bound.fast_rfb_problem(200, (), device),
    "the same, structure hidden": lambda d: opaque(lower_bound.fast_rfb_problem(200, (), d)),
    "LP": linear_program,
    "LP, badly scaled": lambda device: linear_program(device, spread=1.0),
    "lasso": lasso,
    "matrix game": matrix_game,
    "SOCP": second_order_program,
    "TV denoising, 64×64": lambda device: denoising(photograph(64, device)),
    "robust logistic regression": robust_regression,
}
