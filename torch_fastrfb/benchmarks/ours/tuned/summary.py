"""Each method's error as a share of Adam's, over the finished runs of several tasks."""

import statistics
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from torch_fastrfb.benchmarks.harness import ratios
from torch_fastrfb.benchmarks.harness.ratios import Pair
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.tuned import finished, held_out, tasks
from torch_fastrfb.benchmarks.ours.tuned.contest import TASKS
from torch_fastrfb.benchmarks.ours.tuned.methods import (
    ADAM,
    ADAM_REMEDY,
    ADAM_UNTUNED,
    MINIMAX,
    MINIMAX_IN_TIME,
    MINIMAX_OFF,
    MINIMAX_ON,
    MINIMAX_REMEDY,
    MINIMAX_UNTUNED,
    REFLECTED_ADAM,
    REFLECTED_SOAP,
    RIVALS,
    SOAP,
    UNWHITENED,
)
from torch_fastrfb.benchmarks.ours.tuned.report import errors
from torch_fastrfb.benchmarks.ours.tuned.training import LIVE, SAVED

Report = dict[str, Any]
"""The rows of one task's run, by name."""
Column = Callable[[Report], Pair | None]
"""Picks from a report the two lists of errors to compare, or None if it lacks one."""
Comparisons = dict[str, dict[str, list[Pair]]]
"""A table's content: by heading and then by task or group, one pair for each task."""


def _share(ours: str, *rivals: str) -> Column:
    """Return a column that compares the row ``ours`` with the best of the ``rivals``."""

    def column(report: Report) -> Pair | None:
        if not {ours, *rivals} <= report.keys():
            return None
        best = min((errors(report[rival]) for rival in rivals), key=statistics.fmean)
        return errors(report[ours]), best

    return column


def _best_average(row: Any) -> list[float] | None:
    """Return the errors of the fixed average that did best on a row's own seeds, if it has any."""
    fixed = [errors(row, name) for name in row["errors"] if name not in (SAVED, LIVE)]
    return min(fixed, key=statistics.fmean, default=None)


def _untuned_to_averaged(report: Report) -> Pair | None:
    averaged = MINIMAX_UNTUNED in report and _best_average(report[ADAM_UNTUNED])
    return (errors(report[MINIMAX_UNTUNED]), averaged) if averaged else None


def _saved_to_fixed_average(report: Report) -> Pair | None:
    fixed = MINIMAX in report and _best_average(report[MINIMAX])
    return (errors(report[MINIMAX]), fixed) if fixed else None


def _live_to_saved(report: Report) -> Pair | None:
    if MINIMAX not in report or LIVE not in report[MINIMAX]["errors"]:
        return None
    return errors(report[MINIMAX], LIVE), errors(report[MINIMAX], SAVED)


_TABLES: dict[str, dict[str, Column]] = {
    "Minimax's error as a share, with 95% intervals": {
        "to Adam": _share(MINIMAX, ADAM),
        "to Adam, equal CPU time": _share(MINIMAX_IN_TIME, ADAM),
        "untuned, to Adam": _share(MINIMAX_UNTUNED, ADAM_UNTUNED),
        "untuned, to Adam with an average": _untuned_to_averaged,
    },
    "The reflection off, on and left to itself": {
        "off, to Adam": _share(MINIMAX_OFF, ADAM),
        "on, to Adam": _share(MINIMAX_ON, ADAM),
        "auto, to the better of the two": _share(MINIMAX, MINIMAX_OFF, MINIMAX_ON),
    },
    "The error as a share of Adam's with the field's remedy": {
        "Minimax without one": _share(MINIMAX, ADAM_REMEDY),
        "Minimax with one": _share(MINIMAX_REMEDY, ADAM_REMEDY),
    },
    "Other optimizers' errors as shares of Adam's": {
        name: _share(name, ADAM)
        for name in (UNWHITENED, REFLECTED_ADAM, REFLECTED_SOAP, SOAP, *RIVALS)
    },
    "The errors of Minimax's weights": {
        "the average, to the best fixed one": _saved_to_fixed_average,
        "live weights, to the average": _live_to_saved,
    },
}
"""The columns of each table of shares, by its title. Those that no run can fill are left out."""
_GROUPS = {
    # The shares on gaussian are so far from the others that they would decide the mean.
    "core, but gaussian": [name for name in tasks.TASKS if name != "gaussian"],
    "self-play and leduc": ["self-play", "leduc"],
    "once held out": list(held_out.HELD_OUT),
    "held out": list(held_out.UNSEEN),
}
_ON_GAMES = (ADAM, ADAM_REMEDY, *RIVALS, MINIMAX_OFF, MINIMAX_ON, MINIMAX, MINIMAX_REMEDY)


