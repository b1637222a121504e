"""Implicit Fast OGDA, and the flow that it discretises. Both solve V(z) = 0, with V = F."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb._checks import number
from torch_fastrfb.solvers._data import Point, flatten, length, unflatten
from torch_fastrfb.solvers.methods.base import Method, Tensors, require
from torch_fastrfb.solvers.problems.base import Problem

_DENSE_LIMIT = 4000


class _Equation(Method):
    """A method on one flat vector, with the time scaling β(t) = beta·t^rho."""

    compilable = False
    steps_follow_constants = False

    def __init__(self, problem: Problem, alpha: float, beta: float, rho: float) -> None:
        if not problem.unconstrained:
            raise ValueError("it takes no prox or cone; use 'fast_rfb', which does")
        super().__init__(problem)
        self.alpha, self.beta = number("alpha", alpha, 2, closed=True), number("beta", beta, 0)
        self.rho = number("rho", rho, 0, closed=True)

    def V(self, z: Tensor) -> Tensor:
        return flatten(self.problem.operator(unflatten(z, self.problem.start)))

    def point(self, state: Tensors) -> Point:
        return unflatten(state["z"], self.problem.start)


class ImplicitFastOGDA(_Equation):
    """For any continuous monotone V, with ‖V(zᵏ)‖ = o(1/(k·βₖ))::

        z⁺ = (Id + (sₖ + tₖ)V)⁻¹(z + k/(k+α)·(z − z⁻) + tₖV(z))
        sₖ = s(αβₖ + k(βₖ − βₖ₋₁))/(2(k+α)),   tₖ = s·k·βₖ₋₁/(k+α),   βₖ = beta·max(k, 1)^rho

    Args:
        problem: one without proxes.
        alpha: α > rho + 2.
        step: s.
        beta: β₀.
        rho: the growth of β.
        resolvent: a function (u, λ) ↦ (Id + λV)⁻¹u, on x and y flattened and joined. The
            default is Newton's method with a dense Jacobian, for up to 4,000 unknowns.

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, Algorithm 1.
    """

    def __init__(
        self,
        problem: Problem,
        alpha: float = 5,
        step: float = 1,
        beta: float = 1,
        rho: float = 1,
        resolvent: Callable[[Tensor, float], Tensor] | None = None,
    ) -> None:
        super().__init__(problem, alpha, beta, rho)
        self.step, self.resolvent = number("step", step, 0), resolvent
        require(alpha > rho + 2, "alpha > rho + 2", alpha=alpha, rho=rho)
        if resolvent is None and (size := len(flatten(problem.start))) > _DENSE_LIMIT:
            raise ValueError(f"{size} unknowns are too many for a dense Jacobian; pass resolvent")
        self.jacobian: Tensor | None = None

    def initial(self, point: Point) -> Tensors:
        return {"z": flatten(point), "old": flatten(point)}

    def schedule(self) -> Sequence[float]:
        k, alpha = self.k, self.alpha
        now, before = (self.step * self.beta * max(j, 1) ** self.rho for j in (k, k - 1))
        s_k = (alpha * now + k * (now - before)) / (2 * (k + alpha))
        return k / (k + alpha), s_k, k * before / (k + alpha)

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        (momentum, s_k, t_k), z = numbers, state["z"]
        u = z + momentum * (z - state["old"]) + t_k * self.V(z)
        new = self.resolvent(u, s_k + t_k) if self.resolvent else self._newton(u, s_k + t_k, z)
        return {"z": new, "old": z}

    def _newton(self, u: Tensor, weight: float, z: Tensor) -> Tensor:
        """Solve z + weight·V(z) = u, keeping a Jacobian for as long as it makes good progress."""
        identity = torch.eye(len(z), dtype=z.dtype, device=z.device)
        error, factors, fresh = z + weight * self.V(z) - u, None, False
        for _ in range(100):
            if self.jacobian is None:
                self.jacobian, factors, fresh = self._differences(z, identity), None, True
            factors = factors or torch.linalg.lu_factor_ex(identity + weight * self.jacobian)[:2]
            move = torch.linalg.lu_solve(*factors, error[:, None])[:, 0]
            if not length([move]) > torch.finfo(z.dtype).eps ** 0.8 * length([z]):
                return z - move
            for damping in (0.5**i for i in range(30 if fresh else 1)):
                trial = z - damping * move
                trial_error = trial + weight * self.V(trial) - u
                if length([trial_error]) < (1 - damping / 2) * length([error]):
                    z, error, fresh = trial, trial_error, False
                    break
            else:
                if fresh:  # nothing is left but rounding
                    break
                self.jacobian = None
        return z

    def _differences(self, z: Tensor, identity: Tensor) -> Tensor:
        h = torch.finfo(z.dtype).eps ** 0.5 * (1 + float(z.abs().max()))
        base = self.V(z)
        return torch.stack([self.V(z + h * unit) - base for unit in identity], 1) / h


class FastOGDAFlow(_Equation):
    """The dynamical system behind Fast OGDA, from rest at t = 1, with ‖V(z)‖ = o(1/(t·β(t)))::

        u̇ = (t·β̇ + (2 − α)β)·V(z)
        u = 2(α − 1)z + 2t·ż + 2t·β·V(z)

    Args:
        problem: one without proxes.
        alpha: α ≥ rho + 2.
        step: the time that counts as one iteration.
        beta: β(1).
        rho: the growth of β.
        rtol: the accuracy of torchdiffeq's Dormand-Prince integrator, which limits the residual
            that can be reached.

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, (12), (36).
    """

    def __init__(
        self,
        problem: Problem,
        alpha: float = 5,
        step: float = 1,
        beta: float = 1,
        rho: float = 0,
        rtol: float | None = None,
    ) -> None:
        super().__init__(problem, alpha, beta, rho)
        default = torch.finfo(problem.start[0].dtype).eps ** 0.625
        self.step, self.rtol = number("step", step, 0), number("rtol", rtol or default, 0, 1)
        require(alpha >= rho + 2, "alpha ≥ rho + 2", alpha=alpha, rho=rho)

    def initial(self, point: Point) -> Tensors:
        z = flatten(point)
        return {"z": z, "u": 2 * (self.alpha - 1) * z + 2 * self.beta * self.V(z)}

    def schedule(self) -> Sequence[float]:
        return 1 + (self.k - 1) * self.step, 1 + self.k * self.step

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        from torchdiffeq import odeint

        start = torch.stack([state["z"], state["u"]])
        times = start.new_tensor(numbers)
        try:
            z, u = odeint(self._slope, start, times, rtol=self.rtol, atol=self.rtol / 100)[-1]
        except AssertionError:  # how torchdiffeq reports a blow-up
            z, u = start * torch.nan
        return {"z": z, "u": u}

    def _slope(self, t: Tensor, state: Tensor) -> Tensor:
        z, u = state
        force = self.beta * t**self.rho * self.V(z)
        z_dot = (u - 2 * (self.alpha - 1) * z) / (2 * t) - force
        return torch.stack([z_dot, (self.rho + 2 - self.alpha) * force])
