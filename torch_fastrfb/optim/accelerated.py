"""Tran-Dinh's extragradient methods with Nesterov momentum: O(1/k).

In the formulas, as in the paper, x is the iterate, z the query point and w the residual.
"""

import math

from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.extragradient import FBF
from torch_fastrfb.optim.rule import Resolvent, State, Step, record
from torch_fastrfb.optim.vector import Vector


class AEG(FBF):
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
    def forward_backward(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        J.descend(w.add_(s.r, (t.k + 1) / (t.k + 2)), g, s.pending)

    @classmethod
    def correct(cls, w: Vector, change: Vector, s: State, t: Step) -> None:
        w.add_(s.d, (t.k + 1) / (t.k + 3)).sub_(change, (t.k + 2) / (t.k + 3))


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
