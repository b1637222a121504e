"""``method="auto"`` against the papers' methods with their default steps."""

from typing import Any

from torch_fastrfb._checks import canonical
from torch_fastrfb.benchmarks.harness import plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.instances import SUITE
from torch_fastrfb.solvers import BilinearSaddle, solve

_METHODS = ("auto", "condat_vu", "fast_rfb")


def automatic(run: Run, max_iter: int = 100_000, problems: list[str] | None = None) -> None:
    """The automatic solver on LPs, lasso, a matrix game, an SOCP, denoising and more.

    Args:
        run: where the results go.
        max_iter: where a method is said to fail.
        problems: those to run; all by default.
    """
    names = [canonical("problem", name, SUITE) for name in problems or SUITE]
    jobs = [{"name": name, "method": m, "max_iter": max_iter} for name in names for m in _METHODS]
    cells = iter(run.map(progress, jobs))
    figure, all_axes = plots.panels(len(names), "Default steps, from the origin", columns=3)
    rows = []
    for axes, name in zip(all_axes, names, strict=True):
        found = {method: next(cells) for method in _METHODS}
        rows.append((name, *(_summary(cell) for cell in found.values())))
        empty: dict[str, list[float]] = {"iteration": [], "tangent_residual": []}
        curves = {method: cell["curve"] if cell else empty for method, cell in found.items()}
        plots.draw(axes, curves, "tangent_residual", log_x=True)
        axes.set_title(name)
        run.events(name, curves)
    run.figure("auto", plots.legend(figure))
    title = f"Iterations to a tangent residual of 1e-3 / 1e-6 (–: over {max_iter:,})"
    run.table(title, ("problem", *_METHODS), rows)


def _summary(cell: dict[str, Any] | None) -> str:
    if cell is None:
        return "not applicable"
    return " / ".join("–" if k is None else f"{k:,}" for k in cell["counts"])


def progress(device: str, name: str, method: str, max_iter: int) -> dict[str, Any] | None:
    """Solve one problem, and return the iterations to each tolerance and the residual's curve."""
    problem = SUITE[name](device)
    reached: dict[float, int] = {}
    if method == "condat_vu" and not isinstance(problem, BilinearSaddle):
        return None

    def note(result: Any) -> None:
        for tolerance in (1e-3, 1e-6):
            if result.residual <= tolerance:
                reached.setdefault(tolerance, result.iterations)

    # The primal-dual methods never leave the constraints, and so do not have this option.
    runs_an_optimizer = method == "fast_rfb" or not isinstance(problem, BilinearSaddle)
    options: dict[str, Any] = {"feasible": False} if runs_an_optimizer else {}
    history = solve(problem, method, 1e-6, max_iter, callback=note, **options).history
    curve = {"iteration": history["iteration"], "tangent_residual": history["residual"]}
    return {"counts": [reached.get(1e-3), reached.get(1e-6)], "curve": curve}
