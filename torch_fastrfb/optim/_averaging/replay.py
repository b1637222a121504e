"""Measuring buffers for averaged weights, by calling a model again.

No average of the live buffers would do: a variance at the mean of some weights is not the mean of
their variances. The calls leave no trace in the model, in the random state or with a hook.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat
from torch_fastrfb.optim._averaging.buffers import Layer
from torch_fastrfb.optim._averaging.traces import scratch_copy, traceless
from torch_fastrfb.optim._isolation import forked_randomness

_POWER_ITERATIONS = 5


class Call(NamedTuple):
    """One call of a module."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    modes: list[bool] | None
    """Whether each of its modules was training, or None to leave them as they are."""
    autocast: torch.dtype | None


def device_of(module: nn.Module) -> torch.device:
    """Return the device of a module that has buffers."""
    return next(module.buffers()).device


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """Return the dtype of the autocast that is now in force, if one is."""
    return torch.get_autocast_dtype(device.type) if torch.is_autocast_enabled(device.type) else None


def is_due(k: Any) -> Any:
    """Whether step k measures. One in 1 + k/250 does, as the average slows in proportion."""
    return k % (1 + k // 250) == 0


def momentum_at(k: Any) -> Any:
    """Return the weight of step k's measurement. Early on, the last one is soon out of date."""
    weight = 1 / (1 + (k - 1) / 50)
    return weight.clamp(min=0.2) if isinstance(weight, Tensor) else max(0.2, weight)


@torch.no_grad()
def measure(
    module: nn.Module,
    calls: Sequence[Call],
    layers: Sequence[Layer],
    momentum: float,
    skipped_hooks: Collection[int],
) -> dict[Layer, list[Tensor]]:
    """Repeat calls, and return the new buffers of each layer that was training in one of them.

    A layer starts from its shown values, which then keep a weight of 1 − ``momentum``.
    """
    modules, device, updated = list(module.modules()), device_of(module), set()
    with (
        traceless(modules, skipped_hooks) as stack,
        forked_randomness([device]),
        torch.compiler.set_stance("force_eager"),
    ):
        stack.enter_context(_compat.ungraphed(modules))
        for layer in layers:
            if layer.shown:
                layer.put(layer.shown)
            for norm in layer.spectral_norms:
                stack.callback(setattr, norm, "n_power_iterations", norm.n_power_iterations)
                norm.n_power_iterations = _POWER_ITERATIONS
        for number, call in enumerate(calls, start=1):
            for each, mode in zip(modules, call.modes or (), strict=False):
                each.training = mode
            for layer in layers:
                if layer.module.training:
                    updated.add(layer)
                if hasattr(layer.module, "momentum"):
                    weight = _share(momentum if layer.shown else 1.0, number, len(calls))
                    layer.module.momentum = weight  # type: ignore[assignment]
            with torch.autocast(device.type, call.autocast, enabled=call.autocast is not None):
                args, kwargs = scratch_copy((call.args, call.kwargs))
                module(*args, **kwargs)
        return {layer: layer.buffers() for layer in updated}


def _share(momentum: float, number: int, calls: int) -> float:
    """Return the momentum of one call, such that all count alike, and ``momentum`` together."""
    return momentum / (calls - momentum * (calls - number))
