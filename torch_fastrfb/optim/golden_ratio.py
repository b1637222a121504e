"""A method that finds its own step."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import number
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.rule import Resolvent, State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class GoldenRatio(GameOptimizer):
    """Malitsky's adaptive golden ratio algorithm, which needs no Lipschitz constant.

    From z̄₀ = z₁ = J(z₀ − λ₀F(z₀)) and θ₀ = 1, with ρ = 1/φ + 1/φ²::

        λₖ   = min(ρλₖ₋₁, φθₖ₋₁/(4λₖ₋₁)·‖zₖ − zₖ₋₁‖²/‖F(zₖ) − F(zₖ₋₁)‖², λ̄)
        z̄ₖ   = ((φ − 1)zₖ + z̄ₖ₋₁)/φ
        zₖ₊₁ = J(z̄ₖ − λₖF(zₖ))
        θₖ   = φλₖ/λₖ₋₁

    The norms are over all players. Gradient noise looks like curvature and shrinks the step, so
    this is for deterministic problems.

    Args:
        params: tensors or groups.
        lr: λ₀, which only has to be small.
        phi: φ, between 1 and the golden ratio.
        max_step: λ̄.
        **common: ``prox``, ``maximize`` and ``fused``; see :class:`GameOptimizer`.

    Example:
        >>> opt = GoldenRatio(torch.nn.Linear(2, 1).parameters(), lr=1e-3)

    Reference:
        Malitsky (2020), Golden Ratio Algorithms for Variational Inequalities.
    """

    points = ()
    differences = ("r", "d", "past", "back")
    step_bound = math.inf

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        phi: float = 1.5,
        max_step: float = 1e6,
        **common: Any,
    ) -> None:
        self._build(params, {"lr": lr, "phi": phi, "max_step": max_step}, **common)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        s.past.copy_(g)
        s.d.copy_(w)
        w.add_(s.back, 1 / t.phi).sub_(g.mul_(s.ratio))  # back is z̄ₖ₋₁ − zₖ, and ratio λₖ/lr
        J(w, g, scale=s.ratio)
        if not t.first:
            s.back.copy_(g)
        s.r.copy_(g).mul_(1 / s.ratio)
        s.d.sub_(w)

    @classmethod
    def scalars(cls, options: dict[str, Any]) -> dict[str, float]:
        return {"ratio": 1.0, "theta": 1.0}

    @classmethod
    def measure(cls, w: Vector, grad: Vector, s: State, t: Step) -> list[Vector]:
        return [s.d, grad.times(t.sign * t.lr).sub_(s.past)]

    @classmethod
    def adapt(cls, norms: list[Tensor], s: State, t: Step) -> None:
        if not t.first:
            moved, changed = norms
            flatness = torch.where((moved > 0) & (changed > 0), moved / changed, math.inf)
            ratio = torch.minimum(
                (1 / t.phi + 1 / t.phi**2) * s.ratio, t.phi * s.theta / (4 * s.ratio) * flatness**2
            ).clamp(max=t.max_step / t.lr)
            s.ratio, s.theta = ratio, t.phi * ratio / s.ratio

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return None

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        number("phi", options["phi"], 1, (1 + 5**0.5) / 2)
        number("max_step", options["max_step"], 0)

    @classmethod
    def settings(cls, options: dict[str, Any], count: Scalar) -> dict[str, Any]:
        return {"phi": float(options["phi"]), "max_step": float(options["max_step"])}
