"""Section 4 of Boţ, Nguyen and Zong (2025): Tables 1-3 and Figures 1-6."""

import math
import statistics
from typing import Any

from torch_fastrfb._checks import canonical, count, number
from torch_fastrfb.benchmarks.harness import driver, plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.benchmarks.papers.counts import (
    METHODS,
    PAPER,
    TOLERANCES,
    compare,
    iterations,
    setting,
)


def labels(methods: list[str] | None) -> list[str]:
    """Return the methods' names as the tables spell them; by default those in the paper."""
    return [canonical("method", name, METHODS) for name in methods or PAPER]


def tables(
    run: Run,
    n: int = 200,
    starts: int = 10,
    max_iter: int = 1_000_000,
    methods: list[str] | None = None,
    seed: int = 0,
    compile: bool = True,
    graph: bool | None = None,
) -> None:
    """Fast RFB, Tables 1-3: iterations to a tangent residual of 1e-1, 1e-2 and 1e-3.

    Args:
        run: where the results go.
        n: the number of unknowns.
        starts: standard normal starting points, run as one batch.
        max_iter: where a method is said to fail.
        methods: rows to run. FBF, PFBF, AEG and APEG are available beside the paper's.
        seed: of the starting points.
        compile: run each optimizer's rule in compiled blocks, instead of calling step().
        graph: replay blocks from a CUDA graph, or on a CPU from a trace; by default on CUDA.
    """
    shared = {"n": n, "starts": starts, "max_iter": max_iter, "seed": seed, "compile": compile}
    if graph is not None:
        shared["graph"] = graph
    cells = run.map(iterations, [{"label": label, **shared} for label in labels(methods)])
    for index, tolerance in enumerate(TOLERANCES):
        rows = []
        for label, cell in zip(labels(methods), cells, strict=True):
            counts = cell["counts"][index]
            reached = [k for k in counts if k is not None]
            ours = "–"
            if reached:
                ours = f"{statistics.mean(reached):,.1f} ± {statistics.pstdev(reached):,.1f}"
            paper = compare(label, index, counts, max_iter) if n == 200 else ("", "", "")
            rows.append((label, f"{len(reached)}/{starts}", ours, *paper))
        header = ("method", "solved", "iterations", "paper", "difference", "agrees")
        run.table(f"Table {index + 1}: tangent residual ≤ {tolerance:g}", header, rows)
    times = [
        (label, f"{cell['seconds']:.0f}", f"{cell.get('compile_seconds', math.nan):.0f}")
        for label, cell in zip(labels(methods), cells, strict=True)
    ]
    run.table("Wall time", ("method", "seconds", "of which compiling"), times)
    curves = {label: cell["curve"] for label, cell in zip(labels(methods), cells, strict=True)}
    run.events("mean_over_starts", curves)
    run.figure("tables", plots.quantities(curves, f"n = {n}, mean over {starts} starts"))


def parameters(
    run: Run, n: int = 1000, iterations: int = 10_000, alphas: list[float] | None = None
) -> None:
    """Fast RFB, Figures 1-4: the effect of alpha and c, under the constraint Ax ≤ b.

    Args:
        run: where the results go.
        n: the number of unknowns.
        iterations: per curve.
        alphas: one figure each; 3, 5, 10 and 20 by default.
    """
    alphas = [number("alphas", alpha, 2) for alpha in alphas or (3, 5, 10, 20)]
    shared = {"n": n, "iterations": iterations, "compile": False, "equality": False}
    rows = []
    for figure, alpha in enumerate(alphas, start=1):
        values = [alpha / 2 + share * (alpha / 2 - 1) for share in (0.1, 0.4, 0.7, 0.95)]
        jobs = [{"label": "FastRFB-10", "alpha": alpha, "c": c, **shared} for c in values]
        names = [f"Fast RFB, α = {alpha:g}, c = {c:.4g}" for c in values]
        curves = dict(zip(names, run.map(convergence, jobs), strict=True))
        title = f"Figure {figure}: Ax ≤ b, n = {n}, α = {alpha:g}"
        run.figure(f"figure-{figure}", plots.quantities(curves, title))
        run.events("inequality", curves)
        rows += [(name, f"{curve['tangent_residual'][-1]:.2e}") for name, curve in curves.items()]
    run.table(f"After {iterations:,} iterations", ("setting", "tangent residual"), rows)


def comparison(
    run: Run,
    sizes: list[int] | None = None,
    iterations: int = 500_000,
    methods: list[str] | None = None,
    compile: bool = True,
) -> None:
    """Fast RFB, Figures 5 and 6: the methods side by side, under the constraint Ax = b.

    Args:
        run: where the results go.
        sizes: numbers of unknowns; 200, 500, 800 and 1000 by default. Figure 5 shows the last.
        iterations: per curve.
        methods: those to run; the paper's by default.
        compile: run each optimizer's rule in compiled blocks, instead of calling step().
    """
    sizes, names = [count("sizes", n, 2) for n in sizes or (200, 500, 800, 1000)], labels(methods)
    lower_bound.require_room((max(sizes),), run.device)
    shared = {"iterations": iterations, "compile": compile, "equality": True}
    jobs = [{"label": name, "n": n, **shared} for n in sizes for name in names]
    cells = iter(run.map(convergence, jobs))
    by_size = {n: {name: next(cells) for name in names} for n in sizes}
    figure, all_axes = plots.panels(len(sizes), "Figure 6: Ax = b")
    for axes, (n, curves) in zip(all_axes, by_size.items(), strict=False):
        plots.draw(axes, curves, "tangent_residual")
        axes.set_title(f"n = {n}")
        run.events(f"n_{n}", curves)
    run.figure("figure-6", plots.legend(figure))
    title = f"Figure 5: Ax = b, n = {sizes[-1]}"
    run.figure("figure-5", plots.quantities(by_size[sizes[-1]], title, envelope=True))
    rows = [
        (name, *(f"{by_size[n][name]['tangent_residual'][-1]:.2e}" for n in sizes))
        for name in names
    ]
    header = ("method", *(f"n = {n}" for n in sizes))
    run.table(f"Tangent residual after {iterations:,} iterations", header, rows)


def convergence(
    device: str, label: str, n: int, iterations: int, compile: bool, equality: bool, **changes: Any
) -> dict[str, list[float]]:
    """Run one method on the paper's problem, and return its curves."""
    problem = lower_bound.fast_rfb_problem(n, (), device, equality)
    method, options = setting(label, problem.cautious_lipschitz)
    runner = driver.start(problem, problem.start, method, compile, **options | changes)
    return driver.trace(problem, runner, iterations, label)
