"""One run of a task's script, scored by the file that it would save."""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_fastrfb import GameOptimizer
from torch_fastrfb.benchmarks.harness import strips
from torch_fastrfb.benchmarks.ours.gan.tasks import Images, Recipe, Task
from torch_fastrfb.optim._averaging.keys import CLOCK
from torch_fastrfb.optim.vector import Vector

SAVED = "saved"
"""The weights that ``generator.state_dict()`` gives."""
LIVE = "live"
"""Those that it would give if it were not attached."""
_NORMS, _STATISTICS_BATCHES = (nn.BatchNorm1d, nn.BatchNorm2d), 100


@dataclass(frozen=True)
class Method:
    """An optimizer with Adam's arguments."""

    kind: Callable[..., Any]
    ours: bool = True
    """Whether it takes a prox, and is attached to the generator."""
    reflected: bool = True


def _saved(task: Task, generator: nn.Module, discriminator: nn.Module) -> nn.Module:
    return nn.ModuleList([generator, discriminator]) if task.saves_both else generator


class Script:
    """A task's networks and optimizers, part of the way through ``steps`` iterations."""

    def __init__(
        self, task: Task, method: Method, recipe: Recipe, steps: int, warm_up: int
    ) -> None:
        self.task, self.recipe, self.steps, self.warm_up, self.k = task, recipe, steps, warm_up, 0
        self.generator, self.discriminator = (net.to(task.device) for net in task.players())
        self.saved = _saved(task, self.generator, self.discriminator)
        d_lr = recipe.lr * recipe.discriminator_lr * task.discriminator_lr
        groups: list[dict[str, Any]] = [
            {"params": list(self.generator.parameters()), "name": "generator"},
            {"params": list(self.discriminator.parameters()), "name": "discriminator", "lr": d_lr},
        ]
        options: dict[str, Any] = {"lr": recipe.lr, "betas": recipe.betas}
        if task.weight_decay:
            options |= {"weight_decay": task.weight_decay, "decoupled_weight_decay": True}
        if task.simultaneous and method.reflected:
            options["simultaneous"] = True
        self.constraint = task.constraint()
        if self.constraint is not None and method.ours:
            groups[1]["prox"] = self.constraint
        groups = [group for group in groups if group["params"]]  # self-play has one player
        teams = [groups] if task.one_optimizer else [groups[:1], groups[1:]]
        self.opts: list[Optimizer] = [method.kind(team, **options) for team in teams]
        if method.ours:
            self.opts[0].attach(self.saved)  # type: ignore[attr-defined]
        if self.constraint is not None and not method.ours:
            self.opts[-1].register_step_post_hook(self._clamp)
        self.rates = [(group, group["lr"]) for opt in self.opts for group in opt.param_groups]

    @torch.no_grad()
    def _clamp(self, *_: Any) -> None:
        assert self.constraint is not None
        for param in self.discriminator.parameters():
            param.copy_(self.constraint(param))

    def iterate(self) -> None:
        """Run the loop once."""
        self.task.iteration, progress = self.k, self.k / self.steps
        self.k += 1
        factor = min(1, self.k / max(self.warm_up, 1)) * (1 - progress * self.recipe.decay)
        for group, lr in self.rates:
            group["lr"] = lr * factor
        self.task.iterate(self.generator, self.discriminator, self.opts[0], self.opts[-1], progress)


class Average:
    """A practitioner's moving average of the generator, over ``share`` of the run.

    Its decay is 1 − 1/(share·steps). It is corrected as Adam's moments are, so that the untrained
    weights have no part in it.
    """

    def __init__(self, script: Script, share: float) -> None:
        self.script, self.decay = script, max(0.0, 1 - 1 / (share * script.steps))
        self.params: list[Tensor] = list(script.saved.parameters())
        with torch.no_grad():
            self.mean = Vector(self.params).clone()

    @torch.no_grad()
    def update(self) -> None:
        """Take in the weights, or their iterate."""
        opt, points = self.script.opts[0], self.params
        if isinstance(opt, GameOptimizer):
            iterates = opt.iterates()
            points = [iterates[param] for param in points]
        self.mean.lerp_(Vector(list(points)), (1 - self.decay) / (1 - self.decay**self.script.k))

    @torch.no_grad()
    def load_into(self, network: nn.Module) -> None:
        """Put the average in ``network``, and measure BatchNorm's statistics for it anew."""
        Vector(list(network.parameters())).copy_(self.mean)
        norms = [each for each in network.modules() if isinstance(each, _NORMS)]
        for norm in norms:
            norm.reset_running_stats()
            norm.momentum = None
        for _ in range(_STATISTICS_BATCHES if norms else 0):
            self.script.task.move(network.train())


def clock(device: torch.device) -> float:
    """A CPU's own clock leaves out whatever else the machine is doing."""
    if device.type == "cpu":
        return time.process_time()
    torch.accelerator.synchronize()
    return time.perf_counter()


def seconds(script: Script, k: int) -> float:
    """Time an iteration near number ``k``, with an average for a method that has none.

    An attached model's statistics cost less as a run goes on, so its count is set there too.
    """
    script.k, opt = k, script.opts[0]
    for state in opt.state.values():
        state.update({CLOCK: k} if CLOCK in state else {})
    average = None if isinstance(opt, GameOptimizer) else Average(script, 0.1)
    n, began = min(40, script.steps // 10), clock(script.task.device)
    for _ in range(n):
        script.iterate()
        if average is not None:
            average.update()
    return (clock(script.task.device) - began) / n


def train(script: Script, shares: Sequence[float], pictures: bool = False) -> dict[str, Any]:
    """Score the saved generator and averages of these lengths, each in a fresh network."""
    averages = {f"{share:g}": Average(script, share) for share in shares}
    while script.k < script.steps:
        script.iterate()
        for average in averages.values():
            average.update()
    task = script.task
    saved = _saved(task, *task.players()).to(task.device)
    saved.load_state_dict(script.saved.state_dict())
    networks = {SAVED: saved} | {name: copy.deepcopy(saved) for name in averages}
    if averages and isinstance(script.opts[0], GameOptimizer):
        networks[LIVE] = copy.deepcopy(script.saved)
    for name, average in averages.items():
        average.load_into(networks[name])
    with torch.no_grad():
        scores: Any = {name: task.score(network.eval()) for name, network in networks.items()}
        if pictures and isinstance(task, Images):
            for name in [SAVED] if LIVE in networks else networks:
                scores[name]["picture"] = strips.encode(task.samples(networks[name], 16), 16)
    return scores
