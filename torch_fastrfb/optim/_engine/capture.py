"""What a step needs in order to be captured in a CUDA graph, or traced."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim._engine.bucket import TALLY, Group, Layout, States
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.vector import Vector, assign
from torch_fastrfb.prox.base import as_prox, reads_values

WARM_UP = "run one iteration outside the capture first"


@_compat.never_compiled
def check(rule: type[Rule], groups: list[Group], states: States) -> None:
    """Raise RuntimeError if this step is being captured, and its replays would be wrong."""
    if not _graphs.recording():
        return
    for group in groups:
        params = [param for param in group["params"] if param.grad is not None]
        if params and (reason := _obstacle(rule, group, params, states)):
            raise RuntimeError(f"{rule.__name__}.step() cannot be captured: {reason}")


def _obstacle(rule: type[Rule], group: Group, params: list[Tensor], states: States) -> str | None:
    lr = group["lr"]
    if not group.get("capturable"):
        return (
            "its step count lives on the host, so every replay would repeat this one step; pass "
            "capturable=True, or call step() outside the capture"
        )
    if isinstance(lr, Tensor) and any(param.device != lr.device for param in params):
        return f"a replay cannot read an lr that is on {lr.device}; put it with the parameters"
    if group["prox"] is not None and reads_values(as_prox(group["prox"])):
        return "its prox waits for an eigendecomposition; call step() outside the capture"
    needed = {TALLY, *Layout(rule, group).keys.values()}
    ready = all(states.get(param, {}).keys() >= needed for param in params)
    if (isinstance(lr, Tensor) or lr > 0) and (group["format"] == 1 or not ready):
        return f"every replay would create its state anew; {WARM_UP}"
    return None


class Undo:
    """Copies of some tensors, which are put back unless a flag on the device is set.

    A step at lr = 0 changes nothing. The host cannot skip it if only the device knows lr, so the
    step runs, and is then taken back.
    """

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        alike: dict[object, list[Tensor]] = {}
        for tensor in tensors:
            alike.setdefault((tensor.device, tensor.dtype), []).append(tensor)
        self.pairs = [(Vector(parts), Vector(parts).clone()) for parts in alike.values()]

    def unless(self, keep: Tensor) -> None:
        """Restore the tensors if ``keep`` is false."""
        for now, before in self.pairs:
            assign(lambda new, old: torch.where(keep.to(new.device), new, old), now, before)
