"""One run of a task's script, scored by the file that it would save."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torch_fastrfb.benchmarks.harness import strips
from torch_fastrfb.benchmarks.ours.tuned.gans import Images
from torch_fastrfb.benchmarks.ours.tuned.runner import (
    Average,
    Script,
    clock,
    saved_networks,
    with_weights,
)
from torch_fastrfb.optim._engine.keys import CLOCK

SAVED = "saved"
"""Names the weights that ``generator.state_dict()`` gives."""
LIVE = "live"
"""Names the live weights, which an attached generator holds in training but does not save."""
_NORMS, _STATISTICS_BATCHES = (nn.BatchNorm1d, nn.BatchNorm2d), 100


def average_over(script: Script, share: float) -> Average:
    """Return an average over ``share`` of the run, whose decay is 1 − 1/(share·steps)."""
    return Average(script, max(0.0, 1 - 1 / (share * script.steps)))


@torch.no_grad()
def load_average(network: nn.Module, average: Average) -> None:
    """Put an average in ``network``, and measure BatchNorm's statistics for it anew."""
    with_weights(network, average.mean)
    norms = [each for each in network.modules() if isinstance(each, _NORMS)]
    if not norms:
        return
    for norm in norms:
        norm.reset_running_stats()
        norm.momentum = None
    for _ in range(_STATISTICS_BATCHES):
        average.script.task.move(network.train())


def seconds(script: Script, k: int) -> float:
    """Return the seconds that an iteration takes near iteration ``k`` of the run.

    A method without an average of its own pays for a moving average. An attached model measures
    its BatchNorm statistics less often as a run goes on, so the average's count is set to ``k``.
    """
    script.k, opt = k, script.opts[0]
    for state in opt.state.values():
        if CLOCK in state:
            state[CLOCK] = k
    average = None if script.method.attached else average_over(script, 0.1)
    n, began = min(40, script.steps // 10), clock(script.task.device)
    for _ in range(n):
        script.iterate()
        if average is not None:
            average.update()
    return (clock(script.task.device) - began) / n


def train(script: Script, shares: Sequence[float], pictures: bool = False) -> dict[str, Any]:
    """Score the saved generator and averages of these lengths, each in a fresh network."""
    averages = {f"{share:g}": average_over(script, share) for share in shares}
    while script.k < script.steps:
        script.iterate()
        for average in averages.values():
            average.update()
    task = script.task
    saved = saved_networks(task, *task.players()).to(task.device)
    saved.load_state_dict(script.saved.state_dict())
    networks = {SAVED: saved} | {name: copy.deepcopy(saved) for name in averages}
    if averages and script.method.attached:
        networks[LIVE] = copy.deepcopy(script.saved)
    for name, average in averages.items():
        load_average(networks[name], average)
    with torch.no_grad():
        scores: Any = {name: task.score(network.eval()) for name, network in networks.items()}
        if pictures and isinstance(task, Images):
            for name in [SAVED] if LIVE in networks else networks:
                scores[name]["picture"] = strips.encode(task.samples(networks[name], 16), 16)
    return scores
