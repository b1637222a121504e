"""Tune each method on some seeds, and score what it saves on others."""

import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any

import torch

from torch_fastrfb import ReflectedAdam
from torch_fastrfb._checks import canonical, count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.gan.tasks import Recipe, Task
from torch_fastrfb.benchmarks.ours.tuned.search import BETAS, Errors, Search
from torch_fastrfb.benchmarks.ours.tuned.tasks import TASKS
from torch_fastrfb.benchmarks.ours.tuned.training import SAVED, Method, Script, train

ADAM, REFLECTED = "Adam", "ReflectedAdam"
METHODS = {
    ADAM: Method(torch.optim.Adam, ours=False, reflected=False),
    REFLECTED: Method(ReflectedAdam),
}
_STARTS_FROM = {REFLECTED: ADAM}
"""An ablation takes another method's recipe, and tunes lr and the betas anew."""
SHARES = (0.003, 0.01, 0.03, 0.1, 0.3)
"""The lengths of the fixed averages, as shares of a run."""
WARM_UP = 100
_FIRST_REPORT_SEED = 100


def tuned(
    run: Run,
    task: str = "ring",
    methods: list[str] | None = None,
    steps: int | None = None,
    tuning_seeds: int = 2,
    report_seeds: int = 5,
    root: str | None = None,
) -> None:
    """The weights that a script saves, against those of a tuned Adam with a moving average.

    Args:
        run: where the results go.
        task: dcgan, plain, hinge, r1, ring, gaussian, constrained, translation, wgan-gp,
            autoencoder, adaptation or residual.
        methods: those to run; all by default.
        steps: iterations of the task's loop; the task's own by default.
        tuning_seeds: runs of each promising recipe.
        report_seeds: further runs of the best one.
        root: the folder of the task's images, if it is not Debian's.
    """
    task = canonical("task", task, TASKS)
    names = [canonical("method", name, METHODS) for name in methods or METHODS]
    steps = count("steps", TASKS[task].steps if steps is None else steps, 10)
    contest = _Contest(run, task, root, steps, count("tuning_seeds", tuning_seeds))
    seeds = range(_FIRST_REPORT_SEED, _FIRST_REPORT_SEED + count("report_seeds", report_seeds))
    report = {}
    for name in names:
        recipe, weights = contest.best(name)
        report[name] = contest.row(name, recipe, seeds, weights)
        if name not in _STARTS_FROM:
            usual = TASKS[task].usual
            report[f"{name}, untuned"] = contest.row(name, usual, seeds, warm_up=0, shares=())
    run.record["report"] = report
    header = ("method", "lr", "betas", "discriminator's lr", "decay", "weights", "error", "seeds")
    run.table(f"{task}, {steps:,} steps", header, [_shown(*item) for item in report.items()])


def _shown(name: str, row: dict[str, Any]) -> list[Any]:
    lr, betas, factor, decay = row["recipe"]
    errors = [error or math.inf for error in row["errors"][row["weights"]]]
    weights = row["weights"] if row["weights"] == SAVED else f"average over {row['weights']}"
    settings = f"{lr:g}", tuple(betas), f"×{factor:g}", "linear" if decay else "none", weights
    return [
        name,
        *settings,
        f"{statistics.fmean(errors):.3g}",
        " ".join(f"{e:.3g}" for e in errors),
    ]


class _Contest:
    """The runs of one task."""

    def __init__(self, run: Run, task: str, root: str | None, steps: int, seeds: int) -> None:
        self.run, self.task, self.seeds = run, TASKS[task], seeds
        self.shared = {"task": task, "root": root, "steps": steps, "warm_up": WARM_UP}

    def cells(self, method: str, recipe: Recipe, seeds: Sequence[int], **changes: Any) -> list[Any]:
        job = self.shared | {"method": method, "recipe": recipe, "shares": SHARES} | changes
        return self.run.map(play, [job | {"seed": seed} for seed in seeds])

    def best(self, method: str) -> tuple[Recipe, str]:
        """Return the best recipe, and which weights to keep: only Adam has a choice of those."""

        def errors(recipe: Recipe, seed: int) -> Errors:
            choice = method == ADAM
            (cell,) = self.cells(method, recipe, [seed], shares=SHARES if choice else ())
            return {name: cell[name]["error"] or math.inf for name in (cell if choice else [SAVED])}

        search = Search(errors, self.seeds, Recipe(4 * self.task.lowest_lr, BETAS[0]))
        if method in _STARTS_FROM:
            search.best = self.best(_STARTS_FROM[method])[0]
            search.betas(BETAS[0])
            search.walk("lr", 2)
        else:
            search.everything(self.task.usual)
        return search.best, search.score(search.best, search.seeds)[1]

    def row(
        self, method: str, recipe: Recipe, seeds: range, weights: str = SAVED, **changes: Any
    ) -> dict[str, Any]:
        """Return each seed's error for every kind of weights."""
        cells = self.cells(method, recipe, seeds, **changes)
        errors = {name: [cell[name]["error"] for cell in cells] for name in cells[0]}
        return {"recipe": recipe, "weights": weights, "errors": errors}


@functools.cache
def _task(name: str, root: str | None, device: str) -> Task:
    return TASKS[name](torch.device(device), root)


def play(
    device: str,
    task: str,
    root: str | None,
    method: str,
    recipe: Recipe,
    steps: int,
    warm_up: int,
    seed: int,
    shares: Sequence[float],
) -> Any:
    game = _task(task, root, device)
    torch.manual_seed(seed)
    return train(Script(game, METHODS[method], recipe, steps, warm_up), shares)[0]
