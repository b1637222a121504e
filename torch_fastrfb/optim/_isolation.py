"""Run a forward and backward pass that training cannot notice."""

import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from torch_fastrfb import _compat

MEASURING = ContextVar("MEASURING", default=False)
"""True within :func:`isolated`, for code that must not count that pass as a step."""


@contextmanager
def isolated(params: Iterable[Tensor], *modules: nn.Module) -> Iterator[None]:
    """Clear gradients for the block; restore them, module buffers and random state after it.

    An optimizer does not know its modules, so those not given are noted as they are called.
    """
    grads: dict[Tensor, tuple[Tensor, Tensor] | None] = {}
    buffers: list[tuple[nn.Module, str, Tensor, Tensor]] = []
    seen: set[int] = set()

    def set_aside(tensors: Iterable[Tensor]) -> None:
        for param in tensors:
            if param.is_leaf and param not in grads:
                # The values are copied because DDP may alias .grad to a buffer that it reuses.
                grads[param] = None if param.grad is None else (param.grad, param.grad.clone())
                param.grad = None

    def note(called: nn.Module, inputs: object) -> None:
        if id(called) in seen:
            return
        for module in called.modules():
            if id(module) not in seen:
                seen.add(id(module))
                set_aside(module.parameters(recurse=False))
                for name, buffer in module.named_buffers(recurse=False):
                    buffers.append((module, name, buffer, buffer.detach().clone()))

    set_aside(params)
    for known in modules:
        note(known, ())
    with ExitStack() as stack:
        stack.enter_context(forked_randomness(param.device for param in grads))
        stack.callback(MEASURING.reset, MEASURING.set(True))
        stack.enter_context(register_module_forward_pre_hook(note))
        try:
            with torch.inference_mode(False), torch.enable_grad():
                yield
        finally:
            with torch.no_grad():
                for param, kept in grads.items():
                    param.grad = None if kept is None else kept[0].copy_(kept[1])
                for module, name, buffer, value in buffers:
                    setattr(module, name, buffer.copy_(value))


@contextmanager
def forked_randomness(devices: Iterable[torch.device]) -> Iterator[None]:
    """Restore Python's, NumPy's and torch's random state, on the CPU and on these devices."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        if numpy := sys.modules.get("numpy.random"):
            stack.callback(numpy.set_state, numpy.get_state(legacy=False))
        stack.enter_context(torch.random.fork_rng(devices=[]))
        for device in {device for device in devices if device.type not in ("cpu", "meta")}:
            # The state of a device's generator cannot be read during a capture.
            if torch.get_device_module(device).is_available() and not _compat.recording():
                stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
        yield
