"""Lending a model copies of its tensors, so that what takes hold of them keeps their values.

``torch.export``, ``torch.jit`` and ``state_dict()`` share a model's tensors and do not copy them.
Made within ``at_average()``, they would otherwise turn into the live weights when the block ends.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._engine import shards


@contextmanager
def lent(modules: Iterable[nn.Module], tensors: Collection[Tensor]) -> Iterator[None]:
    """Replace some parameters and buffers of the modules by copies, for a ``with`` block.

    A cast or a move within the block is passed on to the originals. A write to a parameter cannot
    be, since the average is not what trains on, so it raises RuntimeError when the block ends.
    """
    if any(map(shards.is_sharded, tensors)):  # FSDP2 owns these, and no export takes them
        yield
        return
    copies = _copies(list(tensors))
    places = [
        (module, table, name, tensor)
        for module in modules
        for table in (vars(module)["_parameters"], vars(module)["_buffers"])
        for name, tensor in table.items()
        if tensor in copies
    ]
    written = []
    for _, table, name, tensor in places:
        table[name] = copies[tensor]
    try:
        yield
    finally:
        for module, table, name, tensor in places:
            # A scripted module's table has no get().
            if (lent := table[name] if name in table else None) is None:  # noqa: SIM401
                continue  # the block has taken it out of the module
            table[name] = tensor
            if isinstance(tensor, nn.Parameter):
                tensor.requires_grad_(lent.requires_grad)
            if (lent.device, lent.dtype) != (tensor.device, tensor.dtype):
                with torch.inference_mode(False):
                    tensor.data = tensor.data.to(lent)
            elif _was_written(module, tensor, lent, copies[tensor]):
                written.append(f"{type(module).__name__}'s {name}")
    if written:
        raise RuntimeError(
            f"{written[0]} was changed within at_average(), which undoes that; leave the block "
            "first, or change averaged_copy(model)"
        )


def _copies(tensors: list[Tensor]) -> dict[Tensor, Tensor]:
    with torch.inference_mode(False), torch.no_grad():
        values = _graphs.store(None, tensors)
        # Through .data, a copy starts with no in-place change on its record.
        return {
            tensor: nn.Parameter(value.data, tensor.requires_grad)
            if isinstance(tensor, nn.Parameter)
            else value
            for tensor, value in zip(tensors, values, strict=True)
        }


def _was_written(module: nn.Module, original: Tensor, lent: Tensor, copy: Tensor) -> bool:
    """Whether the user has changed a parameter. Finding out does not wait for its device."""
    renormalises = getattr(module, "max_norm", None) is not None  # as an embedding's forward does
    if renormalises or not isinstance(original, nn.Parameter):
        return False
    if lent is not copy or _compat.version(copy):
        return True
    # A write through .data shows only in the values. The original holds the average too.
    return numbers.on_host(copy) and not copy.allclose(original, 0, 0, equal_nan=True)
