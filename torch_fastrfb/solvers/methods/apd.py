"""The accelerated primal-dual method, for any smooth coupling."""

import math
from collections.abc import Sequence
from typing import Any

from torch_fastrfb._checks import canonical, number
from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.methods.base import (
    MARGIN,
    Method,
    Tensors,
    balance,
    optional_step,
    require,
    strong_convexity,
)
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle


class APD(Method):
    """Hamedani and Aybat's method::

        y⁺ = prox_σg(y + σ((1 + θ)∇ᵧΦ(x, y) − θ∇ᵧΦ(x⁻, y⁻)))
        x⁺ = prox_τf(x − τ∇ₓΦ(x, y⁺))

    Args:
        problem: any but an :class:`Inclusion`.
        tau: τ.
        sigma: σ.
        regime: ``"fixed"``; or ``"accelerated"``, for strongly convex f and Φ linear in y.
        constants: (L_xx, L_yx, L_yy), the Lipschitz constants of ∇ₓΦ in x, and of ∇ᵧΦ in x and
            in y. For a :class:`Saddle` each defaults to that of the whole operator.

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, section 1.3.
    """

    def __init__(
        self,
        problem: Problem,
        tau: float | None = None,
        sigma: float | None = None,
        regime: str = "fixed",
        constants: tuple[float, float, float] | None = None,
    ) -> None:
        if len(problem.start) != 2:
            raise ValueError("it needs two players; for an Inclusion try 'auto' or 'fast_rfb'")
        super().__init__(problem)
        self.given = optional_step("tau", tau), optional_step("sigma", sigma)
        if constants is not None and len(constants) != 3:
            raise ValueError(f"constants must be (L_xx, L_yx, L_yy), got {constants!r}")
        self.known = constants and [number("constants", c, 0, closed=True) for c in constants]
        self.steps_follow_constants = None in self.given and constants is None
        accelerated = canonical("regime", regime, ("fixed", "accelerated")) == "accelerated"
        self.mu = strong_convexity(problem, regime, 0)[0] if accelerated else 0.0

    def tune(self) -> None:
        problem = self.problem
        if self.known:
            l_xx, l_yx, l_yy = self.known
        elif isinstance(problem, BilinearSaddle):
            (l_xx, l_yy), l_yx = problem.curvatures, problem.A.norm
        else:
            l_xx = l_yx = l_yy = problem.lipschitz
        if self.mu and l_yy:
            raise ValueError("apd: the accelerated regime needs Φ linear in y; pass constants")
        self.tau, self.sigma = balance(*self.given, l_xx, 2 * l_yy, l_yx / MARGIN)
        self.theta = 1.0
        room_x, room_y = 1 / self.tau - l_xx, 1 / self.sigma - 2 * l_yy
        holds = min(room_x, room_y) > 0 and l_yx**2 <= room_x * room_y
        require(holds, "L_yx² ≤ (1/tau − L_xx)(1/sigma − 2·L_yy)", tau=self.tau, sigma=self.sigma)

    def initial(self, point: Point) -> Tensors:
        return {"x": point[0], "y": point[1], "past": self.problem.part(1, point)}

    def schedule(self) -> Sequence[float]:
        numbers = self.tau, self.sigma, self.theta
        self.theta = 1 / math.sqrt(1 + self.mu * self.tau)
        self.tau, self.sigma = self.tau * self.theta, self.sigma / self.theta
        return numbers

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        (tau, sigma, theta), (f, g), x, y = numbers, self.problem.proxes, state["x"], state["y"]
        slope = self.problem.part(1, [x, y])
        y = g(y - sigma * slope.lerp(state["past"], -theta), sigma)
        x = f(x - tau * self.problem.part(0, [x, y]), tau)
        return {"x": x, "y": y, "past": slope}
