"""Migrations for the run folders that earlier releases stored."""

from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim.swa_utils import update_bn

from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.vision.folder import Selection

_GAN_FILES = (
    *("config.yaml", "last.ckpt", "best.ckpt", "samples.png"),
    *("tensorboard/events.out.tfevents.*", "tensorboard/hparams.yaml"),
)
_CURVES = "tensorboard/*/events.out.tfevents.*"
_ANY_CHART = f"{_CURVES}.[0-9]*.[0-9]*.[!0-9]*"
"""A benchmark adds a chart's name after the two numbers with which other event files end."""
_BENCHMARK_FILES = {
    "tables": ("tables.png", f"{_CURVES}.mean_over_starts"),
    "parameters": ("figure-[1-4].png", f"{_CURVES}.inequality"),
    "comparison": ("figure-[56].png", f"{_CURVES}.n_*"),
    "fast-ogda": ("figure-[12].png", f"{_CURVES}.n_*"),
    "profile": ("figure-3.png",),
    "rates": ("rates.png", _ANY_CHART),
    "auto": ("auto.png", _ANY_CHART),
    "gan": ("samples.png", "progress.png"),
    "tuned": ("samples.png",),
    "tuned-summary": ("summary.png",),
    "pictures": ("samples.png",),
    "demo": (
        *("convergence.png", "digits.png", f"{_CURVES}.methods_compared"),
        *(
            f"tensorboard/{part}/{name}"
            for part in ("FastRFB under Lightning", "* on digits")
            for name in ("events.out.tfevents.*", "hparams.yaml")
        ),
    ),
}
"""What each benchmark wrote beside ``results.json`` and ``tables.md``."""

_SUFFIXES = ".bmp .gif .jfif .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp"
SELECTIONS = (
    Selection(name="0.2", sound_exif_only=True),
    Selection(_SUFFIXES.split(), clutter=(), name="0.1", sound_exif_only=True),
)
"""Earlier rules for finding a folder's images, tried when a resumed run does not know today's."""


def written_files(folder: Path) -> set[Path]:
    """Find the files of a run that kept no list of them, by the names that its command used."""
    patterns: tuple[str, ...]
    try:
        benchmark = results.load(folder / results.RESULTS)["benchmark"]
    except (OSError, ValueError):
        patterns = _GAN_FILES
    else:
        patterns = (results.RESULTS, "tables.md", *_BENCHMARK_FILES.get(benchmark, ()))
        if (folder / "last.ckpt").exists():  # gan --overwrite left a benchmark's files in place
            patterns += _GAN_FILES
    return {path for pattern in patterns for path in folder.glob(pattern) if path.is_file()}


def complete_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Add to a run's ``config.yaml`` the model's settings that its release did not record."""
    implied = {"network": "dcgan", "average_decay": None, "alternating": False}
    return stored | {"model": implied | (stored.get("model") or {})}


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
