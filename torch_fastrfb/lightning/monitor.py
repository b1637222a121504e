"""``GameMonitor`` as a Lightning callback."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor

from torch_fastrfb import _compat
from torch_fastrfb._checks import flag
from torch_fastrfb.lightning.samples import tensorboards
from torch_fastrfb.monitor import Diagnosis, GameMonitor, curves
from torch_fastrfb.optim._engine import shards

Loss = Callable[[LightningModule, Any], Tensor | Mapping[str, Tensor]]

_MOST_STEPS_UNREAD = 128
"""Sooner than this, a long run's window holds too little that is new to be worth a reading."""


class ConvergenceMonitor(Callback):
    """Log a :class:`~torch_fastrfb.GameMonitor`'s curves at the trainer's ``log_every_n_steps``.

    Tags are ``<quantity>/<player>`` and ``<quantity>/total``, and ``EarlyStopping`` and
    ``ModelCheckpoint`` can monitor any of them. A player is a group's ``"player"`` or ``"name"``,
    or else the child module that holds its parameters. TensorBoard also gets a layout, the
    diagnosis and each player's path. Checkpoints keep what has been recorded.

    Args:
        exact: also log ``tangent_residual``, measured at the iterate on the current batch. True
            runs ``training_step`` once more on logged steps. Under manual optimization, pass a
            function ``(module, batch)`` that returns each player's loss in a dict, or one loss
            whose backward gives every player its gradient.
        per_module: also log the curves of each child module of each player.
        sections: your own sections of TensorBoard's Custom Scalars, to go before the monitor's.
    """

    def __init__(
        self,
        exact: bool | Loss = False,
        *,
        per_module: bool = False,
        sections: Mapping[str, Any] | None = None,
    ) -> None:
        if not (isinstance(exact, bool) or callable(exact)):
            raise ValueError(f"exact must be a bool or a function (module, batch), got {exact!r}")
        self.exact, self.sections = exact, sections
        self.per_module = flag("per_module", per_module)
        self._game: GameMonitor | None = None
        self._optimizers: list[Any] = []
        self._stored: dict[str, Any] = {}
        """A checkpoint's recording, until there are optimizers to go on with it."""
        self._logs = False
        self._watched: list[str] = []
        self._steps_before = self._window_read_at = 0
        self._reported: set[str] = set()

    @property
    def game(self) -> GameMonitor:
        """The ``GameMonitor`` of the present or the last fit."""
        if self._game is None:
            raise RuntimeError("this ConvergenceMonitor has not watched a fit in this process")
        return self._game

    def diagnosis(self) -> Diagnosis:
        """Return each player's verdict, with its evidence and a remedy."""
        return self.game.diagnosis()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.exact is True and not pl_module.automatic_optimization:
            raise ValueError(
                "under manual optimization training_step also steps, so it cannot be rerun; "
                "pass ConvergenceMonitor(exact=lambda module, batch: {player: loss, ...})"
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close()
        self._optimizers, self._window_read_at = list(trainer.optimizers), 0
        self._game = GameMonitor(*self._optimizers, model=pl_module, per_module=self.per_module)
        if stored := self._stored:
            self._stored = {}
            with suppress(ValueError):  # the run goes on with other players, so start afresh
                self.game.load_state_dict(stored["game"])
                self._window_read_at = stored["window_read_at"]

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if trainer.optimizers != self._optimizers:  # a callback has built them anew
            self.on_train_start(trainer, pl_module)
        self._logs, self._steps_before = _compat.logs_this_step(trainer), self.game.steps
        self._watched = _watched_after_this_batch(trainer, batch_idx)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        steps = self.game.steps
        if steps == self._steps_before or not (self._logs or self._watched):
            return
        stale = steps - self._window_read_at >= min(steps / 8, _MOST_STEPS_UNREAD)
        window = self._logs and stale
        metrics = self.game.metrics(window or not {*self._watched}.isdisjoint(curves.OF_THE_WINDOW))
        self._warn_if_not_finite(trainer, metrics)
        if self.exact:
            metrics |= self._exact(trainer, pl_module, batch, batch_idx)
        # These go around the module's log(), which would repeat a stopped player's last value.
        tensors = {tag: torch.tensor(value, device="cpu") for tag, value in metrics.items()}
        trainer.callback_metrics.update(tensors)
        if self._logs:
            _compat.log_metrics(trainer, metrics)
        if window:
            self._window_read_at = steps
            self._show(trainer, _compat.logged_step(trainer))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.diagnosis()  # which is kept, so that one rank alone may ask for it after the fit
        self._show(trainer, max(_compat.logged_step(trainer) - 1, 0))
        self._close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: Any) -> None:
        self._close()

    def state_dict(self) -> dict[str, Any]:
        if self._game is None:
            return self._stored
        return {"game": self._game.state_dict(), "window_read_at": self._window_read_at}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._stored = state_dict

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the fit that was watched, whose optimizers a copy has nothing to do with."""
        return vars(self) | {"_game": None, "_optimizers": []}

    def _close(self) -> None:
        if self._game is not None:
            self._game.close()

    def _show(self, trainer: Trainer, step: int) -> None:
        for board in tensorboards(trainer):
            self.game.write(board.experiment, step, scalars=False, sections=self.sections)

    def _exact(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int
    ) -> dict[str, float]:
        """Measure at the loss scale, which fp16 needs, and again lower if that overflows."""
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        scale = 1.0 if scaler is None else scaler.get_scale()

        def closure() -> None:
            with trainer.precision_plugin.train_step_context(), _muted(module):
                loss = self._loss(module, batch, index)
            if loss is None:
                return
            (loss * scale).backward()
            for param in module.parameters():
                if param.grad is not None and not shards.is_sharded(param):
                    # This backward went around DDP.
                    param.grad = trainer.strategy.reduce(param.grad, reduce_op="mean")

        for _ in range(1 if scaler is None else 4):
            residuals = self.game.exact_residuals(closure, scale)
            if all(map(math.isfinite, residuals.values())):
                break
            scale /= 64
        return residuals

    def _loss(self, module: LightningModule, batch: Any, index: int) -> Any:
        if callable(self.exact):
            losses = self.exact(module, batch)
            return self.game.game_loss(**losses) if isinstance(losses, Mapping) else losses
        takes_index = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
        output = module.training_step(*((batch, index) if takes_index else (batch,)))
        return output["loss"] if isinstance(output, dict) else output

    def _warn_if_not_finite(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        for player in (name for name in self.game.players if name not in self._reported):
            for quantity in (curves.ESTIMATE, curves.VELOCITY):
                if not math.isfinite(value := metrics.get(f"{quantity}/{player}", 0)):
                    self._reported.add(player)
                    warnings.warn(
                        f"{quantity} of {player!r} is {value} at step {trainer.global_step}. Its "
                        "gradient is not finite: most likely lr is too large, or the loss takes a "
                        "log of zero or overflows (prefer softplus to log-sigmoid written by hand)",
                        RuntimeWarning,
                        stacklevel=2,
                    )
                    break


def _watched_after_this_batch(trainer: Trainer, batch_idx: int) -> list[str]:
    """Return the monitor's quantities at which a callback or scheduler may look after the batch."""
    everyone = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
    tags = [(reader, str(getattr(reader, "monitor", ""))) for reader in everyone]
    readers = [(reader, tag) for reader, tag in tags if tag.partition("/")[0] in curves.QUANTITIES]
    if not (readers and _may_be_read(trainer, batch_idx, [reader for reader, _ in readers])):
        return []
    return [tag.partition("/")[0] for _, tag in readers]


def _may_be_read(trainer: Trainer, batch_idx: int, readers: list[Any]) -> bool:
    """Whether an epoch, a validation or one of the readers' checkpoints may follow this batch."""
    step, every = trainer.global_step + 1, trainer.val_check_batch
    if trainer.is_last_batch or step == trainer.max_steps:
        return True
    if f"{curves.VELOCITY}/total" not in trainer.callback_metrics:
        return True
    if trainer.enable_validation:
        by_epoch = trainer.check_val_every_n_epoch is not None
        done = 1 + (batch_idx if by_epoch else trainer.fit_loop.total_batch_idx)
        if not every or done % every == 0:  # without a count, validation goes by the clock
            return True
    intervals = [_compat.step_interval(r) for r in readers if isinstance(r, ModelCheckpoint)]
    intervals = [interval for interval in intervals if interval]
    if not trainer.lightning_module.automatic_optimization:  # a batch then has many steps
        return bool(intervals)
    return any(step % interval == 0 for interval in intervals)


@contextmanager
def _muted(module: LightningModule) -> Iterator[None]:
    """Keep a repeated ``training_step`` from logging its values twice."""
    vars(module)["log"] = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del vars(module)["log"]
