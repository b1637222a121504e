"""Refusing a GAN that cannot fit into its device's memory."""

from typing import Any

import torch
from torch import nn

from torch_fastrfb._checks import count
from torch_fastrfb._memory import require_memory
from torch_fastrfb.cli.gan.model import ImageGAN

_BYTES_PER_FEATURE = 20
"""About what a step holds for each pixel of a batch and each feature map next to the image."""
_BYTES_PER_WEIGHT = 40
"""About what a weight takes with its gradient, its optimizer's state and its average."""


def check_before_loading(settings: Any) -> None:
    """Refuse a job from its settings alone, before its images are decoded or downloaded.

    This builds the model once, which also finds any mistake in its settings. A standard data set
    at its own size has small images, and is left to :func:`check`.
    """
    data = settings.data
    if data.size is None:
        return
    on_gpu = settings.trainer.accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available()
    device, size = torch.device("cuda" if on_gpu else "cpu"), count("size", data.size)
    channels = 3 if data.source in ("folder", "cifar10") and not data.greyscale else 1
    _check_batch(settings, size, device)
    check(settings, ImageGAN(size, channels, **settings.model.as_dict()), size, device)


def check(settings: Any, model: nn.Module, size: int, device: torch.device) -> None:
    """Raise MemoryError unless a batch of images of this side and the model fit together."""
    weights = sum(param.numel() for param in model.parameters())
    needed = _check_batch(settings, size, device) + _BYTES_PER_WEIGHT * weights
    require_memory(needed, "this network with its optimizer", device)


def _check_batch(settings: Any, size: int, device: torch.device) -> int:
    """Return the bytes that training on one batch takes, if the device has that many."""
    images = settings.data.batch_size
    needed = _BYTES_PER_FEATURE * images * size**2 * settings.model.width
    require_memory(needed, f"a batch of {images} at size {size}", device)
    return needed
