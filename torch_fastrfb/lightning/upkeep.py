"""The callback that sets a GAN's fit up: its average, its noise, and a resume."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch.optim import Optimizer

from torch_fastrfb.lightning import _earlier_gans, weights
from torch_fastrfb.lightning.turns import Turns
from torch_fastrfb.optim import GameOptimizer
from torch_fastrfb.optim.methods.adam import FastRFBAdam
from torch_fastrfb.optim.methods.reflected import Reflected

_NOISE, _ONE_TURN = "noise_stream", "one_turn_per_step"


def save_progress(gan: Any, checkpoint: dict[str, Any]) -> None:
    """Add to a checkpoint how far the GAN's noise has come, and how its players take turns."""
    checkpoint[_NOISE] = dict(gan._stream)
    checkpoint[_ONE_TURN] = gan._one_turn_per_step


def load_noise(gan: Any, checkpoint: Mapping[str, Any]) -> None:
    """Let the GAN's noise go on from where a checkpoint left it."""
    gan._stream.update(checkpoint.get(_NOISE, {}))


class Upkeep(Callback):
    """Does for a :class:`GAN` what it would do in hooks, which a subclass is free to replace.

    The trainer may go on to another module with this callback, which then does nothing.
    """

    def __init__(self) -> None:
        self._resuming = False
        self._optimizers: list[Optimizer] = []
        """Those for which the average has been set up."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._resuming = False

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if isinstance(pl_module, Turns):
            save_progress(pl_module, checkpoint)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if not isinstance(pl_module, Turns):
            return
        load_noise(pl_module, checkpoint)
        if trainer.state.fn == TrainerFn.FITTING:
            self._resuming = True
            _go_on_as_stored(pl_module, checkpoint)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not isinstance(pl_module, Turns):
            return
        gan: Any = pl_module
        gan._note_ddp()
        if not gan._stream["batches"]:
            gan._stream["seed"] = trainer.strategy.broadcast(torch.initial_seed())
        if not self._resuming:
            gan._one_turn_per_step = False
        stored = gan._stored_average
        if stored is not None and (self._resuming or stored.is_in(gan.generator)):
            gan.generator.load_state_dict(stored.iterate)
        else:
            gan._stored_average = None
        self._keep_average(trainer, gan)
        if gan._stored_average is not None and self._resuming:
            # Lightning loads the optimizer after this hook, and validates before the next.
            def after_load(_: Optimizer) -> None:
                handle.remove()
                _adopt_stored_average(trainer, gan)

            handle = trainer.optimizers[0].register_load_state_dict_post_hook(after_load)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if isinstance(pl_module, Turns) and trainer.optimizers != self._optimizers:
            self._keep_average(trainer, pl_module)  # a callback has built them anew

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if isinstance(pl_module, Turns):  # after an earlier pickle, whose optimizer starts empty
            _adopt_stored_average(trainer, pl_module)

    def _keep_average(self, trainer: Trainer, gan: Any) -> None:
        """Have the generator's optimizer keep its average, whoever built that optimizer."""
        optimizers, params = list(trainer.optimizers), set(gan.generator.parameters())
        for index, opt in enumerate(optimizers):
            if gan.average_decay is None or weights.has_average(trainer, gan.generator):
                break
            if params.isdisjoint(param for group in opt.param_groups for param in group["params"]):
                continue
            decay = None if gan.average_decay == "auto" else gan.average_decay
            if isinstance(opt, GameOptimizer):
                opt.keep_average(gan.generator, decay=decay)
            elif decay is not None:  # at a reflection of 0, the wrapper takes opt's own steps
                wrapper = Reflected(opt, reflection=0)
                optimizers[index] = wrapper.keep_average(gan.generator, decay=decay)
                trainer.optimizers = optimizers
        self._optimizers = optimizers


def _go_on_as_stored(gan: Any, checkpoint: Mapping[str, Any]) -> None:
    """Give a resumed GAN its run's own settings, where the user has left them to the defaults."""
    gan._one_turn_per_step = checkpoint.get(_ONE_TURN, True)
    gan._stored_average = _earlier_gans.stored_average(checkpoint["state_dict"])
    optimizers = checkpoint.get("optimizer_states", [])
    methods = {group.get("method") for stored in optimizers for group in stored["param_groups"]}
    if gan._default_method and methods == {"FastRFBAdam"}:  # the default up to release 0.3
        gan.method, gan.hparams["method"] = FastRFBAdam, "FastRFBAdam"
    decay = checkpoint.get("hyper_parameters", {}).get("average_decay", "auto")
    if decay is None and any(map(weights.holds_average, optimizers)):
        return  # the run's configure_optimizers kept one of its own
    if gan.average_decay == "auto":
        gan.average_decay = gan.hparams["average_decay"] = decay


def _adopt_stored_average(trainer: Trainer, gan: Any) -> None:
    """Hand an earlier release's average to the optimizer, once that has state to keep it in."""
    stored = gan._stored_average
    if stored is not None and weights.replace_average(
        trainer, gan.generator, stored.average, stored.steps
    ):
        gan._stored_average = None
