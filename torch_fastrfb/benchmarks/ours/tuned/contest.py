"""Tune each method on some seeds, and score what it saves on others."""

import copy
import functools
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torch_fastrfb import FastRFBAdam, Minimax, OptimisticAdam, ReflectedAdam, ReflectedSOAP
from torch_fastrfb._checks import canonical, count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.gan.tasks import Recipe, Task
from torch_fastrfb.benchmarks.ours.runner import Method, Script
from torch_fastrfb.benchmarks.ours.tuned import games, held_out, report, tasks
from torch_fastrfb.benchmarks.ours.tuned.report import (
    ADAM,
    ALONE,
    IN_TIME,
    MINIMAX,
    MINIMAX_REMEDY,
    OFF,
    ON,
    OURS,
    REFLECTED,
    REMEDY,
    UNTUNED,
)
from torch_fastrfb.benchmarks.ours.tuned.search import BETAS, Errors, Search
from torch_fastrfb.benchmarks.ours.tuned.training import SAVED, seconds, train

TASKS = tasks.TASKS | games.GAMES | held_out.HELD_OUT
_REFLECTED: dict[str, Any] = {"attached": True, "told_the_order": True}
METHODS = {
    ADAM: Method(torch.optim.Adam),
    OURS: Method(ReflectedSOAP, **_REFLECTED),
    REFLECTED: Method(ReflectedAdam, **_REFLECTED),
    ALONE: Method(ReflectedSOAP, {"reflection": 0}, **_REFLECTED),
    MINIMAX: Method(Minimax, attached=True),
    OFF: Method(Minimax, {"reflection": 0}, attached=True),
    ON: Method(Minimax, {"reflection": 1}, attached=True),
    "FastRFBAdam": Method(FastRFBAdam, attached=True),
    "OptimisticAdam": Method(OptimisticAdam, attached=True),
}
_WITH_A_REMEDY = {REMEDY: ADAM, MINIMAX_REMEDY: MINIMAX}
_ROWS = (*METHODS, *_WITH_A_REMEDY, UNTUNED, IN_TIME)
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
            autoencoder, adaptation or residual; or one of the later self-play, leduc, transport,
            perturbations, blotto, instruments and super-resolution.
        methods: the rows. By default they are Adam, ReflectedSOAP, ReflectedAdam and SOAP. On the
            later tasks they are Adam, Minimax, Minimax-off, Minimax-on and Minimax-equal-time, and
            on games also Adam-remedy, Minimax-remedy, FastRFBAdam and OptimisticAdam. Any task
            also takes Minimax-untuned.
        steps: iterations of the task's loop; the task's own by default.
        tuning_seeds: runs of each promising recipe; 2 by default, and 1 on the longer tasks.
        report_seeds: further runs of the best one.
        root: the folder of the task's images, if it is not Debian's.
    """
    task = canonical("task", task, TASKS)
    names = [canonical("method", name, _ROWS) for name in methods or _usual_rows(task)]
    for name in names:
        if name in _WITH_A_REMEDY and not TASKS[task].remedies:
            raise ValueError(f"{task} has no remedy for {_WITH_A_REMEDY[name]}; leave out {name}")
    steps = count("steps", TASKS[task].steps if steps is None else steps, 10)
    tuning_seeds = TASKS[task].tuning_seeds if tuning_seeds is None else tuning_seeds
    contest = _Contest(run, task, root, steps, count("tuning_seeds", tuning_seeds))
    seeds = range(_FIRST_REPORT_SEED, _FIRST_REPORT_SEED + count("report_seeds", report_seeds))
    rows, usual = {}, TASKS[task].usual
    for name in names:
        rows[name] = _row(contest, name, seeds)
        if name in (ADAM, OURS) and task in tasks.TASKS:
            rows[report.untuned(name)] = contest.row(name, usual, seeds, warm_up=0)
    if UNTUNED in rows:
        rows[report.untuned(ADAM)] = contest.row(ADAM, usual, seeds, warm_up=0)
    if {ADAM, OURS} <= rows.keys():
        rows[report.EQUAL_TIME] = contest.in_adams_time(OURS, seeds)
        run.record["cost"] = rows[report.EQUAL_TIME].pop("cost")
        doubled = usual._replace(lr=2 * usual.lr)
        rows[report.DOUBLED] = contest.row(ADAM, doubled, seeds, "0.1", warm_up=0, shares=[0.1])
    report.task(run, f"{task}, {steps:,} steps", rows, contest.tried)


def _usual_rows(task: str) -> list[str]:
    if task in tasks.TASKS:
        return [ADAM, OURS, REFLECTED, ALONE]
    rivals = [*_WITH_A_REMEDY, "FastRFBAdam", "OptimisticAdam"] if TASKS[task].remedies else []
    return [ADAM, MINIMAX, OFF, ON, IN_TIME, *rivals]


def _row(contest: "_Contest", name: str, seeds: range) -> dict[str, Any]:
    """Tune the method of one row, and run it on new seeds."""
    if name == IN_TIME:
        return contest.in_adams_time(MINIMAX, seeds)
    if name == UNTUNED:
        return contest.row(MINIMAX, contest.task.usual, seeds, warm_up=0)
    if name in _WITH_A_REMEDY:
        method = _WITH_A_REMEDY[name]
        recipe, weights, remedy = contest.best_remedy(method)
        shares = SHARES if method == ADAM else ()
        row = contest.row(method, recipe, seeds, weights, shares=shares, remedy=remedy)
        return row | {"remedy": remedy}
    recipe, weights = contest.best(MINIMAX if name in (OFF, ON) else name)
    return contest.row(name, recipe, seeds, weights, shares=SHARES if name in (ADAM, OURS) else ())


class _Contest:
    """The runs of one task."""

    def __init__(self, run: Run, task: str, root: str | None, steps: int, seeds: int) -> None:
        self.run, self.task, self.seeds = run, TASKS[task], seeds
        self.shared: dict[str, Any] = {
            "task": task,
            "root": root,
            "steps": steps,
            "warm_up": WARM_UP,
        }
        self.tried: dict[tuple[str, Recipe], dict[int, float]] = {}
        """The error of each recipe in the search, by seed."""

    def cells(self, method: str, recipe: Recipe, seeds: Sequence[int], **changes: Any) -> list[Any]:
        job = self.shared | {"method": method, "recipe": recipe, "shares": ()} | changes
        return self.run.map(play, [job | {"seed": seed} for seed in seeds])

    def search(self, method: str, remedy: Mapping[str, float] | None = None) -> Search:
        """Return a search that has not begun."""
        changes: dict[str, Any] = {"shares": SHARES if method == ADAM else ()}
        if remedy is not None:
            changes["remedy"] = remedy

        def errors(recipe: Recipe, seed: int) -> Errors:
            (cell,) = self.cells(method, recipe, [seed], **changes)
            found = {name: scores["error"] or math.inf for name, scores in cell.items()}
            by_seed = self.tried.setdefault((report.helped(method, remedy), recipe), {})
            by_seed[seed] = min(found.values())
            return found

        return Search(errors, self.seeds, Recipe(4 * self.task.lowest_lr, BETAS[0]))

    def best(self, method: str) -> tuple[Recipe, str]:
        """Return the best recipe, and which weights to keep: only Adam has a choice of those."""
        search = self.search(method)
        if method in _STARTS_FROM:
            search.best = self.best(_STARTS_FROM[method])[0]
            search.betas(BETAS[0])
            search.walk("lr", 2)
        elif method == MINIMAX and self.task in tasks.TASKS.values():
            search.best = self.best(ALONE)[0]
            search.attempt(self.best(OURS)[0])
            search.walk("lr", 2)
        else:
            search.everything(self.task.usual)
        return search.best, search.score(search.best, search.seeds)[1]

    def best_remedy(self, method: str) -> tuple[Recipe, str, Mapping[str, float]]:
        """Choose a remedy at the method's best recipe, tune it anew with that, and choose again."""

        def choose(recipe: Recipe) -> tuple[Mapping[str, float], str]:
            remedies, seeds = self.task.remedies, range(self.seeds)
            scores = [self.search(method, each).score(recipe, seeds) for each in remedies]
            return remedies[scores.index(min(scores))], min(scores)[1]

        start = self.best(method)[0]
        search = self.search(method, choose(start)[0])
        search.best = start
        search.everything(self.task.usual)
        remedy, weights = choose(search.best)
        return search.best, weights, remedy

    def in_adams_time(self, method: str, seeds: range) -> dict[str, Any]:
        """Return a row with fewer steps, by the ratio of the two methods' times, as ``cost``."""
        recipes = {name: self.best(name)[0] for name in (ADAM, method)}
        (times,) = self.run.map(cost, [self.shared | {"recipes": recipes}])
        ratio = times[method] / times[ADAM]
        row = self.row(method, recipes[method], seeds, steps=int(self.shared["steps"] / ratio))
        return row | {"cost": ratio}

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
    remedy: Mapping[str, float] | None = None,
) -> Any:
    game = copy.copy(_task(task, root, device))
    vars(game).update(remedy or {})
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
