"""Quicker meta tensors. torch works out the result of each operation on them in Python."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_known = {}


class _Real(Exception):
    """An argument has values, on which the result may depend."""


def _signature(value):
    if isinstance(value, torch.Tensor):
        if not value.is_meta:
            raise _Real
        return value.shape, value.stride(), value.dtype
    if isinstance(value, list | tuple):
        return tuple(map(_signature, value))
    return float if isinstance(value, float) else value


def _like(result):
    """Return a function that makes new tensors with the layouts of those in a result."""
    if isinstance(result, list | tuple):
        kind, makers = type(result), [_like(each) for each in result]
        return lambda: kind(make() for make in makers)
    shape, strides, dtype = result.shape, result.stride(), result.dtype
    return lambda: torch.empty_strided(shape, strides, dtype=dtype, device="meta")


class RememberedLayouts(TorchDispatchMode):
    """Runs an operation on meta tensors once for given layouts, and then recalls its result."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.__name__.partition(".")[0]
        in_place = name.endswith("_")
        special = op.namespace != "aten" or op.is_view or "out" in kwargs or "device" in kwargs
        if special or name in ("_unsafe_view", "_local_scalar_dense", "equal"):
            return op(*args, **kwargs)
        try:
            key = op, _signature(args), _signature(list(kwargs.items()))
        except _Real:
            return op(*args, **kwargs)
        if key not in _known:
            result = op(*args, **kwargs)
            if in_place or all(map(torch.is_tensor, tree_leaves(result))):
                _known[key] = None if in_place else _like(result)
            return result
        if in_place:
            return None if name.startswith("_foreach") else args[0]
        return _known[key]()
