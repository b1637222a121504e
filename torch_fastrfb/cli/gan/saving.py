"""Checkpoints that a kill, a full disk, a NaN or Ctrl-C cannot spoil."""

import io
import math
import multiprocessing
import signal
import sys
import threading
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torch_fastrfb._files import write_atomically
from torch_fastrfb.cli import earlier_runs
from torch_fastrfb.cli.folder import GanFolder
from torch_fastrfb.cli.gan.scoring import CLASSIFIER, Scorer
from torch_fastrfb.lightning import SampleGrid
from torch_fastrfb.vision import save_grid

_CHECK_EVERY, _BEST = 20, "best_frechet_distance"
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []


def load(path: Path) -> dict[str, Any]:
    """Read a checkpoint, without running any code that it may hold."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch writes checksums, but does not check them
                raise zipfile.BadZipFile
        return torch.load(path, "cpu", weights_only=True)
    except Exception:  # an unpickler may raise anything at a file of another kind
        raise ValueError(f"{path} is damaged or not a checkpoint of fastrfb gan") from None


def progress(path: Path) -> tuple[int, dict[str, Any]]:
    """Return the step at which a checkpoint was saved, and its :func:`settings`."""
    stored = load(path)
    if not (isinstance(stored, dict) and {"global_step", "hyper_parameters"} <= stored.keys()):
        raise ValueError(f"{path} is not a checkpoint of fastrfb gan")
    return stored["global_step"], settings(stored["hyper_parameters"], stored.get("Images", {}))


def settings(hyper_parameters: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    """Return, by flag, the settings that a model and the state of its data record."""
    found = {f"model.{key}": value for key, value in hyper_parameters.items()}
    flags = {"batch_size": "data.batch_size", "flip": "data.flip", "seed": "seed_everything"}
    found |= {flag: data[key] for key, flag in flags.items() if key in data}
    return {key: value for key, value in found.items() if not key.startswith("model._")}


def print_best(path: Path) -> None:
    """Say which step ``best.ckpt`` holds, and with what score, if a run has scored it."""
    stored = load(path) if path.exists() else {}
    if stored.get(_BEST):
        (features, least), step = stored[_BEST], stored["global_step"]
        print(f"{path.name} holds step {step:,}, at a Fréchet distance of {least:.3g} ({features})")


class AtomicIO(TorchCheckpointIO):
    """Writes a checkpoint atomically, which Lightning's move from a temporary folder is not."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, content := io.BytesIO())
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(Path(path), content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return earlier_runs.drop_model_checkpoint(load(Path(path)))


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in the list that is yielded, for :class:`Saver` to act on."""
    _received.clear()
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    _listen(handlers=dict.fromkeys(_SIGNALS, _note))
    try:
        yield _received
    finally:
        _listen(handlers)


def _listen(handlers: dict[signal.Signals, Any]) -> None:
    """Install signal handlers, which only the main thread may do."""
    if threading.current_thread() is threading.main_thread():
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _note(number: int, frame: object) -> None:
    """Note a signal and pass it on to spawned ranks. A second Ctrl-C stops at once."""
    if number == signal.SIGINT and signal.SIGINT in _received:
        raise KeyboardInterrupt
    _received.append(number)
    print("\nfastrfb: saving after this step; Ctrl-C again stops at once", file=sys.stderr)
    for rank in multiprocessing.active_children():  # those of ddp_spawn
        rank.terminate()


class Saver(Checkpoint):
    """Keep ``last.ckpt``, ``best.ckpt`` and ``samples.png`` up to date while all is finite."""

    def __init__(
        self, folder: GanFolder, every: int, config: str, grid: SampleGrid, scorer: Scorer
    ) -> None:
        self.folder, self.every, self.config, self.grid = folder, every, config, grid
        self.scorer = scorer
        self.saved = 0
        """The step that ``last.ckpt`` holds."""
        self.seen = 0
        """The trainer's step at the end of the last batch."""
        self.best: tuple[str, float] | None = None
        """The features and the distance of ``best.ckpt``."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _listen(dict.fromkeys(_SIGNALS, _note))  # Lightning has put its own in by now
        self.saved = self.seen = trainer.global_step
        if trainer.global_step and trainer.is_global_zero and self.folder.best.exists():
            self.best = load(self.folder.best).get(_BEST)
        self.best = trainer.strategy.broadcast(self.best)
        # Only now is it certain that the settings are accepted.
        if trainer.is_global_zero and not self.folder.overwrite:
            write_atomically(self.folder.config, self.config.encode())

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        step = trainer.global_step
        if step == self.seen:  # gradients are still accumulating, and would not be saved
            return
        self.seen = step
        if stopped := trainer.strategy.reduce_boolean_decision(bool(_received), all=False):
            trainer.should_stop = True
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
        last = step == trainer.max_steps or trainer.should_stop
        scored = self.scorer.is_due(step, last and not stopped)
        if step % self.every == 0 or last or scored:
            self._save(trainer, pl_module, scored)
        elif step % _CHECK_EVERY == 0:
            self._require_finite(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step != self.saved:
            self._save(trainer, pl_module, self.scorer.is_due(trainer.global_step, last=True))

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint[_BEST] = self.best

    def _keep_if_best(self, trainer: Trainer, features: str, distance: float) -> None:
        """Write ``best.ckpt`` if this is the least distance so far.

        Distances in different features do not compare. After a change of features the best
        starts over, unless the new ones are only the small classifier's.
        """
        earlier, least = self.best or (features, math.inf)
        better = distance < least if features == earlier else features != CLASSIFIER
        if features != earlier:
            fate = "starts over from this step" if better else "stays as it is"
            trainer.print(
                f"\nfastrfb: best.ckpt was scored by {earlier}, not {features}, so it {fate}",
                file=sys.stderr,
            )
        if better:
            self.best = features, distance
            trainer.save_checkpoint(self.folder.best, weights_only=False)
            self.folder.keep(self.folder.best)

    def _save(self, trainer: Trainer, pl_module: LightningModule, scored: bool) -> None:
        """Renew the run's files. The score comes first, so that a kill cannot skip it."""
        self._require_finite(trainer, pl_module)
        if scored:
            self._keep_if_best(trainer, *self.scorer(trainer, pl_module))
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
        self.saved = trainer.global_step
        if trainer.is_global_zero:
            write_atomically(self.folder.config, self.config.encode())
            self.folder.drop_the_earlier_run()
            save_grid(self.grid.draw(trainer, pl_module), self.folder.samples)

    def _require_finite(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Raise FloatingPointError on every rank if any weight or optimizer state is not finite."""
        states = (state for opt in trainer.optimizers for state in opt.state.values())
        held = [value for state in states for value in state.values() if torch.is_tensor(value)]
        tensors = [*pl_module.parameters(), *pl_module.buffers(), *held]
        finite = torch.stack([t.isfinite().all().to(pl_module.device) for t in tensors]).all()
        if not trainer.strategy.reduce_boolean_decision(bool(finite)):
            kept = f"{self.folder.checkpoint} holds step {self.saved}" if self.saved else ""
            raise FloatingPointError(
                f"training reached NaN or inf by step {trainer.global_step}, and "
                f"{kept or 'nothing was saved'}. Start a new run with a lower --model.lr"
            )
