"""Tune each method on some seeds, and score what it saves on others."""

import copy
import functools
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torch_fastrfb._checks import canonical, count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.tuned import games, gans, held_out, pretrained, report, tasks
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task
from torch_fastrfb.benchmarks.ours.tuned.methods import (
    ADAM,
    ADAM_REMEDY,
    ADAM_UNTUNED,
    METHODS,
    MINIMAX,
    MINIMAX_IN_TIME,
    MINIMAX_OFF,
    MINIMAX_ON,
    MINIMAX_REMEDY,
    MINIMAX_UNTUNED,
    REFLECTED_ADAM,
    REFLECTED_SOAP,
    SOAP,
    UNWHITENED,
)
from torch_fastrfb.benchmarks.ours.tuned.runner import Script
from torch_fastrfb.benchmarks.ours.tuned.search import BETAS, Errors, Search
from torch_fastrfb.benchmarks.ours.tuned.training import SAVED, seconds, train

TASKS = tasks.TASKS | games.GAMES | held_out.HELD_OUT | held_out.UNSEEN | gans.OWN_SIZE
TASKS |= pretrained.PRETRAINED_TASKS
_WITH_A_REMEDY = {ADAM_REMEDY: ADAM, MINIMAX_REMEDY: MINIMAX}
_ROWS = (*METHODS, *_WITH_A_REMEDY, MINIMAX_UNTUNED, MINIMAX_IN_TIME)
"""The rows that can be asked for. Some of them bring their controls along."""
_STARTS_FROM = {REFLECTED_ADAM: ADAM, SOAP: REFLECTED_SOAP}
"""These methods start from another one's best recipe, and tune only lr and the betas anew."""
SHARES = (0.003, 0.01, 0.03, 0.1, 0.3)
"""The lengths of the fixed averages, as shares of a run."""
_RIVAL_SHARES = SHARES[2:]
"""The fixed averages with which Minimax's own is compared."""
_UNTUNED_SEEDS = 3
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
    """Games between networks: Minimax and its rivals against a tuned Adam with a moving average.

    Args:
        run: where the results go.
        task: a core task (dcgan, plain, hinge, r1, ring, gaussian, constrained, translation,
            wgan-gp, autoencoder, adaptation, residual), a game (self-play, leduc, transport,
            perturbations, blotto, instruments), super-resolution, inpainting, distillation,
            fine-tuning, fashion-mnist or digits.
        methods: the rows. By default they are Adam, Minimax, Minimax-untuned and
            Minimax-equal-time, and on a game also Adam-remedy and Minimax-remedy. The others are
            Minimax-off, Minimax-on, Minimax-unwhitened, ReflectedSOAP, SOAP, ReflectedAdam,
            FastRFBAdam, OptimisticAdam, ExtraAdam and Lookahead-minmax.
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
    contest = Contest(run, task, root, steps, count("tuning_seeds", tuning_seeds))
    seeds = contest.report_seeds(report_seeds)
    rows = {name: _row(contest, name, seeds) for name in names}
    if MINIMAX_UNTUNED in rows:
        rows[ADAM_UNTUNED] = contest.untuned(ADAM, seeds)
    report.task(run, f"{task}, {steps:,} steps", rows, contest.tried)


def _usual_rows(task: str) -> list[str]:
    """Return the rows behind a task's published figures."""
    on_games = _WITH_A_REMEDY if TASKS[task].remedies else ()
    return [ADAM, MINIMAX, MINIMAX_UNTUNED, MINIMAX_IN_TIME, *on_games]


def _row(contest: "Contest", name: str, seeds: range) -> dict[str, Any]:
    """Tune the method of one row, and run it on new seeds."""
    if name == MINIMAX_IN_TIME:
        return contest.in_adams_time(MINIMAX, seeds)
    if name == MINIMAX_UNTUNED:
        return contest.untuned(MINIMAX, seeds)
    if name in _WITH_A_REMEDY:
        method = _WITH_A_REMEDY[name]
        recipe, weights, remedy = contest.best_remedy(method)
        return contest.row(method, recipe, seeds, weights, remedy=remedy) | {"remedy": remedy}
    recipe, weights = contest.best(MINIMAX if name in (MINIMAX_OFF, MINIMAX_ON) else name)
    if name == MINIMAX:  # it has no choice of weights, but its average is compared with fixed ones
        return contest.row(name, recipe, seeds, weights, shares=_RIVAL_SHARES)
    return contest.row(name, recipe, seeds, weights)