def summary(run: Run, runs: list[str] | None = None) -> None:
    """Each method's error as a share of Adam's, over finished runs of the tuned benchmark.

    Args:
        run: where the results go.
        runs: their folders; by default all that match runs/tuned*.
    """
    reports = {name: each["report"] for name, each in finished.by_task(runs).items()}
    lines = _lines(reports)
    tables = {
        title: comparisons
        for title, columns in _TABLES.items()
        if (comparisons := _compare(lines, columns))
    }
    if not tables:
        raise ValueError(f"these runs have nothing to compare with {ADAM}; add to their --methods")
    for title, comparisons in tables.items():
        cells = {
            heading: {label: ratios.shown(pairs) for label, pairs in column.items()}
            for heading, column in comparisons.items()
        }
        _write(run, title, "task", list(lines), cells)
    _write(run, "Mean errors, and the seeds that collapsed", "game", [*reports], _outcomes(reports))
    _write(run, "An iteration's time as a multiple of Adam's", "task", [*reports], _costs(reports))
    run.figure("summary", _figure(*next(iter(tables.items())), list(lines)))


def _lines(reports: dict[str, Report]) -> dict[str, list[Report]]:
    """Return the reports behind each line of a table: each task, then each group that is whole.

    Several tasks that complete no group are taken as one.
    """
    groups = {label: names for label, names in _GROUPS.items() if {*names} <= reports.keys()}
    if not groups and len(reports) > 1:
        groups = {"all of these": list(reports)}
    lines = {name: [name] for name in reports} | groups
    return {label: [reports[name] for name in names] for label, names in lines.items()}


def _compare(lines: dict[str, list[Report]], columns: dict[str, Column]) -> Comparisons:
    """Apply each column to the lines in which every report has what it needs."""
    found: Comparisons = {}
    for heading, column in columns.items():
        for label, reports in lines.items():
            pairs = [pair for pair in map(column, reports) if pair is not None]
            if len(pairs) == len(reports):
                found.setdefault(heading, {})[label] = pairs
    return found


def _outcomes(reports: dict[str, Report]) -> dict[str, dict[str, str]]:
    """Return each method's mean error on each game, with the number of seeds that collapsed."""

    def outcome(row: Any, limit: float) -> str:
        mean, collapsed = statistics.fmean(errors(row)), sum(each > limit for each in errors(row))
        return f"{mean:.3g}, {collapsed} of {len(errors(row))}" if collapsed else f"{mean:.3g}"

    return {
        method: {
            name: outcome(report[method], TASKS[name].collapse)
            for name, report in reports.items()
            if TASKS[name].remedies and method in report
        }
        for method in _ON_GAMES
    }


def _costs(reports: dict[str, Report]) -> dict[str, dict[str, str]]:
    """Return the ratios of times by which the rows at equal CPU time were shortened."""
    rows = {name: report.get(MINIMAX_IN_TIME) for name, report in reports.items()}
    return {MINIMAX: {name: f"{row['cost']:.2f}" for name, row in rows.items() if row}}


def _write(
    run: Run, title: str, corner: str, labels: list[str], cells: dict[str, dict[str, str]]
) -> None:
    """Write a table of ``cells[heading][label]``, without its empty rows and columns."""
    columns = {heading: column for heading, column in cells.items() if column}
    rows = [
        (label, *(column.get(label, "–") for column in columns.values()))
        for label in labels
        if any(label in column for column in columns.values())
    ]
    if rows:
        run.table(title, (corner, *columns), rows)


def _figure(title: str, comparisons: Comparisons, labels: list[str]) -> Figure:
    """Draw a table of shares as points with their intervals."""
    figure = Figure(figsize=(8, 1.6 + 0.36 * len(labels)), layout="constrained")
    axes = figure.subplots()
    for index, (heading, column) in enumerate(comparisons.items()):
        offset = (index + 1) / (len(comparisons) + 1) - 0.5
        places = [labels.index(label) + offset for label in column]
        shares, lows, highs = zip(*map(ratios.estimate, column.values()), strict=True)
        (points,) = axes.plot(shares, places, "os^D"[index], markersize=4, label=heading)
        axes.hlines(places, lows, highs, color=points.get_color())
    ticks = [0.125, 0.25, 0.5, 1, 2]
    axes.set(xscale="log", xlabel=f"{title}; lower is better")
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.set_yticks(range(len(labels)), labels)
    axes.minorticks_off()
    axes.invert_yaxis()
    axes.axvline(1, color="grey", linewidth=1)
    figure.legend(loc="outside upper center", ncols=len(comparisons))
    return figure
