"""He, Huang and Fang's primal-dual algorithms, whose rates hold at the last iterate."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_fastrfb._checks import canonical, number
from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.methods.base import (
    MARGIN,
    BilinearMethod,
    Tensors,
    balance,
    require,
    strong_convexity,
)
from torch_fastrfb.solvers.problems.base import Problem


class NonErgodic(BilinearMethod):
    """One iteration for the paper's four algorithms and two remarks::

        (x̄, ȳ) = (x, y) + m·((x, y) − (x⁻, y⁻));   v̄ = v + e·(v − v⁻)
        u⁺ = prox_τf(u − τ(∇h(x̄) + Aᵀv̄));          x⁺ = x + ω(u⁺ − x)
        v⁺ = prox_σg(v + σ(Au⁺ − b − ∇ℓ(ȳ)));       y⁺ = y + ω(v⁺ − y)

    Args:
        problem: one with linear structure.
        tau: the paper's α.
        sigma: the paper's β.
        regime: ``"convex"``, O(1/k), Algorithm 3.1; ``"partial"``, O(1/k²) for strongly convex g,
            Algorithm 4.1; or ``"strong"``, linear for strongly convex f and g, Algorithm 5.1.
        variant: ``"tseng"`` as above. ``"beck_teboulle"`` puts the prox on x, with its step times
            ω: Algorithm 4.2, or Remarks 4.7 and 5.4, which do the same for y.
        t1: the first t of the partial regime.
        theta: θ of the strong regime.

    Reference:
        He, Huang, Fang, Non-ergodic convergence rates of first-order primal-dual algorithms for
        saddle point problems.
    """

    resolved = False

    def __init__(
        self,
        problem: Problem,
        tau: float | None = None,
        sigma: float | None = None,
        regime: str = "convex",
        variant: str = "tseng",
        t1: float | None = None,
        theta: float | None = None,
    ) -> None:
        super().__init__(problem, tau, sigma)
        self.regime = canonical("regime", regime, ("convex", "partial", "strong"))
        needed = {"convex": (), "partial": (1,), "strong": (0, 1)}[self.regime]
        self.moduli = strong_convexity(problem, self.regime, *needed)
        switch = canonical("variant", variant, ("tseng", "beck_teboulle")) == "beck_teboulle"
        self.switched = switch, switch and self.regime != "partial"
        if (t1 and self.regime != "partial") or (theta and self.regime != "strong"):
            raise ValueError("t1 belongs to the partial regime, and theta to the strong one")
        self.t1 = None if t1 is None else number("t1", t1, 1, closed=True)
        self.given_theta = None if theta is None else number("theta", theta, 0, 1)

    def tune(self) -> None:
        norm, (l_f, l_g), (mu_f, mu_g) = self.problem.A.norm, self.problem.curvatures, self.moduli
        (tau, sigma), extra = self.given, {}
        if self.regime == "convex":
            tau, sigma = balance(*self.given, l_f / 2, l_g / 2, norm / MARGIN)
            label = "‖A‖² < (1/tau − L_h/2)(1/sigma − L_ell/2)"
            room_x, room_y = 1 / tau - l_f / 2, 1 / sigma - l_g / 2
            needed, in_range = norm**2, True
        elif self.regime == "partial":  # Remark 4.4
            least = max(1.0, math.sqrt(2 * l_g / mu_g))
            t = self.t = extra["t1"] = self.t1 or 2 * least
            sigma = sigma or (1 + 1 / t) / mu_g / MARGIN
            room_y = 1 / sigma - l_g / t**2
            tau = tau or MARGIN / (l_f + (norm or 1.0) ** 2 / (room_y if room_y > 0 else 1 / sigma))
            label = "‖A‖² < (1/tau − L_h)(1/sigma − L_ell/t1²), t1² > max(1, 2·L_ell/mu_g) and "
            label += "sigma·mu_g > 1 + 1/t1"
            room_x, needed = 1 / tau - l_f, norm**2
            in_range = t > least and sigma * mu_g > 1 + 1 / t
        else:  # Remark 5.3, whose middle coefficient is misprinted in (5.12)
            middle = (mu_g * l_f + mu_f * l_g + norm**2) / (mu_f * mu_g) or 1.0
            q = 2 * MARGIN / (middle + math.sqrt(max(middle**2 - 4 * l_f * l_g / (mu_f * mu_g), 0)))
            theta = self.given_theta or 2 / (2 + q + math.sqrt(q * (4 + q)))
            self.theta = extra["theta"] = theta
            least = (1 - theta) / theta
            tau, sigma = tau or least / mu_f, sigma or least / mu_g
            room_x, room_y = 1 / tau - (1 - theta) * l_f, 1 / sigma - (1 - theta) * l_g
            label = "theta·‖A‖² < (1/tau − (1 − theta)·L_h)(1/sigma − (1 − theta)·L_ell) and "
            label += "min(tau·mu_f, sigma·mu_g) ≥ (1 − theta)/theta"
            needed = theta * norm**2
            in_range = min(tau * mu_f, sigma * mu_g) >= least * (1 - 1e-9)
        self.tau, self.sigma = tau, sigma
        holds = in_range and min(room_x, room_y) > 0 and needed < room_x * room_y
        require(holds, label, tau=tau, sigma=sigma, norm=norm, L_h=l_f, L_ell=l_g, **extra)

    def initial(self, point: Point) -> Tensors:
        x, y = point
        return {"x": x, "x_old": x, "u": x, "y": y, "y_old": y, "v": y, "v_old": y}

    def schedule(self) -> Sequence[float]:
        """Return m, e, ω and the two steps."""
        if self.regime == "convex":
            return (self.k - 1) / (self.k + 1), 1.0, 1 / (self.k + 1), self.tau, self.sigma
        if self.regime == "strong":
            return self.theta, self.theta, 1 - self.theta, self.tau, self.sigma
        t, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        return (t - 1) / self.t, t / self.t, 1 / self.t, self.tau * self.t, self.sigma / self.t

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        m, e, omega, tau, sigma = numbers
        x, y, v = state["x"], state["y"], state["v"]

        def side(i: int, z: Tensor, bar: Tensor, u: Tensor, step: Any, slope: Tensor) -> Point:
            prox = self.problem.proxes[i]
            if self.switched[i]:
                z_new = prox(bar - step * omega * slope, step * omega)
                return [z_new, z + (z_new - z) / omega]
            u_new = prox(u - step * slope, step)
            return [z.lerp(u_new, omega), u_new]

        x_bar, y_bar = x.lerp(state["x_old"], -m), y.lerp(state["y_old"], -m)
        v_bar = v.lerp(state["v_old"], -e)
        x_new, u = side(0, x, x_bar, state["u"], tau, self.problem.primal(x_bar, v_bar))
        y_new, v_new = side(1, y, y_bar, v, sigma, -self.problem.dual(u, y_bar))
        return {"x": x_new, "x_old": x, "u": u, "y": y_new, "y_old": y, "v": v_new, "v_old": v}
