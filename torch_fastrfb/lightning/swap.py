"""The callback that shows Lightning the weights to use wherever it evaluates or saves a model."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torch_fastrfb.lightning import weights
from torch_fastrfb.optim._averaging.hooks import Hook


class IterateSwap(Callback):
    """Validate, save and end a fit with the average if one is kept, and else with the iterate.

    Installing this library adds the callback to every Trainer, through Lightning's
    ``callbacks_factory`` entry point. It does nothing unless a fit uses one of the library's
    optimizers. Pass it yourself only if you run the library without installing it.

    A checkpoint has the live weights in its optimizers' states, so it resumes exactly. The
    module's own ``state_dict()`` is left alone: during training it gives the live weights.
    """

    def __init__(self) -> None:
        self._in_charge = False
        """Whether this callback swaps the weights in the current fit."""
        self._fit, self._validation = ExitStack(), ExitStack()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_charge(trainer)

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_charge(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._validation.close()
        if self._in_charge:
            self._validation.enter_context(weights.as_saved(trainer))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_charge(trainer)  # a resume that has no steps left never starts to train
        self._finish()

    def _before_training(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        """Give the module its live weights. A tuner may load a checkpoint at any point of a fit."""
        self._validation.close()
        self._take_charge(trainer)
        weights.return_to_live(trainer)

    def _after_validation(self, *_: Any, **__: Any) -> None:
        """End a validation's swap, once every ``on_validation_end`` has undone any of its own."""
        self._validation.close()

    def _finish(self, *_: Any, **__: Any) -> None:
        """Leave the weights to use in the module, and the trainer as it was."""
        self._in_charge = False
        self._validation.close()
        self._fit.close()

    on_train_start = on_train_epoch_start = on_train_batch_start = _before_training
    on_sanity_check_end = on_train_epoch_end = _after_validation
    on_train_end = on_exception = teardown = _finish

    def _take_charge(self, trainer: Any) -> None:
        """Start to swap the weights, if this fit needs that and no other callback does it."""
        if self._in_charge or not weights.game_optimizers(trainer):
            return
        swaps = [each for each in trainer.callbacks if isinstance(each, IterateSwap)]
        if swaps[0] is not self:
            return
        if rival := _weight_averaging(trainer):
            if weights.averages(trainer) or len(swaps) > 1:  # the user asked for both
                raise ValueError(
                    f"{type(rival).__name__} and IterateSwap would both swap the weights. Remove "
                    f"{type(rival).__name__}, and use opt.keep_average(model, decay=...) or "
                    "GAN(average_decay=...)"
                )
            return
        # A callback that swaps weights of its own must do so within this one's swap.
        trainer.callbacks = sorted(trainer.callbacks, key=lambda each: each is not self)
        self._in_charge = True
        self._fit.callback(weights.leave_as_saved, trainer)
        self._fit.enter_context(_swapping_to_save(trainer))


def _weight_averaging(trainer: Any) -> Callback | None:
    """Return the trainer's WeightAveraging or StochasticWeightAveraging, if it has one."""
    for callback in trainer.callbacks:
        if any(kind.__name__.endswith("WeightAveraging") for kind in type(callback).__mro__):
            return callback
    return None


@contextmanager
def _swapping_to_save(trainer: Trainer) -> Iterator[None]:
    """Make ``trainer.save_checkpoint`` run with the weights to use, for a ``with`` block.

    No hook would do. Lightning skips the callbacks' when it saves weights alone, and one on the
    module's ``state_dict()`` would also reach a script's own copies of the live weights.
    """
    save, replaced = trainer.save_checkpoint, vars(trainer).get("save_checkpoint")

    def save_checkpoint(*args: Any, **kwargs: Any) -> None:
        with weights.as_saved(trainer):
            return save(*args, **kwargs)

    vars(trainer)["save_checkpoint"] = save_checkpoint
    try:
        yield
    finally:
        del vars(trainer)["save_checkpoint"]
        if replaced is not None:
            vars(trainer)["save_checkpoint"] = replaced


_SaveIterate = Hook
"""A name that stored pickles hold, for a hook that does nothing once it is unpickled."""
