"""The optimizers that are compared, and the names of the rows that report on them.

The names are keys in ``results.json``, so each must keep its meaning. That is why the options
below state ``reflection`` and ``feasible``: the stored runs were measured with these values.
"""

from dataclasses import dataclass, field
from typing import Any

from torch.optim import Adam

from torch_fastrfb import (
    ExtraAdam,
    FastRFBAdam,
    Minimax,
    OptimisticAdam,
    ReflectedAdam,
    ReflectedSOAP,
)


@dataclass(frozen=True)
class Method:
    """An optimizer, and the way in which a script uses it."""

    kind: Any
    """The optimizer's class."""
    options: dict[str, Any] = field(default_factory=dict)
    """Its arguments, apart from those that the search tunes."""
    attached: bool = False
    """Whether the saved networks are attached to it, so that the script saves its average."""
    told_the_order: bool = False
    """Whether it gets ``simultaneous=True`` on a task that takes both gradients at one point."""
    simultaneous: bool = False
    """Whether both players step at once, on a task that has no loop of its own."""
    lookahead: int = 0
    """Lookahead-minmax's period: after so many iterations, both players go halfway back."""


ADAM, MINIMAX, SOAP = "Adam", "Minimax", "SOAP"
REFLECTED_ADAM, REFLECTED_SOAP = "ReflectedAdam", "ReflectedSOAP"
MINIMAX_OFF, MINIMAX_ON, UNWHITENED = "Minimax-off", "Minimax-on", "Minimax-unwhitened"


def _reflected(kind: Any, reflection: float) -> Method:
    options = {"reflection": reflection, "feasible": False}
    return Method(kind, options, attached=True, told_the_order=True)


RIVALS = {
    "FastRFBAdam": Method(FastRFBAdam, {"feasible": False}, attached=True),
    "OptimisticAdam": Method(OptimisticAdam, {"feasible": False}, attached=True),
    "ExtraAdam": Method(ExtraAdam, {"feasible": False}, attached=True, simultaneous=True),
    "Lookahead-minmax": Method(Adam, lookahead=5),
}
"""Other optimizers for games."""
METHODS = {
    ADAM: Method(Adam),
    MINIMAX: Method(Minimax, attached=True),
    MINIMAX_OFF: Method(Minimax, {"reflection": 0}, attached=True),
    MINIMAX_ON: Method(Minimax, {"reflection": 1}, attached=True),
    UNWHITENED: Method(Minimax, {"whiten": False}, attached=True),
    REFLECTED_SOAP: _reflected(ReflectedSOAP, 1),
    REFLECTED_ADAM: _reflected(ReflectedAdam, 1),
    SOAP: _reflected(ReflectedSOAP, 0),
    **RIVALS,
}

# These rows run one of the methods above under other conditions.
ADAM_REMEDY, MINIMAX_REMEDY = "Adam-remedy", "Minimax-remedy"
"""Tuned together with the best of the task's remedies."""
MINIMAX_IN_TIME = "Minimax-equal-time"
"""Given only as many steps as fit into the CPU time of Adam's run."""
ADAM_UNTUNED, MINIMAX_UNTUNED = "Adam, untuned", "Minimax-untuned"
"""Run with the task's usual settings, and no warm-up."""
