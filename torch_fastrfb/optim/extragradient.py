"""Gradient descent-ascent, and the methods that look ahead with a gradient step."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import number
from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.rule import Resolvent, State, Step, record
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class GDA(GameOptimizer):
    """Gradient descent-ascent, z⁺ = J(z − γF(z)): the baseline that diverges on bilinear games.

    Example:
        >>> opt = GDA(torch.nn.Linear(2, 1).parameters(), lr=0.1)
    """

    points = ()
    differences = ("r",)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        J.descend(w, g, s.r)

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return None

    @classmethod
    def displacement(cls, w: Vector, s: State, t: Step) -> Vector:
        return s.r


class _LookAhead(GameOptimizer):
    """z⁺ = J(z − γF(w)), where w is one step of length γ/η ahead of z."""

    def __init__(self, params: ParamsT, lr: float | Tensor, eta: float = 1, **common: Any) -> None:
        self._build(params, {"lr": lr, "eta": eta}, **common)

    @classmethod
    def look_ahead(cls, z: Vector, g: Vector, t: Step, J: Resolvent) -> None:
        """z ← J_{γ/η}(z − g/η)."""
        J(z.sub_(g, 1 / t.eta), scale=1 / t.eta)

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        if not 0 < number("eta", options["eta"]) <= 1:
            raise ValueError(f"eta must be a number in (0, 1], got {options['eta']!r}")

    @classmethod
    def bound(cls, options: dict[str, Any]) -> float | None:
        return cls.step_bound and cls.step_bound * options["eta"]

    @classmethod
    def settings(cls, options: dict[str, Any], count: Scalar) -> dict[str, Any]:
        return {"eta": float(options["eta"])}

    @classmethod
    def displacement(cls, w: Vector, s: State, t: Step) -> Vector:
        return s.r.times(0.0) if t.first else s.r


class ExtraGradient(_LookAhead, TwoStepOptimizer):
    """Korpelevich's extragradient method, two gradients per iteration, for γ < 1/L::

        w  = J_{γ/η}(z − γ/η·F(z))
        z⁺ = J_γ(z − γF(w))

    Args:
        params: tensors or groups.
        lr: γ.
        eta: η in (0, 1]. Below 1 the look-ahead is longer than the step.
        **common: ``prox``, ``maximize`` and ``fused``; see :class:`GameOptimizer`.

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

    points = ("start",)
    differences = ("r",)
    step_bound = 1.0

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if t.first:
            s.r.copy_(g)
        if t.half == 0:
            s.start.copy_(w)
            cls.look_ahead(w, g, t, J)
        else:
            J.descend(w.copy_(s.start), g, s.r)

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return "start" if halfway else None


class OGDA(_LookAhead):
    """Popov's optimistic gradient descent-ascent, for γ < 1/(2L). From w₀ = z₁::

        wₖ   = J_{γ/η}(zₖ − γ/η·F(wₖ₋₁))
        zₖ₊₁ = J_γ(zₖ − γF(wₖ))

    The arguments are those of :class:`ExtraGradient`.

    Example:
        >>> opt = OGDA(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.9).
    """

    differences = ("r", "back")
    step_bound = 0.5

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if t.first:
            s.r.copy_(g)
        else:  # z is taken as w + back, so that a user's change to the parameters counts
            J.descend(w.add_(s.back), g, s.r)
        s.z.copy_(w)
        cls.look_ahead(w, g, t, J)
        s.back.copy_(s.z).sub_(w)


class FBF(TwoStepOptimizer):
    """Tseng's forward-backward-forward method, two gradients and one prox, for γ < 1/L::

        w  = J(z − γF(z))
        z⁺ = w − γF(w) + γF(z)

    The iterate is w, which is feasible.

    Example:
        >>> opt = FBF(torch.nn.Linear(2, 1).parameters(), lr=0.1)

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, (1.10).
    """

    points = ("z", "start")
    differences = ("r", "d", "past", "pending")
    step_bound = 1.0

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if t.half == 0:
            s.start.copy_(w)
            s.past.copy_(g)
            cls.forward_backward(w, g, s, t, J)
            if t.first:
                s.r.copy_(s.pending)
        else:  # only this half changes z, r and d for good, so the first can be taken back
            change = g.sub_(s.past)
            s.r.copy_(s.pending).add_(change)
            record(w, s)
            cls.correct(w, change, s, t)

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return None if halfway else "z"

    @classmethod
    def forward_backward(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        """The first line of the formula."""
        J.descend(w, g, s.pending)

    @classmethod
    def correct(cls, w: Vector, change: Vector, s: State, t: Step) -> None:
        """The last line, given γ times the change in F."""
        w.sub_(change)
