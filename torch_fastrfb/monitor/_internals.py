"""Everything private that the monitor takes from the optimizers and the proxes."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_fastrfb.optim._engine.metrics import is_exact, residuals
from torch_fastrfb.optim._engine.shards import is_sharded, local, localize
from torch_fastrfb.optim._game_loss.routing import route
from torch_fastrfb.optim._isolation import MEASURING, isolated
from torch_fastrfb.prox import _placed

__all__ = [
    "MEASURING",
    "adapted_by_parameter",
    "is_exact",
    "is_sharded",
    "isolated",
    "local",
    "residuals",
    "route",
    "subgradient",
]


def adapted_by_parameter(optimizer: Any) -> dict[Tensor, dict[str, Tensor]]:
    """Return what ``adapted()`` gives, for each parameter, whether or not its group has a name."""
    return optimizer._adapted_by_parameter()


def subgradient(
    optimizer: Optimizer, group: dict[str, Any], param: Tensor, z: Tensor, target: Tensor
) -> Tensor:
    """Return this rank's part of the subgradient of a group's prox at z nearest to ``target``.

    For a prox without a closed form, it is the subgradient that the last step found.
    """
    if is_exact(group):
        return localize(_placed.on(group["prox"], param.device), param).subgradient(z, target)
    found = optimizer.state.get(param, {}).get("xi")
    return z.new_zeros(()) if found is None else local(found, param)
