"""Sharded parameters (DTensor, FSDP2). Rules run on the local shards; this is all the rest.

Under FSDP2's CPU offload a shard lies on the CPU, while collectives run on the mesh's device. So
each function here returns its result on the device of what it was given.
"""

import functools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torch_fastrfb import _compat
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar


def is_sharded(tensor: Tensor) -> bool:
    """Whether ``tensor`` is a DTensor, found out without importing the distributed stack."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any, like: Any) -> Tensor:
    """Return this rank's part of ``tensor``, laid out as the parameter ``like`` is."""
    if is_sharded(tensor):
        if tensor.placements != like.placements:
            tensor = tensor.redistribute(placements=like.placements)
        tensor = tensor.to_local()
    return tensor


def whole(columns: list[list[Tensor]], params: Sequence[Any]) -> list[list[Tensor]]:
    """Turn norms of this rank's parts into norms of whole tensors. See :func:`summed`."""
    return summed(columns, params, torch.square, torch.sqrt)


def summed(
    columns: list[list[Tensor]],
    params: Sequence[Any],
    before: Callable[[Tensor], Tensor] = torch.clone,
    after: Callable[[Tensor], Tensor] = torch.clone,
) -> list[list[Tensor]]:
    """Turn numbers about this rank's parts into ``after(Σ before(number))`` over the ranks.

    Each column has a number for each parameter. Parameters that are sharded over the same ranks
    share one collective.
    """
    alike = defaultdict(list)
    for index, param in enumerate(params):
        if columns and is_sharded(param):
            replicated = tuple(placement.is_replicate() for placement in param.placements)
            alike[param.device_mesh, replicated].append(index)
    columns = [list(column) for column in columns]
    for (mesh, replicated), indices in alike.items():
        from torch.distributed.tensor import DTensor, Partial, Replicate

        places = [(column, index) for column in columns for index in indices]
        terms = before(torch.stack([column[index] for column, index in places]))
        placements = [Replicate() if same else Partial() for same in replicated]
        totals = after(DTensor.from_local(terms, mesh, placements).full_tensor().to(terms.device))
        for (column, index), total in zip(places, totals, strict=True):
            column[index] = total
    return columns


def whole_norms(norms: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    """Do :func:`whole` for one column, given by parameter."""
    return dict(zip(norms, whole([list(norms.values())], list(norms))[0], strict=True))


def total(values: Iterable[Tensor], device: torch.device) -> Tensor:
    """Combine the norms of the pieces of a vector into its norm."""
    pieces = [value.to(device) for value in values]
    if not pieces:
        return torch.zeros((), device=device)
    dtype = functools.reduce(torch.promote_types, {piece.dtype for piece in pieces})
    norm: Tensor = torch.linalg.vector_norm(torch.stack([piece.to(dtype) for piece in pieces]))
    return norm


def localize(prox: Prox, param: Tensor) -> Prox:
    """Return a prox that gives this rank's part of ``prox`` applied to the whole of ``param``."""
    if not is_sharded(param):
        return prox
    uniform = not any(isinstance(value, Tensor | Prox) for value in vars(prox).values())
    return prox if prox.separable and uniform else _Gathered(prox, param)


def forget_copies(params: Sequence[Tensor]) -> None:
    """Drop autocast's casts and FSDP2's gathered copies, which would hide a swap of ``params``."""
    torch.clear_autocast_cache()
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or not hasattr(fsdp, "FSDPModule") or not any(map(is_sharded, params)):
        return
    for module in _compat.composable_modules():  # an optimizer is not told its modules
        if isinstance(module, fsdp.FSDPModule):
            module.reshard()


def join(part: Tensor, like: Any) -> Any:
    """Undo :func:`local`."""
    if not is_sharded(like):
        return part.detach()
    from torch.distributed.tensor import DTensor

    joined = DTensor.from_local(
        part, like.device_mesh, like.placements, shape=like.shape, stride=like.stride()
    )
    return joined.to(part.device)


def full(tensor: Any) -> Tensor:
    """Return all of a tensor that may be sharded."""
    if not is_sharded(tensor):
        return tensor
    return tensor.to(tensor.device_mesh.device_type).full_tensor().to(tensor.device)


def part_of(tensor: Tensor, like: Any) -> Tensor:
    """Return this rank's part of a tensor that every rank holds, laid out as ``like`` is."""
    from torch.distributed.tensor import DTensor, Replicate

    mesh = like.device_mesh
    return local(DTensor.from_local(tensor, mesh, [Replicate()] * mesh.ndim), like).to(
        tensor.device
    )


class Shards(Vector):
    """This rank's parts of one tensor for each of some sharded parameters."""

    __slots__ = ("params",)

    def __init__(self, tensors: list[Any], params: list[Any]) -> None:
        super().__init__(list(map(local, tensors, params)))
        self.params = params

    def _only(self, places: list[int]) -> Vector:
        return Shards(super()._only(places).parts, [self.params[place] for place in places])

    def _gather(self, other: Vector) -> list[Tensor]:
        return [full(each) for each in map(join, other.parts, self.params)]

    def _scatter(self, wholes: list[Tensor]) -> Vector:
        return Vector(list(map(part_of, wholes, self.params)))


@dataclass(eq=False)
class _Gathered(Prox):
    """A prox that gathers a sharded tensor, acts on the whole, and returns this rank's part."""

    prox: Prox
    param: Any

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        if isinstance(step, Tensor) and step.ndim:
            step = self.prox.block_mean(self._whole(step))
        return self._part(self.prox(self._whole(x), step))

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        return self._part(self.prox.subgradient(self._whole(x), self._whole(target)))

    def block_mean(self, scale: Tensor) -> Tensor:
        mean = self.prox.block_mean(self._whole(scale))
        return self._part(mean.expand(self.param.shape).contiguous())

    @property
    def _flat(self) -> bool:  # type: ignore[override]
        return self.prox._flat

    def _along(self, grad: Tensor) -> Tensor:
        return self._part(self.prox._along(self._whole(grad)))

    def _whole(self, part: Tensor) -> Tensor:
        return full(join(part, self.param))

    def _part(self, whole: Tensor) -> Tensor:
        return part_of(whole, self.param)


@functools.cache
def watch_zero_redundancy() -> None:
    """From now on, tell an optimizer of ours when a ZeroRedundancyOptimizer is about to step it."""

    def before_step(optimizer: Any, *_: Any) -> None:
        module = sys.modules.get("torch.distributed.optim")
        if module is not None and isinstance(optimizer, module.ZeroRedundancyOptimizer):
            getattr(optimizer.optim, "_holds_a_part", lambda: None)()

    register_optimizer_step_pre_hook(_compat.never_compiled(before_step))
