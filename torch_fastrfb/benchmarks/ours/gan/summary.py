"""The methods' errors relative to Adam's, over several tasks."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from torch_fastrfb._checks import canonical
from torch_fastrfb.benchmarks.harness import ratios, results
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.gan.rivals import ADAMS, OURS
from torch_fastrfb.benchmarks.ours.gan.tasks import HELD_OUT, TASKS

_WANTED = f"a finished run of gan with {OURS} and both Adams"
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
    reports = _reports(runs)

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


def _reports(runs: list[str] | None) -> dict[str, Any]:
    """Return each task's report in a fixed order, on which the resampling depends."""
    found = [Path(folder, results.RESULTS) for folder in runs or ()]
    reports: dict[str, Any] = {}
    sources: dict[str, Path] = {}
    for path in found or sorted(Path("runs").glob(f"gan*/{results.RESULTS}")):
        if not path.is_file():
            raise ValueError(f"{path.parent} holds no {path.name}; give --runs each run's folder")
        stored = results.load(path)
        if {OURS, *ADAMS} <= stored.get("report", {}).keys():
            name = canonical("task", stored["settings"]["task"], TASKS)
            if sources.setdefault(name, path) != path:
                both = f"{sources[name].parent} and {path.parent}"
                raise ValueError(f"{both} both hold {name}; name one run a task with --runs")
            reports[name] = stored["report"]
            if own := [key for key in ("steps", "lrs", "options") if stored["settings"].get(key)]:
                print(f"{path.parent} ran with its own {' and '.join(own)}")
        elif found:
            raise ValueError(f"{path} is not {_WANTED}")
        elif stored["benchmark"] == "gan":
            print(f"Leaving out {path.parent}, which is not {_WANTED}")
    if not reports:
        raise ValueError("found no finished run of gan; name their folders with --runs")
    return {name: reports[name] for name in TASKS if name in reports}


def _ratio(reports: list[Any], method: str, which: str, baselines: Sequence[str]) -> str:
    """Compare with whichever of the ``baselines`` is better on each task."""

    def errors(report: Any, name: str) -> list[float]:
        return [math.inf if error is None else error for error in report[name][which]]

    rivals = [min((errors(each, name) for name in baselines), key=sum) for each in reports]
    return ratios.shown([(errors(r, method), e) for r, e in zip(reports, rivals, strict=True)])
