"""Measuring time and memory on a noisy machine."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import Any

import torch

from torch_fastrfb._checks import count


def seconds(action: Callable[[], Any], device: str) -> float:
    """Time one call, waiting for the device."""
    wait = torch.cuda.synchronize if device.startswith("cuda") else lambda: None
    wait()
    began = time.perf_counter()
    action()
    wait()
    return time.perf_counter() - began


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold torch, and the libraries under NumPy and the peers, to one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with peer("threadpoolctl").threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def interleaved(
    actions: Mapping[str, Callable[[], Any]], rounds: int, device: str
) -> dict[str, float]:
    """Call the actions in turn, ``rounds`` times, and return each one's median seconds."""
    samples: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(count("rounds", rounds)):
        for name, action in actions.items():
            samples[name].append(seconds(action, device))
    return {name: statistics.median(times) for name, times in samples.items()}


def peak_bytes(action: Callable[[], Any], device: str) -> int:
    """Return the most bytes that ``action`` holds at once."""
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        action()
        return torch.cuda.max_memory_allocated() - before
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        action()
    results: Any = profile.kineto_results
    events = sorted((e.start_ns(), e.nbytes()) for e in results.events() if e.name() == "[memory]")
    return int(torch.tensor([0, *(change for _, change in events)]).cumsum(0).max())


def peer(module: str) -> Any:
    """Import a library that only the comparisons need, or say how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            f"this benchmark needs {module}: install torch_fastrfb with its [peers] extra"
        ) from None
