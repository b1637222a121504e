"""Minimax against a tuned Adam with an average, on a network of the size that people fine-tune."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import torch

from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness import ratios
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.timing import interleaved, peak_bytes
from torch_fastrfb.benchmarks.ours.tuned import report
from torch_fastrfb.benchmarks.ours.tuned.contest import Contest
from torch_fastrfb.benchmarks.ours.tuned.methods import ADAM, METHODS, MINIMAX, UNWHITENED
from torch_fastrfb.benchmarks.ours.tuned.pretrained import FineTuning
from torch_fastrfb.benchmarks.ours.tuned.runner import Script
from torch_fastrfb.benchmarks.ours.tuned.training import average_over

_COMPARED = (ADAM, MINIMAX, UNWHITENED)


def fine_tuning(run: Run, steps: int = 200, report_seeds: int = 3, root: str | None = None) -> None:
    """A pretrained ResNet-18 against a domain critic: error, time and memory beside Adam's.

    Args:
        run: where the results go.
        steps: optimizer steps in a run, of which a tenth warm up.
        report_seeds: runs at each method's best lr, which one other seed chooses.
        root: the folder of Fashion-MNIST, if it is not Debian's.
    """
    steps = count("steps", steps, 10)
    contest = Contest(run, "fine-tuning", root, steps, seeds=1, warm_up=steps // 10)
    seeds, rows = contest.report_seeds(report_seeds), {}
    for name in _COMPARED:
        search = contest.search(name)
        search.walk("lr", 2)
        weights = search.score(search.best, search.seeds)[1]
        rows[name] = contest.row(name, search.best, seeds, weights)
    report.task(run, f"fine-tuning, {steps:,} steps", rows, contest.tried)
    (cost,) = run.map(costs, [{"root": root, "steps": steps}])
    lines = [
        (
            name,
            f"{statistics.fmean(report.errors(row)):.1f}",
            ratios.shown([(report.errors(row), report.errors(rows[ADAM]))]),
            f"{cost['seconds'][name] / cost['seconds'][ADAM]:.2f}",
            f"{cost['bytes'][name] / 2**20:.0f}",
        )
        for name, row in rows.items()
    ]
    header = ("optimizer", "% of labels wrong", "to Adam", "time, to Adam", "peak MiB")
    run.table("Fine-tuning ResNet-18 against a domain critic", header, lines)


def costs(device: str, root: str | None, steps: int) -> dict[str, Any]:
    """Measure each method's seconds for a tenth of a run, and its peak bytes, with an average.

    The peak counts the weights, their gradients, the optimizer's state and all temporaries.
    """
    task = FineTuning(torch.device(device), root)

    def start(name: str) -> Callable[[int], None]:
        script = Script(task, METHODS[name], task.usual, steps, 0)
        average = None if script.method.attached else average_over(script, 0.1)

        def iterate(times: int) -> None:
            for _ in range(times):
                script.iterate()
                if average is not None:
                    average.update()

        return iterate

    def first_steps(name: str) -> None:
        start(name)(4)

    peaks = {name: peak_bytes(functools.partial(first_steps, name), device) for name in _COMPARED}
    actions = {name: functools.partial(start(name), steps // 10) for name in _COMPARED}
    return {"bytes": peaks, "seconds": interleaved(actions, 3, device)}
