"""The turns within one step of the trainer, and a backward that reaches only who is to move."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_fastrfb import _compat
from torch_fastrfb.lightning import overrides
from torch_fastrfb.optim._game_loss.graph import Graph
from torch_fastrfb.optim._game_loss.passes import unconnected
from torch_fastrfb.optim._game_loss.routing import route
from torch_fastrfb.optim._isolation import MEASURING
from torch_fastrfb.optim.game import parameters_of, player

PLAYERS = ("generator", "discriminator")


class Step:
    """What is known of the trainer's current step. None of it outlives the step."""

    def __init__(self) -> None:
        self.turn = 0
        """The number of the current turn."""
        self.batches: list[Any] = []
        """Copies of ``training_step``'s arguments for each of the step's batches."""
        self.repeated: Any = None
        """The one of those that a later turn is now training on."""
        self.alone: str | None = None
        """The player for whom the coming backward is a plain one."""
        self.strays: dict[str, Tensor] = {}
        """The parameters, by name, that are in a loss but belong to neither player."""


class Turns(LightningModule):
    """Two players under one optimizer, who move together or in turn.

    A step of the trainer has one batch, or several under gradient accumulation. If the players
    alternate, it has ``n_critic`` turns of the discriminator and then one of the generator. Each
    turn is a whole ``optimizer_step`` on all of those batches. It calls Lightning's own closure,
    so precision, clipping and the hooks apply to every turn.

    A lone player's loss takes a plain backward. Two losses go through ``game_loss``, and so does
    one under DDP, which waits for the resting player's gradients too and is given zeros.
    """

    generator: nn.Module
    discriminator: nn.Module
    alternating: bool
    n_critic: int
    _one_turn_per_step = False
    """Whether each turn takes a step and a batch of its own, as in runs stored by release 0.3."""

    def __init__(self) -> None:
        super().__init__()
        self._step = Step()
        self._known_to_ddp: set[Tensor] = set()
        """The parameters whose gradients DDP waits for, and averages over the ranks."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        overrides.surround(cls, "training_step", Turns._on_the_turns_batch)
        overrides.surround(cls, "optimizer_step", Turns._once_for_each_turn)

    def __getstate__(self) -> dict[str, Any]:
        state = overrides.without_calls(super().__getstate__())
        return {key: state[key] for key in state if key not in ("_step", "_known_to_ddp")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_step": Step(), "_known_to_ddp": set()})

    # Who moves

    def _turns(self) -> int:
        """Return the number of turns in a step."""
        return self.n_critic + 1 if self.alternating and not self._one_turn_per_step else 1

    def _resting(self) -> str | None:
        """Name the player that sits out the current turn. The monitor measures both at once."""
        if not self.alternating or MEASURING.get():
            return None
        turn = self.global_step if self._one_turn_per_step else self._step.turn
        return "discriminator" if turn % (self.n_critic + 1) == self.n_critic else "generator"

    def _trained(self, name: str | None) -> list[Tensor]:
        """Return those of a player's parameters that are not frozen."""
        params = parameters_of(self.trainer.optimizers[0].param_groups, name) if name else []
        return [param for param in params if param.requires_grad]

    def _passes(self) -> bool:
        """Whether it is the turn of a frozen player, while the other one trains."""
        resting = self._resting()
        return [name for name in PLAYERS if self._trained(name)] == [resting]

    # The turns of a step

    def _on_the_turns_batch(
        self, training_step: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        """Run ``training_step``. The first turn keeps its batches, and later ones use those."""
        if self._step.repeated is not None:
            args, kwargs = _copied(self._step.repeated)
        elif self._turns() > 1 and self.automatic_optimization and not MEASURING.get():
            if self.trainer.fit_loop.batch_idx % self.trainer.accumulate_grad_batches == 0:
                self._step.batches.clear()  # an epoch may have been cut short in mid-step
            self._step.batches.append(_copied((args, kwargs)))
        return training_step(*args, **kwargs)

    def _once_for_each_turn(
        self,
        optimizer_step: Callable[..., None],
        epoch: int,
        batch_idx: int,
        optimizer: Optimizer,
        optimizer_closure: Callable[[], Any],
    ) -> None:
        """Run ``optimizer_step`` for each turn, with a closure that finds that turn's gradients."""
        closure = functools.partial(self._find_gradients, optimizer, optimizer_closure)
        try:
            for turn in range(self._turns()):
                self._step.turn = turn
                optimizer_step(epoch, batch_idx, optimizer, closure)
        finally:
            self._step = Step()

    def _find_gradients(self, optimizer: Optimizer, closure: Callable[[], Any]) -> Any:
        """Leave gradients on the parameters that move in this turn, and on no others.

        Return the loss, or None if nothing moves, which tells Lightning to skip its GradScaler.
        """
        loss = self._repeat_batches(optimizer, closure) if self._step.turn else closure()
        params = [param for group in optimizer.param_groups for param in group["params"]]
        resting = set(self._trained(self._resting()))
        for param in params:
            if param in resting or not param.requires_grad:  # DDP's zeros must not count
                param.grad = None
            elif self._known_to_ddp and param not in self._known_to_ddp and param.grad is not None:
                # It was frozen when the fit began, so DDP has left it out.
                param.grad = self.trainer.strategy.reduce(param.grad, reduce_op="mean")
        moving = {param for param in params if param.grad is not None}
        self._refuse_strays(moving)
        return loss if moving else None

    def _repeat_batches(self, optimizer: Optimizer, closure: Callable[[], Any]) -> Any:
        """Accumulate new gradients over the step's batches. DDP joins the ranks' at the last."""
        optimizer.zero_grad()
        strategy, loss = self.trainer.strategy, None
        for batch in self._step.batches:
            self._step.repeated = batch
            waits = batch is not self._step.batches[-1]
            unsynchronised = getattr(strategy, "block_backward_sync", nullcontext)
            with unsynchronised() if waits else nullcontext():
                loss = closure()
        return loss

    # The backward of a turn

    def _joined(self, losses: dict[str, Tensor]) -> Tensor:
        """Return one loss whose backward gives each moving player the gradient of its own."""
        resting = self._resting()
        params = {name: self._trained(name) for name in PLAYERS if name != resting}
        losses = {name: losses[name] for name in params}
        groups = self.trainer.optimizers[0].param_groups
        self._note_strays(losses, groups)
        self._step.alone = None
        if self._known_to_ddp and not MEASURING.get():
            busy = {p for group in groups if player(group) != resting for p in group["params"]}
            awaited = (param for param in self.parameters() if param in self._known_to_ddp)
            idle = [param for param in awaited if param not in busy or not param.requires_grad]
            with _thawed(idle):
                return route(losses, params, idle)
        if resting is None or any(player(group) not in PLAYERS for group in groups):
            return route(losses, params)
        ((name, loss),) = losses.items()
        if not (params[name] and getattr(loss, "requires_grad", False) and loss.numel() == 1):
            return route(losses, params)  # which has the right error, or nothing to do
        self._step.alone = name
        return loss

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self.automatic_optimization and not loss.requires_grad:
            resting = self._resting()
            if not any(self._trained(name) for name in PLAYERS if name != resting):
                return None
        if self._step.alone is None:
            return super().backward(loss, *args, **kwargs)
        params = self._trained(self._step.alone)
        super().backward(loss, *args, inputs=params, **kwargs)
        if all(param.grad is None for param in params):
            raise ValueError(unconnected(self._step.alone))

    def _note_ddp(self) -> None:
        """Note the parameters that DDP has just wrapped, before a hook freezes or thaws any."""
        wrapped = self.parameters() if isinstance(self.trainer.strategy, DDPStrategy) else ()
        self._known_to_ddp = {param for param in wrapped if param.requires_grad}

    # Parameters of neither player

    def _note_strays(self, losses: dict[str, Tensor], groups: list[dict[str, Any]]) -> None:
        """Note the parameters that ``losses`` depend on, though neither player has them."""
        others = dict(self.named_parameters(recurse=False))
        for name, child in self.named_children():
            if name not in PLAYERS:
                others.update(child.named_parameters(name))
        others = {name: param for name, param in others.items() if param.requires_grad}
        if not others or MEASURING.get():
            return
        owned = {p for group in groups if player(group) in PLAYERS for p in group["params"]}
        owned.update(self.generator.parameters(), self.discriminator.parameters())
        if strays := {name: param for name, param in others.items() if param not in owned}:
            roots = [getattr(loss, "grad_fn", None) for loss in losses.values()]
            reached = Graph(root for root in roots if root is not None).leaves()
            self._step.strays |= {name: p for name, p in strays.items() if p in reached}

    def _refuse_strays(self, moving: set[Tensor]) -> None:
        """Raise ValueError if a loss depends on a parameter that nothing trains."""
        untrained = [name for name, param in self._step.strays.items() if param not in moving]
        if untrained:
            more = f" and {len(untrained) - 1} more" if len(untrained) > 1 else ""
            raise ValueError(
                f"a loss depends on {untrained[0]}{more}, which neither player would train. Make "
                "it a part of the generator or the discriminator, add it to that player's group in "
                "configure_optimizers, or freeze it with requires_grad_(False)"
            )


def _copied(arguments: Any) -> Any:
    """Copy a batch, which ``training_step`` may change in place."""
    return _compat.map_tensors(Tensor.clone, arguments)


@contextmanager
def _thawed(params: list[Any]) -> Iterator[None]:
    """Let frozen parameters join a graph, so that its backward tells DDP not to wait for them."""
    frozen = [param for param in params if not param.requires_grad]
    for param in frozen:
        param.requires_grad_(True)
    try:
        yield
    finally:
        for param in frozen:
            param.requires_grad_(False)
