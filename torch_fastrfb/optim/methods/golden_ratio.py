"""A method that finds its own step."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import number
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import Options, State, Step, scalar, zeros
from torch_fastrfb.optim.tuner import Player, Question, Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar


class GoldenState(State):
    r: Vector = zeros(scaled=False)
    d: Vector = zeros(scaled=False)
    past: Vector = zeros()
    """The last gradient times lr, lr·F(zₖ₋₁)."""
    back: Vector = zeros(scaled=False)
    """The way from the iterate to the mean of its past, z̄ₖ₋₁ − zₖ."""


class GoldenStep(Step):
    phi: Scalar
    max_step: Scalar
    ratio: Scalar
    """The step λₖ as a multiple of lr."""


class CurvatureState(GoldenState):
    ratio: Tensor = scalar(1.0)
    """The step λₖ as a multiple of lr."""
    theta: Tensor = scalar(1.0)
    """φ times the last growth of the step."""


class LocalCurvature(Tuner[CurvatureState, GoldenStep]):
    """Sets the λₖ and θₖ of :class:`GoldenRatio`, from how fast the gradient changes."""

    def measure(
        self,
        w: Vector,
        grad: Vector,
        s: CurvatureState,
        t: GoldenStep,
        scaling: Scaling,
        proxes: Sequence[Prox] | None,
    ) -> list[Question]:
        return [s.d, grad.times(t.sign * t.lr).sub_(s.past)]  # lr·(F(zₖ) − F(zₖ₋₁))

    def tune(self, players: list[Player[CurvatureState, GoldenStep]]) -> None:
        for player in players:
            s, t, (moved, changed) = player.s, player.t, player.measured
            if t.first:
                continue
            flatness = torch.where((moved > 0) & (changed > 0), moved / changed, math.inf)
            ratio = torch.minimum(
                (1 / t.phi + 1 / t.phi**2) * s.ratio, t.phi * s.theta / (4 * s.ratio) * flatness**2
            ).clamp(max=t.max_step / t.lr)
            s.ratio, s.theta = ratio, t.phi * ratio / s.ratio

    def settings(self, s: CurvatureState) -> dict[str, Scalar]:
        return {"ratio": s.ratio}


@register
class GoldenRatio(GameOptimizer[GoldenState, GoldenStep], elementwise=True):
    """Malitsky's adaptive golden ratio algorithm, which needs no Lipschitz constant.

    From z̄₀ = z₁ = J(z₀ − λ₀F(z₀)) and θ₀ = 1, with ρ = 1/φ + 1/φ²::

        λₖ   = min(ρλₖ₋₁, φθₖ₋₁/(4λₖ₋₁)·‖zₖ − zₖ₋₁‖²/‖F(zₖ) − F(zₖ₋₁)‖², λ̄)
        z̄ₖ   = ((φ − 1)zₖ + z̄ₖ₋₁)/φ
        zₖ₊₁ = J(z̄ₖ − λₖF(zₖ))
        θₖ   = φλₖ/λₖ₋₁

    The norms are over all players. Gradient noise looks like curvature and shrinks the step, so
    this is for deterministic problems. A change of lr scales λₖ once, and then the method finds
    its own step again.

    Args:
        params: tensors or groups.
        lr: λ₀, which only has to be small.
        phi: φ, between 1 and the golden ratio.
        max_step: λ̄.
        **common: ``prox``, ``maximize`` and the rest; see :class:`GameOptimizer`.

    Example:
        >>> opt = GoldenRatio(torch.nn.Linear(2, 1).parameters(), lr=1e-3)

    Reference:
        Malitsky (2020), Golden Ratio Algorithms for Variational Inequalities.
    """

    step_bound = math.inf
    tuners = (LocalCurvature(),)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        phi: float = 1.5,
        max_step: float = 1e6,
        **common: Any,
    ) -> None:
        super().__init__(params, lr, phi=phi, max_step=max_step, **common)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: GoldenState, t: GoldenStep, J: Resolvent) -> None:
        s.past.copy_(g)  # lr·F(zₖ)
        s.d.copy_(w)  # zₖ
        w.add_(s.back, 1 / t.phi).sub_(g.mul_(t.ratio))  # z̄ₖ − λₖF(zₖ)
        J(w, g, scale=t.ratio)  # zₖ₊₁, and g = λₖ(F(zₖ) + ξ)
        if not t.first:
            s.back.copy_(g)  # z̄ₖ − zₖ₊₁
        s.r.copy_(g).mul_(1 / t.ratio)  # r = lr·(F(zₖ) + ξ)
        s.d.sub_(w)  # zₖ − zₖ₊₁

    @classmethod
    def follow_lr(cls, s: GoldenState, ratio: Scalar) -> None:
        # λₖ follows a cut, but its bounds may well undo a rise.
        if isinstance(ratio, Tensor):
            s.back.mul_(ratio.clamp(max=1))
        elif ratio < 1:
            s.back.mul_(ratio)

    @classmethod
    def check(cls, options: Options) -> None:
        number("phi", options["phi"], 1, (1 + 5**0.5) / 2)
        number("max_step", options["max_step"], 0)
