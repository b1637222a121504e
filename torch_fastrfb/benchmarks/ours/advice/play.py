"""A task's game in progress, which can be copied and continued under other settings."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer

from torch_fastrfb import Minimax
from torch_fastrfb.benchmarks.ours.tuned.base import Task

ADAM, MINIMAX = "Adam", "Minimax"


class Setting(NamedTuple):
    """An optimizer's arguments."""

    lr: float
    betas: tuple[float, float]
    discriminator_lr: float = 1.0
    """As a multiple of the task's own."""


class Play:
    """A task's two networks, under Adam or Minimax."""

    def __init__(self, task: Task, method: str, setting: Setting) -> None:
        self.task, self.method, self.setting, self.steps = task, method, setting, 0
        self.networks = nn.ModuleList(task.players()).to(task.device)
        self.optimizers = self._optimizers()

    def _optimizers(self) -> list[Optimizer]:
        task, (lr, betas, ratio) = self.task, self.setting
        generator, discriminator = (list(network.parameters()) for network in self.networks)
        d_lr = lr * ratio * task.discriminator_lr
        groups: list[dict[str, Any]] = [
            {"params": generator, "name": "generator"},
            {"params": discriminator, "name": "discriminator", "lr": d_lr},
        ]
        if self.method == MINIMAX:
            groups[1]["prox"] = task.constraint()
        groups = [group for group in groups if group["params"]]  # self-play has one player
        teams = [groups] if task.one_optimizer else [[group] for group in groups]
        kind = Minimax if self.method == MINIMAX else torch.optim.Adam
        return [kind(team, lr=lr, betas=betas) for team in teams]

    def run(self, steps: int) -> None:
        """Run the task's loop. Under Adam it clamps what is constrained, as scripts do."""
        generator, discriminator = self.networks
        constraint = self.task.constraint() if self.method == ADAM else None
        for _ in range(steps):
            self.task.iteration = self.steps
            self.task.iterate(generator, discriminator, self.optimizers[0], self.optimizers[-1], 0)
            self.steps += 1
            if constraint is not None:
                with torch.no_grad():
                    for param in discriminator.parameters():
                        param.copy_(constraint(param))

    def branch(self, method: str, factor: float) -> "Play":
        """Return a copy that goes on under ``method``, with each lr multiplied by ``factor``."""
        other = copy.copy(self)
        other.method, other.networks = method, copy.deepcopy(self.networks)
        other.optimizers = other._optimizers()
        for new, old in zip(other.optimizers, self.optimizers, strict=True):
            new.load_state_dict(copy.deepcopy(old.state_dict()))
            for group in new.param_groups:
                group["lr"] *= factor
        return other

    def error_after(self, steps: int) -> float:
        """Go on for some steps, and score the mean iterate over the last eighth of the whole run.

        A run that is no longer finite has an infinite error.
        """
        averaged = min(steps, max(1, (self.steps + steps) // 8))
        scored = copy.deepcopy(self.networks)
        try:
            self.run(steps - averaged)
            for count in range(1, averaged + 1):
                self.run(1)
                for mean, iterate in zip(scored.parameters(), self._iterates(), strict=True):
                    mean.detach().lerp_(iterate, 1 / count)
        except RuntimeError:  # as when a policy that is NaN is sampled
            if all(param.isfinite().all() for param in self.networks.parameters()):
                raise
            return math.inf
        with torch.no_grad():
            error = self.task.score(scored if self.task.saves_both else scored[0])["error"]
        return error if math.isfinite(error) else math.inf

    def _iterates(self) -> list[torch.Tensor]:
        known: dict[torch.Tensor, torch.Tensor] = {}
        for optimizer in self.optimizers:
            known |= optimizer.iterates() if isinstance(optimizer, Minimax) else {}
        return [known.get(param, param.detach()) for param in self.networks.parameters()]
