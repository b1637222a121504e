"""What a run shows while it trains: the progress bar and TensorBoard."""

import errno
import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from torch.utils.tensorboard.summary import hparams
from tqdm.auto import tqdm

from torch_fastrfb.cli.gan.scoring import CLASSIFIER_TAG, PRETRAINED_TAG
from torch_fastrfb.cli.logger import RunLogger
from torch_fastrfb.lightning import SampleGrid
from torch_fastrfb.lightning.samples import tensorboards
from torch_fastrfb.vision import tile


def _layout(scored: bool) -> dict[str, Any]:
    """Lay out a chart for each curve, since TensorBoard gives all curves of a run one colour."""

    def charts(title: str, quantity: str, *parts: str) -> dict[str, Any]:
        parts = parts or ("generator", "discriminator")
        return {f"{title}: {part}": ["Multiline", [f"{quantity}/{part}"]] for part in parts}

    scores = charts("mean score", "discriminator_score", "real", "fake")
    sections = {"Who is ahead?": scores | charts("loss", "loss")}
    if scored:
        sections["Is it learning?"] = {"Fréchet distance": ["Multiline", ["frechet_distance.*"]]}
    residuals = charts("tangent residual", "tangent_residual_estimate")
    sections["How does it move?"] = residuals | charts("velocity", "velocity")
    return {f"{number}. {title}": sections[title] for number, title in enumerate(sections, start=1)}


class Logger(RunLogger):
    """A logger that drops what a run logged after its checkpoint, and charts no epoch count."""

    def __init__(self, folder: Path, first_step: int) -> None:
        super().__init__(folder, purge_step=first_step)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics({tag: value for tag, value in metrics.items() if tag != "epoch"}, step)


@contextmanager
def write_errors_reported(folder: Path) -> Iterator[None]:
    """Turn a failure of TensorBoard's writing thread into one error, raised by this block."""
    failures: list[OSError] = []

    def note(failure: Any) -> None:
        if isinstance(failure.exc_value, OSError):
            failures.append(failure.exc_value)
        else:
            usual(failure)

    usual, threading.excepthook = threading.excepthook, note
    try:
        yield
    except OSError as error:
        # The thread's error is raised again in this one, perhaps before the hook has seen it.
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or error.filename:
            raise
        failures.append(error)
    finally:
        if not failures:
            threading.excepthook = usual
    if failures:
        raise OSError(
            f"could not write the events in {folder / 'tensorboard'}: {failures[0].strerror}. "
            "Make room, and go on with --resume"
        )


class Board(Callback):
    """Log the real images, the settings and the discriminator's scores."""

    def __init__(self, settings: dict[str, Any], grid: SampleGrid, frechet_every: int) -> None:
        self.settings, self.grid, self.frechet_every = settings, grid, frechet_every

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        images, step = trainer.datamodule.images, trainer.global_step  # type: ignore[attr-defined]
        chosen = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
        for board in tensorboards(trainer):
            writer = board.experiment
            writer.add_image("real", tile(images[chosen[:64]]), step)
            writer.add_image("samples", self.grid.draw(trainer, pl_module), step)
            writer.add_custom_scalars(_layout(bool(self.frechet_every)))
            shown = dict.fromkeys(
                (PRETRAINED_TAG, CLASSIFIER_TAG, "loss/generator", "loss/discriminator"), 0
            )
            for summary in hparams(dict(self.settings), shown):
                writer.file_writer.add_summary(summary, step)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        for name, score in pl_module.scores.items():
            pl_module.log(f"discriminator_score/{name}", score)


class Bar(ProgressBar):
    """One bar for the whole run, with the losses."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Any = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        if self._enabled:
            known = total if 0 < total < math.inf else None
            self._bar = tqdm(
                total=known, initial=trainer.global_step, unit=" steps", mininterval=0.5
            )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._bar is not None and self._bar.update(trainer.global_step - self._bar.n):
            self._show_losses(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._show_losses(trainer)
            self._bar.close()
        self._bar = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.on_train_end(trainer, pl_module)

    def _show_losses(self, trainer: Trainer) -> None:
        losses = {tag: v for tag, v in trainer.callback_metrics.items() if tag.startswith("loss/")}
        self._bar.set_postfix_str(", ".join(f"{tag} {value:.3f}" for tag, value in losses.items()))
