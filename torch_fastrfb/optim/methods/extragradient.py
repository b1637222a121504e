"""Gradient descent-ascent, and the methods that look ahead with a gradient step."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import number
from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.methods.forward_backward import OffsetState
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.state import Options, S, State, Step, point, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class DescentState(State):
    r: Vector = zeros(scaled=False)


class ExtraState(State):
    start: Vector = point()
    r: Vector = zeros()


class LookAheadStep(Step):
    eta: Scalar


class TsengState(State):
    start: Vector = point()
    offset: Vector = zeros(key="z")
    r: Vector = zeros()
    d: Vector = zeros(scaled=False)
    past: Vector = zeros()
    """γF at the iteration's first point."""
    pending: Vector = zeros()
    """The first half's r. Only the second half changes r, so the first can be taken back."""


@register
class GDA(GameOptimizer[DescentState, Step], elementwise=True):
    """Gradient descent-ascent, z⁺ = J(z − γF(z)): the baseline that diverges on bilinear games.

    Example:
        >>> opt = GDA(torch.nn.Linear(2, 1).parameters(), lr=0.1)
    """

    @classmethod
    def update(cls, w: Vector, g: Vector, s: DescentState, t: Step, J: Resolvent) -> None:
        J.descend(w, g, s.r)  # z⁺ = J(z − γF(z)) and r = z − z⁺

    @classmethod
    def displacement(cls, w: Vector, s: DescentState, t: Step) -> Vector:
        return s.r


class _LookAhead(GameOptimizer[S, LookAheadStep]):
    """z⁺ = J(z − γF(w)), where w is one step of length γ/η ahead of z."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        eta: float = 1,
        **common: Any,
    ) -> None:
        super().__init__(params, lr, eta=eta, **common)

    @classmethod
    def _look_ahead(cls, z: Vector, g: Vector, t: LookAheadStep, J: Resolvent) -> None:
        """z ← J_{γ/η}(z − g/η)."""
        J(z.sub_(g, 1 / t.eta), scale=1 / t.eta)

    @classmethod
    def check(cls, options: Options) -> None:
        if not 0 < number("eta", options["eta"]) <= 1:
            raise ValueError(f"eta must be a number in (0, 1], got {options['eta']!r}")

    @classmethod
    def bound(cls, options: Options) -> float | None:
        return cls.step_bound and cls.step_bound * options["eta"]

    @classmethod
    def displacement(cls, w: Vector, s: Any, t: LookAheadStep) -> Vector:
        return s.r.times(0.0) if t.first else s.r


@register
class ExtraGradient(
    _LookAhead[ExtraState], TwoStepOptimizer[ExtraState, LookAheadStep], elementwise=True
):
    """Korpelevich's extragradient method, two gradients per iteration, for γ < 1/L::

        w  = J_{γ/η}(z − γ/η·F(z))
        z⁺ = J_γ(z − γF(w))

    Args:
        params: tensors or groups.
        lr: γ.
        eta: η in (0, 1]. Below 1 the look-ahead is longer than the step.
        **common: ``prox``, ``maximize`` and the rest; see :class:`GameOptimizer`.

    Example:
        >>> x = torch.ones((), requires_grad=True)
        >>> opt = ExtraGradient([x], lr=0.25)
        >>> for half in (opt.extrapolation, opt.step):
        ...     opt.zero_grad()
        ...     (x**2).backward()
        ...     half()
        >>> x.item()
        0.75

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.7).
    """

    step_bound = 1.0

    @classmethod
    def update(cls, w: Vector, g: Vector, s: ExtraState, t: LookAheadStep, J: Resolvent) -> None:
        if t.first:
            s.r.copy_(g)  # r = γF(z), until there is a step to estimate from
        if t.half == 0:
            s.start.copy_(w)  # z
            cls._look_ahead(w, g, t, J)  # w = J(z − γ/η·F(z))
        else:
            J.descend(w.copy_(s.start), g, s.r)  # z⁺ = J(z − γF(w))

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return "start" if halfway else None


@register
class OGDA(_LookAhead[OffsetState], elementwise=True):
    """Popov's optimistic gradient descent-ascent, for γ < 1/(2L). From w₀ = z₁::

        wₖ   = J_{γ/η}(zₖ − γ/η·F(wₖ₋₁))
        zₖ₊₁ = J_γ(zₖ − γF(wₖ))

    The arguments are those of :class:`ExtraGradient`.

    Example:
        >>> opt = OGDA(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.9).
    """

    step_bound = 0.5

    @classmethod
    def update(cls, w: Vector, g: Vector, s: OffsetState, t: LookAheadStep, J: Resolvent) -> None:
        if t.first:
            s.r.copy_(g)  # r = γF(w₀)
        else:
            J.descend(w.sub_(s.offset), g, s.r)  # zₖ₊₁ = J(zₖ − γF(wₖ))
        s.offset.copy_(w)
        cls._look_ahead(w, g, t, J)  # wₖ₊₁ = J(zₖ₊₁ − γ/η·F(wₖ))
        s.offset.mul_(-1.0).add_(w)  # wₖ₊₁ − zₖ₊₁


@register
class FBF(TwoStepOptimizer[TsengState, Step], elementwise=True):
    """Tseng's forward-backward-forward method, two gradients and one prox, for γ < 1/L::

        w  = J(z − γF(z))
        z⁺ = w − γF(w) + γF(z)

    The iterate is w, which is feasible.

    Example:
        >>> opt = FBF(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.10).
    """

    step_bound = 1.0

    @classmethod
    def update(cls, w: Vector, g: Vector, s: TsengState, t: Step, J: Resolvent) -> None:
        if t.half == 0:
            s.start.copy_(w)  # z
            s.past.copy_(g)  # γF(z)
            cls._forward_backward(w, g, s, t, J)
            if t.first:
                s.r.copy_(s.pending)  # r = γ(F(z) + ξ), until there is a second gradient
        else:
            change = g.sub_(s.past)  # γ(F(w) − F(z))
            cls._correct(change, s, t)
            s.r.copy_(s.pending).add_(change)  # r = γ(F(w) + ξ)
            w.add_(s.offset)  # z⁺

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return None if halfway else "offset"

    @classmethod
    def _forward_backward(cls, w: Vector, g: Vector, s: TsengState, t: Step, J: Resolvent) -> None:
        """Take the step in the first line of the formula."""
        J.descend(w, g, s.pending)  # w = J(z − γF(z)) and pending = z − w

    @classmethod
    def _correct(cls, change: Vector, s: TsengState, t: Step) -> None:
        """Set the iterate's move and the next offset, as in the formula's last line."""
        s.d.copy_(s.offset).sub_(s.pending)  # w − w⁻ = (z − w⁻) − (z − w)
        s.offset.copy_(change).mul_(-1.0)  # z⁺ − w = −γ(F(w) − F(z))
