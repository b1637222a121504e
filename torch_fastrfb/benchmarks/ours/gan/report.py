"""The tables and pictures of one task."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

from torch_fastrfb.benchmarks.harness import plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.gan.rivals import ADAMS, OURS

Cells = Sequence[Mapping[str, Any]]
"""One method's runs at one lr."""
Tuned = Mapping[str, Mapping[float, float]]
"""The mean error by method and lr."""
Array = NDArray[np.float64]
WEIGHTS = ("last", "average")
"""What a run scores: the iterate, and its moving average."""


class Best(NamedTuple):
    """The lr that tuning chose for one kind of weights, and its runs on new seeds."""

    lr: float
    cells: Cells


def scores(cells: Cells, which: str = "last", name: str = "error") -> Array:
    """Return one score of each run. A run that was not finite has inf."""
    return np.array([math.inf if c[which][name] is None else c[which][name] for c in cells])


def good_enough(tuned: Tuned) -> float:
    """Return the error that is 25% above Adam's best, or 0 if no Adam has run."""
    return 1.25 * min((min(tuned[name].values()) for name in ADAMS if name in tuned), default=0)


def interval(values: Array) -> str:
    """Give the mean with Student's 95% interval."""
    if len(values) < 2 or not np.isfinite(values).all():
        return f"{values.mean():.3g}"
    return f"{values.mean():.3g} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.2g}"


def task(
    run: Run,
    name: str,
    steps: int,
    tuned: Tuned,
    best: Mapping[str, Mapping[str, Best]],
) -> None:
    """Write a task's tables and pictures, and keep in the results what the summary reads."""
    grid = sorted({lr for errors in tuned.values() for lr in errors})
    rows = [
        (method, *(f"{errors[lr]:.3g}" if lr in errors else "" for lr in grid))
        for method, errors in tuned.items()
    ]
    run.table(
        f"{name}: tuning, mean error of the last iterate by lr",
        ("method", *(f"{lr:g}" for lr in grid)),
        rows,
    )

    final = {method: each["last"].cells for method, each in best.items()}
    first = next(iter(final.values()))
    others = [score for score in first[0]["last"] if score != "error"]
    rows = [
        (
            method,
            f"{best[method]['last'].lr:g}",
            *(interval(scores(cells, "last", score)) for score in ("error", *others)),
            f"{best[method]['average'].lr:g}",
            interval(scores(best[method]["average"].cells, "average")),
        )
        for method, cells in final.items()
    ]
    last = (f"{column}, last" for column in ("lr", "error", *others))
    header = ("method", *last, "lr, average", "error, average")
    run.table(f"{name}, {steps:,} steps: mean and 95% interval of {len(first)} seeds", header, rows)

    run.record["report"] = {
        method: {
            "rates": sum(error <= good_enough(tuned) for error in tuned[method].values()),
            **{which: [cell[which]["error"] for cell in each[which].cells] for which in WEIGHTS},
        }
        for method, each in best.items()
    }
    if {"points", "images"} & first[0].keys():
        figure, all_axes = plots.panels(len(final), "Last iterate, first new seed", columns=4)
        for axes, (method, cells) in zip(all_axes, final.items(), strict=True):
            _samples(axes, method, cells[0])
        run.figure("samples", figure)
    compared = {method: final[method] for method in (OURS, *ADAMS) if method in final}
    run.figure("progress", _progress(compared or final, steps))


def _samples(axes: Axes, title: str, cell: Mapping[str, Any]) -> None:
    if "points" in cell:
        points = np.array(cell["points"], dtype=float)
        axes.scatter(points[:, 0], points[:, 1], s=3)
        axes.set(xlim=(-2.6, 2.6), ylim=(-2.6, 2.6), aspect="equal")
    else:
        rows = np.split(np.array(cell["images"]), 6)
        axes.imshow(np.block([list(row) for row in rows]), cmap="gray", vmin=0, vmax=255)
        axes.set_axis_off()
    axes.set_title(title)


def _progress(final: Mapping[str, Cells], steps: int) -> Figure:
    """Error against step, beside each method's samples."""
    shown = {name: cells[0] for name, cells in final.items() if {"points", "images"} & {*cells[0]}}
    figure = Figure(figsize=(5.5 + 2.1 * len(shown), 3.4), layout="constrained")
    widths = [2.6] + [1] * len(shown)
    axes, *others = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    marks = np.arange(1, 11) * steps // 10
    for method, cells in final.items():
        curves = np.array([cell["curve"] for cell in cells], dtype=float)
        axes.plot(marks, curves.mean(0), label=method)
        axes.fill_between(marks, curves.min(0), curves.max(0), alpha=0.2)
    axes.set(xlabel="step", ylabel="error (mean and range over seeds)", yscale="log")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    for own, (method, cell) in zip(others, shown.items(), strict=True):
        _samples(own, method, cell)
    return figure
