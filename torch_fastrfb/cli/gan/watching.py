"""What a run shows while it trains: the progress bar and TensorBoard."""

import errno
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import convert_inf
from torch.utils.tensorboard.summary import hparams

from torch_fastrfb.cli.gan.scoring import CLASSIFIER_TAG, PRETRAINED_TAG
from torch_fastrfb.cli.logger import RunLogger
from torch_fastrfb.lightning import ConvergenceMonitor, SampleGrid
from torch_fastrfb.lightning.samples import tensorboards
from torch_fastrfb.lightning.turns import PLAYERS
from torch_fastrfb.vision import tile


def sections(scored: bool) -> dict[str, Any]:
    """Return the sections of TensorBoard's Custom Scalars tab that go before the monitor's."""
    charts = {f"loss/{player}": ["Multiline", [f"loss/{player}"]] for player in PLAYERS}
    distance = {"Fréchet distance": ["Multiline", ["frechet_distance.*"]]} if scored else {}
    return {"Is it learning?": distance | charts}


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
    """Log the real images and the settings, and print the monitor's diagnosis at the end."""

    def __init__(
        self, settings: dict[str, Any], grid: SampleGrid, monitor: ConvergenceMonitor
    ) -> None:
        self.settings, self.grid, self.monitor = settings, grid, monitor
        self._diagnosis = ""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        images, step = trainer.datamodule.images, trainer.global_step  # type: ignore[attr-defined]
        chosen = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
        for board in tensorboards(trainer):
            writer = board.experiment
            writer.add_image("real", tile(images[chosen[:64]]), step)
            writer.add_image("samples", self.grid.draw(trainer, pl_module), step)
            shown = dict.fromkeys(
                (PRETRAINED_TAG, CLASSIFIER_TAG, "loss/generator", "loss/discriminator"), 0
            )
            for summary in hparams(dict(self.settings), shown):
                writer.file_writer.add_summary(summary, step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._diagnosis = str(self.monitor.diagnosis())

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._diagnosis:  # only now has the progress bar ended its line
            trainer.print(self._diagnosis)


class Bar(TQDMProgressBar):
    """Lightning's bar, counting the whole run's steps, since an epoch may be a single batch."""

    def on_train_start(self, *_: Any) -> None:
        super().on_train_start()
        bar = self.train_progress_bar
        bar.total = convert_inf(self.trainer.estimated_stepping_batches)
        bar.initial = bar.n = self.trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        super().on_train_batch_end(trainer, pl_module, None, None, trainer.global_step - 1)

    def on_train_epoch_start(self, *_: Any) -> None:
        """Do not start the bar again."""

    def on_train_epoch_end(self, *_: Any) -> None:
        """Do not draw the bar again."""

    def on_exception(self, *_: Any, **__: Any) -> None:
        """End the bar's line, so that the error has one of its own."""
        if self._train_progress_bar is not None:
            self._train_progress_bar.close()

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        logged = trainer.callback_metrics
        return {tag: float(logged[tag]) for tag in logged if tag.startswith("loss/")}
