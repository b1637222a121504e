"""Fast RFB, Fast OGDA and extragradient on one chart."""

from typing import Any

from torch_fastrfb.benchmarks.harness import plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.papers import fast_ogda

METHODS: dict[str, dict[str, Any]] = {
    "Fast RFB": {"method": "FastRFB", "lr": 0.48, "alpha": 10},
    "Fast OGDA": {"method": "FastOGDA", "lr": 0.48, "alpha": 10},
    "extragradient": {"method": "ExtraGradient", "lr": 0.96},
}
"""Each takes 0.96 of the longest step that its theorem allows at L = 1, and both take one α."""
_QUANTITIES = ("iteration", "tangent_residual", "velocity")


def three_methods(run: Run, n: int = 25, iterations: int = 5000) -> None:
    """Fast RFB, Fast OGDA and extragradient on the bilinear/quadratic problem, in seconds.

    That is the problem of the Fast OGDA paper. It has no prox, so all three methods apply.

    Args:
        run: where the results go.
        n: the size of x.
        iterations: per curve.
    """
    shared = {"n": n, "iterations": iterations, "compile": False}
    cells = run.map(fast_ogda.convergence, [shared | setting for setting in METHODS.values()])
    curves = {
        name: {quantity: cell[quantity] for quantity in _QUANTITIES}
        for name, cell in zip(METHODS, cells, strict=True)
    }
    title = f"The bilinear/quadratic problem, n = {n}"
    run.events(f"bilinear_quadratic_n_{n}", curves)
    run.figure("three-methods", plots.quantities(curves, title, envelope=True))
    rows = [
        (name, f"{curve['tangent_residual'][-1]:.2e}", f"{curve['velocity'][-1]:.2e}")
        for name, curve in curves.items()
    ]
    header = ("method", "tangent residual", "velocity")
    run.table(f"{title}, after {iterations:,} iterations", header, rows)
