"""Following a rise of lr under a constraint.

A projection's jump, as from an infeasible start, and its rounding errors are not proportional to
lr. A warm-up or a warm restart would magnify them without bound.
"""

from torch import Tensor

from torch_fastrfb.optim._engine import driver, shards
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.vector import Vector

_MOST_STEPS = 30


def limited_ratio(block: driver.Block) -> Tensor:
    """Return the ratio of lr, cut so that the memory grows to a few dozen new steps at most."""
    scaled = [getattr(block.s, name) for name in block.changes.scaled]
    norms = [norm for value in scaled if isinstance(value, Vector) for norm in value.norms()]
    device, size = block.params[0].device, sum(part.numel() for part in block.w.parts)
    if type(block.rule.scaling) is Scaling:
        step = block.t.lr * shards.total(block.gradient().norms(), device)
    else:  # a scaled step is about lr in each coordinate
        step = block.t.lr * size**0.5
    room = (_MOST_STEPS * step / shards.total(norms, device)).nan_to_num(1.0)
    return room.clamp(min=1.0).clamp(max=block.changes.lr_ratio)
