"""Whose turn it is, and a backward that reaches that player alone."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from torch_fastrfb.optim._engine.passes import unconnected
from torch_fastrfb.optim._engine.routing import route
from torch_fastrfb.optim.game import parameters_of, player

PLAYERS = ("generator", "discriminator")


class Turns(LightningModule):
    """Two players under one optimizer, who move together or in turn.

    A lone player's loss takes a plain backward. Two losses go through ``game_loss``, and so does
    one under DDP, which waits for the resting player's gradients too and is given zeros.
    """

    alternating: bool
    n_critic: int
    _alone: str | None = None
    """The player for whom the coming backward is a plain one."""

    def _resting(self) -> str | None:
        """Name the player that sits out the current step."""
        if not self.alternating:
            return None
        generators_turn = self.global_step % (self.n_critic + 1) == self.n_critic
        return "discriminator" if generators_turn else "generator"

    def _trained(self, name: str | None) -> list[Tensor]:
        params = parameters_of(self.trainer.optimizers[0].param_groups, name) if name else []
        return [param for param in params if param.requires_grad]

    def _joined(self, losses: dict[str, Tensor], resting: str | None) -> Tensor:
        """Return the loss of a step in which ``resting`` does not move."""
        params = {name: self._trained(name) for name in PLAYERS if name != resting}
        losses = {name: losses[name] for name in params}
        self._alone = None
        awaited = isinstance(self.trainer.strategy, DDPStrategy)
        others = set(map(player, self.trainer.optimizers[0].param_groups)) - set(PLAYERS)
        if resting is None or awaited or others:
            return route(losses, params, self._trained(resting) if awaited else ())
        ((name, loss),) = losses.items()
        if not (params[name] and getattr(loss, "requires_grad", False) and loss.numel() == 1):
            return route(losses, params)  # which has the right error, or nothing to do
        self._alone = name
        return loss

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self._alone is None:
            return super().backward(loss, *args, **kwargs)
        params = self._trained(self._alone)
        super().backward(loss, *args, inputs=params, **kwargs)
        if all(param.grad is None for param in params):
            raise ValueError(unconnected(self._alone))

    def optimizer_step(
        self,
        epoch: int,
        batch_idx: int,
        optimizer: Any,
        optimizer_closure: Callable[[], Any] | None = None,
    ) -> None:
        def closure() -> Any:
            loss = optimizer_closure() if optimizer_closure else None
            for param in self._trained(self._resting()):  # DDP's zeros must not count
                param.grad = None
            return loss

        super().optimizer_step(epoch, batch_idx, optimizer, closure)
