"""One training run. Every method gets the same gradients, warm-up and averaging."""

import copy
import statistics
import time
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from torch_fastrfb import GameOptimizer, paired_groups, prox
from torch_fastrfb.benchmarks.harness.timing import peer
from torch_fastrfb.benchmarks.ours.gan.rivals import Rival
from torch_fastrfb.benchmarks.ours.gan.tasks import Task

WARM_UP = 100
"""Part of the stored format: a cell that names no warm-up had this one."""
AVERAGE_EVERY, AVERAGE_DECAY = 10, 0.95
LATE = (7, 8, 9, 10)
"""The tenths of a run whose scores are averaged."""


class _Match:
    """Two players under one method."""

    def __init__(
        self, task: Task, rival: Rival, lr: float, options: dict[str, Any], warm_up: int
    ) -> None:
        self.task, self.rival, self.warm_up, self.steps = task, rival, warm_up, 0
        self.generator, self.discriminator = (net.to(task.device) for net in task.players())
        self.g_params, self.d_params = (
            list(net.parameters()) for net in (self.generator, self.discriminator)
        )
        ours = isinstance(rival.kind, type) and issubclass(rival.kind, GameOptimizer)
        own: dict[str, Any] = {"lr": lr * task.discriminator_lr}
        own |= {"prox": prox.NonNegative()} if ours and task.nonnegative else {}
        self.clamped = self.d_params if task.nonnegative and not ours else []
        groups = paired_groups(self.g_params, self.d_params, discriminator_options=own)
        arguments = rival.options | options | {"lr": lr}
        teams = [groups] if rival.simultaneous else [groups[:1], groups[1:]]
        self.opts: list[Optimizer] = [rival.kind(team, **arguments) for team in teams]
        if rival.controller is not None:
            self.opts[1] = peer("cooper").optim.nuPI(self.d_params, **rival.controller)
        self.rates = [(group, group["lr"]) for opt in self.opts for group in opt.param_groups]
        self.slow = [p.detach().clone() for p in self.g_params + self.d_params]

    def step(self) -> None:
        self.steps += 1
        for group, lr in self.rates:
            group["lr"] = lr * (self.steps / self.warm_up if self.steps < self.warm_up else 1)
        for opt in self.opts:
            opt.zero_grad()
        move = self.task.move(self.generator)
        loss = self.task.discriminator_loss(self.discriminator, move.detach())
        loss.backward(inputs=self.d_params)
        if not self.rival.simultaneous:
            self._update(self.opts[1])
        self.task.generator_loss(self.discriminator, move).backward(inputs=self.g_params)
        self._update(self.opts[0])
        if self.rival.lookahead and self.steps % self.rival.lookahead == 0:
            with torch.no_grad():
                for slow, fast in zip(self.slow, self.g_params + self.d_params, strict=True):
                    fast.copy_(slow.lerp_(fast, 0.5))

    @torch.no_grad()
    def _update(self, opt: Optimizer) -> None:
        opt.step()
        for param in self.clamped if opt is self.opts[-1] else ():
            param.clamp_(min=0)

    @torch.no_grad()
    def blend_into(self, model: nn.Module, weight: float) -> None:
        """Move ``model`` towards the generator's iterate."""
        opt = self.opts[0]
        iterates = opt.iterates("generator") if isinstance(opt, GameOptimizer) else {}
        for target, param in zip(model.parameters(), self.g_params, strict=True):
            target.lerp_(iterates.get(param, param), weight)


def train(
    task: Task,
    rival: Rival,
    lr: float,
    seed: int,
    steps: int,
    options: dict[str, Any],
    curve: bool,
    warm_up: int = WARM_UP,
) -> tuple[dict[str, Any], nn.Module]:
    """Return the late scores of the iterate and of its moving average, and the last generator.

    With ``curve``, the iterate's error at every tenth of the run is returned too.
    """
    torch.manual_seed(seed)
    match = _Match(task, rival, lr, options, warm_up)
    # BatchNorm stays in train mode: running statistics would belong to other weights.
    last, average = (copy.deepcopy(match.generator) for _ in range(2))
    # A CPU's own clock leaves out whatever else the machine is doing.
    clock = time.process_time if task.device.type == "cpu" else time.perf_counter
    seconds, errors = 0.0, []
    late: dict[str, list[dict[str, float]]] = {"last": [], "average": []}
    for tenth in range(1, 11):
        began = clock()
        while match.steps < steps * tenth // 10:
            match.step()
            if match.steps % AVERAGE_EVERY == 0:
                match.blend_into(average, 1 - AVERAGE_DECAY)
        if task.device.type == "cuda":
            torch.cuda.synchronize()
        seconds += clock() - began
        match.blend_into(last, 1.0)
        with torch.no_grad():
            if curve or tenth in LATE:
                errors.append((score := task.score(last))["error"])
            if tenth in LATE:
                late["last"].append(score)
                late["average"].append(task.score(average))
    means = {
        which: {name: statistics.fmean(each[name] for each in scores) for name in scores[0]}
        for which, scores in late.items()
    }
    return means | {"seconds": seconds} | ({"curve": errors} if curve else {}), last
