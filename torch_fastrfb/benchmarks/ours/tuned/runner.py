"""Training a task's two players under one method."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb import GameOptimizer
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task
from torch_fastrfb.benchmarks.ours.tuned.methods import Method
from torch_fastrfb.optim.vector import Vector


def saved_networks(task: Task, generator: nn.Module, discriminator: nn.Module) -> nn.Module:
    """Return what a task's script would save."""
    return nn.ModuleList([generator, discriminator]) if task.saves_both else generator


class Script:
    """A task's networks and optimizers, part of the way through ``steps`` iterations."""

    def __init__(
        self, task: Task, method: Method, recipe: Recipe, steps: int, warm_up: int
    ) -> None:
        self.task, self.method, self.recipe = task, method, recipe
        self.steps, self.warm_up, self.k = steps, warm_up, 0
        self.generator, self.discriminator = (net.to(task.device) for net in task.players())
        self.saved = saved_networks(task, self.generator, self.discriminator)
        self.at_once = method.simultaneous and type(task).iterate is Task.iterate
        """Whether one step of both players replaces the plain alternating loop."""
        self.opts = self._optimizers()
        self.rates = [(group, group["lr"]) for opt in self.opts for group in opt.param_groups]
        params = [*self.generator.parameters(), *self.discriminator.parameters()]
        self.slow = {param: param.detach().clone() for param in params if method.lookahead}
        """Lookahead's slow weights: where each parameter stood when it was last pulled back."""

    def _optimizers(self) -> list[Any]:
        """Return an optimizer for each player, or one for both."""
        task, method, recipe = self.task, self.method, self.recipe
        d_params = list(self.discriminator.parameters())
        d_lr = recipe.lr * recipe.discriminator_lr * task.discriminator_lr
        groups: list[dict[str, Any]] = [
            {"params": list(self.generator.parameters()), "name": "generator"},
            {"params": d_params, "name": "discriminator", "lr": d_lr},
        ]
        options = method.options | {"lr": recipe.lr}
        if recipe.betas is not None:
            options["betas"] = recipe.betas
        if task.weight_decay:
            options |= {"weight_decay": task.weight_decay, "decoupled_weight_decay": True}
        if task.simultaneous and method.told_the_order:
            options["simultaneous"] = True
        constraint, takes_prox = task.constraint(), issubclass(method.kind, GameOptimizer)
        if constraint is not None and takes_prox:
            groups[1]["prox"] = constraint
        groups = [group for group in groups if group["params"]]  # self-play has one player
        together = task.one_optimizer or self.at_once
        teams = [groups] if together else [groups[:1], groups[1:]]
        opts: list[Any] = [method.kind(team, **options) for team in teams]
        if method.attached:
            opts[0].attach(self.saved)
        if constraint is not None and not takes_prox:
            opts[-1].register_step_post_hook(lambda *_: _clamp(d_params, constraint))
        return opts

    def iterate(self) -> None:
        """Set this iteration's lr, and run the task's loop once."""
        self.task.iteration, progress = self.k, self.k / self.steps
        self.k += 1
        factor = min(1, self.k / max(self.warm_up, 1))
        if self.recipe.decay:
            factor *= 1 - progress
        for group, lr in self.rates:
            group["lr"] = lr * factor
        players = self.generator, self.discriminator
        if self.at_once:
            self.task.iterate_at_once(*players, self.opts[0])
        else:
            self.task.iterate(*players, self.opts[0], self.opts[-1], progress)
        if self.method.lookahead and self.k % self.method.lookahead == 0:
            with torch.no_grad():
                for fast, slow in self.slow.items():
                    fast.copy_(slow.lerp_(fast, 0.5))

    def iterates(self) -> Vector:
        """Return the saved networks' weights, or their iterates if the optimizer has such."""
        opt = self.opts[0]
        known = opt.iterates() if isinstance(opt, GameOptimizer) else {}
        return Vector([known.get(param, param.detach()) for param in self.saved.parameters()])


class Average:
    """A practitioner's moving average of a script's iterates.

    It is corrected for its start as Adam's moments are, so the untrained weights have no part.
    """

    def __init__(self, script: Script, decay: float) -> None:
        self.script, self.decay = script, decay
        self.mean = script.iterates().clone()

    def update(self) -> None:
        """Take in the present iterate."""
        weight = (1 - self.decay) / (1 - self.decay**self.script.k)
        self.mean.lerp_(self.script.iterates(), weight)


@torch.no_grad()
def with_weights(network: nn.Module, weights: Vector) -> nn.Module:
    """Put weights in a network, and return it."""
    Vector(list(network.parameters())).copy_(weights)
    return network


def clock(device: torch.device) -> float:
    """Return a time in seconds. On a CPU it is process time, which leaves other programs out."""
    if device.type == "cpu":
        return time.process_time()
    torch.accelerator.synchronize()
    return time.perf_counter()


@torch.no_grad()
def _clamp(params: list[Any], constraint: Callable[[Tensor], Tensor]) -> None:
    for param in params:
        param.copy_(constraint(param))
