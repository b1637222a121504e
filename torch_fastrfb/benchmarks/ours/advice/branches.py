"""The runs of the advice benchmark, and the ways in which each of them goes on."""

from typing import Any

import torch

from torch_fastrfb.benchmarks.ours.advice.play import ADAM, MINIMAX, Play, Setting
from torch_fastrfb.benchmarks.ours.tuned.contest import TASKS
from torch_fastrfb.monitor import Diagnosis, GameMonitor

TUNED = {
    "gaussian": (Setting(2e-3, (0.0, 0.99), 16), Setting(4e-3, (0.0, 0.99), 256)),
    "ring": (Setting(2e-3, (0.0, 0.99)), Setting(1e-3, (0.5, 0.99))),
    "self-play": (Setting(1e-3, (0.5, 0.99)), Setting(2e-3, (0.0, 0.99))),
    "transport": (Setting(4e-3, (0.0, 0.99)), Setting(8e-3, (0.0, 0.99))),
    "blotto": (Setting(4e-3, (0.0, 0.99), 4), Setting(2e-3, (0.5, 0.99), 4)),
    "instruments": (Setting(1e-3, (0.5, 0.99)), Setting(4e-3, (0.5, 0.99))),
    "constrained": (Setting(8e-3, (0.9, 0.999)), Setting(8e-3, (0.5, 0.99), 1 / 4)),
    "r1": (Setting(4e-3, (0.5, 0.99)), Setting(2e-3, (0.0, 0.99))),
    "leduc": (Setting(2.5e-4, (0.0, 0.99), 4), Setting(5e-4, (0.0, 0.99), 16)),
    "perturbations": (Setting(8e-3, (0.5, 0.99)), Setting(4e-3, (0.9, 0.99), 4)),
}
"""What the tuned benchmark found best for Adam and for Minimax, here without a schedule."""
GROUPS = {
    "Design tasks": ("gaussian", "ring", "self-play", "transport"),
    "Revision tasks": ("blotto", "instruments", "constrained", "r1"),
    "Held-out tasks": ("leduc", "perturbations"),
}
"""The first chose all thresholds and remedies but two, which come from the second's misses."""

NOTHING, RAISE, LOWER, SWITCH = "nothing", "raise lr", "lower lr", "use Minimax"


def start(device: str, task: str, root: str | None, method: str, rate: float, seed: int) -> Play:
    """Set up a task at a multiple of its tuned rate."""
    game = TASKS[task](torch.device(device), root)
    tuned = TUNED[task][method == MINIMAX]
    torch.manual_seed(seed)
    return Play(game, method, tuned._replace(lr=tuned.lr * rate))


def errors(play: Play, steps: int, seed: int) -> dict[str, float]:
    """Return the error after each change that a remedy can ask for, on the same minibatches."""
    changes = {NOTHING: (play.method, 1), RAISE: (play.method, 3), LOWER: (play.method, 1 / 3)}
    if play.method == ADAM:
        changes[SWITCH] = (MINIMAX, 1)
    found = {}
    for name, (method, factor) in changes.items():
        torch.manual_seed(seed + 1_000_000)
        found[name] = play.branch(method, factor).error_after(steps)
    return found


def branched(
    device: str,
    task: str,
    root: str | None,
    method: str,
    rate: float,
    seed: int,
    steps: int,
    branch_steps: int,
) -> dict[str, Any]:
    """Train under the monitor, ask for its diagnosis, and then try every change."""
    play = start(device, task, root, method, rate, seed)
    monitor = GameMonitor(*play.optimizers)
    play.run(steps)
    return summary(monitor.diagnosis()) | {"errors": errors(play, branch_steps, seed)}


def summary(diagnosis: Diagnosis) -> dict[str, Any]:
    """Return what is stored of a diagnosis."""
    return {
        "verdicts": {name: finding.verdict for name, finding in diagnosis.items()},
        "evidence": {name: dict(finding.evidence) for name, finding in diagnosis.items()},
        "change": diagnosis.change,
    }
