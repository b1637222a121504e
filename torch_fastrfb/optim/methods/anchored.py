"""Methods pulled back towards their starting point z₀, as in Halpern's iteration: O(1/k).

The pull does not depend on lr, so after a cut it would win and draw the iterate back to z₀. Hence
a cut of lr by a factor ρ moves the anchor to w + ρ·(z₀ − w), which keeps the two forces in balance.
"""

import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import number
from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.state import Options, S, State, Step, T, point, scalar, zeros
from torch_fastrfb.optim.tuner import Player, Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class AnchoredState(State):
    """Only the anchor follows lr: each update first takes back the last one's own look-ahead."""

    anchor: Vector = point(scaled=True)
    r: Vector = zeros(scaled=False)
    d: Vector = zeros(scaled=False)


class PastAnchoredState(AnchoredState):
    offset: Vector = zeros(scaled=False, key="z")


class ExtraAnchoredState(AnchoredState):
    start: Vector = point()


class ShrinkingStep(Step):
    tightness: Scalar
    """The first step times the Lipschitz constant, s₀·L, which says how fast the steps shrink."""
    ratio: Scalar
    """The step sₖ as a multiple of lr."""
    last_ratio: Scalar
    """The step sₖ₋₁ as a multiple of lr."""


class Ratios(State):
    ratio: Tensor = scalar(1.0)
    last_ratio: Tensor = scalar(1.0)


class ShrinkingSteps(Tuner[Ratios, ShrinkingStep]):
    """Takes Yoon and Ryu's steps, sₖ₊₁ = sₖ·(1 − (sₖL)²/((k+1)(k+3)(1 − (sₖL)²)))."""

    def tune(self, players: list[Player[Ratios, ShrinkingStep]]) -> None:
        for player in players:
            s, t = player.s, player.t
            if t.half == 0 and not t.first:
                k, squared = t.k - 2, (s.ratio * t.tightness) ** 2
                s.last_ratio = s.ratio.clone()
                s.ratio = s.ratio * (1 - squared / ((k + 1) * (k + 3) * (1 - squared)))

    def settings(self, s: Ratios) -> dict[str, Scalar]:
        return {"ratio": s.ratio, "last_ratio": s.last_ratio}


def _look_ahead(w: Vector, s: PastAnchoredState, pull: Scalar, length: Scalar) -> None:
    """Move ``w`` from the iterate z to z + pull·(z₀ − z) − length·r."""
    s.offset.copy_(s.anchor).sub_(w).mul_(pull).sub_(s.r, length)
    w.add_(s.offset)


@register
class ARG(GameOptimizer[PastAnchoredState, Step], elementwise=True):
    """Cai and Zheng's accelerated reflected gradient, for γ ≤ 1/(√24·L). From z₁ = z₀::

        xₖ   = 2zₖ − zₖ₋₁ + (z₀ − zₖ)/(k+1) − (z₀ − zₖ₋₁)/k
        zₖ₊₁ = J(zₖ − γF(xₖ) + (z₀ − zₖ)/(k+1))

    Example:
        >>> opt = ARG(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, Remark 2.3.
    """

    step_bound = 1 / math.sqrt(24)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: PastAnchoredState, t: Step, J: Resolvent) -> None:
        s.offset.add_(s.r)  # (z₀ − zₖ)/(k+1)
        J.descend(w.add_(s.r), g, s.r)  # zₖ₊₁ = J(zₖ + (z₀ − zₖ)/(k+1) − γF(xₖ))
        s.d.copy_(s.offset).sub_(s.r)  # zₖ₊₁ − zₖ
        _look_ahead(w, s, 1 / (t.k + 2), 1.0)  # xₖ₊₁


@register
class PEAG(GameOptimizer[PastAnchoredState, Step], elementwise=True):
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

    step_bound = math.sqrt(2 / 17)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: PastAnchoredState, t: Step, J: Resolvent) -> None:
        if t.first:
            s.r.copy_(g)  # r = γv = γF(z₀)
        else:
            s.offset.add_(s.r, 1 - 1 / t.k)  # a − z = y + (1 − τ)γv − z
            J.descend(w.add_(s.r, 1 - 1 / t.k), g, s.r)  # z⁺ = J(a − γF(y)) and r = a − z⁺
            s.d.copy_(s.offset).sub_(s.r)  # z⁺ − z
        tau = 1 / (t.k + 1)
        _look_ahead(w, s, tau, 1 - tau)  # y = z + τ(z₀ − z) − (1 − τ)γv


