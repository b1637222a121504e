"""Counting on any device what a GPU would launch, and how often its host would wait."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_fastrfb import _compat

_READS = ("item", "tolist", "cpu", "numpy", "nonzero", "__bool__", "__float__", "__int__")


class Launches(_compat.DispatchMode):  # type: ignore[misc]
    """Counts the operations on ``device`` that are neither views nor allocations.

    A multi-tensor operation is one launch if its lists agree as CUDA's kernels require. Otherwise
    it is one for each tensor, and those are also counted as ``slow``.
    """

    def __init__(self, device: str = "meta") -> None:
        super().__init__()
        self.device, self.count, self.slow = device, 0, 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **kwargs or {}), op.__name__
        if name.startswith("_foreach"):
            lists = [a for a in args if isinstance(a, list | tuple) and torch.is_tensor(a[0])]
            if lists[0][0].device.type == self.device:
                fast = _one_kernel(lists, converts="copy" in name)
                self.count += 1 if fast else len(lists[0])
                self.slow += 0 if fast else len(lists[0])
        elif not (op.is_view or "empty" in name or "unsafe_view" in name):
            first = result[0] if isinstance(result, tuple | list) else result
            self.count += torch.is_tensor(first) and first.device.type == self.device
        return result


def _one_kernel(lists: Sequence[Sequence[Tensor]], converts: bool) -> bool:
    dtypes = [{tensor.dtype for tensor in tensors} for tensors in lists]
    if not converts:
        dtypes = [set().union(*dtypes)]
    layouts = {tuple(map(_layout, tensors)) for tensors in lists}
    dense = all(_is_dense(tensor) for tensors in lists for tensor in tensors)
    return dense and len(layouts) == 1 and all(len(each) == 1 for each in dtypes)


def _layout(tensor: Tensor) -> tuple[object, ...]:
    strides = (stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if n > 1)
    return tensor.shape, *strides


def _is_dense(tensor: Tensor) -> bool:
    order = sorted(range(tensor.ndim), key=tensor.stride().__getitem__, reverse=True)
    return tensor.permute(order).is_contiguous()


class Syncs(TorchFunctionMode):
    """Counts the calls that bring values to the host. Those on a result of ``cpu()`` are free."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        name = getattr(function, "__name__", "")
        on_host = any(getattr(argument, "fetched", False) for argument in args)
        self.count += name in _READS and not on_host
        if isinstance(result, Tensor) and (on_host or name == "cpu"):
            result.fetched = True  # type: ignore[attr-defined]
        return result
