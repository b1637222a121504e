"""Tune every method's lr on some seeds, and report it on others."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from torch_fastrfb._checks import canonical, count, number
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.gan import report, rivals
from torch_fastrfb.benchmarks.ours.gan.tasks import TASKS, Ring, Sampling, Task
from torch_fastrfb.benchmarks.ours.gan.training import WARM_UP, train

_FIRST_REPORT_SEED = 100
_MOST_RUNGS = 12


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
    warm_up: int = WARM_UP,
) -> None:
    """Adversarial training: ReflectedAdam against Adam and other rivals, with equal budgets.

    Args:
        run: where the results go.
        task: dcgan, plain, hinge or r1 on Fashion-MNIST at 16×16; ring; gaussian; constrained;
            or the DCGAN on fashion-mnist or digits at their own size.
        steps: gradients per player; the task's own by default.
        lrs: a fixed grid. By default it is four rates a factor of 2 apart, and goes on in
            factors of 2 until a method's best rates lie inside it.
        methods: those to run; the task's usual ones by default.
        tuning_seeds: runs at each lr, whose mean errors pick the best for the last iterate and
            the best for its average.
        report_seeds: further runs at those.
        options: arguments for this library's methods, in place of their defaults.
        root: the folder of Fashion-MNIST, if it is not Debian's.
        warm_up: steps over which lr rises linearly from zero.
    """
    task = canonical("task", task, TASKS)
    names = [canonical("method", name, rivals.RIVALS) for name in methods or rivals.usual(task)]
    if task != "constrained" and (misplaced := rivals.CONTROLLERS.keys() & names):
        raise ValueError(f"{min(misplaced)} updates multipliers; use it with --task constrained")
    grid = [number("lrs", lr, 0) for lr in lrs or (TASKS[task].lowest_lr * 2**i for i in range(4))]
    steps = count("steps", TASKS[task].steps if steps is None else steps, 10)
    tuning = range(count("tuning_seeds", tuning_seeds))
    fresh = range(_FIRST_REPORT_SEED, _FIRST_REPORT_SEED + count("report_seeds", report_seeds))
    shared = {"task": task, "root": root, "steps": steps}
    if count("warm_up", warm_up, 0) != WARM_UP:
        shared["warm_up"] = warm_up

    def sweep(pairs: list[tuple[str, float]], seeds: range) -> dict[tuple[str, float], list[Any]]:
        jobs = [
            shared
            | {"method": name, "lr": lr, "seed": seed}
            | {"options": {} if rivals.RIVALS[name].kind is torch.optim.Adam else options or {}}
            for name, lr in pairs
            for seed in seeds
        ]
        cells = iter(run.map(play, jobs))
        return {pair: [next(cells) for _ in seeds] for pair in pairs}

    tuned: dict[str, dict[str, dict[float, float]]] = {
        which: {name: {} for name in names} for which in report.WEIGHTS
    }
    todo = [(name, lr) for name in names for lr in grid]
    while todo:
        for (name, lr), cells in sweep(todo, tuning).items():
            for which in tuned:
                tuned[which][name][lr] = float(report.scores(cells, which).mean())
        todo = [] if lrs else [(name, lr) for name in names for lr in _further(name, tuned)]
    final: dict[str, dict[str, report.Best]] = {name: {} for name in names}
    for which, errors in tuned.items():
        best = [(name, min(errors[name], key=errors[name].__getitem__)) for name in names]
        for (name, lr), cells in sweep(best, fresh).items():
            final[name][which] = report.Best(lr, cells)
    report.task(run, task, steps, tuned["last"], final)


def _further(name: str, tuned: Mapping[str, report.Tuned]) -> Iterable[float]:
    """Go past an end of the grid that is a best one, or where a compared range is still open."""
    last, average = tuned["last"][name], tuned["average"][name]
    good = report.good_enough(tuned["last"]) if name in (rivals.OURS, *rivals.ADAMS) else 0
    limits = (last, max(min(last.values()), good)), (average, min(average.values()))
    for end, factor in ((min(last), 0.5), (max(last), 2.0)):
        wanted = any(errors[end] <= limit < math.inf for errors, limit in limits)
        if wanted and len(last) < _MOST_RUNGS:
            yield end * factor


@functools.cache
def _task(name: str, root: str | None, device: str) -> Task:
    return TASKS[name](torch.device(device), root)


def play(device: str, task: str, root: str | None, method: str, seed: int, **run: Any) -> Any:
    game = _task(task, root, device)
    curve = seed >= _FIRST_REPORT_SEED
    scores, generator = train(game, rivals.RIVALS[method], seed=seed, curve=curve, **run)
    if seed == _FIRST_REPORT_SEED and isinstance(game, Sampling):
        with torch.no_grad():
            samples = game.samples(generator, 500)
        if isinstance(game, Ring):
            scores["points"] = samples.double().round(decimals=2).tolist()
        elif samples.ndim == 4:
            scores["images"] = (127.5 * (samples[:24, 0].nan_to_num() + 1)).round().int().tolist()
    return scores