class _Shrinking(GameOptimizer[S, ShrinkingStep]):
    """A method that takes a Lipschitz constant, with which its steps shrink."""

    takes_prox = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        lipschitz: float | None = None,
        **common: Any,
    ) -> None:
        super().__init__(params, lr, lipschitz=lipschitz, **common)

    @classmethod
    def _tightness(cls, options: Options) -> Scalar:
        """Return the s₀·L of the step rule. Zero keeps the step constant."""
        tightness = options["lr"] * (options["lipschitz"] or 0)
        return tightness if options.get("capturable") else float(tightness)

    @classmethod
    def check(cls, options: Options) -> None:
        if options["lipschitz"] is not None:
            number("lipschitz", options["lipschitz"], 0)
            if (tightness := cls._tightness(options)) >= 0.75:
                limit = float(options["lr"] * 0.75 / tightness)
                raise ValueError(f"lr must be in [0, {limit:g}) for this lipschitz")

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        return {"tightness": cls._tightness(options), "ratio": 1}


class _ExtraAnchored(TwoStepOptimizer[ExtraAnchoredState, T]):
    """An extragradient iteration from a = z + (z₀ − z)/(k+2), for k = 0, 1, …"""

    takes_prox = False

    @classmethod
    def _length(cls, s: ExtraAnchoredState, t: T) -> Scalar:
        """Return the step of this half, as a multiple of lr."""
        raise NotImplementedError

    @classmethod
    def update(cls, w: Vector, g: Vector, s: ExtraAnchoredState, t: T, J: Resolvent) -> None:
        if t.half == 0:
            s.start.copy_(w)  # z
        else:
            w.copy_(s.start)  # z
        w.lerp_(s.anchor, 1 / (t.k + 1)).sub_(g, cls._length(s, t))  # a − length·γF
        s.r.copy_(g)  # r = γF
        if t.half == 1:
            s.d.copy_(w).sub_(s.start)  # z⁺ − z

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return "start" if halfway else None


@register
class EAG(_Shrinking[ExtraAnchoredState], _ExtraAnchored[ShrinkingStep], elementwise=True):
    """Yoon and Ryu's extra anchored gradient, two gradients per iteration and no prox::

        w  = z + (z₀ − z)/(k+2) − sₖF(z)
        z⁺ = z + (z₀ − z)/(k+2) − sₖF(w)

    Args:
        params: tensors or groups.
        lr: the constant step, at most 1/(8L); or, with ``lipschitz``, s₀ < 3/(4L), usually
            0.618/L.
        lipschitz: L. Giving it selects the variable steps of EAG-V.
        **common: ``maximize`` and the rest; see :class:`GameOptimizer`.

    Example:
        >>> opt = EAG(torch.nn.Linear(2, 1).parameters(), lr=0.618, lipschitz=1.0)

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, (10), (11).
    """

    step_bound = 1 / 8
    tuners = (ShrinkingSteps(when="lipschitz"),)

    @classmethod
    def bound(cls, options: Options) -> float | None:
        return 0.75 if cls.step_bound and options["lipschitz"] else cls.step_bound

    @classmethod
    def _length(cls, s: ExtraAnchoredState, t: ShrinkingStep) -> Scalar:
        return t.ratio


@register
class NesterovEAG(_ExtraAnchored[Step], elementwise=True):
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
    def _length(cls, s: ExtraAnchoredState, t: Step) -> Scalar:
        return t.k / (t.k + 1) if t.half == 0 else 1.0


@register
class HalpernOGDA(_Shrinking[PastAnchoredState], elementwise=True):
    """EAG-V with the past gradient: one gradient per iteration, and no prox. From w₋₁ = z₀::

        wₖ   = zₖ + (z₀ − zₖ)/(k+2) − sₖF(wₖ₋₁)
        zₖ₊₁ = zₖ + (z₀ − zₖ)/(k+2) − sₖF(wₖ)

    The steps are those of EAG-V with 2L in place of L, since a one-gradient method is not safe
    at EAG-V's own.

    Args:
        params: tensors or groups.
        lr: s₀, at most 1/(2√3·L).
        lipschitz: L. By default the one for which ``lr`` is that bound.
        **common: ``maximize`` and the rest; see :class:`GameOptimizer`.

    Example:
        >>> opt = HalpernOGDA(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, 5 (v).
    """

    step_bound = 1 / math.sqrt(12)
    tuners = (ShrinkingSteps(),)

    @classmethod
    def update(
        cls, w: Vector, g: Vector, s: PastAnchoredState, t: ShrinkingStep, J: Resolvent
    ) -> None:
        if not t.first:
            w.add_(s.r.sub_(g), t.last_ratio)  # zₖ₊₁ = wₖ + sₖ(F(wₖ₋₁) − F(wₖ))
            s.d.copy_(s.offset).add_(s.r, t.last_ratio)  # zₖ₊₁ − zₖ
        s.r.copy_(g)  # r = γF(wₖ)
        _look_ahead(w, s, 1 / (t.k + 1), t.ratio)  # wₖ₊₁

    @classmethod
    def _tightness(cls, options: Options) -> Scalar:
        return 1 / math.sqrt(3) if options["lipschitz"] is None else 2 * super()._tightness(options)
