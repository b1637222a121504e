"""Arithmetic that takes Python's numbers and tensors of one entry alike."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb import _compat


def on_host(tensor: Tensor) -> bool:
    """Whether reading a tensor's values costs no wait, and spoils no graph."""
    return tensor.is_cpu and not (torch.compiler.is_compiling() or _compat.is_tracing())


def read(value: Tensor) -> Any:
    """Return a tensor of one entry as a number, which is quicker to work with, if that is free."""
    return value.item() if on_host(value) else value


def where(condition: Any, a: Any, b: Any) -> Any:
    """Return ``a`` if ``condition`` holds, and else ``b``."""
    if isinstance(condition, Tensor):
        return torch.where(condition, a, b)
    return a if condition else b


def clip(value: Any, low: Any = -math.inf, high: Any = math.inf) -> Any:
    """Return the nearest number from ``low`` to ``high``, which are tensors only if it is."""
    if not isinstance(value, Tensor):
        return min(max(value, low), high)
    if isinstance(low, Tensor) == isinstance(high, Tensor):
        return value.clamp(low, high)
    return value.clamp(min=low).clamp(max=high)


def quotient(a: Any, b: Any, otherwise: Any) -> Any:
    """Return a/b, or ``otherwise`` if that is not finite."""
    if not (isinstance(a, Tensor) or isinstance(b, Tensor)):
        return a / b if b and math.isfinite(a / b) else otherwise
    if isinstance(otherwise, Tensor):
        return torch.where((a / b).isfinite(), a / b, otherwise)
    return (a / b).nan_to_num_(otherwise, otherwise, otherwise)  # in fewer launches


def finite(value: Any) -> Any:
    """Return whether a value is neither infinite nor NaN."""
    return value.isfinite() if isinstance(value, Tensor) else math.isfinite(value)


def negated(condition: Any) -> Any:
    """Return whether ``condition`` does not hold."""
    return ~condition if isinstance(condition, Tensor) else not condition


def possibly(condition: Any) -> bool:
    """Return False only if ``condition`` is known not to hold, without reading a tensor."""
    return isinstance(condition, Tensor) or bool(condition)
