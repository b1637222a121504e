"""Moving a Trainer's module between its live weights and the weights to use.

The weights to use are the average where an optimizer keeps one, and the iterate elsewhere. No
other module of this package knows how an optimizer holds its average.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from torch_fastrfb.optim import GameOptimizer
from torch_fastrfb.optim._averaging import attachment
from torch_fastrfb.optim._engine import keys


def game_optimizers(trainer: Trainer) -> list[GameOptimizer]:
    """Return those of the trainer's optimizers that are this library's."""
    return [opt for opt in trainer.optimizers if isinstance(opt, GameOptimizer)]


def averages(trainer: Trainer) -> list[attachment.Attachment]:
    """Return the averages that the trainer's optimizers keep, but none of an earlier fit."""
    return [each for opt in game_optimizers(trainer) for each in opt._averager.attachments]


def has_average(trainer: Trainer, network: nn.Module) -> bool:
    """Whether one of the trainer's optimizers keeps an average of some of a network's weights."""
    return any(not each.trained.isdisjoint(network.parameters()) for each in averages(trainer))


def holds_average(stored: Mapping[str, Any]) -> bool:
    """Whether there is an average in an optimizer's ``state_dict()``."""
    return any(state.get(keys.AVERAGE) is not None for state in stored["state"].values())


def replace_average(
    trainer: Trainer, network: nn.Module, values: Mapping[str, Tensor], steps: int
) -> bool:
    """Make ``values``, a ``state_dict()`` of the network, its average over that many steps.

    Return whether that was possible, which it is once the network has taken a step.
    """
    named = [*network.named_parameters(), *network.named_buffers()]
    by_tensor = {tensor: values[name] for name, tensor in named if name in values}
    replaced = False
    for each in averages(trainer):
        if not (params := each.parameters.stepped(p for p in each.params if p in by_tensor)):
            continue
        for param in params:
            dtype = torch.promote_types(param.dtype, torch.float32)
            average = torch.empty_like(param, dtype=dtype).copy_(by_tensor[param])
            each.parameters.state(param).update({keys.AVERAGE: average, keys.CLOCK: steps})
        for layer in each.buffers.layers():
            layer.shown = [by_tensor.get(own, own).to(own, copy=True) for own in layer.buffers()]
        each.take_over(each.buffers.export())
        replaced = True
    return replaced


@contextmanager
def at_iterate(trainer: Trainer) -> Iterator[None]:
    """Hold every optimizer's iterate in the parameters, for a ``with`` block."""
    with ExitStack() as stack:
        for opt in game_optimizers(trainer):
            stack.enter_context(opt.at_iterate())
        yield


def at_average(trainer: Trainer) -> AbstractContextManager[None]:
    """Hold the averages in the networks that have one, for a ``with`` block."""
    return attachment.shown(averages(trainer))


@contextmanager
def as_saved(trainer: Trainer) -> Iterator[None]:
    """Hold the weights to use in the module, for a ``with`` block."""
    with at_iterate(trainer), at_average(trainer):
        yield


def leave_as_saved(trainer: Trainer) -> None:
    """Put the weights to use in the module, until :func:`return_to_live`."""
    for opt in game_optimizers(trainer):
        opt.eval()
    for each in averages(trainer):
        each.leave_shown()


def return_to_live(trainer: Trainer) -> None:
    """Put the live weights back, after :func:`leave_as_saved` or the load of a checkpoint."""
    if resting := [opt for opt in game_optimizers(trainer) if not opt.training]:
        for each in averages(trainer):
            each.settle()
        for opt in resting:
            opt.train()
