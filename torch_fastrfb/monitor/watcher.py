"""Hooks on the optimizers, which hand each step to the recorders of the players who take it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_fastrfb import _compat
from torch_fastrfb.monitor import forces
from torch_fastrfb.monitor.recorder import Recorder
from torch_fastrfb.optim import game

TOTAL = "total"
"""What stands in a tag in place of a player's name, for all players together."""


class Watcher:
    """Sorts the optimizers' parameters into players, and has each player's steps recorded.

    Args:
        optimizers: each with the name of its one player, or with None if its groups say.
        names: the qualified names of those parameters that have one.
        on_step: is called at each step that is recorded.
    """

    def __init__(
        self,
        optimizers: Sequence[tuple[Optimizer, str | None]],
        names: Mapping[Tensor, str],
        on_step: Callable[[], None],
    ) -> None:
        self.optimizers = [optimizer for optimizer, _ in optimizers]
        self.names = dict(names)
        self.players: dict[str, list[Recorder]] = {}
        self.clock = 0
        """The steps that all optimizers have taken."""
        self._on_step = on_step
        self._given = dict(optimizers)
        self._recorders: dict[Optimizer, dict[Tensor, tuple[str, Recorder]]] = {}
        self._in_a_step: set[Optimizer] = set()
        for optimizer in self.optimizers:
            self._assign(optimizer)
        self._hooks = [opt.register_step_pre_hook(self._before_step) for opt in self.optimizers]
        self._hooks += [opt.register_step_post_hook(self._after_step) for opt in self.optimizers]

    def close(self) -> None:
        """Take all hooks off."""
        for hook in self._hooks:
            hook.remove()
        for recorders in self.players.values():
            for recorder in recorders:
                recorder.clearing.close()

    @_compat.never_compiled
    def _before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        """Record the gradients, or if a closure is yet to compute them, arrange to do so then."""
        if optimizer in self._in_a_step:  # torch calls the hooks again for super().step()
            return None
        self._in_a_step.add(optimizer)
        if callable(kwargs.get("closure")):
            return args, kwargs | {"closure": self._recording(optimizer, kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._recording(optimizer, args[1]), *args[2:]), kwargs
        self._record(optimizer)
        return None

    @_compat.never_compiled
    def _after_step(self, optimizer: Optimizer, args: object, kwargs: object) -> None:
        self._in_a_step.discard(optimizer)

    def _recording(self, optimizer: Optimizer, closure: Callable[..., Any]) -> Callable[..., Any]:
        """Return a closure that also records the gradients of its first call."""
        recorded = False

        def wrapped(*args: Any, **kwargs: Any) -> Any:
            nonlocal recorded
            loss = closure(*args, **kwargs)
            if not recorded:
                recorded = True
                self._record(optimizer)
            return loss

        return wrapped

    @_compat.never_compiled
    def _record(self, optimizer: Optimizer) -> None:
        if _compat.recording():  # each replay of a graph would overwrite one and the same row
            return
        self.clock += 1
        self._on_step()
        known = self._recorders[optimizer]
        if sum(len(group["params"]) for group in optimizer.param_groups) != len(known):
            self._assign(optimizer)
        rates: dict[tuple[str, Recorder], Any] = {}
        for group in optimizer.param_groups:
            for param in group["params"]:
                rates.setdefault(known[param], group.get("lr"))
        # A buffer made in inference mode could never be updated.
        with torch.inference_mode(False), torch.no_grad():
            step = forces.read(optimizer)
            for (name, recorder), lr in rates.items():
                recorder.record(step, lr, self.clock, 1 / len(self.players[name]))

    def _assign(self, optimizer: Optimizer) -> None:
        """Give each of an optimizer's parameters that is new to a player's recorder."""
        known = self._recorders.setdefault(optimizer, {})
        for group in optimizer.param_groups:
            for param in group["params"]:
                if param not in known:
                    name = self._player(optimizer, group, param)
                    recorders = self.players.setdefault(name, [])
                    if not any(recorder.optimizer is optimizer for recorder in recorders):
                        recorders.append(Recorder(optimizer))
                    (recorder,) = (each for each in recorders if each.optimizer is optimizer)
                    recorder.params.append(param)
                    known[param] = name, recorder

    def _player(self, optimizer: Optimizer, group: dict[str, Any], param: Tensor) -> str:
        child = self.names.get(param, "").partition(".")[0]
        unnamed = "other" if self.names else f"player_{self.optimizers.index(optimizer) + 1}"
        name = self._given[optimizer] or game.player(group) or child or unnamed
        if name == TOTAL:
            raise ValueError(f"the tags keep {TOTAL!r} for all players together; rename this one")
        return name
