"""Count each method's gradients to a small tangent residual."""

import functools
import math
import statistics
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch.nn.functional import pad

from torch_fastrfb._checks import canonical, count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.timing import peer
from torch_fastrfb.benchmarks.ours import leduc
from torch_fastrfb.benchmarks.ours.convex import methods, regret
from torch_fastrfb.benchmarks.ours.convex.methods import GOLDEN, METHODS, OURS, TRUE_L
from torch_fastrfb.benchmarks.ours.convex.problems import HELD_OUT, PROBLEMS, payoff

_TUNED = {"Adam": ("Adam",), "Cooper": ("ExtraSGD", "ExtraAdam")}
_ADAMS_RATES = [10 ** (half / 2) for half in range(-9, 1)]
_SHARES_OF_ONE_OVER_L = (0.25, 0.5, 0.9, 2, 4, 8)
_MARKS = (1000, 5000, 20_000)
"""The gradients at which games are compared with CFR+."""


def convex(run: Run, max_gradients: int = 60_000, problems: list[str] | None = None) -> None:
    """FastRFB without a step size, against methods that are given one or find their own.

    Args:
        run: where the results go. Everything runs on the CPU.
        max_gradients: where a method is said to fail. Rates are tried on a thirtieth of that.
        problems: those to run; all by default.
    """
    peer("cooper")
    names = [canonical("problem", name, PROBLEMS) for name in problems or PROBLEMS]
    limit, cells = count("max_gradients", max_gradients, 30), {}
    for name in names:
        jobs = [{"problem": name, "method": method, "limit": limit} for method in METHODS]
        jobs += [_best_rate(run, name, kinds, limit) for kinds in _TUNED.values()]
        cells[name] = dict(zip([*METHODS, *_TUNED], run.map(descent, jobs), strict=True))
    header = ("problem", *METHODS, *_TUNED)
    rows = [(name, *map(_gradients, own.values())) for name, own in cells.items()]
    run.table(f"Gradients, or the share of the residual that is left after {limit:,}", header, rows)
    rows = [(name, *map(_seconds, own.values())) for name, own in cells.items()]
    run.table("Seconds of one core", header, rows)
    groups = {
        "used in design": [name for name in names if name not in HELD_OUT],
        "held out": [name for name in names if name in HELD_OUT],
    }
    rows = [
        (label, *(f"{_share([cells[name] for name in some], rival):.2f}" for rival in header[2:]))
        for label, some in groups.items()
        if some
    ]
    title = f"{OURS}'s gradients as a share of each rival's, with a failure as {limit:,}"
    run.table(title, ("geometric mean", *header[2:]), rows)
    marks = [mark for mark in _MARKS if mark <= limit]
    games = [
        (name, m)
        for name in ("matrix-game", "leduc")
        if name in names
        for m in (OURS, TRUE_L, GOLDEN, "CFR+")
    ]
    if games and marks:
        found = run.map(
            exploitability, [{"problem": n, "method": m, "marks": marks} for n, m in games]
        )
        rows = [
            (*game, *(f"{v:.1e}" for v in values))
            for game, values in zip(games, found, strict=True)
        ]
        run.table(
            "Exploitability by gradients", ("game", "method", *(f"{m:,}" for m in marks)), rows
        )


def _best_rate(run: Run, problem: str, kinds: tuple[str, ...], limit: int) -> dict[str, Any]:
    """Return the job of whichever optimizer and rate gets furthest in a short run."""
    jobs = [
        {"problem": problem, "method": kind, "limit": limit // 30, "rate": rate}
        for kind in kinds
        for rate in (_SHARES_OF_ONE_OVER_L if kind == "ExtraSGD" else _ADAMS_RATES)
    ]
    scores = [(cell["gradients"], cell["left"] or math.inf) for cell in run.map(descent, jobs)]
    return jobs[scores.index(min(scores))] | {"limit": limit}


def _gradients(cell: dict[str, Any]) -> str:
    return f"{cell['gradients']:,}" if cell["solved"] else f"({cell['left'] or math.inf:.0e})"


def _seconds(cell: dict[str, Any]) -> str:
    return f"{cell['seconds']:.1f}" if cell["solved"] else "–"


def _share(cells: list[dict[str, Any]], rival: str) -> float:
    return statistics.geometric_mean(
        own[OURS]["gradients"] / own[rival]["gradients"] for own in cells
    )


@functools.cache
def _lipschitz(problem: str) -> float:
    return PROBLEMS[problem]().lipschitz()


def descent(
    device: str, problem: str, method: str, limit: int, rate: float = 0.0
) -> dict[str, Any]:
    """Run a method. The residual is checked about every 2% of the way, outside of the time."""
    instance, lipschitz = PROBLEMS[problem](), _lipschitz(problem)
    if method in METHODS:
        steps = METHODS[method](instance, lipschitz)
    else:
        steps = methods.stock(instance, method, rate / lipschitz if method == "ExtraSGD" else rate)
    first, left, done, seconds = instance.residual(), 1.0, 0, 0.0
    while done < limit and left > instance.tolerance:  # a NaN ends it too
        n, began = min(2 * max(done // 100, 5), limit - done), time.process_time()
        for _ in range(n):
            answer = next(steps)
        done, seconds = done + n, seconds + time.process_time() - began
        with answer():
            left = instance.residual() / first
    solved = left <= instance.tolerance
    return {
        "solved": solved,
        "gradients": done if solved else limit,
        "left": left,
        "seconds": seconds,
    }


def exploitability(device: str, problem: str, method: str, marks: list[int]) -> list[float]:
    """Return what a best response wins from a method's strategies after so many gradients."""
    instance, found = PROBLEMS[problem](), []
    assert instance.exploitability is not None
    steps: Any = (
        _cfr_plus(problem) if method == "CFR+" else METHODS[method](instance, _lipschitz(problem))
    )
    for done, answer in zip(range(1, marks[-1] + 1), steps, strict=False):
        if done in marks and method == "CFR+":
            found.append(instance.exploitability(*answer))
        elif done in marks:
            with answer():
                found.append(instance.exploitability(*(z.detach() for z in instance.params)))
    return found


def _cfr_plus(problem: str) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    if problem == "leduc":
        game = leduc.Leduc(torch.float64)
        return regret.cfr_plus(game.payoff, list(map(regret.Regrets, game.parents, game.legal)))
    A = payoff()
    players = [regret.Regrets(torch.zeros(1).long(), torch.ones(1, n)) for n in A.T.shape]
    return ((x[1:], y[1:]) for x, y in regret.cfr_plus(pad(-A.T, (1, 0, 1, 0)), players))
