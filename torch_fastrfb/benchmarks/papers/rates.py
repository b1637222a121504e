"""The promised rates of the non-ergodic methods, the implicit method and the flow."""

from typing import Any

import numpy as np
import torch

from torch_fastrfb import prox
from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness import plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.solvers import BilinearSaddle, Quadratic, methods
from torch_fastrfb.solvers._data import Point, length

_PROMISES = {"convex": "O(1/k)", "partial": "O(1/k²)", "strong": "linear"}


def rates(run: Run, iterations: int = 10_000, steps: int = 1000) -> None:
    """The rates of the non-ergodic methods, implicit Fast OGDA and its flow.

    Args:
        run: where the results go.
        iterations: of the non-ergodic methods.
        steps: of the implicit method; the flow runs for a third as many units of time.
    """
    cases: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
        "non-ergodic": {
            f"{regime}, {variant}": (promise, {"regime": regime, "variant": variant})
            for regime, promise in _PROMISES.items()
            for variant in ("tseng", "beck_teboulle")
        },
        "implicit_fast_ogda": {
            f"α = {alpha}, ρ = {rho}": (f"o(1/k^{rho + 1})", {"alpha": alpha, "rho": rho})
            for alpha, rho in ((3, 0), (5, 1), (5, 2))
        },
        "fast_ogda_flow": {
            f"α = {alpha}, ρ = {rho}": (f"o(1/t^{rho + 1})", {"alpha": alpha, "rho": rho})
            for alpha, rho in ((3, 0), (5, 0.5))
        },
    }
    lengths = count("iterations", iterations, 100), count("steps", steps, 90), steps // 3
    figure, all_axes = plots.panels(3, "Last-iterate rates", columns=3)
    rows = []
    for axes, n, (name, settings) in zip(all_axes, lengths, cases.items(), strict=True):
        jobs = [{"iterations": n, **options} for _, options in settings.values()]
        if name == "non-ergodic":
            quantity, cells = "primal_dual_gap", run.map(gaps, jobs)
        else:
            quantity, cells = "residual", run.map(residuals, [j | {"method": name} for j in jobs])
        curves = dict(zip(settings, cells, strict=True))
        plots.draw(axes, curves, quantity, log_x=True)
        axes.set_title(name.replace("_", " "))
        axes.legend(fontsize="small")
        run.events(name, curves)
        for label, (promise, _) in settings.items():
            k, values = curves[label]["iteration"], curves[label][quantity]
            rows.append((name, label, promise, _describe(k, values, promise == "linear")))
    run.figure("rates", figure)
    run.table("Measured over the last decade", ("method", "setting", "promised", "measured"), rows)


def decay(iterations: list[int], values: list[float], linear: bool = False) -> float:
    """Fit the last decade: the exponent p of k^p, or if ``linear`` the factor per iteration."""
    k, v = np.array(iterations), np.array(values)
    tail = k >= k[-1] / 10
    slope = np.polyfit(k[tail] if linear else np.log(k[tail]), np.log(v[tail]), 1)[0]
    return float(np.exp(slope) if linear else slope)


def _describe(iterations: list[int], values: list[float], linear: bool) -> str:
    fitted = decay(iterations, values, linear)
    return f"{fitted:.4f}^k" if linear else f"k^{fitted:.2f}"


def _marks(iterations: int) -> list[int]:
    return np.unique(np.geomspace(1, iterations, 200).round()).astype(int).tolist()


def planted(device: str, mu_f: float, mu_g: float) -> tuple[BilinearSaddle, Point]:
    """Return an elastic-net saddle problem, smooth on both sides, built around its solution."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)

    A, f, g = normal(30, 40) / 6, prox.ElasticNet(0.5, mu_f), prox.ElasticNet(0.5, mu_g)
    x, y = normal(40).clamp(min=0), normal(30).clamp(min=0)
    terms = []
    for z, term, coupling in ((x, f, A.T @ y), (y, g, -A @ x)):
        root = normal(5, len(z)) / 6
        H, subgradient = root.T @ root, term.subgradient(z, torch.zeros_like(z))
        terms.append(Quadratic(H, -(H @ z + coupling + subgradient)))
    return BilinearSaddle(A, f, g, terms[0], terms[1]), [x, y]


def gaps(device: str, iterations: int, regime: str, variant: str) -> dict[str, list[Any]]:
    """Return the curve of a non-ergodic method's primal-dual gap, on a planted problem."""
    moduli = {"convex": (0, 0), "partial": (0, 0.5), "strong": (0.05, 0.05)}[regime]
    problem, (x_star, y_star) = planted(device, *moduli)
    runner = methods.build("nonergodic", problem, {"regime": regime, "variant": variant})
    runner.tune()
    runner.choose_replay(None)
    runner.reset(problem.start)
    curve: dict[str, list[Any]] = {"iteration": [], "primal_dual_gap": []}
    for mark in _marks(iterations):
        _, (x, y) = runner.run(mark - runner.k)
        gap = float(
            problem.measures([x, y_star])["objective"] - problem.measures([x_star, y])["objective"]
        )
        if gap < 1e-11:  # the rest would be rounding
            break
        curve["iteration"].append(mark)
        curve["primal_dual_gap"].append(gap)
    return curve


def residuals(device: str, method: str, iterations: int, **options: Any) -> dict[str, list[Any]]:
    """Return the curve of ‖V(z)‖ for the implicit method or the flow, on a small problem."""
    problem = lower_bound.fast_ogda_problem(4, device)
    runner = methods.build(method, problem, options)
    runner.choose_replay(None)
    runner.reset(problem.start)
    marks = _marks(iterations)
    values = [length(problem.operator(runner.run(mark - runner.k)[1])) for mark in marks]
    return {"iteration": marks, "residual": values}
