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
    declared, device = block.rule.state_type.declared, block.params[0].device

    def length(vectors: list[Vector]) -> Tensor:
        columns = shards.whole([vector.norms() for vector in vectors], block.params)
        return shards.total([norm for column in columns for norm in column], device)

    if type(block.rule.scaling) is Scaling:
        step = block.t.lr * length([block.gradient()])
    else:  # a scaled step is about lr in each coordinate
        step = block.t.lr * sum(param.numel() for param in block.params) ** 0.5
    names = [name for name in block.changes.scaled if declared[name].kind == "filled"]
    room = (_MOST_STEPS * step / length([getattr(block.s, name) for name in names])).nan_to_num(1.0)
    return room.clamp(min=1.0).clamp(max=block.changes.lr_ratio)
