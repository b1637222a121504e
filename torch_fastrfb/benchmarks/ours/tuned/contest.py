"""Tune each method on some seeds, and score what it saves on others."""

import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any

import torch

from torch_fastrfb import ReflectedAdam, ReflectedSOAP
from torch_fastrfb._checks import canonical, count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.gan.tasks import Recipe, Task
from torch_fastrfb.benchmarks.ours.tuned import report
from torch_fastrfb.benchmarks.ours.tuned.report import ADAM, ALONE, OURS, REFLECTED
from torch_fastrfb.benchmarks.ours.tuned.search import BETAS, Errors, Search
from torch_fastrfb.benchmarks.ours.tuned.tasks import TASKS
from torch_fastrfb.benchmarks.ours.tuned.training import SAVED, Method, Script, seconds, train


class _Unreflected(ReflectedSOAP):
    """With a horizon of 1 and no lag to make up for, the query point is the iterate."""

    @classmethod
    def _lag(cls, options: Any, count: Any) -> float:
        return 0.0


METHODS = {
    ADAM: Method(torch.optim.Adam, ours=False, reflected=False),
    OURS: Method(ReflectedSOAP),
    REFLECTED: Method(ReflectedAdam),
    ALONE: Method(functools.partial(_Unreflected, horizon=1, simultaneous=False), reflected=False),
}
_STARTS_FROM = {REFLECTED: ADAM, ALONE: OURS}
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
    tuning_seeds: int | None = None,
    report_seeds: int = 5,
    root: str | None = None,
) -> None:
    """The weights that a script saves, against those of a tuned Adam with a moving average.

    Args:
        run: where the results go.
        task: dcgan, plain, hinge, r1, ring, gaussian, constrained, translation, wgan-gp,
            autoencoder, adaptation or residual.
        methods: some of Adam, ReflectedSOAP, ReflectedAdam and SOAP; all by default.
        steps: iterations of the task's loop; the task's own by default.
        tuning_seeds: runs of each promising recipe; 2 by default, and 1 on the longer tasks.
        report_seeds: further runs of the best one.
        root: the folder of the task's images, if it is not Debian's.
    """
    task = canonical("task", task, TASKS)
    names = [canonical("method", name, METHODS) for name in methods or METHODS]
    steps = count("steps", TASKS[task].steps if steps is None else steps, 10)
    tuning_seeds = TASKS[task].tuning_seeds if tuning_seeds is None else tuning_seeds
    contest = _Contest(run, task, root, steps, count("tuning_seeds", tuning_seeds))
    seeds = range(_FIRST_REPORT_SEED, _FIRST_REPORT_SEED + count("report_seeds", report_seeds))
    rows, usual = {}, TASKS[task].usual
    for name in names:
        recipe, weights = contest.best(name)
        fixed = () if name in _STARTS_FROM else SHARES
        rows[name] = contest.row(name, recipe, seeds, weights, shares=fixed)
        if name not in _STARTS_FROM:
            rows[report.untuned(name)] = contest.row(name, usual, seeds, warm_up=0)
    if {ADAM, OURS} <= rows.keys():
        recipes = {name: rows[name]["recipe"] for name in (ADAM, OURS)}
        (times,) = run.map(cost, [contest.shared | {"recipes": recipes}])
        run.record["cost"] = ratio = times[OURS] / times[ADAM]
        rows[report.EQUAL_TIME] = contest.row(OURS, recipes[OURS], seeds, steps=int(steps / ratio))
        doubled = usual._replace(lr=2 * usual.lr)
        rows[report.DOUBLED] = contest.row(ADAM, doubled, seeds, "0.1", warm_up=0, shares=[0.1])
    report.task(run, f"{task}, {steps:,} steps", rows, contest.tried)


class _Contest:
    """The runs of one task."""

    def __init__(self, run: Run, task: str, root: str | None, steps: int, seeds: int) -> None:
        self.run, self.task, self.seeds = run, TASKS[task], seeds
        self.shared = {"task": task, "root": root, "steps": steps, "warm_up": WARM_UP}
        self.tried: dict[tuple[str, Recipe], dict[int, float]] = {}
        """The error of each recipe in the search, by seed."""

    def cells(self, method: str, recipe: Recipe, seeds: Sequence[int], **changes: Any) -> list[Any]:
        job = self.shared | {"method": method, "recipe": recipe, "shares": ()} | changes
        return self.run.map(play, [job | {"seed": seed} for seed in seeds])

    def best(self, method: str) -> tuple[Recipe, str]:
        """Return the best recipe, and which weights to keep: only Adam has a choice of those."""

        def errors(recipe: Recipe, seed: int) -> Errors:
            (cell,) = self.cells(method, recipe, [seed], shares=SHARES if method == ADAM else ())
            found = {name: scores["error"] or math.inf for name, scores in cell.items()}
            self.tried.setdefault((method, recipe), {})[seed] = min(found.values())
            return found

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
        """Return each seed's error for every kind of weights, and the first seed's samples."""
        cells = self.cells(method, recipe, seeds, **changes)
        errors = {name: [cell[name]["error"] for cell in cells] for name in cells[0]}
        picture = cells[0][weights].get("picture")
        return {"recipe": recipe, "weights": weights, "errors": errors, "picture": picture}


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
    script = Script(game, METHODS[method], recipe, steps, warm_up)
    return train(script, shares, pictures=seed == _FIRST_REPORT_SEED)


def cost(
    device: str, task: str, root: str | None, recipes: dict[str, Recipe], steps: int, warm_up: int
) -> dict[str, float]:
    """Time the methods in turn, at ten places in the run. Adam pays for one average."""
    game = _task(task, root, device)
    scripts = {n: Script(game, METHODS[n], recipe, steps, warm_up) for n, recipe in recipes.items()}
    places = [steps * (2 * tenth + 1) // 20 for tenth in range(10)]
    times = [{name: seconds(each, k) for name, each in scripts.items()} for k in (0, *places)]
    return {name: statistics.fmean(each[name] for each in times[1:]) for name in scripts}
