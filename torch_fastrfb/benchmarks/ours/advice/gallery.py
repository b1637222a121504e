"""One real run for each of the monitor's verdicts, and their pictures."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_fastrfb import FastRFB, GameMonitor, Minimax, paired_groups
from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.advice import branches, broken

Script = tuple[Callable[[], Any], GameMonitor]
"""One iteration of a loop, and its monitor. A game of two numbers returns them each time."""
Cell = dict[str, Any]

_READINGS = 20
_GRADIENTS = {"tangent_residual_denoised": "residual, denoised", "gradient_noise": "noise"}
_STEPS = {"velocity": "velocity", "net_velocity": "net velocity"}


def _smallest_gan(device: str, kind: Any, stops_at: int | None = None) -> Script:
    """Shift a Gaussian onto the data, against a linear discriminator. The README has this loop."""
    torch.manual_seed(0)
    shift, weight = (torch.zeros(1, device=device, requires_grad=True) for _ in range(2))
    g_opt, d_opt = (kind([param], lr=0.02, betas=(0.5, 0.999)) for param in (shift, weight))
    steps = itertools.count()

    def iterate() -> tuple[float, float]:
        real = 1 + 0.1 * torch.randn(64, device=device)
        fake = shift + 0.1 * torch.randn(64, device=device)
        d_opt.zero_grad()
        (weight * (fake.detach() - real)).mean().backward()
        d_opt.step()
        if stops_at is None or next(steps) < stops_at:
            g_opt.zero_grad()
            (-weight * fake).mean().backward()
            g_opt.step()
        return shift.item(), weight.item()

    return iterate, GameMonitor(generator=g_opt, discriminator=d_opt)


def _bilinear(device: str, build: Callable[..., Any]) -> Script:
    """Play min_x max_y ⟨x, My⟩ − Σy with exact gradients."""
    torch.manual_seed(0)
    x, y = (torch.randn(8).to(device).requires_grad_() for _ in range(2))
    M = (torch.linalg.qr(torch.randn(8, 8)).Q * torch.linspace(0.3, 1, 8)).to(device)
    opt = build(paired_groups(x, y, zero_sum=True))

    def iterate() -> None:
        opt.zero_grad()
        (x @ M @ y - y.sum()).backward()
        opt.step()

    return iterate, GameMonitor(opt)


def _task(device: str, task: str, rate: float) -> Script:
    play = branches.start(device, task, None, "Adam", rate, 0)
    return functools.partial(play.run, 1), GameMonitor(*play.optimizers)


def _dcgan(device: str, fault: str) -> Script:
    return broken.script(device, broken.FAULTS[fault], 0)


RUNS: dict[str, Callable[[str], Script]] = {
    "DCGAN, lr 30× too low": lambda device: _dcgan(device, "lr 30 times too low"),
    "the smallest GAN, Adam": lambda device: _smallest_gan(device, torch.optim.Adam),
    "transport, lr 4× too high": lambda device: _task(device, "transport", 4),
    "DCGAN, lr 30× too high": lambda device: _dcgan(device, "lr 30 times too high"),
    "bilinear, FastRFB": lambda device: _bilinear(device, functools.partial(FastRFB, lr=0.2)),
    "DCGAN, discriminator wins": lambda device: _dcgan(device, "the discriminator wins"),
    "bilinear, SGD": lambda device: _bilinear(device, functools.partial(torch.optim.SGD, lr=0.2)),
    "the generator is stopped": lambda device: _smallest_gan(device, torch.optim.Adam, 400),
    "transport, tuned lr": lambda device: _task(device, "transport", 1),
    "the smallest GAN, Minimax": lambda device: _smallest_gan(device, Minimax),
}


def verdicts(run: Run, steps: int = 1000) -> None:
    """The monitor's curves in a run of each verdict, and a cycle under Adam and under Minimax.

    Args:
        run: where the results go.
        steps: iterations of each run.
    """
    jobs = [{"name": name, "steps": count("steps", steps, _READINGS)} for name in RUNS]
    cells = dict(zip(RUNS, run.map(watched, jobs), strict=True))
    rows = [(name, cell["verdict"]) for name, cell in cells.items()]
    run.table("The generator's verdict", ("run", "verdict"), rows)
    pair = {"Adam": cells["the smallest GAN, Adam"], "Minimax": cells.pop(list(RUNS)[-1])}
    run.figure("verdicts", _gallery(cells))
    run.figure("cycle", _side_by_side(pair))


def watched(device: str, name: str, steps: int) -> Cell:
    """Return the generator's curves over a run, and its verdict, growth and path at the end."""
    iterate, monitor = RUNS[name](device)
    curves, points = [], []
    for step in range(1, steps + 1):
        if point := iterate():
            points.append(point)
        if step % (steps // _READINGS) == 0:
            metrics = monitor.metrics()
            own = {key: metrics.get(f"{key}/generator") for key in _GRADIENTS | _STEPS}
            curves.append(own | {"step": step})
    path = monitor.paths().get("generator", torch.zeros(0, 2))
    return {
        "curves": curves,
        "verdict": monitor.diagnosis()["generator"].verdict,
        "growth": monitor.growth().get("generator", []),
        "path": _rounded(path.tolist()),
        "points": _rounded(points),
    }


def _rounded(points: Iterable[Iterable[float]]) -> list[list[float]]:
    return [[float(f"{value:.4g}") for value in point] for point in points]


def _gallery(cells: dict[str, Cell]) -> Figure:
    figure = Figure(figsize=(10, 1.55 * len(cells)), layout="constrained")
    grid = figure.subplots(len(cells), 4, squeeze=False, width_ratios=(3, 3, 3, 2))
    for (name, cell), (gradients, steps, growth, path) in zip(cells.items(), grid, strict=True):
        _draw_curves(gradients, cell, _GRADIENTS)
        _draw_curves(steps, cell, _STEPS)
        for axes in (gradients, steps):  # at least two decades, so that a flat curve looks flat
            low, high = axes.get_ylim()
            margin = max(1, (100 * low / high) ** 0.5)
            axes.set_ylim(low / margin, high * margin)
        gradients.set_title(f"{cell['verdict']}: {name}", loc="left", fontsize=10, weight="bold")
        growth.axhline(1, color="grey", linewidth=0.7)
        growth.plot([2**power for power in range(len(cell["growth"]))], cell["growth"], "k.-")
        growth.set(xscale="log", yscale="log", xlim=(0.8, 320), ylim=(0.05, 400))
        path.plot(*zip(*cell["path"], strict=True), linewidth=0.8)
        path.set(xticks=[], yticks=[])
        path.set_aspect("equal", "datalim")
    for axes in grid[0, :2]:
        axes.legend(fontsize=7)
    for axes, label in zip(grid[-1], ("step", "step", "R(T) against T", "path"), strict=True):
        axes.set_xlabel(label)
    return figure


def _side_by_side(cells: dict[str, Cell]) -> Figure:
    figure = Figure(figsize=(10, 3), layout="constrained")
    *planes, residuals = figure.subplots(1, len(cells) + 1, width_ratios=(1, 1, 1.5))
    planes[1].sharex(planes[0])
    planes[1].sharey(planes[0])
    for (name, cell), axes, colour in zip(cells.items(), planes, ("C1", "C0"), strict=True):
        axes.plot(*zip(*cell["points"], strict=True), color=colour, linewidth=1)
        axes.plot(1, 0, "k+")
        axes.set(title=f"Under {name}", xlabel="generator", ylabel="discriminator")
        _draw_curves(residuals, cell, {"tangent_residual_denoised": name}, colour)
    residuals.set(title="tangent_residual_denoised/generator", xlabel="step")
    residuals.legend()
    return figure


def _draw_curves(axes: Axes, cell: Cell, labels: dict[str, str], colour: str | None = None) -> None:
    steps = [row["step"] for row in cell["curves"]]
    for key, label in labels.items():
        axes.plot(
            steps, [row[key] or torch.nan for row in cell["curves"]], color=colour, label=label
        )
    axes.set(yscale="log", xlim=(0, steps[-1]))
    axes.grid(alpha=0.3)
