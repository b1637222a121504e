"""The reflection: each gradient is taken where an optimizer is heading."""

from typing import Any, ClassVar

from torch_fastrfb._checks import flag, number
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import Options, State, Step, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class ReflectedState(State):
    offset: Vector = zeros()
    r: Vector = zeros()


class ReflectedStep(Step):
    memory: Scalar
    """1 − 1/H."""
    reach: Scalar
    """The factor b."""
    previous_reach: Scalar


class Reflection(Rule[ReflectedState, ReflectedStep]):
    """The iterate z takes an optimizer's step γd, and w is z reflected through its own average.

    With d the optimizer's direction at w, and H = min(horizon, 1 + k/ramp)::

        z⁺ = J(z − γd)
        e⁺ = (1 − 1/H)·(e + z⁺ − z)
        w⁺ = z⁺ + e⁺ + b·(z⁺ − z)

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
        s.offset.add_(s.r, t.previous_reach)  # e, since r is z⁻ − z
        J.descend(w, g, s.r)  # z⁺ = J(z − γd) and r = z − z⁺
        s.offset.mul_(t.memory).sub_(s.r, t.memory + t.reach)  # e⁺ + b·(z⁺ − z)
        w.add_(s.offset)  # w⁺

    @classmethod
    def displacement(cls, w: Vector, s: ReflectedState, t: ReflectedStep) -> Vector:
        return s.r

    @classmethod
    def check(cls, options: Options) -> None:
        number("horizon", options["horizon"], 1, closed=True)
        if options["simultaneous"] is not None:
            flag("simultaneous", options["simultaneous"])

    @classmethod
    def _lag(cls, options: Options, count: Scalar) -> Scalar:
        """Return ℓ, the mean age of the gradients in the optimizer's direction."""
        return mean_age(float(options["betas"][0]), count)

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        horizon = float(options["horizon"])
        # count may be a tensor, so there is no min() here.
        shortfall = horizon - (1 + count / cls._ramp)

        def reach(count: Scalar) -> Scalar:
            lag = cls._lag(options, count)
            return 2 * lag + 1.5 * (1 + lag) if options["simultaneous"] else 2 * lag

        return {
            "memory": 1 - 1 / (horizon - shortfall * (shortfall > 0)),
            "reach": reach(count),
            "previous_reach": reach(count - 1 * (count > 1)),
        }


def mean_age(beta: float, count: Scalar) -> Scalar:
    """The mean age of ``count`` gradients whose weights fall by ``beta`` with each step."""
    return beta / (1 - beta) - count * beta**count / (1 - beta**count)
