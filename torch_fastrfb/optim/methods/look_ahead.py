"""The reflection: each gradient is taken where an optimizer is heading."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from torch_fastrfb._checks import flag, number
from torch_fastrfb.optim import numbers
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import Options, State, Step, scalar, zeros
from torch_fastrfb.optim.tuner import Player, Question, Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

STRENGTH = {"reflection_rate": 0.02, "max_reflection": 2.0}
"""How a strength sets itself, unless a group says otherwise."""
SHUT = 1e-3
"""The least strength that a player sets itself. At 0 the offset would no longer hold the trail."""
_MARGIN, _OPENING = 0.1, 1200
"""The margin at the start of a run, and the steps over which it falls to 0."""


class ReflectedState(State):
    offset: Vector = zeros()
    r: Vector = zeros()


class ReflectedStep(Step):
    memory: Scalar
    """The share of the trail that a step keeps: 1 − 1/H in the formulas."""
    reach: Scalar
    """How often the last step is added to the trail, to make up for delay: b in the formulas."""
    previous_reach: Scalar
    """The reach of the step before this one."""
    strength: Scalar
    """How far along the trail the gradient is taken: a in the formulas."""
    last_strength: Scalar
    """That with which the offset was made."""
    margin: Scalar
    """The cosine below which a strength that sets itself falls: m in the formulas."""
    reflection_rate: Scalar
    max_reflection: Scalar


class StrengthState(ReflectedState):
    strength: Tensor = scalar(0.0)
    """The strength that the player has found for itself."""


class SelfSetStrength(Tuner[StrengthState, ReflectedStep]):
    """Lets each player look further ahead for as long as that lowers its loss::

        a⁺ = clip(a + reflection_rate·(cos(−F(w), u) − m), 0.001, max_reflection)

    u is the direction of the look-ahead, so ⟨F(w), u⟩ is the derivative of the player's loss in the
    strength a. Whatever part of F a constraint blocks is left out.

    The margin m falls from 0.1 to 0 over the first 1,200 steps. Early on, plain descent makes the
    cosine positive too, and a discriminator that looks ahead then can gain a lead that it never
    loses. The cosine of a cycle is well above the margin.
    """

    by_player = True

    def measure(
        self,
        w: Vector,
        grad: Vector,
        s: StrengthState,
        t: ReflectedStep,
        scaling: Scaling,
        proxes: Sequence[Prox] | None,
    ) -> list[Question]:
        if proxes is not None and not t.first:
            grad = scaling._unblocked(w, grad, s, t, proxes).mul_(t.sign)
        return [(grad, s.offset), (grad, grad), (s.offset, s.offset)]  # the offset is a·u

    def recall(self, s: StrengthState) -> dict[str, Scalar]:
        return {"last_strength": 1 * numbers.read(s.strength)}  # a copy: the state's is overwritten

    def tune(self, players: list[Player[StrengthState, ReflectedStep]]) -> None:
        for player in players:
            s, t, (slope, gradient, heading) = player.s, player.t, player.measured
            cosine = numbers.quotient(-t.sign * slope, (gradient * heading) ** 0.5, 0.0)
            wanted = s.strength + t.reflection_rate * (cosine - t.margin)
            s.strength = numbers.clip(wanted, SHUT, t.max_reflection)

    def settings(self, s: StrengthState) -> dict[str, Scalar]:
        return {"strength": numbers.read(s.strength)}

    def report(self, s: StrengthState, t: ReflectedStep) -> dict[str, Tensor]:
        return {"reflection": s.strength.clone()}


class Reflection(Rule[ReflectedState, ReflectedStep]):
    """The iterate z takes an optimizer's step γd, and w is z reflected through its own average.

    With d the optimizer's direction at w, and H = min(horizon, 1 + k/ramp)::

        z⁺ = J(z − γd)
        e⁺ = (1 − 1/H)·(e + z⁺ − z)
        u⁺ = e⁺ + b·(z⁺ − z)
        w⁺ = z⁺ + a·u⁺

    The strength a is the option ``reflection``. With ``"auto"`` each player starts from 0, and
    :class:`SelfSetStrength` moves it.

    The factor b makes up for delays, which are what drives a game into cycles. A momentum of β is
    ℓ = β/(1 − β) steps old, or less early in a run, and b = 2ℓ cancels that. Simultaneous updates
    add a delay of their own, and then b = 2ℓ + 1.5(1 + ℓ).

    The long reflection e is Fast RFB's, with its memory stopped at the horizon. The rest is not
    in the paper, and no theorem covers this rule.
    """

    tuners = (SelfSetStrength(when="reflection", equals="auto"),)
    _ramp: ClassVar[float] = 4
    """The steps that it takes H to grow by one."""

    @classmethod
    def update(
        cls, w: Vector, g: Vector, s: ReflectedState, t: ReflectedStep, J: Resolvent
    ) -> None:
        w.sub_(s.offset)  # z
        if not t.first:
            J._confine(w)  # the jump back after a write is no motion, and would feed on itself
        s.offset.add_(s.r, t.last_strength * t.previous_reach)  # a⁻·e, since r is z⁻ − z
        J.descend(w, g, s.r)  # z⁺ = J(z − γd) and r = z − z⁺
        s.offset.mul_(t.memory * numbers.quotient(t.strength, t.last_strength, 0.0))
        s.offset.add_(s.r, t.strength * -(t.memory + t.reach))  # a·u⁺
        w.add_(s.offset)  # w⁺

    @classmethod
    def displacement(cls, w: Vector, s: ReflectedState, t: ReflectedStep) -> Vector:
        return s.r

    @classmethod
    def check(cls, options: Options) -> None:
        number("horizon", options["horizon"], 1, closed=True)
        if options.get("simultaneous") is not None:
            flag("simultaneous", options["simultaneous"])
        if options.get("reflection") != "auto":
            number("reflection", options.get("reflection", 1), 0, closed=True, why='or "auto"')
        for name, default in STRENGTH.items():
            number(name, options.get(name, default), 0)

    @classmethod
    def _lag(cls, options: Options, count: Scalar) -> Scalar:
        """Return ℓ, the mean age of the gradients in the optimizer's direction."""
        return mean_age(float(options["betas"][0]), count)

    @classmethod
    def _reach(cls, options: Options, count: Scalar) -> Scalar:
        """Return the factor b, which makes up for that age and for the order of updates."""
        lag = cls._lag(options, count)
        return 2 * lag + 1.5 * (1 + lag) if options["simultaneous"] else 2 * lag

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        horizon = numbers.clip(1 + count / cls._ramp, high=float(options["horizon"]))
        strength = options.get("reflection", 1)
        fixed = None if strength == "auto" else float(strength)
        return {
            "memory": 1 - 1 / horizon,
            "reach": cls._reach(options, count),
            "previous_reach": cls._reach(options, numbers.clip(count - 1, low=1.0)),
            "strength": fixed,
            "last_strength": fixed,
            "margin": _MARGIN * numbers.clip(1 - count / _OPENING, low=0.0),
            **{name: float(options.get(name, default)) for name, default in STRENGTH.items()},
        }


def mean_age(beta: float, count: Scalar) -> Scalar:
    """Return the mean age of ``count`` gradients whose weights fall by ``beta`` with each step."""
    return beta / (1 - beta) - count * beta**count / (1 - beta**count)
