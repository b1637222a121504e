"""Tune every method's lr on some seeds, and report it on others."""

import functools
import math
import statistics
from typing import Any

import numpy as np
import torch

from torch_fastrfb._checks import canonical, count, number
from torch_fastrfb.benchmarks import plots
from torch_fastrfb.benchmarks.gan.tasks import Images, Ring, Task
from torch_fastrfb.benchmarks.gan.training import train
from torch_fastrfb.benchmarks.results import Run

METHODS: dict[str, dict[str, Any]] = {
    "FastRFBAdam": {},
    "FastOGDAAdam": {},
    "ExtraAdam": {},
    "OptimisticAdam": {},
    "Adam, alternating": {},
    "FastRFBAdam, alternating": {},
    "FastRFBAdam, alternating, momentum": {"betas": (0.5, 0.99), "alpha": 100, "c": 98},
}
"""Each row's arguments. Updates are simultaneous unless the name says otherwise."""
_FIRST_REPORT_SEED = 100


def gan(
    run: Run,
    task: str = "ring",
    steps: int | None = None,
    lrs: list[float] | None = None,
    methods: list[str] | None = None,
    tuning_seeds: int = 2,
    report_seeds: int = 5,
    options: dict[str, Any] | None = None,
    root: str | None = None,
) -> None:
    """GANs: the Adam-scaled methods against alternating Adam, with the same budgets.

    Args:
        run: where the results go.
        task: ring, fashion-mnist or digits.
        steps: gradients per player; 4,000 on the ring and 2,000 on images by default.
        lrs: the grid; 3e-4 to 1e-2 on the ring and 1e-3 to 3e-2 on images by default.
        methods: those to run; all by default.
        tuning_seeds: runs at each lr, whose mean score picks the best.
        report_seeds: further runs at the best lr.
        options: arguments for the methods in place of their defaults. Not for Adam.
        root: the folder of Fashion-MNIST, if it is not Debian's.
    """
    task = canonical("task", task, ("ring", "fashion-mnist", "digits"))
    ring = task == "ring"
    kind = Ring if ring else Images
    grid = (3e-4, 1e-3, 3e-3, 1e-2) if ring else (1e-3, 3e-3, 1e-2, 3e-2)
    lrs = [number("lrs", lr, 0) for lr in lrs or grid]
    names = [canonical("method", name, METHODS) for name in methods or METHODS]
    steps = count("steps", (4000 if ring else 2000) if steps is None else steps, 10)
    tuning = range(count("tuning_seeds", tuning_seeds))
    report = range(_FIRST_REPORT_SEED, _FIRST_REPORT_SEED + count("report_seeds", report_seeds))

    def sweep(pairs: list[tuple[str, float]], seeds: range) -> dict[tuple[str, float], list[Any]]:
        shared = {"task": task, "root": root, "steps": steps}
        jobs = [
            {"method": name, "lr": lr, "seed": seed, **shared}
            | {"options": {} if name.startswith("Adam") else METHODS[name] | (options or {})}
            for name, lr in pairs
            for seed in seeds
        ]
        cells = iter(run.map(trial, jobs))
        return {pair: [next(cells) for _ in seeds] for pair in pairs}

    every = [(name, lr) for name in names for lr in lrs]
    tuned = sweep(every, tuning)
    means = {pair: np.mean(_scores(cells, "last", kind.headline)) for pair, cells in tuned.items()}
    pick = max if kind.higher_is_better else min
    best = [pick(((name, lr) for lr in lrs), key=means.__getitem__) for name in names]
    by_lr = ("method", *(f"lr = {lr:g}" for lr in lrs))
    rows = [(name, *(f"{means[name, lr]:.1f}" for lr in lrs)) for name in names]
    run.table(f"Tuning: mean {kind.headline} over {len(tuning)} seeds", by_lr, rows)

    final = sweep(best, report)
    columns = [(w, score) for score in final[best[0]][0]["last"] for w in ("last", "average")]
    rows = [
        (
            name,
            f"{lr:g}",
            *(_spread(_scores(final[name, lr], *column)) for column in columns),
            f"{statistics.median(cell['seconds'] for cell in final[name, lr]):.0f}",
        )
        for name, lr in best
    ]
    header = ("method", "lr", *(f"{score}, {which}" for which, score in columns), "seconds")
    run.table(
        f"{task}, {steps:,} steps: mean ± deviation over {len(report)} new seeds", header, rows
    )
    if ring:
        rows = [(name, *(_modes(tuned[name, lr]) for lr in lrs)) for name in names]
        run.table("Modes on each tuning seed (mean % of good samples), last iterate", by_lr, rows)
    run.figure("samples", _picture({name: final[name, lr][0] for name, lr in best}, ring))


def _scores(cells: list[Any], which: str, score: str) -> list[float]:
    return [math.inf if cell[which][score] is None else cell[which][score] for cell in cells]


def _spread(values: list[float]) -> str:
    return f"{np.mean(values):.1f} ± {np.std(values, ddof=min(len(values) - 1, 1)):.1f}"


def _modes(cells: list[Any]) -> str:
    modes = " ".join(f"{value:.0f}" for value in _scores(cells, "last", "modes"))
    return f"{modes} ({np.mean(_scores(cells, 'last', 'good')):.0f})"


def _picture(cells: dict[str, Any], ring: bool) -> Any:
    figure, all_axes = plots.panels(len(cells), "Last iterate, first new seed, tuned lr", columns=3)
    for axes, (name, cell) in zip(all_axes, cells.items(), strict=True):
        samples = np.array(cell["samples"], dtype=float)
        if ring:
            axes.scatter(samples[:, 0], samples[:, 1], s=3)
            axes.set(xlim=(-2.6, 2.6), ylim=(-2.6, 2.6), aspect="equal")
        else:
            axes.imshow(np.block([list(row) for row in np.split(samples, 4)]), cmap="gray")
            axes.set_axis_off()
        axes.set_title(name)
    return figure


@functools.cache
def _task(name: str, root: str | None, device: str) -> Task:
    return (
        Ring(torch.device(device)) if name == "ring" else Images(torch.device(device), name, root)
    )


def trial(device: str, task: str, root: str | None, options: dict[str, Any], **run: Any) -> Any:
    scores, samples = train(_task(task, root, device), **run, **options)
    if run["seed"] == _FIRST_REPORT_SEED:
        shown = samples[:1000] if task == "ring" else samples[:24, 0]
        scores["samples"] = shown.double().round(decimals=2).tolist()
    return scores
