"""Chambolle-Pock, Condat-Vũ and their projected form: one iteration, three regimes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_fastrfb._checks import canonical
from torch_fastrfb.prox.base import Prox, as_prox, check_fits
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

Map = Callable[[Tensor], Tensor]


class ProjectedPrimalDual(BilinearMethod):
    """The projected primal-dual method::

        y⁺ = P_V prox_σg(y + σ(Ax̄ − b − ∇ℓ(y)))
        p  = prox_τf(x − τ(Aᵀy⁺ + ∇h(x)))
        x⁺ = T(p)
        x̄⁺ = x⁺ + θ(p − x)

    Args:
        problem: one with linear structure.
        tau: τ.
        sigma: σ, the paper's γ.
        regime: ``"fixed"``; ``"accelerated"``, O(1/k²) for strongly convex f; or ``"linear"``,
            for strongly convex f and g.
        project: T, an averaged map that fixes a solution, such as a ``prox.AffineSet`` made of
            some of the constraints.
        project_dual: P_V, the projection onto a subspace that contains the range of A.

    Reference:
        Briceño-Arias, López Rivera (2018), A Projected Primal-Dual Method for Solving
        Constrained Monotone Inclusions, (28) and Theorem 3.1.
    """

    def __init__(
        self,
        problem: Problem,
        tau: float | None = None,
        sigma: float | None = None,
        regime: str = "fixed",
        project: Map | None = None,
        project_dual: Map | None = None,
    ) -> None:
        super().__init__(problem, tau, sigma)
        self.regime = canonical("regime", regime, ("fixed", "accelerated", "linear"))
        needed = {"fixed": (), "accelerated": (0,), "linear": (0, 1)}[self.regime]
        self.moduli = strong_convexity(problem, self.regime, *needed)
        if self.regime == "accelerated" and self.problem.curvatures[1]:
            raise ValueError("the accelerated regime allows no smooth term in y")
        if self.regime == "linear" and self.given != (None, None):
            raise ValueError(
                "the linear regime takes tau and sigma from the moduli of f and g; leave them out"
            )
        self.T = _projection("project", project, problem.start[0])
        self.P = _projection("project_dual", project_dual, problem.start[1])
        self.resolved = project is None and project_dual is None

    def tune(self) -> None:
        norm, (l_h, l_ell), (rho, chi) = self.problem.A.norm, self.problem.curvatures, self.moduli
        self.theta = 1.0
        if self.regime == "linear":  # (5) and (6)
            mu = 2 * math.sqrt(rho * chi) / (norm or 1.0)
            self.tau, self.sigma = 2 * mu / (mu * l_h + 4 * rho), 2 * mu / (mu * l_ell + 4 * chi)
            alpha = 2 * min(rho * self.tau, chi * self.sigma)
            self.theta = 1 / (1 + MARGIN * alpha)
            return
        slack = MARGIN if self.regime == "fixed" else 1.0  # acceleration wants (1) with equality
        self.tau, self.sigma = balance(*self.given, l_h / 2, l_ell / 2, norm / math.sqrt(slack))
        room_x, room_y = 1 / self.tau - l_h / 2, 1 / self.sigma - l_ell / 2
        holds = min(room_x, room_y) > 0 and norm**2 <= room_x * room_y * (1 + 1e-9)
        condition = "‖A‖² ≤ (1/tau − L_h/2)(1/sigma − L_ell/2)"
        require(holds, condition, tau=self.tau, sigma=self.sigma, norm=norm, L_h=l_h, L_ell=l_ell)

    def initial(self, point: Point) -> Tensors:
        return {"x": point[0], "y": point[1], "ahead": point[0]}

    def schedule(self) -> Sequence[float]:
        tau, sigma = self.tau, self.sigma
        if self.regime == "accelerated":  # (4)
            self.theta = 1 / math.sqrt(1 + 2 * self.moduli[0] * tau)
            self.tau, self.sigma = tau * self.theta, sigma / self.theta
        return tau, sigma, self.theta

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        (tau, sigma, theta), (f, g) = numbers, self.problem.proxes
        x, y = state["x"], state["y"]
        y = self.P(g(y + sigma * self.problem.dual(state["ahead"], y), sigma))
        p = f(x - tau * self.problem.primal(x, y), tau)
        x_new = self.T(p)
        return {"x": x_new, "y": y, "ahead": x_new + theta * (p - x)}


class CondatVu(ProjectedPrimalDual):
    """:class:`ProjectedPrimalDual` without its projections."""

    def __init__(
        self,
        problem: Problem,
        tau: float | None = None,
        sigma: float | None = None,
        regime: str = "fixed",
    ) -> None:
        super().__init__(problem, tau, sigma, regime)


class ChambollePock(CondatVu):
    """:class:`CondatVu` without curved smooth terms."""

    def tune(self) -> None:
        if any(self.problem.curvatures):
            raise ValueError("chambolle_pock takes no curved smooth term; use 'condat_vu'")
        super().tune()


def _projection(name: str, given: Map | None, like: Tensor) -> Map:
    if given is None:
        return lambda z: z
    if not callable(given):
        raise ValueError(f"{name} must be a prox or a function of one tensor, got {given!r}")
    function = given
    if isinstance(given, Prox):
        given._reread()
        function = given.to(like.device)
    check_fits(as_prox(lambda z, _: function(z)), like, name)
    return function
