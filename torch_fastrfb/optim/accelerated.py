"""Tran-Dinh's extragradient methods with Nesterov momentum: O(1/k).

In the formulas, as in the paper, x is the iterate, z the query point and w the residual.
"""

import math

from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.rule import Resolvent, State, Step, record
from torch_fastrfb.optim.vector import Vector


class AEG(TwoStepOptimizer):
    """Accelerated extragradient, two gradients per iteration, for γ < 1/L. From w₀ = 0::

        xₖ   = J(zₖ − γF(zₖ) + (k+1)/(k+2)·γwₖ₋₁)
        wₖ   = (zₖ − xₖ)/γ + (k+1)/(k+2)·wₖ₋₁ + F(xₖ) − F(zₖ)
        zₖ₊₁ = xₖ + (k+1)/(k+3)·(xₖ − xₖ₋₁) − (k+2)/(k+3)·γ(F(xₖ) − F(zₖ))

    Example:
        >>> opt = AEG(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, Remark 2.3.
    """

    points = ("z", "start")
    differences = ("r", "d", "past")
    step_bound = 1.0

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        k = t.k
        if t.half == 0:
            s.start.copy_(w)
            s.past.copy_(g)
            J.descend(w.add_(s.r, (k + 1) / (k + 2)), g, s.r)
            record(w, s)
        else:
            change = g.sub_(s.past)
            s.r.add_(change)
            w.add_(s.d, (k + 1) / (k + 3)).sub_(change, (k + 2) / (k + 3))


class APEG(GameOptimizer):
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
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        k = t.k
        carried = s.r.times((k + 1) / (k + 2))
        J.descend(w.add_(carried), g, s.r)
        record(w, s)
        w.add_(s.d, (k + 1) / (k + 3)).sub_(carried.sub_(s.r), 5 * (k + 2) / (6 * (k + 3)))
