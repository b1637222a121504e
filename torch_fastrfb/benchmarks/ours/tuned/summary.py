"""ReflectedSOAP's errors as shares of Adam's, over several tasks."""

import statistics
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from torch_fastrfb.benchmarks.harness import finished, ratios
from torch_fastrfb.benchmarks.harness.ratios import Pair
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.tuned.report import (
    ADAM,
    ALONE,
    DOUBLED,
    EQUAL_TIME,
    OURS,
    REFLECTED,
    errors,
    untuned,
)
from torch_fastrfb.benchmarks.ours.tuned.tasks import HELD_OUT, TASKS
from torch_fastrfb.benchmarks.ours.tuned.training import LIVE, SAVED

Column = Callable[[Any], Pair]
"""Takes a task's report to the errors that are compared."""


def _rows(ours: str, theirs: str) -> Column:
    return lambda report: (errors(report[ours]), errors(report[theirs]))


def _against_the_best_fixed_average(report: Any) -> Pair:
    fixed = [errors(report[OURS], name) for name in report[OURS]["errors"] if name[0].isdigit()]
    return errors(report[OURS]), min(fixed, key=statistics.fmean)


_MAIN = {
    "tuned, equal steps": _rows(OURS, ADAM),
    "tuned, equal CPU time": _rows(EQUAL_TIME, ADAM),
    "untuned": _rows(untuned(OURS), untuned(ADAM)),
}
_CONTROL = {"untuned, to Adam averaged at 2× lr": _rows(untuned(OURS), DOUBLED)}
_ABLATIONS = {
    "reflection alone, to Adam": _rows(REFLECTED, ADAM),
    "SOAP alone, to Adam": _rows(ALONE, ADAM),
    f"{OURS}, to SOAP alone": _rows(OURS, ALONE),
}
_WEIGHTS: dict[str, Column] = {
    "saved, to the best fixed average": _against_the_best_fixed_average,
    "live, to saved": lambda report: (errors(report[OURS], LIVE), errors(report[OURS], SAVED)),
}


def summary(run: Run, runs: list[str] | None = None) -> None:
    """The geometric means over finished runs of the tuned benchmark.

    Args:
        run: where the results go.
        runs: their folders; by default all that match runs/tuned*.
    """
    stored = finished.by_task("tuned", runs, TASKS, (ADAM, OURS))
    reports = {name: each["report"] for name, each in stored.items()}
    groups = {name: [name] for name in reports} | {
        "all but gaussian": [name for name in reports if name != "gaussian"],
        "held out": [name for name in reports if name in HELD_OUT],
    }
    groups = {label: names for label, names in groups.items() if names}

    def table(title: str, columns: dict[str, Column], costs: bool = False) -> None:
        header, rows = ["task", *columns], []
        for label, names in groups.items():
            row = [ratios.shown([column(reports[n]) for n in names]) for column in columns.values()]
            if costs:
                row.append(f"{statistics.geometric_mean(stored[n]['cost'] for n in names):.2f}")
            rows.append([label, *row])
        run.table(title, [*header, "time of an iteration"] if costs else header, rows)

    table(f"{OURS} as a share of Adam, with 95% intervals", _MAIN | _CONTROL, costs=True)
    if all({ALONE, REFLECTED} <= report.keys() for report in reports.values()):
        table("What each part gives, tuned and averaged", _ABLATIONS)
    table(f"The errors of {OURS}'s weights", _WEIGHTS)
    run.figure("summary", _figure({k: [reports[n] for n in v] for k, v in groups.items()}))


def _figure(groups: dict[str, list[Any]]) -> Figure:
    figure = Figure(figsize=(8, 1.2 + 0.36 * len(groups)), layout="constrained")
    axes = figure.subplots()
    for offset, (label, column) in enumerate(_MAIN.items(), -1):
        found = [ratios.estimate(list(map(column, reports))) for reports in groups.values()]
        middle, places = [each[0] for each in found], [i + offset / 4 for i in range(len(found))]
        reach = [[abs(each[end] - each[0]) for each in found] for end in (1, 2)]
        axes.errorbar(middle, places, xerr=reach, fmt="os^"[offset + 1], markersize=4, label=label)
    ticks = [0.125, 0.25, 0.5, 1, 2]
    axes.set(xscale="log", xlabel=f"{OURS}'s error as a share of Adam's; lower is better")
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.set_yticks(range(len(groups)), list(groups))
    axes.minorticks_off()
    axes.invert_yaxis()
    axes.axvline(1, color="grey", linewidth=1)
    figure.legend(loc="outside upper center", ncols=len(_MAIN))
    return figure
