"""Section 5 of Boţ, Csetnek and Nguyen (2023): Figures 1 and 2."""

from typing import Any

from torch_fastrfb._checks import number
from torch_fastrfb.benchmarks.harness import driver, plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.papers import lower_bound

METHODS: dict[str, dict[str, Any]] = {
    "OGDA": {"method": "FRB", "lr": 0.48},
    "EG": {"method": "ExtraGradient", "lr": 0.96},
    "EAG-V": {"method": "EAG", "lr": 0.618, "lipschitz": 1.0},
    "Nesterov-EAG": {"method": "NesterovEAG", "lr": 1.0},
    "Halpern-OGDA": {"method": "HalpernOGDA", "lr": 12**-0.5},
    "Fast OGDA": {"method": "FastOGDA", "lr": 0.48, "alpha": 3},
}
"""The paper's six solvers for L = 1. Its OGDA (7) is FRB without a prox."""


def figures(
    run: Run,
    n: int = 200,
    sweep_n: int = 1000,
    iterations: int = 500_000,
    alphas: list[float] | None = None,
    compile: bool = True,
) -> None:
    """Fast OGDA, Figures 1 and 2: six methods side by side, and the effect of alpha.

    Args:
        run: where the results go.
        n: the size of x in Figure 1.
        sweep_n: the size of x in Figure 2.
        iterations: per curve.
        alphas: those of Figure 2; 2.1, 3, 5, 10 and 20 by default.
        compile: run each optimizer's rule in compiled blocks, instead of calling step().
    """
    alphas = [number("alphas", alpha, 2) for alpha in alphas or (2.1, 3, 5, 10, 20)]
    sweep = {f"Fast OGDA, α = {a:g}": METHODS["Fast OGDA"] | {"alpha": a} for a in alphas}
    for figure, (size, settings) in enumerate([(n, METHODS), (sweep_n, sweep)], start=1):
        shared = {"n": size, "iterations": iterations, "compile": compile}
        cells = run.map(convergence, [shared | setting for setting in settings.values()])
        curves = dict(zip(settings, cells, strict=True))
        title = f"Figure {figure}: n = {size}"
        run.figure(f"figure-{figure}", plots.quantities(curves, title, log_x=True, envelope=True))
        run.events(f"n_{size}_bilinear_quadratic", curves)
        rows = [(name, f"{curve['tangent_residual'][-1]:.3e}") for name, curve in curves.items()]
        run.table(f"{title}, after {iterations:,} iterations", ("method", "‖V(z)‖"), rows)


def convergence(
    device: str, n: int, iterations: int, method: str, compile: bool, **options: Any
) -> dict[str, list[float]]:
    """Run one method on the paper's problem, and return its curves."""
    problem = lower_bound.fast_ogda_problem(n, device)
    runner = driver.start(problem, problem.start, method, compile, **options)
    return driver.trace(problem, runner, iterations, method)
