"""Fast RFB, Fast OGDA and extragradient on one chart."""

from collections.abc import Sequence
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
N, ITERATIONS = 25, 5000


def three_methods(run: Run, n: int = N, iterations: int = ITERATIONS) -> None:
    """Fast RFB, Fast OGDA and extragradient on the bilinear/quadratic problem, in seconds.

    That is the problem of the Fast OGDA paper. It has no prox, so all three methods apply.

    Args:
        run: where the results go.
        n: the size of x.
        iterations: per curve.
    """
    jobs = [{"name": name, "n": n, "iterations": iterations} for name in METHODS]
    report(run, run.map(curve, jobs), n)


def curve(device: str, name: str, n: int, iterations: int) -> dict[str, list[float]]:
    """Return one method's tangent residual and velocity."""
    found = fast_ogda.convergence(device, n, iterations, compile=False, **METHODS[name])
    return {quantity: found[quantity] for quantity in ("iteration", "tangent_residual", "velocity")}


def report(run: Run, cells: Sequence[dict[str, list[float]]], n: int) -> None:
    """Write the picture, the events and a table, given each method's :func:`curve`."""
    curves, iterations = dict(zip(METHODS, cells, strict=True)), cells[0]["iteration"][-1]
    title = f"The bilinear/quadratic problem, n = {n}"
    run.events(f"n_{n}_bilinear_quadratic", curves)
    run.figure("three-methods", plots.quantities(curves, title, envelope=True))
    rows = [
        (name, f"{own['tangent_residual'][-1]:.2e}", f"{own['velocity'][-1]:.2e}")
        for name, own in curves.items()
    ]
    header = ("method", "tangent residual", "velocity")
    run.table(f"{title}, after {iterations:,} iterations", header, rows)
