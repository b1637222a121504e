"""Methods pulled back towards their starting point z₀, as in Halpern's iteration: O(1/k)."""

import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import number
from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.rule import Resolvent, State, Step, record
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class ARG(GameOptimizer):
    """Cai and Zheng's accelerated reflected gradient, for γ ≤ 1/(√24·L). From z₁ = z₀::

        xₖ   = 2zₖ − zₖ₋₁ + (z₀ − zₖ)/(k+1) − (z₀ − zₖ₋₁)/k
        zₖ₊₁ = J(zₖ − γF(xₖ) + (z₀ − zₖ)/(k+1))

    Example:
        >>> opt = ARG(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, Remark 2.3.
    """

    points = ("z", "anchor")
    step_bound = 1 / math.sqrt(24)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        J.descend(w.add_(s.r), g, s.r)  # xₖ + r is zₖ + (z₀ − zₖ)/(k+1)
        record(w, s)
        w.lerp_(s.anchor, 1 / (t.k + 2)).sub_(s.r)


class PEAG(GameOptimizer):
    """Past extra-anchored gradient, for γ ≤ √(2/17)/L. From v = F(z₀), with τ = 1/(k+2)::

        a  = z + τ(z₀ − z)
        y  = a − (1 − τ)γv
        z⁺ = J(a − γF(y))
        v⁺ = (a − z⁺)/γ

    Example:
        >>> opt = PEAG(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, section 1.2, after
        Tran-Dinh.
    """

    points = ("z", "anchor")
    step_bound = math.sqrt(2 / 17)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if t.first:
            s.r.copy_(g)
        else:
            J.descend(w.add_(s.r, 1 - 1 / t.k), g, s.r)  # y + (1 − τ)γv is a
            record(w, s)
        tau = 1 / (t.k + 1)
        w.lerp_(s.anchor, tau).sub_(s.r, 1 - tau)


class _Shrinking(GameOptimizer):
    """Yoon and Ryu's steps, sₖ₊₁ = sₖ·(1 − (sₖL)²/((k+1)(k+3)(1 − (sₖL)²))), as sₖ = ratio·lr."""

    takes_prox = False

    def __init__(
        self, params: ParamsT, lr: float | Tensor, lipschitz: float | None = None, **common: Any
    ) -> None:
        self._build(params, {"lr": lr, "lipschitz": lipschitz}, **common)

    @classmethod
    def tightness(cls, options: dict[str, Any]) -> float:
        """The s₀·L of the step rule. Zero keeps the step constant."""
        return float(options["lr"] * (options["lipschitz"] or 0))

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        if options["lipschitz"] is not None:
            number("lipschitz", options["lipschitz"], 0)
            if (tightness := cls.tightness(options)) >= 0.75:
                limit = options["lr"] * 0.75 / tightness
                raise ValueError(f"lr must be in [0, {limit:g}) for this lipschitz")

    @classmethod
    def settings(cls, options: dict[str, Any], count: Scalar) -> dict[str, Any]:
        return {"tightness": cls.tightness(options)}

    @classmethod
    def scalars(cls, options: dict[str, Any]) -> dict[str, float]:
        constant = cls.gradients_per_iteration == 2 and options["lipschitz"] is None
        return {} if constant else {"ratio": 1.0, "last_ratio": 1.0}

    @classmethod
    def adapt(cls, norms: list[Tensor], s: State, t: Step) -> None:
        if t.half == 0 and not t.first:
            k, squared = t.k - 2, (s.ratio * t.tightness) ** 2
            s.last_ratio = s.ratio.clone()
            s.ratio = s.ratio * (1 - squared / ((k + 1) * (k + 3) * (1 - squared)))


class _ExtraAnchored(TwoStepOptimizer):
    """An extragradient iteration from a = z + (z₀ − z)/(k+2), for k = 0, 1, …"""

    points = ("start", "anchor")
    takes_prox = False

    @classmethod
    def length(cls, s: State, t: Step) -> Scalar:
        """The step of this half, as a multiple of lr."""
        raise NotImplementedError

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if t.half == 0:
            s.start.copy_(w)
        else:
            w.copy_(s.start)
        w.lerp_(s.anchor, 1 / (t.k + 1)).sub_(g, cls.length(s, t))
        s.r.copy_(g)
        if t.half == 1:
            s.d.copy_(w).sub_(s.start)

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return "start" if halfway else None


class EAG(_Shrinking, _ExtraAnchored):
    """Yoon and Ryu's extra anchored gradient, two gradients per iteration and no prox::

        w  = z + (z₀ − z)/(k+2) − sₖF(z)
        z⁺ = z + (z₀ − z)/(k+2) − sₖF(w)

    Args:
        params: tensors or groups.
        lr: the constant step, at most 1/(8L); or, with ``lipschitz``, s₀ < 3/(4L), usually
            0.618/L.
        lipschitz: L. Giving it selects the variable steps of EAG-V.
        **common: ``maximize`` and ``fused``; see :class:`GameOptimizer`.

    Example:
        >>> opt = EAG(torch.nn.Linear(2, 1).parameters(), lr=0.618, lipschitz=1.0)

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, (10), (11).
    """

    step_bound = 1 / 8

    @classmethod
    def bound(cls, options: dict[str, Any]) -> float | None:
        return cls.step_bound if options["lipschitz"] is None else 0.75

    @classmethod
    def length(cls, s: State, t: Step) -> Scalar:
        return getattr(s, "ratio", 1.0)


class NesterovEAG(_ExtraAnchored):
    """Tran-Dinh's Nesterov form of EAG, two gradients per iteration and no prox, for γ ≤ 1/L::

        w  = z + (z₀ − z)/(k+2) − (k+1)/(k+2)·γF(z)
        z⁺ = z + (z₀ − z)/(k+2) − γF(w)

    Example:
        >>> opt = NesterovEAG(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, 5 (iv).
    """

    step_bound = 1.0

    @classmethod
    def length(cls, s: State, t: Step) -> Scalar:
        return t.k / (t.k + 1) if t.half == 0 else 1.0


class HalpernOGDA(_Shrinking):
    """EAG-V with the past gradient: one gradient per iteration, and no prox. From w₋₁ = z₀::

        wₖ   = zₖ + (z₀ − zₖ)/(k+2) − sₖF(wₖ₋₁)
        zₖ₊₁ = zₖ + (z₀ − zₖ)/(k+2) − sₖF(wₖ)

    The steps are those of EAG-V with 2L in place of L, since a one-gradient method is not safe
    at EAG-V's own.

    Args:
        params: tensors or groups.
        lr: s₀, at most 1/(2√3·L).
        lipschitz: L. By default the one for which ``lr`` is that bound.
        **common: ``maximize`` and ``fused``; see :class:`GameOptimizer`.

    Example:
        >>> opt = HalpernOGDA(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, 5 (v).
    """

    points = ("z", "anchor")
    step_bound = 1 / math.sqrt(12)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if not t.first:
            w.add_(s.r.sub_(g), s.last_ratio)  # zₖ₊₁ = wₖ + sₖ(F(wₖ₋₁) − F(wₖ))
            record(w, s)
        s.r.copy_(g)
        w.lerp_(s.anchor, 1 / (t.k + 1)).sub_(g, s.ratio)

    @classmethod
    def tightness(cls, options: dict[str, Any]) -> float:
        return 1 / math.sqrt(3) if options["lipschitz"] is None else 2 * super().tightness(options)
