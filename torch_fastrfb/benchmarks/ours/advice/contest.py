"""Following the monitor's remedy, against doing nothing and against advice given blindly."""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import Any

from torch_fastrfb._checks import canonical, count, number
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.advice import branches
from torch_fastrfb.benchmarks.ours.advice.branches import LOWER, NOTHING, RAISE, SWITCH
from torch_fastrfb.benchmarks.ours.advice.play import ADAM, MINIMAX

Cell = dict[str, Any]
_CHANGES = (RAISE, LOWER, SWITCH)
_CAP = 10.0
"""A ratio of errors counts as at most this, and at least its inverse, so no run decides a mean."""


def advice(
    run: Run,
    tasks: list[str] | None = None,
    rates: list[float] | None = None,
    steps: int = 1024,
    branch_steps: int = 512,
    seeds: int = 1,
    root: str | None = None,
) -> None:
    """Whether following the monitor's remedy lowers the error, under Adam and under Minimax.

    Args:
        run: where the results go.
        tasks: those to run; by default all ten, of which two need Fashion-MNIST.
        rates: multiples of each task's tuned lr; by default 1/16, 1/4, 1, 4 and 16.
        steps: iterations before the diagnosis.
        branch_steps: iterations after it, in each branch.
        seeds: runs of each task, optimizer and rate.
        root: the folder of Fashion-MNIST.
    """
    names = [canonical("task", name, branches.TUNED) for name in tasks or branches.TUNED]
    rates = [number("rates", rate, 0) for rate in rates or (1 / 16, 1 / 4, 1, 4, 16)]
    shared = {"steps": count("steps", steps), "branch_steps": count("branch_steps", branch_steps)}
    grid = itertools.product(names, (ADAM, MINIMAX), rates, range(count("seeds", seeds)))
    jobs = [
        {"task": task, "method": method, "rate": rate, "seed": seed, "root": root, **shared}
        for task, method, rate, seed in grid
    ]
    cells = [job | cell for job, cell in zip(jobs, run.map(branches.branched, jobs), strict=True)]
    header = ("task", "optimizer", "rate", "verdicts", "remedy", "error", *_CHANGES)
    run.table("Each run, and each change's error as a share", header, map(_run_row, cells))
    for title, members in branches.GROUPS.items():
        if own := [cell for cell in cells if cell["task"] in members]:
            _summarise(run, title, own)


def share(cell: Cell, change: str | None) -> float:
    """Return the error after a change, as a share of that after none. Minimax stays Minimax."""
    errors = {name: math.inf if error is None else error for name, error in cell["errors"].items()}
    changed, unchanged = errors.get(change or NOTHING, errors[NOTHING]), errors[NOTHING]
    if changed == unchanged:
        return 1.0
    return min(max(changed / unchanged, 1 / _CAP), _CAP) if unchanged else _CAP


def _run_row(cell: Cell) -> tuple[object, ...]:
    rate = f"{cell['rate']:g}" if cell["rate"] >= 1 else f"1/{1 / cell['rate']:g}"
    shares = (f"{share(cell, name):.2f}" if name in cell["errors"] else "–" for name in _CHANGES)
    error = f"{cell['errors'][NOTHING] or math.inf:.3g}"
    verdicts = ", ".join(cell["verdicts"].values())
    return cell["task"], cell["method"], rate, verdicts, cell["change"] or "–", error, *shares


def _summarise(run: Run, title: str, cells: Sequence[Cell]) -> None:
    advised = [cell for cell in cells if cell["change"]]
    under_adam = [cell for cell in cells if cell["method"] == ADAM]
    policies = {
        "the remedy, where there is one": [share(cell, cell["change"]) for cell in advised],
        "the remedy, over all runs": [share(cell, cell["change"]) for cell in cells],
        **{f"always {change}": [share(cell, change) for cell in cells] for change in _CHANGES},
        "Adam's runs: the remedy": [share(cell, cell["change"]) for cell in under_adam],
        f"Adam's runs: always {SWITCH}": [share(cell, SWITCH) for cell in under_adam],
        "the best branch, in hindsight": [min(share(c, n) for n in c["errors"]) for c in cells],
    }
    rows = [
        (
            name,
            len(shares),
            f"{statistics.fmean(value < 1 for value in shares):.0%}",
            f"{statistics.fmean(value > 1.2 for value in shares):.0%}",
            f"{statistics.geometric_mean(shares):.2f}",
        )
        for name, shares in policies.items()
        if shares
    ]
    header = ("advice", "runs", "better", "over 20% worse", "error, as a share")
    run.table(f"{title}: against doing nothing", header, rows)
    by_remedy = {name: [c for c in cells if c["change"] == name] for name in (*_CHANGES, None)}
    means = [
        (
            remedy or "none",
            len(own),
            sum(set(cell["verdicts"].values()) == {"unknown"} for cell in own),
            *(f"{statistics.geometric_mean(share(c, n) for c in own):.2f}" for n in _CHANGES),
        )
        for remedy, own in by_remedy.items()
        if own
    ]
    run.table(f"{title}: by remedy", ("remedy", "runs", "all unknown", *_CHANGES), means)
