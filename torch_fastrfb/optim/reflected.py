"""Methods that reflect the last gradient or the last iterate."""

from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.rule import Resolvent, State, Step
from torch_fastrfb.optim.vector import Vector


class FRB(GameOptimizer):
    """Malitsky and Tam's forward-reflected-backward method, for γ < 1/(2L). From z₀ = z₁::

        zₖ₊₁ = J(zₖ − 2γF(zₖ) + γF(zₖ₋₁))

    Without a prox, this is what the GAN literature calls optimistic gradient descent.

    Example:
        >>> opt = FRB(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.12).
    """

    points = ()
    differences = ("r", "past", "change")
    step_bound = 0.5

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if not t.first:
            w.sub_(s.change.copy_(g).sub_(s.past))
        s.past.copy_(g)
        J.descend(w, g, s.r)

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return None

    @classmethod
    def displacement(cls, w: Vector, s: State, t: Step) -> Vector:
        return s.r.times(1.0).add_(s.change)


class PFBF(FRB):
    """Past forward-backward-forward, for γ < 1/(2L). From w₀ = z₁::

        wₖ   = J(zₖ − γF(wₖ₋₁))
        zₖ₊₁ = wₖ − γF(wₖ) + γF(wₖ₋₁)

    The iterate is w, which is feasible. Eliminating z shows that it follows :class:`FRB`.

    Example:
        >>> opt = PFBF(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.11).
    """


class RFB(GameOptimizer):
    """Cevher and Vũ's reflected forward-backward method, for γ < (√2 − 1)/L. From z₀ = z₁::

        zₖ₊₁ = J(zₖ − γF(2zₖ − zₖ₋₁))

    Example:
        >>> opt = RFB(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.13).
    """

    differences = ("r",)
    step_bound = 2**0.5 - 1

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        J.descend(w.add_(s.r), g, s.r)  # r is zₖ₋₁ − zₖ, so w + r is zₖ
        s.z.copy_(w)
        w.sub_(s.r)

    @classmethod
    def displacement(cls, w: Vector, s: State, t: Step) -> Vector:
        return s.r
