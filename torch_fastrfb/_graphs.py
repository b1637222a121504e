"""Recording work once and replaying it: as a CUDA graph on a GPU, and as a trace elsewhere.

A replay runs no Python. It reads and writes the very tensors that the recording did, so whatever
changes from one replay to the next has to live in one of those.
"""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from torch_fastrfb import _compat

R = TypeVar("R")


def store(old: Sequence[Tensor | None] | None, new: Sequence[Tensor]) -> list[Tensor]:
    """Copy ``new`` into tensors that a replay keeps up to date, and return those.

    They are the ``old`` ones wherever these fit, since an earlier recording may write to them.
    """
    targets = []
    for index, value in enumerate(new):
        target = old[index] if old is not None and len(old) == len(new) else None
        if target is None or _kind(target) != _kind(value):
            with _compat.untraced(), torch.inference_mode(False):
                target = torch.empty_like(value)
        targets.append(target)
    copy(targets, new)
    return targets


def _kind(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device


def copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy many tensors, with one launch for each device and dtype."""
    alike: dict[object, tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        if target is not source:
            into, out_of = alike.setdefault((target.device, target.dtype), ([], []))
            into.append(target)
            out_of.append(source)
    for into, out_of in alike.values():
        _compat.copy_each(into, out_of)


def record(function: Callable[[], R], device: torch.device) -> Callable[[], R]:
    """Return a function that repeats the kernels of ``function``, and gives their result.

    Recording runs ``function`` for real, once. The next replay may overwrite a result.
    """
    if device.type != "cuda":
        from torch.fx.experimental.proxy_tensor import make_fx

        return make_fx(function)()
    with torch.cuda.device(device):
        graph, stream = torch.cuda.CUDAGraph(), _side_stream(device)
        stream.wait_stream(torch.cuda.current_stream())
        try:
            with torch.cuda.stream(stream):
                # A capture that fails can leave the device unusable, so a rehearsal fails first.
                with _refusing_syncs():
                    function()
                stream.synchronize()
                graph.capture_begin(capture_error_mode="thread_local")
                try:
                    result = function()
                finally:
                    graph.capture_end()
        finally:
            torch.cuda.current_stream().wait_stream(stream)

    def replay() -> R:
        with torch.cuda.device(device):
            graph.replay()
        return result

    return replay


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """Return the stream that captures run on. cuBLAS keeps a workspace for every stream."""
    return torch.cuda.Stream(device)


@contextmanager
def _refusing_syncs() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # torch says that the mode is a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)
