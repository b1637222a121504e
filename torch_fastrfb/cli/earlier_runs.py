"""Migrations for the run folders that earlier releases stored."""

from pathlib import Path
from typing import Any

from torch_fastrfb.benchmarks.harness import results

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
