"""A short tour: the papers' problems, also under Lightning, and a GAN on digits."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_fastrfb import FastRFB, _run_files, prox
from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness import plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.papers import counts as paper
from torch_fastrfb.benchmarks.papers import lower_bound, three_methods
from torch_fastrfb.cli.gan.images import Images
from torch_fastrfb.cli.gan.model import ImageGAN
from torch_fastrfb.cli.logger import RunLogger
from torch_fastrfb.lightning import ConvergenceMonitor, SampleGrid
from torch_fastrfb.solvers import ConeProgram, Quadratic, solve
from torch_fastrfb.vision import save_grid

_BASELINES = ("FastRFB-10", "EG", "OGDA", "PEAG", "ARG")


def demo(run: Run, iterations: int = 52_000, gan_steps: int = 2000) -> None:
    """Solve the Fast RFB paper's problem under Lightning, compare methods, and train a GAN.

    Args:
        run: where the results go.
        iterations: the most that each method takes on the paper's problem.
        gan_steps: steps of the GAN, each of which moves both players.
    """
    count("iterations", iterations, 100)
    count("gan_steps", gan_steps)
    run.save()
    briefly = min(iterations, three_methods.ITERATIONS)
    jobs: list[dict[str, Any]] = [
        {"name": "lightning", "steps": iterations, "folder": str(run.folder)},
        {"name": "gan", "steps": gan_steps, "folder": str(run.folder)},
        *({"name": label, "steps": iterations, "folder": ""} for label in _BASELINES),
        *({"name": name, "steps": briefly, "folder": ""} for name in three_methods.METHODS),
    ]
    counts, diagnosis, *cells = run.map(part, jobs)
    names = [paper.METHODS[label][0] for label in _BASELINES]
    curves = dict(zip(names, cells[: len(names)], strict=True))
    run.events("methods_compared", curves)
    run.figure("convergence", plots.quantities(curves, "The Fast RFB paper's problem, n = 200"))
    rows = [
        (f"{tolerance:g}", f"{ours:,}" if ours else "not reached", f"{paper:,}")
        for tolerance, ours, (paper, _) in zip(
            paper.TOLERANCES, counts, paper.PAPER["FastRFB-10"], strict=True
        )
    ]
    header = ("tangent residual", "iterations here", "paper (mean of 10 starts)")
    run.table("FastRFB under a Lightning Trainer, n = 200", header, rows)
    three_methods.report(run, cells[len(names) :], three_methods.N)
    if diagnosis:
        print(f"What the monitor says of the GAN on digits:\n\n{diagnosis}\n")


def part(device: str, name: str, steps: int, folder: str) -> Any:
    """Run one job of the tour: ``"lightning"``, ``"gan"``, or the method of that name."""
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        if name == "lightning":
            model = _Lagrangian()
            # The prefix keeps this problem's curves off the GAN's charts.
            board = RunLogger(Path(folder), "FastRFB under Lightning", prefix="paper")
            _trainer(device, board, steps, 100, ConvergenceMonitor()).fit(model, range(steps))
            model.bar.close()
            return model.counts
        if name == "gan":
            return _digits(device, steps, folder)
    if name in three_methods.METHODS:
        return three_methods.curve(device, name, three_methods.N, steps)
    problem = _dense_problem(device)
    method, options = paper.setting(name, problem.cautious_lipschitz)
    history = solve(problem, method, 0, steps, check_every=100, **options).history
    return {
        "iteration": history["iteration"],
        "tangent_residual": history["residual"],
        "velocity": history["velocity"],
    }


def _trainer(device: str, board: RunLogger, steps: int, every: int, *callbacks: Any) -> Trainer:
    return Trainer(
        accelerator=device,
        devices=1,
        max_steps=steps,
        max_epochs=-1,
        callbacks=list(callbacks),
        logger=board,
        log_every_n_steps=every,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def _digits(device: str, steps: int, folder: str) -> str:
    """Train a GAN, save its samples, and return the monitor's diagnosis."""
    seed_everything(0, verbose=False)
    model = ImageGAN(size=8, width=32, latent_dim=16)
    monitor, grid = ConvergenceMonitor(), SampleGrid(every_n_steps=250)
    trainer = _trainer(
        device, RunLogger(Path(folder), "Minimax on digits"), steps, 20, monitor, grid
    )
    trainer.fit(model, Images("digits"))
    _run_files.reserve(Path(folder), picture := Path(folder, "digits.png"))
    save_grid(grid.draw(trainer, model), picture)
    return str(monitor.diagnosis())


def _dense_problem(device: str) -> ConeProgram:
    """Return the problem with a dense A, which at n = 200 is quicker than the structured one."""
    problem = lower_bound.fast_rfb_problem(200, (), device)
    A = lower_bound.apply_a(torch.eye(200, dtype=torch.float64, device=device))
    h = Quadratic(2 * A @ A, problem.primal(*problem.start))
    return ConeProgram(A, -problem.dual(*problem.start), problem.cone, prox.L1(), h)


class _Lagrangian(LightningModule):
    """The paper's problem as a zero-sum game, with the L1 term as a prox."""

    def __init__(self) -> None:
        super().__init__()
        self.x, self.y = (nn.Parameter(torch.zeros(200, dtype=torch.float64)) for _ in range(2))
        self.counts: list[int | None] = [None] * len(paper.TOLERANCES)

    def configure_optimizers(self) -> FastRFB:
        self.problem = _dense_problem(str(self.device))
        self.bar = tqdm(desc="Lightning", total=self.trainer.max_steps, leave=False, disable=None)
        groups: list[dict[str, Any]] = [
            {"params": [self.x], "name": "primal", "prox": prox.L1()},
            {"params": [self.y], "name": "dual", "maximize": True},
        ]
        self.opt = FastRFB(groups, lr=0.99 / (2 * self.problem.cautious_lipschitz), feasible=False)
        return self.opt

    def training_step(self, batch: int) -> Tensor:
        problem: Any = self.problem
        Ax = problem.A.forward(self.x)
        return Ax @ Ax + problem.smooth[0].linear @ self.x + self.y @ (Ax - problem.b)

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.bar.update()
        iterate = list(self.opt.iterates().values())
        residual = float(lower_bound.residuals(self.problem, iterate))
        for index, tolerance in enumerate(paper.TOLERANCES):
            if self.counts[index] is None and residual <= tolerance:
                self.counts[index] = self.global_step
        self.trainer.should_stop = all(self.counts)
