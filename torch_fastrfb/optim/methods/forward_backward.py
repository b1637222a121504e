"""Methods that reflect the last gradient or the last iterate."""

from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.state import State, Step, zeros
from torch_fastrfb.optim.vector import Vector


class PastState(State):
    r: Vector = zeros(scaled=False)
    past: Vector = zeros()
    """γF at the previous iterate."""
    change: Vector = zeros(scaled=False)
    """γ times the last change in F."""


class OffsetState(State):
    offset: Vector = zeros(key="z")
    r: Vector = zeros()


@register
class FRB(GameOptimizer[PastState, Step], elementwise=True):
    """Malitsky and Tam's forward-reflected-backward method, for γ < 1/(2L). From z₀ = z₁::

        zₖ₊₁ = J(zₖ − 2γF(zₖ) + γF(zₖ₋₁))

    Without a prox, this is what the GAN literature calls optimistic gradient descent.

    Example:
        >>> opt = FRB(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.12).
    """

    step_bound = 0.5

    @classmethod
    def update(cls, w: Vector, g: Vector, s: PastState, t: Step, J: Resolvent) -> None:
        if not t.first:
            w.sub_(s.change.copy_(g).sub_(s.past))  # zₖ − γ(F(zₖ) − F(zₖ₋₁))
        s.past.copy_(g)  # γF(zₖ)
        J.descend(w, g, s.r)  # zₖ₊₁ = J(zₖ − 2γF(zₖ) + γF(zₖ₋₁))

    @classmethod
    def displacement(cls, w: Vector, s: PastState, t: Step) -> Vector:
        return s.r.clone().add_(s.change)  # zₖ − zₖ₊₁


@register
class PFBF(FRB, elementwise=True):
    """Past forward-backward-forward, for γ < 1/(2L). From w₀ = z₁::

        wₖ   = J(zₖ − γF(wₖ₋₁))
        zₖ₊₁ = wₖ − γF(wₖ) + γF(wₖ₋₁)

    The iterate is w, which is feasible. Eliminating z shows that it follows :class:`FRB`.

    Example:
        >>> opt = PFBF(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.11).
    """


@register
class RFB(GameOptimizer[OffsetState, Step], elementwise=True):
    """Cevher and Vũ's reflected forward-backward method, for γ < (√2 − 1)/L. From z₀ = z₁::

        zₖ₊₁ = J(zₖ − γF(2zₖ − zₖ₋₁))

    Example:
        >>> opt = RFB(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.13).
    """

    step_bound = 2**0.5 - 1

    @classmethod
    def update(cls, w: Vector, g: Vector, s: OffsetState, t: Step, J: Resolvent) -> None:
        J.descend(w.sub_(s.offset), g, s.r)  # zₖ₊₁ = J(zₖ − γF(w)) and r = zₖ − zₖ₊₁
        w.add_(s.offset.copy_(s.r).mul_(-1.0))  # w = 2zₖ₊₁ − zₖ

    @classmethod
    def displacement(cls, w: Vector, s: OffsetState, t: Step) -> Vector:
        return s.r
