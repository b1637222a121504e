"""``solve`` on generated LPs and QPs: many small ones at once, and one large one."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_fastrfb import cones, prox
from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.timing import one_thread, peer
from torch_fastrfb.solvers import ConeProgram, Quadratic, solve

_ROWS, _COLUMNS, _TOL = 20, 30, 1e-6


def programs(run: Run, batch: int = 1000, looped: int = 100, nonzeros: int = 1_000_000) -> None:
    """Batches of small LPs and QPs, and one large LP, beside HiGHS, OSQP and PDLP, on one thread.

    Args:
        run: where the results go.
        batch: the number of small problems.
        looped: how many of them the loop over solve takes; its time is scaled up to the batch.
        nonzeros: of the large LP.
    """
    for module in ("scipy", "osqp", "ortools"):
        peer(module)
    shared = {"batch": count("batch", batch), "looped": min(count("looped", looped), batch)}
    kinds = [(curved, own) for curved in (False, True) for own in (False, True)]
    cells = run.map(small, [{"curved": curved, "own": own, **shared} for curved, own in kinds])
    rows = [
        (
            f"{'QP' if curved else 'LP'}, {'an A for each' if own else 'one A'}",
            cell["solved"],
            f"{cell['error']:.0e}",
            *(f"{cell[name]:.2f}" for name in ("batch", "loop", "peer")),
            f"{cell['loop'] / cell['batch']:.0f}×",
        )
        for (curved, own), cell in zip(kinds, cells, strict=True)
    ]
    header = ("problems", "solved", "worst error of the objective", "batch, s", "loop, s")
    title = f"{batch:,} problems of {_ROWS}×{_COLUMNS}"
    run.table(title, (*header, "HiGHS or OSQP, s", "loop / batch"), rows)
    (cell,) = run.map(large, [{"nonzeros": count("nonzeros", nonzeros, 1000)}])
    rows = [
        (name, f"{one['iterations']:,}", f"{one['error']:.1e}", f"{one['seconds']:.1f}")
        for name, one in cell.items()
    ]
    columns = ("solver", "iterations", "relative KKT error", "seconds")
    run.table(f"An LP with {nonzeros:,} non-zeros", columns, rows)


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    with one_thread():
        began = time.perf_counter()
        return action(), time.perf_counter() - began


def _solve(A: Any, b: Any, c: Any, H: Any = None, tol: float = _TOL, relative: bool = True) -> Any:
    """Solve min ½⟨x, Hx⟩ + ⟨c, x⟩ with Ax ≤ b and x ≥ 0."""
    problem = ConeProgram(A, b, cones.NonNegative(), prox.NonNegative(), Quadratic(H, c))
    return solve(problem, tol=tol, relative=relative)


def small(device: str, curved: bool, own: bool, batch: int, looped: int) -> dict[str, Any]:
    """Time small programs as one batch, in a loop over ``solve``, and in a loop over a peer.

    They are QPs if ``curved``, and LPs if not. With ``own``, each has a matrix of its own.
    """
    optimize, sparse = peer("scipy.optimize"), peer("scipy.sparse")
    normal = np.random.default_rng(0).standard_normal
    matrices = np.broadcast_to(
        normal((batch if own else 1, _ROWS, _COLUMNS)), (batch, _ROWS, _COLUMNS)
    )
    # A feasible point and a feasible multiplier make each problem solvable.
    b = np.einsum("kij,kj->ki", matrices, abs(normal((batch, _COLUMNS)))) + abs(
        normal((batch, _ROWS))
    )
    c = abs(normal((batch, _COLUMNS))) - np.einsum(
        "kij,ki->kj", matrices, abs(normal((batch, _ROWS)))
    )
    root = normal((_COLUMNS, _COLUMNS))
    H = root.T @ root / _COLUMNS if curved else None

    def reference(k: int) -> float:
        if H is None:
            return optimize.linprog(c[k], matrices[k], b[k], method="highs").fun
        rows = sparse.csc_matrix(np.vstack([matrices[k], -np.eye(_COLUMNS)]))
        upper, model = np.append(b[k], np.zeros(_COLUMNS)), peer("osqp").OSQP()
        accuracy = {"eps_abs": _TOL, "eps_rel": _TOL, "max_iter": 100_000, "verbose": False}
        model.setup(sparse.csc_matrix(H), c[k], rows, upper - np.inf, upper, **accuracy)
        return model.solve(raise_error=False).info.obj_val

    _solve(matrices[0], b[0], c[0], H)
    result, together = _timed(lambda: _solve(matrices if own else matrices[0], b, c, H))
    _, apart = _timed(lambda: [_solve(matrices[k], b[k], c[k], H) for k in range(looped)])
    truth, theirs = _timed(lambda: np.array([reference(k) for k in range(batch)]))
    errors = abs(result.objective.numpy() - truth) / (1 + abs(truth))
    times = {"batch": together, "loop": apart * batch / looped, "peer": theirs}
    return {"solved": int(result.converged.sum()), "error": float(errors.max()), **times}


def large(device: str, nonzeros: int) -> dict[str, Any]:
    """Time ``solve`` and PDLP to the same relative error on a large sparse LP.

    Each solver's tolerance falls tenfold until its answer is accurate, and only that run counts.
    """
    stream, n = np.random.default_rng(0), nonzeros // 10
    m = n // 2
    places = stream.integers(m, size=nonzeros), np.arange(nonzeros) % n
    A = peer("scipy.sparse").csr_matrix((stream.standard_normal(nonzeros), places), (m, n))
    b = A @ abs(stream.standard_normal(n)) + abs(stream.standard_normal(m))
    c = abs(stream.standard_normal(n)) - A.T @ abs(stream.standard_normal(m))

    def error(x: Any, y: Any) -> float:
        norm, primal, dual = np.linalg.norm, c @ x, -b @ y
        violations = norm((A @ x - b).clip(min=0)) / (1 + norm(b))
        slopes = norm((c + A.T @ y).clip(max=0)) / (1 + norm(c))
        return float(max(violations, slopes, abs(primal - dual) / (1 + abs(primal) + abs(dual))))

    def ours(tol: float, relative: bool = False) -> tuple[Any, Any, int]:
        result = _solve(A, b, c, tol=tol, relative=relative)
        return result.x.numpy(), result.y.numpy(), result.iterations

    def pdlp(tol: float) -> tuple[Any, Any, int]:
        module = peer("ortools.pdlp.python.pdlp")
        program = module.QuadraticProgram()
        program.objective_vector, program.constraint_matrix = c, A.tocsc()
        program.constraint_lower_bounds, program.constraint_upper_bounds = b - np.inf, b
        program.variable_lower_bounds, program.variable_upper_bounds = 0 * c, 0 * c + np.inf
        settings = peer("ortools.pdlp.solvers_pb2").PrimalDualHybridGradientParams(num_threads=1)
        criteria = settings.termination_criteria.simple_optimality_criteria
        criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tol
        result = module.primal_dual_hybrid_gradient(program, settings)
        return result.primal_solution, -result.dual_solution, result.solve_log.iteration_count

    found = {}
    solvers: dict[str, Callable[[float], Any]] = {
        "solve": ours,
        "solve, relative": lambda tol: ours(tol, relative=True),
        "PDLP": pdlp,
    }
    for name, solver in solvers.items():
        for tol in (10.0**-digits for digits in range(1, 7)):
            (x, y, iterations), seconds = _timed(lambda: solver(tol))  # noqa: B023
            found[name] = {"iterations": iterations, "error": error(x, y), "seconds": seconds}
            if found[name]["error"] <= 1e-4:
                break
    return found
