"""The methods of the benchmark."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch.optim import Adam, Optimizer

from torch_fastrfb import ExtraAdam, FastOGDAAdam, FastRFBAdam, OptimisticAdam, ReflectedAdam


@dataclass(frozen=True)
class Rival:
    """How a game is optimized. Each method takes one gradient per player in each step."""

    kind: Callable[..., Optimizer]
    options: dict[str, Any] = field(default_factory=dict)
    simultaneous: bool = False
    lookahead: int = 0
    """Lookahead-minmax: after this many steps, both players go halfway back."""
    controller: dict[str, float] | None = None
    """The arguments of Cooper's νPI, if that updates the multipliers."""


OURS = "ReflectedAdam"
ADAMS = ("Adam (0.5, 0.999)", "Adam (0, 0.99)")

EVERYWHERE = {
    OURS: Rival(ReflectedAdam),
    ADAMS[0]: Rival(Adam, {"betas": (0.5, 0.999)}),
    ADAMS[1]: Rival(Adam, {"betas": (0.0, 0.99)}),
    # ReflectedAdam's iterate takes Adam's step, so without its reflection it is this Adam.
    "ReflectedAdam, no reflection": Rival(Adam, {"betas": (0.5, 0.99)}),
    "OptimisticAdam, alternating": Rival(OptimisticAdam),
    "ExtraAdam": Rival(ExtraAdam, simultaneous=True),
    "Lookahead-minmax": Rival(Adam, {"betas": (0.0, 0.99)}, lookahead=5),
    "FastRFBAdam, alternating": Rival(FastRFBAdam),
}
CONTROLLERS = {
    f"nuPI ({lr:g}, {kp:g})": Rival(Adam, {"betas": (0.5, 0.999)}, controller={"lr": lr, "Kp": kp})
    for lr in (0.01, 0.1)
    for kp in (1.0, 10.0)
}
"""Adam for the classifier and νPI for its multipliers, named by νPI's lr and proportional gain."""
SIMULTANEOUS = {
    "ReflectedAdam, simultaneous": Rival(ReflectedAdam, simultaneous=True),
    "Adam, simultaneous": Rival(Adam, {"betas": (0.5, 0.999)}, simultaneous=True),
}
DROP_IN = {
    "ReflectedAdam (0.5, 0.999)": Rival(ReflectedAdam, {"betas": (0.5, 0.999)}),
    "ReflectedAdam (0, 0.9)": Rival(ReflectedAdam, {"betas": (0.0, 0.9)}),
    "Adam (0, 0.9)": Rival(Adam, {"betas": (0.0, 0.9)}),
}
"""The betas that GAN scripts usually have, for a user who changes only the name of the class."""
RIVALS = {
    **EVERYWHERE,
    **DROP_IN,
    **CONTROLLERS,
    **SIMULTANEOUS,
    "FastRFBAdam": Rival(FastRFBAdam, simultaneous=True),
    "FastOGDAAdam": Rival(FastOGDAAdam, simultaneous=True),
    "OptimisticAdam": Rival(OptimisticAdam, simultaneous=True),
    "Adam, alternating": EVERYWHERE[ADAMS[0]],
    "FastRFBAdam, alternating, momentum": Rival(
        FastRFBAdam, {"betas": (0.5, 0.99), "alpha": 100, "c": 98}
    ),
}


def usual(task: str) -> list[str]:
    """Name the methods that a task runs by default."""
    extra = {"constrained": CONTROLLERS, "ring": SIMULTANEOUS, "gaussian": SIMULTANEOUS}
    return [*EVERYWHERE, *extra.get(task, ())]
