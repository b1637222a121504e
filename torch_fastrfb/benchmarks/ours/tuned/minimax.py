"""Minimax's errors as shares of its rivals', over several tasks."""

import statistics
from collections.abc import Sequence
from typing import Any

from torch_fastrfb.benchmarks.harness import finished, ratios
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.tuned import held_out, tasks
from torch_fastrfb.benchmarks.ours.tuned.contest import TASKS
from torch_fastrfb.benchmarks.ours.tuned.report import (
    ADAM,
    IN_TIME,
    MINIMAX,
    MINIMAX_REMEDY,
    OFF,
    ON,
    OURS,
    REMEDY,
    UNTUNED,
    errors,
    untuned,
)

Columns = dict[str, tuple[str, Sequence[str]]]
"""By heading: a row of a task's report, and the rows with the best of which it is compared."""
_RIVALS: Columns = {
    "to Adam": (MINIMAX, [ADAM]),
    "to Adam, equal CPU time": (IN_TIME, [ADAM]),
    "both untuned": (UNTUNED, [untuned(ADAM)]),
    f"to {OURS}": (MINIMAX, [OURS]),
}
_REMEDIES: Columns = {
    f"{MINIMAX} without one": (MINIMAX, [REMEDY]),
    f"{MINIMAX} with one": (MINIMAX_REMEDY, [REMEDY]),
}
_ABLATIONS: Columns = {
    "off, to Adam": (OFF, [ADAM]),
    "on, to Adam": (ON, [ADAM]),
    "auto, to the better of the two": (MINIMAX, [OFF, ON]),
}
_GROUPS = {
    "the first twelve but gaussian": [name for name in tasks.TASKS if name != "gaussian"],
    "self-play and leduc": ["self-play", "leduc"],
    "held out": list(held_out.HELD_OUT),
}
_PLAYED = (ADAM, REMEDY, "FastRFBAdam", "OptimisticAdam", OFF, ON, MINIMAX, MINIMAX_REMEDY)


def summary(run: Run, runs: list[str] | None = None) -> None:
    """Minimax against Adam, over finished runs of the tuned benchmark.

    Args:
        run: where the results go.
        runs: their folders; by default all that match runs/tuned*.
    """
    stored = finished.by_task("tuned", runs, TASKS, (ADAM,))
    reports = {name: each["report"] for name, each in stored.items() if MINIMAX in each["report"]}
    if not reports:
        raise ValueError(f"none of these runs has {MINIMAX}; add it to their --methods")
    _shares(run, f"{MINIMAX}'s error as a share, with 95% intervals", reports, _RIVALS)
    _shares(run, "The reflection off, on and left to itself", reports, _ABLATIONS)
    _shares(run, "The error as a share of Adam's with the field's remedy", reports, _REMEDIES)
    games = {name: own for name, own in reports.items() if TASKS[name].remedies}
    played = [method for method in _PLAYED if any(method in own for own in games.values())]
    rows = [
        (name, *(_outcome(own.get(method), TASKS[name].collapse) for method in played))
        for name, own in games.items()
    ]
    if rows:
        run.table("Mean errors, and the seeds that collapsed", ("game", *played), rows)


def _shares(run: Run, title: str, reports: dict[str, Any], columns: Columns) -> None:
    """Write a table of ratios. A group of tasks gets a mean only if all of them have been run."""
    groups = {name: [name] for name in reports} | _GROUPS
    cells = {
        label: {
            heading: _share([reports.get(name, {}) for name in names], *column)
            for heading, column in columns.items()
        }
        for label, names in groups.items()
    }
    headings = [heading for heading in columns if any(row[heading] for row in cells.values())]
    rows = [
        (label, *(row[heading] or "–" for heading in headings))
        for label, row in cells.items()
        if any(row.values())
    ]
    if rows:
        run.table(title, ("task", *headings), rows)


def _share(reports: list[Any], ours: str, rivals: Sequence[str]) -> str | None:
    pairs = []
    for report in reports:
        if not {ours, *rivals} <= report.keys():
            return None
        best = min((errors(report[rival]) for rival in rivals), key=statistics.fmean)
        pairs.append((errors(report[ours]), best))
    return ratios.shown(pairs)


def _outcome(row: Any, collapse: float) -> str:
    if row is None:
        return "–"
    mean, collapsed = statistics.fmean(errors(row)), sum(error > collapse for error in errors(row))
    return f"{mean:.3g}, {collapsed} of {len(errors(row))}" if collapsed else f"{mean:.3g}"
