"""Section 5 of Briceño-Arias and López Rivera (2018): Tables 1-4."""

import statistics
import time
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb import cones, prox
from torch_fastrfb._checks import count
from torch_fastrfb._memory import require_memory
from torch_fastrfb.benchmarks.harness import driver
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.solvers import ConeProgram
from torch_fastrfb.solvers.methods.primal_dual import ProjectedPrimalDual

TOLERANCES = [1e-4, 5e-5, 1e-5]
PAPER = {
    1: ((9265, 14570, 46191), (9732, 15718, 50544)),
    10: ((6865, 10229, 22855), (9280, 16033, 49526)),
    30: ((5146, 7143, 13421), (9941, 16438, 50841)),
}
"""The paper's mean iterations by m: projected, then Chambolle-Pock."""


def projected(
    run: Run,
    unknowns: int = 1000,
    n: int = 100,
    rows: list[int] | None = None,
    instances: int = 20,
    max_iter: int = 1_000_000,
) -> None:
    """Projected primal-dual, Tables 1-4: basis pursuit, projecting onto some constraints.

    Args:
        run: where the results go.
        unknowns: N, the length of x.
        n: constraints that are not projected onto.
        rows: values of m, the constraints that are; 1, 10 and 30 by default.
        instances: random problems for each m.
        max_iter: a run that gets this far counts as having taken this many.
    """
    shared = {"unknowns": count("unknowns", unknowns), "n": count("n", n), "max_iter": max_iter}
    seeds, gains = range(count("instances", instances)), []
    rows = [count("rows", m) for m in rows or PAPER]
    most = n + max(rows)
    require_memory(32 * (most + 500) * unknowns, f"a {most}×{unknowns} problem", run.device)
    for table, m in enumerate(rows, start=1):
        paper = PAPER.get(m) if (unknowns, n) == (1000, 100) else None
        means, seconds, lines = [], [], []
        for index, label in enumerate(("projected", "Chambolle-Pock")):
            jobs = [{"m": m, "seed": seed, "project": not index, **shared} for seed in seeds]
            cells = run.map(basis_pursuit, jobs)
            means.append([statistics.mean(c["counts"][i] for c in cells) for i in range(3)])
            seconds.append(statistics.mean(cell["seconds"] for cell in cells))
            texts = [f"{mean:,.0f}" for mean in means[-1]]
            if paper:
                for i, theirs in enumerate(paper[index]):
                    texts[i] += f" ({theirs:,}; {means[-1][i] / theirs - 1:+.0%})"
            lines.append((label, *texts, f"{seconds[-1]:.1f}"))
        header = ("method", *(f"e = {e:g}" for e in TOLERANCES), "seconds")
        run.table(f"Table {table}: m = {m}, mean iterations (paper; difference)", header, lines)
        texts = [f"{1 - ours / plain:.1%}" for ours, plain in zip(*means, strict=True)]
        if paper:
            for i, (ours, plain) in enumerate(zip(*paper, strict=True)):
                texts[i] += f" ({1 - ours / plain:.1%})"
        gains.append((m, *texts, f"{1 - seconds[0] / seconds[1]:.1%}"))
    run.table("Table 4: saved by projecting (paper)", ("m", *header[1:]), gains)


def basis_pursuit(
    device: str, unknowns: int, n: int, m: int, seed: int, project: bool, max_iter: int
) -> dict[str, Any]:
    """Count the iterations until the relative change falls to each tolerance, on one problem."""
    generator = torch.Generator().manual_seed(seed)
    data = torch.rand(m + n, unknowns + 1, generator=generator, dtype=torch.float64).to(device)
    A, b = data[:, 1:].contiguous(), data[:, 0].contiguous()
    problem = ConeProgram(A, b, cones.Zero(), prox.L1())
    problem.A._norm = norm = float(torch.linalg.matrix_norm(A, 2))
    onto = prox.AffineSet(A[:m], b[:m]) if project else None
    runner = ProjectedPrimalDual(problem, tau=0.99 / (0.01 * norm**2), sigma=0.01, project=onto)
    runner.tune()
    runner.reset(problem.start)
    runner.observer = torch.cat
    runner.choose_replay(None)
    last = torch.cat(problem.start)[None].cpu()

    def relative_change(points: Tensor) -> Tensor:
        nonlocal last
        before, last = torch.cat([last, points[:-1]]), points[-1:]
        return ((points - before).norm(dim=1) / before.norm(dim=1))[:, None]

    began = time.perf_counter()
    counts = driver.first_crossings(runner, relative_change, TOLERANCES, max_iter, f"m = {m}")
    return {"counts": [k or max_iter for (k,) in counts], "seconds": time.perf_counter() - began}
