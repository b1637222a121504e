"""Random numbers that a resumed fit repeats."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def seeded(label: str, device: torch.device) -> Iterator[None]:
    """Give a block the random numbers that belong to ``label``, and leave torch's own alone."""
    seed = random.Random(label).getrandbits(62)
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        for each in devices:
            torch.get_device_module(each).manual_seed(seed)
        yield
