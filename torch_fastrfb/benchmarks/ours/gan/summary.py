"""The methods' errors relative to Adam's, over several tasks."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from torch_fastrfb.benchmarks.harness import finished, ratios
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.gan.rivals import ADAMS, OURS
from torch_fastrfb.benchmarks.ours.gan.tasks import HELD_OUT, TASKS

_COMPARISONS = {
    f"last, to {ADAMS[0]}": ("last", ADAMS[:1]),
    "last, to the better Adam": ("last", ADAMS),
    "average, to the better Adam": ("average", ADAMS),
}


def summary(run: Run, runs: list[str] | None = None) -> None:
    """The geometric means over finished runs of the gan benchmark.

    Args:
        run: where the results go.
        runs: their folders; by default all that match runs/gan*.
    """
    stored = finished.by_task("gan", runs, TASKS, (OURS, *ADAMS))
    reports = {name: each["report"] for name, each in stored.items()}

    def cells(method: str, tasks: Collection[str]) -> list[str]:
        chosen = [report for name, report in reports.items() if name in tasks]
        return [_ratio(chosen, method, *each) for each in _COMPARISONS.values()]

    methods = [m for m in next(iter(reports.values())) if all(m in r for r in reports.values())]
    title = f"Geometric mean of the error's ratio over {', '.join(reports)}, with 95% interval"
    run.table(title, ("method", *_COMPARISONS), [(m, *cells(m, reports)) for m in methods])

    compared = (OURS, *ADAMS)
    rows = [
        (name, *cells(OURS, [name]), *(str(report[method]["rates"]) for method in compared))
        for name, report in reports.items()
    ]
    held_out = [name for name in reports if name in HELD_OUT]
    subsets = {
        f"held out: {', '.join(held_out)}": held_out,
        "all but gaussian": [name for name in reports if name != "gaussian"],
    }
    rows += [
        (label, *cells(OURS, tasks), *("" for _ in compared))
        for label, tasks in subsets.items()
        if 1 < len(tasks) < len(reports)
    ]
    header = ("task", *_COMPARISONS, *(f"good rates, {method}" for method in compared))
    run.table(f"{OURS} by task; a good rate comes within 25% of Adam's best", header, rows)


def _ratio(reports: list[Any], method: str, which: str, baselines: Sequence[str]) -> str:
    """Compare with whichever of the ``baselines`` is better on each task."""

    def errors(report: Any, name: str) -> list[float]:
        return [math.inf if error is None else error for error in report[name][which]]

    rivals = [min((errors(each, name) for name in baselines), key=sum) for each in reports]
    return ratios.shown([(errors(r, method), e) for r, e in zip(reports, rivals, strict=True)])
