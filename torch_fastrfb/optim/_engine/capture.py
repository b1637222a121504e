"""A step cannot be part of a CUDA graph."""

import functools
from collections.abc import Callable

import torch


def refuse(rule: type) -> None:
    """Raise RuntimeError while a CUDA graph is being captured."""
    accelerator = torch.accelerator.current_accelerator()
    module = accelerator and torch.get_device_module(accelerator)
    capturing = getattr(module, "is_current_stream_capturing", None)
    if capturing is not None and _has_driver(capturing) and capturing():
        raise RuntimeError(
            f"{rule.__name__}.step() cannot be captured in a CUDA graph: its step count lives on "
            "the host, so every replay would repeat this one step. Call step() outside the "
            "capture; fused=True cuts its launch overhead"
        )


@functools.cache
def _has_driver(query: Callable[[], bool]) -> bool:
    """Without a driver every query, ``is_available`` included, searches for one anew."""
    try:
        query()
    except RuntimeError:
        return False
    return True
