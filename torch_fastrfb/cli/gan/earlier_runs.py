"""What the runs of earlier releases need in order to resume, and to be sampled from."""

from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim.swa_utils import update_bn

from torch_fastrfb.vision.folder import Selection

_SUFFIXES = ".bmp .gif .jfif .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp"
SELECTIONS = (
    Selection(name="0.2", sound_exif_only=True),
    Selection(_SUFFIXES.split(), clutter=(), name="0.1", sound_exif_only=True),
)
"""The files that earlier releases took from a folder."""


def mend_statistics(generator: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Measure BatchNorm's statistics for an averaged generator whose run averaged them too."""
    settings = checkpoint["hyper_parameters"]
    if "network" not in settings and "average.n_averaged" in checkpoint["state_dict"]:
        stream = torch.Generator().manual_seed(0)
        noise = torch.randn(8, 128, settings["latent_dim"], generator=stream)
        update_bn(noise, generator)


def drop_model_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Remove the state of the ModelCheckpoint that once saved runs, or Lightning warns."""
    states = checkpoint.get("callbacks", {})
    for key in [key for key in states if key.startswith("ModelCheckpoint{'monitor': None")]:
        if Path(states[key].get("best_model_path") or "last.ckpt").name == "last.ckpt":
            del states[key]
    return checkpoint
