"""Show Lightning the iterate wherever it evaluates or saves a model."""

import copy
import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from torch_fastrfb import _moved
from torch_fastrfb.optim import GameOptimizer
from torch_fastrfb.optim._averaging import attachment
from torch_fastrfb.optim._averaging.hooks import Hook


def game_optimizers(trainer: Trainer) -> list[GameOptimizer]:
    """Return the trainer's optimizers that keep an iterate apart from the parameters."""
    return [opt for opt in trainer.optimizers if isinstance(opt, GameOptimizer)]


@contextmanager
def at_iterate(trainer: Trainer) -> Iterator[None]:
    """Hold every optimizer's iterate in the parameters."""
    with ExitStack() as stack:
        for opt in game_optimizers(trainer):
            stack.enter_context(opt.at_iterate())
        yield


@contextmanager
def as_saved(trainer: Trainer) -> Iterator[None]:
    """Hold in the module what its checkpoint would: attached averages, and else the iterate."""
    with at_iterate(trainer), attachment.shown(attachment.of(trainer.lightning_module)):
        yield


class IterateSwap(Callback):
    """Validate, test, predict and save with the iterate rather than the query point.

    For a model that an optimizer has attached, its average takes the place of the iterate.

    During ``fit`` the module's ``state_dict()`` holds the iterate, and a checkpoint holds the
    optimizers in eval mode, so it both serves without them and resumes exactly. After ``fit``
    the module is left at the iterate. A run saved with this callback needs it to resume.
    """

    def __init__(self) -> None:
        self._fit, self._validation = ExitStack(), ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if any(kind.__name__.endswith("WeightAveraging") for kind in type(callback).__mro__):
                raise ValueError(
                    f"{type(callback).__name__} and IterateSwap would both swap the weights. Use "
                    "GAN(average_decay=...), or update a torch.optim.swa_utils.AveragedModel "
                    "inside opt.at_iterate()"
                )
        # A callback that swaps weights of its own must do so within this one's swap.
        callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
        trainer.callbacks = sorted(callbacks, key=lambda each: each is not self)  # type: ignore[attr-defined]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._swap_back()
        self._fit.callback(_leave_as_saved, trainer)
        for opt in game_optimizers(trainer):
            opt.train()
        # A module hook, because save_weights_only=True skips on_save_checkpoint.
        hook = Hook(functools.partial(_save_iterate, trainer))
        self._fit.enter_context(pl_module.register_state_dict_post_hook(hook))

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._swap_back()
        for opt in game_optimizers(trainer):  # a checkpoint may be restored in mid-fit, by a tuner
            opt.train()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._swap_back()
        self._validation.enter_context(as_saved(trainer))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _leave_as_saved(trainer)  # a resume that has no steps left never starts to train

    def _swap_back(self, *_: Any, **__: Any) -> None:
        """End a validation's swap, once every ``on_validation_end`` has undone its own."""
        self._validation.close()

    def _finish(self, *_: Any, **__: Any) -> None:
        self._swap_back()
        self._fit.close()

    on_sanity_check_end = on_train_epoch_start = on_train_epoch_end = _swap_back
    on_train_end = on_exception = teardown = _finish

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        for index, opt in enumerate(trainer.optimizers):
            if isinstance(opt, GameOptimizer) and opt.training:
                with opt.at_iterate():  # copied, since the live tensors are about to swap back
                    stored = copy.deepcopy(trainer.strategy.optimizer_state(opt))
                checkpoint["optimizer_states"][index] = stored


def _leave_as_saved(trainer: Trainer) -> None:
    """Put in the module what its checkpoint would hold, until it trains again."""
    for opt in game_optimizers(trainer):
        opt.eval()
    for each in attachment.of(trainer.lightning_module):
        each.leave_shown()


def _save_iterate(
    trainer: Trainer, module: nn.Module, stored: dict[str, Any], prefix: str, _: Any
) -> None:
    """Replace the trained parameters in a ``state_dict`` by copies of their iterates."""
    groups = [group for opt in game_optimizers(trainer) for group in opt.param_groups]
    trained = {param for group in groups if group["training"] for param in group["params"]}
    trained -= {param for each in attachment.of(module) for param in each.params}
    with at_iterate(trainer):
        for name, param in module.named_parameters(prefix[:-1], remove_duplicate=False):
            if param in trained and stored.get(name, param) is not param:
                stored[name] = param.detach().clone()


_moved.serve(__name__)
