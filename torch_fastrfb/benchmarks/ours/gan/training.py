"""One training run. Every method gets the same gradients, warm-up and averaging."""

import copy
import statistics
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torch_fastrfb.benchmarks.ours.gan.tasks import Recipe, Task
from torch_fastrfb.benchmarks.ours.runner import Average, Method, Script, clock, with_weights

WARM_UP = 100
"""Part of the stored format: a cell that names no warm-up had this one."""
AVERAGE_EVERY, AVERAGE_DECAY = 10, 0.95
LATE = (7, 8, 9, 10)
"""The tenths of a run whose scores are averaged."""


def train(
    task: Task,
    method: Method,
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
    method = replace(method, options=method.options | options)
    script = Script(task, method, Recipe(lr, None), steps, warm_up)
    average = Average(script, AVERAGE_DECAY, corrected=False)
    # BatchNorm stays in train mode: running statistics would belong to other weights.
    last, averaged = (copy.deepcopy(script.generator) for _ in range(2))
    seconds, errors = 0.0, []
    late: dict[str, list[dict[str, float]]] = {"last": [], "average": []}
    for tenth in range(1, 11):
        began = clock(task.device)
        while script.k < steps * tenth // 10:
            script.iterate()
            if script.k % AVERAGE_EVERY == 0:
                average.update()
        seconds += clock(task.device) - began
        with_weights(last, script.iterates())
        with torch.no_grad():
            if curve or tenth in LATE:
                errors.append((score := task.score(last))["error"])
            if tenth in LATE:
                late["last"].append(score)
                late["average"].append(task.score(with_weights(averaged, average.mean)))
    means = {
        which: {name: statistics.fmean(each[name] for each in scores) for name in scores[0]}
        for which, scores in late.items()
    }
    return means | {"seconds": seconds} | ({"curve": errors} if curve else {}), last
