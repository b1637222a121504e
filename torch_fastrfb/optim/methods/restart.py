"""When an accelerated method should start afresh."""

from typing import Any

from torch import Tensor

from torch_fastrfb.optim.numbers import where
from torch_fastrfb.optim.state import Options, State, scalar


def _restarts(options: Options) -> bool:
    return options.get("restart", False)


class Restarts(State):
    age: Tensor = scalar(0.0, when=_restarts)
    """The k of the formulas, which a restart sets back to 1."""
    restart_residual: Tensor = scalar(0.0, scaled=True, key="opening", when=_restarts)
    previous_residual: Tensor = scalar(0.0, scaled=True, key="latest", when=_restarts)


def count_or_restart(s: Restarts, residual: Any, total: Any) -> Any:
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
