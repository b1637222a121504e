"""Log how far a game is from equilibrium, and how fast it is moving."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor
from torch.optim import Optimizer

from torch_fastrfb import _compat
from torch_fastrfb.lightning.stock import StockMeter
from torch_fastrfb.lightning.weights import at_iterate, game_optimizers
from torch_fastrfb.optim import GameOptimizer, game
from torch_fastrfb.optim._engine import metrics, shards
from torch_fastrfb.optim._engine.metrics import ESTIMATE, VELOCITY, Norms
from torch_fastrfb.optim._isolation import isolated

EXACT, BOUND = "tangent_residual", "tangent_residual_bound"


class ConvergenceMonitor(Callback):
    """Log tangent residual and velocity, at the trainer's ``log_every_n_steps``.

    Tags are ``<quantity>/total`` and ``<quantity>/<player>``, and ``EarlyStopping`` and
    ``ModelCheckpoint`` can monitor any of them. A player is a group's ``"player"`` or ``"name"``,
    or else the child module that holds its parameters. The quantities are:

    - ``velocity``: ‖z_k − z_{k−1}‖;
    - ``tangent_residual_estimate``: ‖F(w) + ξ‖ from the last gradient, which costs nothing;
    - ``tangent_residual``, with ``exact``: measured at the iterate, on the current batch. It is
      named ``tangent_residual_bound`` if some prox has no closed form;
    - what an optimizer's ``adapted()`` gives, such as ``reflection``, which has no total.

    For a stock torch optimizer these are the length of its step and the norm of its gradient.

    Args:
        exact: True runs ``training_step`` once more on logged steps. Under manual optimization,
            pass a function ``(module, batch) -> loss`` whose backward gives every player its
            gradient.
    """

    def __init__(self, exact: bool | Callable[[LightningModule, Any], Tensor] = False) -> None:
        if not (isinstance(exact, bool) or callable(exact)):
            raise ValueError(f"exact must be a bool or a function (module, batch), got {exact!r}")
        self.exact = exact
        self._due = self._stepped = False
        self._stock = StockMeter()
        self._reported: set[str] = set()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.exact is True and not pl_module.automatic_optimization:
            raise ValueError(
                "under manual optimization training_step also steps, so it cannot be rerun; "
                "pass ConvergenceMonitor(exact=lambda module, batch: loss)"
            )
        self._stock = StockMeter()

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._due = _compat.logs_this_step(trainer) or _will_be_read(trainer, batch_idx)
        for opt in trainer.optimizers:
            if self._due and not isinstance(opt, GameOptimizer):
                self._stock.request(opt)

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        self._stepped = self._due
        if self._stock.wants(optimizer):
            self._stock.before_step(optimizer, _loss_scale(trainer))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._stock.after_batch(scaled=_scaler(trainer) is not None)
        if not self._stepped:
            return
        self._stepped = False
        measured = self._last_norms(trainer)
        if self.exact and measured[VELOCITY]:
            groups = [group for opt in trainer.optimizers for group in opt.param_groups]
            tag = EXACT if all(map(metrics.is_exact, groups)) else BOUND
            measured[tag] = self._exact(trainer, pl_module, batch, batch_idx)
        self._log(trainer, pl_module, measured)

    def _log(
        self, trainer: Trainer, pl_module: LightningModule, measured: dict[str, Norms]
    ) -> None:
        """Log each quantity for each player and in total."""
        players = _players(trainer, pl_module)
        for quantity, norms in measured.items():
            pieces = defaultdict(list)
            for param, norm in norms.items():
                for player in {players[param], "total"}:
                    pieces[player].append(norm)
            for player, parts in sorted(pieces.items()):
                value = shards.total(parts, pl_module.device)
                pl_module.log(f"{quantity}/{player}", value, on_step=True, on_epoch=False)
                if quantity in (ESTIMATE, VELOCITY) and player != "total" and not value.isfinite():
                    self._report(trainer, player, quantity, value)
        for tag, value in sorted(_adapted(trainer, players).items()):
            pl_module.log(tag, value, on_step=True, on_epoch=False)

    def _last_norms(self, trainer: Trainer) -> dict[str, Norms]:
        measured = {quantity: dict(norms) for quantity, norms in self._stock.latest.items()}
        for opt in game_optimizers(trainer):
            for quantity, norms in opt.parameter_metrics().items():
                measured[quantity] |= norms
        return measured

    def _exact(self, trainer: Trainer, module: LightningModule, batch: Any, index: int) -> Norms:
        """Measure at the loss scale, which fp16 needs, and again lower if that overflows."""
        scale = _loss_scale(trainer)
        for _ in range(1 if _scaler(trainer) is None else 4):
            norms = self._residuals(trainer, module, batch, index, scale)
            if shards.total(norms.values(), module.device).isfinite():
                break
            scale /= 64
        return norms

    def _residuals(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int, scale: float
    ) -> Norms:
        norms: Norms = {}
        with at_iterate(trainer), isolated((), module):
            with trainer.precision_plugin.train_step_context(), _muted(module):
                loss = self._loss(module, batch, index)
            if loss is None:
                return {}
            (loss * scale).backward()
            for opt in trainer.optimizers:
                for param in (p for group in opt.param_groups for p in group["params"]):
                    if param.grad is not None and not shards.is_sharded(param):
                        # This backward went around DDP.
                        param.grad = trainer.strategy.reduce(param.grad, reduce_op="mean")
                norms |= metrics.residuals(opt.param_groups, opt.state, scale)
        return norms

    def _loss(self, module: LightningModule, batch: Any, index: int) -> Any:
        if callable(self.exact):
            return self.exact(module, batch)
        takes_index = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
        output = module.training_step(*((batch, index) if takes_index else (batch,)))
        return output["loss"] if isinstance(output, dict) else output

    def _report(self, trainer: Trainer, player: str, quantity: str, value: Tensor) -> None:
        if player not in self._reported:
            self._reported.add(player)
            warnings.warn(
                f"{quantity} of {player!r} is {float(value)} at step {trainer.global_step}. Its "
                "gradient is not finite: most likely lr is too large, or the loss takes a log of "
                "zero or overflows (prefer softplus to log-sigmoid written by hand)",
                RuntimeWarning,
                stacklevel=2,
            )


def _adapted(trainer: Trainer, players: dict[Tensor, str]) -> dict[str, Tensor]:
    """Return what the optimizers have set by themselves, by tag."""
    found: dict[str, Tensor] = {}
    for opt in game_optimizers(trainer):
        for param, values in opt._adapted_by_parameter().items():
            found |= {f"{name}/{players[param]}": value for name, value in values.items()}
    return found


def _will_be_read(trainer: Trainer, batch_idx: int) -> bool:
    """Whether a callback or a scheduler that watches a tag may look at it after this batch."""
    readers = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
    readers = [r for r in readers if str(getattr(r, "monitor", "")).startswith((EXACT, VELOCITY))]
    if not readers:
        return False
    step, every = trainer.global_step + 1, trainer.val_check_batch
    if trainer.is_last_batch or step == trainer.max_steps:
        return True
    if f"{VELOCITY}/total" not in trainer.callback_metrics:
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


def _scaler(trainer: Trainer) -> Any:
    return getattr(trainer.precision_plugin, "scaler", None)


def _loss_scale(trainer: Trainer) -> float:
    return 1.0 if _scaler(trainer) is None else _scaler(trainer).get_scale()


@contextmanager
def _muted(module: LightningModule) -> Iterator[None]:
    """Keep a repeated ``training_step`` from logging its values twice."""
    vars(module)["log"] = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del vars(module)["log"]


def _players(trainer: Trainer, module: LightningModule) -> dict[Tensor, str]:
    owners = {param: name.partition(".")[0] for name, param in module.named_parameters()}
    return {
        param: game.player(group) or owners.get(param, "other")
        for opt in trainer.optimizers
        for group in opt.param_groups
        for param in group["params"]
    }
