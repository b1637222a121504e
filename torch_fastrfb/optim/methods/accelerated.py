"""Tran-Dinh's extragradient methods with Nesterov momentum: O(1/k).

In the formulas, as in the paper, x is the iterate, z the query point and w the residual.
"""

import math

from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.methods.extragradient import FBF, TsengState
from torch_fastrfb.optim.methods.forward_backward import OffsetState
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.state import Step, zeros
from torch_fastrfb.optim.vector import Vector


class MomentumState(OffsetState):
    d: Vector = zeros(scaled=False)


@register
class AEG(FBF, elementwise=True):
    """Accelerated extragradient, two gradients per iteration, for γ < 1/L. From w₀ = 0::

        xₖ   = J(zₖ − γF(zₖ) + (k+1)/(k+2)·γwₖ₋₁)
        wₖ   = (zₖ − xₖ)/γ + (k+1)/(k+2)·wₖ₋₁ + F(xₖ) − F(zₖ)
        zₖ₊₁ = xₖ + (k+1)/(k+3)·(xₖ − xₖ₋₁) − (k+2)/(k+3)·γ(F(xₖ) − F(zₖ))

    Example:
        >>> opt = AEG(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, Remark 2.3.
    """

    @classmethod
    def _forward_backward(cls, w: Vector, g: Vector, s: TsengState, t: Step, J: Resolvent) -> None:
        w.add_(s.r, (t.k + 1) / (t.k + 2))  # zₖ + (k+1)/(k+2)·γwₖ₋₁
        J.descend(w, g, s.pending)  # xₖ, and pending = zₖ + (k+1)/(k+2)·γwₖ₋₁ − xₖ

    @classmethod
    def _correct(cls, change: Vector, s: TsengState, t: Step) -> None:
        k = t.k
        carried = (k > 1) * (k + 1) / (k + 2)  # w₀ = 0, though r already holds an estimate
        s.d.copy_(s.offset.add_(s.r, carried).sub_(s.pending))  # xₖ − xₖ₋₁
        s.offset.mul_((k + 1) / (k + 3)).sub_(change, (k + 2) / (k + 3))  # zₖ₊₁ − xₖ


@register
class APEG(GameOptimizer[MomentumState, Step], elementwise=True):
    """Accelerated past extragradient, for γ ≤ 3/(2√29·L). From w₀ = 0::

        xₖ   = J(zₖ − γF(zₖ) + (k+1)/(k+2)·γwₖ₋₁)
        wₖ   = (zₖ − xₖ)/γ + (k+1)/(k+2)·wₖ₋₁
        zₖ₊₁ = xₖ + (k+1)/(k+3)·(xₖ − xₖ₋₁) + 5γ/(6(k+3))·((k+2)wₖ − (k+1)wₖ₋₁)

    Example:
        >>> opt = APEG(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, Remark 2.3.
    """

    step_bound = 3 / (2 * math.sqrt(29))

    @classmethod
    def update(cls, w: Vector, g: Vector, s: MomentumState, t: Step, J: Resolvent) -> None:
        k = t.k
        carried = s.r.times((k + 1) / (k + 2))  # (k+1)/(k+2)·γwₖ₋₁
        J.descend(w.add_(carried), g, s.r)  # xₖ, and r = γwₖ
        s.d.copy_(s.offset.add_(carried.sub_(s.r)))  # xₖ − xₖ₋₁ = (zₖ − xₖ₋₁) + (xₖ − zₖ)
        s.offset.mul_((k + 1) / (k + 3)).sub_(carried, 5 * (k + 2) / (6 * (k + 3)))  # zₖ₊₁ − xₖ
        w.add_(s.offset)  # zₖ₊₁
