"""What a solver iteration costs, compiled and not, and how that grows with the problem."""

import statistics
from typing import Any

import torch

from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.timing import peak_bytes
from torch_fastrfb.benchmarks.ours import instances
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.solvers import Result, solve

_WINDOW = 1000


def solver_speed(run: Run, rounds: int = 3, sizes: list[int] | None = None) -> None:
    """Compiled against eager solver loops, and time and memory as the problem grows.

    Args:
        run: where the results go.
        rounds: timings of each loop, of which the median counts.
        sizes: numbers of unknowns; the powers of ten from 1e3 to 1e6 by default.
    """
    names = ("fast_rfb", "auto")
    cells = run.map(loops, [{"method": name, "rounds": rounds} for name in names])
    rows = [
        (
            name,
            *(f"{1e6 * c[k]:.0f}" for k in ("eager", "compiled")),
            f"{c['eager'] / c['compiled']:.1f}×",
            f"{c['compile']:.0f}",
        )
        for name, c in zip(names, cells, strict=True)
    ]
    header = ("method", "eager µs", "compiled µs", "speed-up", "compile, s")
    run.table("Per iteration at n = 200, with a check every 100", header, rows)
    kinds, sizes = ("structured", "sparse"), sizes or [10**power for power in range(3, 7)]
    jobs = [{"kind": kind, "n": n} for kind in kinds for n in sizes]
    growth = [
        (
            job["kind"],
            f"{job['n']:,}",
            f"{1e3 * c['seconds']:.2f}",
            f"{1e9 * c['seconds'] / job['n']:.0f}",
            f"{c['bytes'] / job['n']:.0f}",
        )
        for job, c in zip(jobs, run.map(scaling, jobs), strict=True)
    ]
    header = ("A", "n", "ms per iteration", "ns per unknown", "peak bytes per unknown")
    run.table('Eager method="auto" as the problem grows', header, growth)


def _per_iteration(problem: Any, method: str, window: int, **options: Any) -> tuple[float, Result]:
    """Time ``window`` iterations of a solve, after as many again to warm up."""
    clock = {}
    result = solve(
        problem,
        method,
        tol=0,
        max_iter=2 * window,
        callback=lambda now: clock.update({now.iterations: now.seconds}),
        **options,
    )
    return (clock[2 * window] - clock[window]) / window, result


def loops(device: str, method: str, rounds: int) -> dict[str, float]:
    """Time an iteration on the paper's problem, eager and compiled, and the compilation."""
    problem = lower_bound.fast_rfb_problem(200, (), device)
    options = {} if method == "auto" else {"feasible": False}
    runs = [
        [
            _per_iteration(problem, method, _WINDOW, check_every=100, compile=c, **options)
            for c in (False, True)
        ]
        for _ in range(rounds)
    ]
    eager, compiled = (statistics.median(pair[i][0] for pair in runs) for i in (0, 1))
    return {"eager": eager, "compiled": compiled, "compile": runs[0][1][1].compile_seconds}


def scaling(device: str, kind: str, n: int) -> dict[str, float]:
    """Measure an iteration's time and a solve's peak memory, on a problem with ``n`` unknowns."""

    def build() -> Any:
        if kind == "structured":
            return lower_bound.fast_rfb_problem(n, (), device)
        A, x = instances.sparse_system(n, device)
        return instances.basis_pursuit(A, torch.mv(A, x))

    time, _ = _per_iteration(build(), "auto", 40)
    return {
        "seconds": time,
        "bytes": peak_bytes(lambda: solve(build(), tol=1e-6, max_iter=20), device),
    }
