"""When an accelerated method should start afresh."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_fastrfb.optim.numbers import read, where
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import State, Step, scalar
from torch_fastrfb.optim.tuner import Player, Question, Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar


class RestartState(State):
    age: Tensor = scalar(0.0)
    """The steps since the last restart, counted from 1."""
    restart_residual: Tensor = scalar(0.0, scaled=True, key="opening")
    """The residual at the last restart."""
    previous_residual: Tensor = scalar(0.0, scaled=True, key="latest")
    """The residual at the last step."""


class Restarts(Tuner[RestartState, Step]):
    """Sets the k of a rule's formulas back to 1 whenever :func:`restart_due` says so."""

    def measure(
        self,
        w: Vector,
        grad: Vector,
        s: Any,
        t: Step,
        scaling: Scaling,
        proxes: Sequence[Prox] | None,
    ) -> list[Question]:
        return [s.r]

    def tune(self, players: list[Player[RestartState, Step]]) -> None:
        for player in players:
            (residual,) = player.measured
            count_or_restart(player.s, residual.to(player.s.age.dtype), player.t.k)

    def settings(self, s: RestartState) -> dict[str, Scalar]:
        return {"k": read(s.age)}


def count_or_restart(s: RestartState, residual: Any, total: Any) -> Any:
    """Add a step to the age, or set it back to 1. Return whether that was a restart."""
    due = restart_due(residual, s.restart_residual, s.previous_residual, s.age, total)
    s.age = where(due, 1.0, s.age + 1)
    s.restart_residual = where(due, residual, s.restart_residual)
    s.previous_residual = residual
    return due


def restart_due(
    residual: Any,
    at_restart: Any,
    previous: Any,
    age: Any,
    total: Any,
    *,
    stall: float = 0.5,
    share: float = 0.36,
) -> Any:
    """Decide on a restart, for numbers and 0-d tensors alike.

    The three conditions are those of Applegate et al. (2021), Practical Large-Scale Linear
    Programming using Primal-Dual Hybrid Gradient.

    Args:
        residual: the residual now.
        at_restart: the residual at the last restart.
        previous: the residual when this was last asked.
        age: iterations since the last restart.
        total: iterations in all.
        stall: a rise counts once the residual is below this share of ``at_restart``.
        share: of all iterations, after which a restart is due in any case.
    """
    fallen = residual <= 0.2 * at_restart
    stalled = (residual <= stall * at_restart) & (residual > previous)
    return fallen | stalled | (age >= share * total)