class Contest:
    """Searches and reports on one task. Each training run is a cell, so none is done twice."""

    def __init__(
        self, run: Run, task: str, root: str | None, steps: int, seeds: int, warm_up: int = WARM_UP
    ) -> None:
        self.run, self.task, self.seeds = run, TASKS[task], seeds
        self.shared: dict[str, Any] = {
            "task": task,
            "root": root,
            "steps": steps,
            "warm_up": warm_up,
        }
        self.tried: dict[tuple[str, Recipe], dict[int, float]] = {}
        """The error of each recipe in the search, by seed."""

    @staticmethod
    def report_seeds(n: int) -> range:
        """Return ``n`` seeds that no search uses."""
        return range(_FIRST_REPORT_SEED, _FIRST_REPORT_SEED + count("report_seeds", n))

    def cells(self, method: str, recipe: Recipe, seeds: Sequence[int], **changes: Any) -> list[Any]:
        """Train once with each seed. ``changes`` replace arguments of :func:`play`.

        A method that keeps no average of its own gets the fixed ones to choose from.
        """
        shares = () if METHODS[method].attached else SHARES
        job = self.shared | {"method": method, "recipe": recipe, "shares": shares} | changes
        return self.run.map(play, [job | {"seed": seed} for seed in seeds])

    def search(self, method: str, remedy: Mapping[str, float] | None = None) -> Search:
        """Return a search that has not begun."""
        changes = {} if remedy is None else {"remedy": remedy}

        def errors(recipe: Recipe, seed: int) -> Errors:
            (cell,) = self.cells(method, recipe, [seed], **changes)
            found = {name: scores["error"] or math.inf for name, scores in cell.items()}
            by_seed = self.tried.setdefault((report.helped(method, remedy), recipe), {})
            by_seed[seed] = min(found.values())
            return found

        return Search(errors, self.seeds, Recipe(4 * self.task.lowest_lr, BETAS[0]))

    def best(self, method: str) -> tuple[Recipe, str]:
        """Return the best recipe, and the name of the weights that score best with it."""
        search = self.search(method)
        if method in _STARTS_FROM:
            search.best = self.best(_STARTS_FROM[method])[0]
            search.betas(BETAS[0])
            search.walk("lr", 2)
        elif method in (MINIMAX, UNWHITENED):  # as for a user who comes from a tuned Adam
            search.best = self.best(ADAM)[0]
            search.nearby()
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
        if method == MINIMAX:
            search.walk("lr", 2)
        else:
            search.everything(self.task.usual)
        remedy, weights = choose(search.best)
        return search.best, weights, remedy

    def untuned(self, method: str, seeds: range) -> dict[str, Any]:
        """Return the method's row for the task's usual script, which has no warm-up."""
        return self.row(method, self.task.usual, seeds[:_UNTUNED_SEEDS], warm_up=0)

    def in_adams_time(self, method: str, seeds: range) -> dict[str, Any]:
        """Return the method's row for a run that is cut to the time of Adam's.

        The row's ``cost`` is the time of its iteration, as a multiple of Adam's.
        """
        recipes = {name: self.best(name)[0] for name in (ADAM, method)}
        (times,) = self.run.map(cost, [self.shared | {"recipes": recipes}])
        ratio = times[method] / times[ADAM]
        steps = int(self.shared["steps"] / ratio)
        return self.row(method, recipes[method], seeds, steps=steps) | {"cost": ratio}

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
    """Train once, and return the scores of the saved weights and of each average."""
    game = copy.copy(_task(task, root, device))
    vars(game).update(remedy or {})
    torch.manual_seed(seed)
    script = Script(game, METHODS[method], recipe, steps, warm_up)
    return train(script, shares, pictures=seed == _FIRST_REPORT_SEED)


def cost(
    device: str, task: str, root: str | None, recipes: dict[str, Recipe], steps: int, warm_up: int
) -> dict[str, float]:
    """Return each method's mean seconds for an iteration, timed in turn at ten places in a run."""
    game = _task(task, root, device)
    scripts = {n: Script(game, METHODS[n], recipe, steps, warm_up) for n, recipe in recipes.items()}
    places = [steps * (2 * tenth + 1) // 20 for tenth in range(10)]
    times = [{name: seconds(each, k) for name, each in scripts.items()} for k in (0, *places)]
    return {name: statistics.fmean(each[name] for each in times[1:]) for name in scripts}
