"""Sharded parameters (DTensor, FSDP2). Rules run on the local shards; this is all the rest."""

import functools
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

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


def norms(parts: Sequence[Tensor], params: Sequence[Tensor]) -> list[Tensor]:
    """Return the norm of each whole tensor, given the local parts."""
    if not is_sharded(params[0]):
        return list(torch._foreach_norm(list(parts)))
    wholes = (_join(part, param) for part, param in zip(parts, params, strict=True))
    return [whole.square().sum().full_tensor().sqrt() for whole in wholes]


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


def reshard() -> None:
    """Drop FSDP2's gathered copies, which outlive a no-grad forward and would hide a swap."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or not hasattr(fsdp, "FSDPModule"):
        return
    # An optimizer is not told its modules, and this registry is the only list of them.
    from torch.distributed._composable_state import _module_state_mapping

    for module in list(_module_state_mapping):
        if isinstance(module, fsdp.FSDPModule):
            module.reshard()


def _join(part: Tensor, like: Any) -> Any:
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(
        part, like.device_mesh, like.placements, shape=like.shape, stride=like.stride()
    )


@dataclass(eq=False)
class _Gathered(Prox):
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

    def _whole(self, part: Tensor) -> Tensor:
        whole: Tensor = _join(part, self.param).full_tensor()
        return whole

    def _part(self, whole: Tensor) -> Tensor:
        from torch.distributed.tensor import DTensor, Replicate

        mesh = self.param.device_mesh
        return local(DTensor.from_local(whole, mesh, [Replicate()] * mesh.ndim), self.param)
