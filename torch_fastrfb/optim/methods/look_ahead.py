"""The reflection: each gradient is taken where an optimizer is heading."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from torch_fastrfb._checks import flag, number
from torch_fastrfb.optim import numbers
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import Options, State, Step, scalar, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

STRENGTH = {"reflection_rate": 0.02, "max_reflection": 2.0}
"""How a strength sets itself, unless a group says otherwise."""


def _sets_its_strength(options: Options) -> bool:
    return options.get("reflection") == "auto"


def _keeps_its_trail(options: Options) -> bool:
    """Whether e needs a buffer. At a strength of 1 the offset gives it, and at 0 it is unused."""
    return options.get("reflection", 0) != 0


class ReflectedState(State):
    offset: Vector = zeros()
    r: Vector = zeros()
    trail: Vector = zeros(when=_keeps_its_trail)
    """e."""
    strength: Tensor = scalar(0.0, when=_sets_its_strength)
    """a."""


class ReflectedStep(Step):
    memory: Scalar
    """1 − 1/H."""
    reach: Scalar
    """The factor b."""
    previous_reach: Scalar
    strength: Scalar | None
    """a, or None if the player sets it."""
    off: bool
    """Whether a is 0."""
    reflection_rate: Scalar
    max_reflection: Scalar


class Reflection(Rule[ReflectedState, ReflectedStep]):
    """The iterate z takes an optimizer's step γd, and w is z reflected through its own average.

    With d the optimizer's direction at w, and H = min(horizon, 1 + k/ramp)::

        z⁺ = J(z − γd)
        e⁺ = (1 − 1/H)·(e + z⁺ − z)
        u⁺ = e⁺ + b·(z⁺ − z)
        w⁺ = z⁺ + a·u⁺

    The strength a is the option ``reflection``. With ``"auto"`` each player starts from 0, and::

        a⁺ = clip(a + reflection_rate·cos(−F(w), u), 0, max_reflection)

    ⟨F(w), u⟩ is the derivative of the player's loss in a, so it looks further ahead while that
    helps it. Whatever part of F a constraint blocks is left out.

    The factor b makes up for delays, which are what drives a game into cycles. A momentum of β is
    ℓ = β/(1 − β) steps old, or less early in a run, and b = 2ℓ cancels that. Simultaneous updates
    add a delay of their own, and then b = 2ℓ + 1.5(1 + ℓ).

    The long reflection e is Fast RFB's, with its memory stopped at the horizon. The rest is not
    in the paper, and no theorem covers this rule.
    """

    _carried = ("reach",)
    _ramp: ClassVar[float] = 4
    """The steps that it takes H to grow by one."""

    @classmethod
    def update(
        cls, w: Vector, g: Vector, s: ReflectedState, t: ReflectedStep, J: Resolvent
    ) -> None:
        w.sub_(s.offset)  # z
        if not t.first:
            J._confine(w)  # the jump back after a write is no motion, and would feed on itself
        apart = hasattr(s, "trail")
        e = s.trail if apart else s.offset.add_(s.r, t.previous_reach)  # since r is z⁻ − z
        J.descend(w, g, s.r)  # z⁺ = J(z − γd) and r = z − z⁺
        if apart:
            s.offset.copy_(e.sub_(s.r).mul_(t.memory)).sub_(s.r, t.reach)  # e⁺, and then u⁺
        else:
            e.mul_(t.memory).sub_(s.r, t.memory + t.reach)  # u⁺ in one go
        if apart or t.off:
            s.offset.mul_(s.strength if t.strength is None else t.strength)
        w.add_(s.offset)  # w⁺

    @classmethod
    def _steers(cls, options: Options) -> bool:
        return _sets_its_strength(options)

    @classmethod
    def _survey(
        cls,
        w: Vector,
        grad: Vector,
        s: ReflectedState,
        t: ReflectedStep,
        proxes: Sequence[Prox] | None,
    ) -> list[tuple[Vector, Vector]]:
        u = s.trail._plus(s.r, -t.previous_reach)
        if proxes is not None and not t.first:
            grad = cls.scaling._unblocked(w, grad, s, t, proxes).mul_(t.sign)
        return [(grad, u), (grad, grad), (u, u)]

    @classmethod
    def _steer(
        cls, sums: list[list[Any]], states: list[ReflectedState], steps: list[ReflectedStep]
    ) -> None:
        for (slope, gradient, heading), s, t in zip(sums, states, steps, strict=True):
            cosine = numbers.quotient(-t.sign * slope, (gradient * heading) ** 0.5, 0.0)
            s.strength = numbers.clip(s.strength + t.reflection_rate * cosine, 0, t.max_reflection)

    @classmethod
    def _adapted(cls, s: ReflectedState, t: ReflectedStep) -> dict[str, Tensor]:
        return {"reflection": s.strength.clone()}

    @classmethod
    def displacement(cls, w: Vector, s: ReflectedState, t: ReflectedStep) -> Vector:
        return s.r

    @classmethod
    def check(cls, options: Options) -> None:
        number("horizon", options["horizon"], 1, closed=True)
        if options.get("simultaneous") is not None:
            flag("simultaneous", options["simultaneous"])
        if not _sets_its_strength(options):
            number("reflection", options.get("reflection", 1), 0, closed=True, why='or "auto"')
        for name, default in STRENGTH.items():
            number(name, options.get(name, default), 0)

    @classmethod
    def _lag(cls, options: Options, count: Scalar) -> Scalar:
        """Return ℓ, the mean age of the gradients in the optimizer's direction."""
        return mean_age(float(options["betas"][0]), count)

    @classmethod
    def _reach(cls, options: Options, count: Scalar) -> Scalar:
        """Return b."""
        lag = cls._lag(options, count)
        return 2 * lag + 1.5 * (1 + lag) if options["simultaneous"] else 2 * lag

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        horizon = numbers.clip(1 + count / cls._ramp, high=float(options["horizon"]))
        strength = None if _sets_its_strength(options) else float(options.get("reflection", 1))
        return {
            "memory": 1 - 1 / horizon,
            "reach": cls._reach(options, count),
            "previous_reach": cls._reach(options, numbers.clip(count - 1, low=1.0)),
            "strength": strength,
            "off": strength == 0,
            **{name: float(options.get(name, default)) for name, default in STRENGTH.items()},
        }


def mean_age(beta: float, count: Scalar) -> Scalar:
    """Return the mean age of ``count`` gradients whose weights fall by ``beta`` with each step."""
    return beta / (1 - beta) - count * beta**count / (1 - beta**count)
