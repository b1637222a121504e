"""``fused=True``: a rule's own code, compiled."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb._compile import compiled
from torch_fastrfb.optim.rule import Rule, State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox


def advance(
    rule: type[Rule], w: Vector, grad: Vector, s: State, t: Step, proxes: Sequence[Prox] | None
) -> None:
    """Do ``rule.advance`` in one kernel. Floats go in as a tensor, so they may change freely."""
    floats = {name: value for name, value in vars(t).items() if isinstance(value, float)}
    flags = tuple(item for item in vars(t).items() if item[0] not in floats)
    first = w.parts[0]
    numbers = torch.tensor(list(floats.values()), dtype=first.dtype)
    signature = (
        first.device,
        first.dtype,
        *(part.shape for part in w.parts),
        proxes and id(proxes[0]),
    )
    kernel = _kernel(rule, tuple(floats), flags, signature)  # type: ignore[arg-type]
    kernel(w, grad, s, numbers.to(first.device, non_blocking=True), proxes)


@functools.lru_cache(maxsize=128)
def _kernel(
    rule: type[Rule],
    names: tuple[str, ...],
    flags: tuple[tuple[str, Any], ...],
    signature: Hashable,
) -> Callable[..., None]:
    def kernel(
        w: Vector, grad: Vector, s: State, numbers: Tensor, proxes: Sequence[Prox] | None
    ) -> None:
        t = Step(dict(flags) | {name: numbers[i] for i, name in enumerate(names)})
        rule.advance(w, grad, s, t, proxes)

    return compiled(kernel, "fused")
