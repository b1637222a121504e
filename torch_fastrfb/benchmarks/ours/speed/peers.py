"""Time to the same accuracy, beside PyProximal's PrimalDual and Clarabel."""

import contextlib
import dataclasses
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fastrfb._checks import canonical, count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.timing import peer, seconds
from torch_fastrfb.benchmarks.ours import instances
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.solvers import BilinearSaddle, solve

_CAP = 2_000_000


@dataclasses.dataclass
class _Contest:
    """One problem in each solver's own terms, with one measure of error for all."""

    build: Callable[[], BilinearSaddle]
    reference: Tensor | None
    """The solution, if it is known. Otherwise Clarabel's stands in."""
    accuracy: float
    primal_dual: dict[str, Any]
    norm: float
    conic: Callable[[], tuple[Any, ...]]

    def error(self, x: Any) -> float:
        reference = np.asarray(self.reference).ravel()
        return float(np.linalg.norm(np.asarray(x).ravel() - reference) / np.linalg.norm(reference))


def peers(
    run: Run,
    rounds: int = 3,
    side: int = 512,
    unknowns: int = 10_000,
    problems: list[str] | None = None,
) -> None:
    """Time to the same relative error in x, beside PyProximal and Clarabel, on the CPU.

    Args:
        run: where the results go.
        rounds: timings of each first-order solver, of which the median counts.
        side: of the image to denoise.
        unknowns: of the sparse basis pursuit.
        problems: some of paper, denoising and basis-pursuit; all by default.
    """
    for module in ("scipy", "pyproximal", "pylops", "clarabel"):
        peer(module)
    sizes = {"paper": 200, "denoising": side, "basis-pursuit": unknowns}
    names = [canonical("problem", name, sizes) for name in problems or sizes]
    jobs = [
        {"name": n, "size": count(n, sizes[n], 8), "rounds": count("rounds", rounds)} for n in names
    ]
    for job, cell in zip(jobs, run.map(contest, jobs), strict=True):
        baseline = cell["solvers"]["PyProximal"]["seconds"]
        rows = [
            (
                label,
                f"{row['iterations']:,}",
                f"{row['error']:.1e}",
                f"{row['seconds']:.2f}",
                f"{baseline / row['seconds']:.2f}×",
                f"{row['compile']:.0f}" if row.get("compile") else "",
            )
            for label, row in cell["solvers"].items()
        ]
        header = ("solver", "iterations", "error", "seconds", "against PyProximal", "compile, s")
        run.table(f"{job['name']}, size {job['size']:,}, to {cell['accuracy']:g}", header, rows)


def contest(device: str, name: str, size: int, rounds: int) -> dict[str, Any]:
    """Time each solver on one problem.

    A first run finds the iterations that it needs, so that measuring the error is not timed.
    """
    game = {"paper": _paper, "denoising": _denoising, "basis-pursuit": _basis_pursuit}[name](size)
    interior = _clarabel(game)
    rows: dict[str, dict[str, Any]] = {}
    for label, compile in (("auto", False), ("auto, compiled", True)):
        found = solve(
            game.build(), tol=0, max_iter=_CAP, compile=compile,
            callback=lambda now: game.error(now.x) <= game.accuracy,
        )  # fmt: skip
        rows[label] = {"iterations": found.iterations, "error": game.error(found.x)}
        rows[label]["compile"] = found.compile_seconds
    errors: list[float] = []

    def watch(x: Any) -> None:
        errors.append(game.error(x))
        if errors[-1] <= game.accuracy:
            raise StopIteration

    with contextlib.suppress(StopIteration):
        _primal_dual(game, _CAP, watch)
    rows["PyProximal"] = {"iterations": len(errors), "error": errors[-1]}

    def timed(label: str) -> float:
        n, results = rows[label]["iterations"], []
        if label == "PyProximal":
            return seconds(lambda: _primal_dual(game, n), "cpu")
        options: dict[str, Any] = {"tol": 0, "max_iter": n, "compile": "compiled" in label}
        total = seconds(lambda: results.append(solve(game.build(), **options)), "cpu")
        return total - results[0].compile_seconds

    samples = [{label: timed(label) for label in rows} for _ in range(rounds)]
    for label, row in rows.items():
        row["seconds"] = statistics.median(sample[label] for sample in samples)
    return {"accuracy": game.accuracy, "solvers": rows | {"Clarabel": interior}}


def _primal_dual(game: _Contest, iterations: int, callback: Any = None) -> None:
    """Run PyProximal's PrimalDual, with equal steps and τμ‖A‖² just under 1 as its manual has.

    It is given ‖A‖, so its time includes no estimate of that.
    """
    step, start = 0.99 / game.norm, np.zeros(game.primal_dual["A"].shape[1])
    peer("pyproximal.optimization.primaldual").PrimalDual(
        **game.primal_dual, x0=start, tau=step, mu=step, niter=iterations, callback=callback
    )


def _clarabel(game: _Contest) -> dict[str, Any]:
    """Time one run of Clarabel at its default accuracy, which is finer than the others'."""
    clarabel, data, solutions = peer("clarabel"), game.conic(), []
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    time = seconds(lambda: solutions.append(clarabel.DefaultSolver(*data, settings).solve()), "cpu")
    x = torch.tensor(solutions[0].x, dtype=torch.float64).chunk(2)[0]
    game.reference = x if game.reference is None else game.reference
    return {"iterations": solutions[0].iterations, "error": game.error(x), "seconds": time}


def _l1_conic(A: Any, b: Any, H: Any, linear: Any) -> tuple[Any, ...]:
    """Return Clarabel's data for min Σt + ½⟨x, Hx⟩ + ⟨linear, x⟩ with Ax = b and |x| ≤ t."""
    sparse, clarabel, (m, n) = peer("scipy.sparse"), peer("clarabel"), A.shape
    eye = sparse.identity(n)
    rows = sparse.bmat([[A, None], [eye, -eye], [-eye, -eye]], "csc")
    P = sparse.triu(sparse.block_diag([H, 0 * eye]), format="csc")
    cones = [clarabel.ZeroConeT(m), clarabel.NonnegativeConeT(2 * n)]
    return P, np.r_[linear, np.ones(n)], rows, np.r_[b, np.zeros(2 * n)], cones


def _paper(n: int) -> _Contest:
    sparse, pylops, pyproximal = peer("scipy.sparse"), peer("pylops"), peer("pyproximal")
    problem = lower_bound.fast_rfb_problem(n)
    A = sparse.csr_matrix(lower_bound.apply_a(torch.eye(n, dtype=torch.float64)).numpy())
    b, linear = (
        -force.numpy() for force in (problem.dual(*problem.start), -problem.primal(*problem.start))
    )
    # PrimalDual takes no smooth term, so ½⟨x, Hx⟩ = ‖Ax‖² becomes a second block of g.
    g = pyproximal.VStack([pyproximal.L2(sigma=2.0), pyproximal.Box(b, b)], nn=[n, n])
    stacked = pylops.MatrixMult(sparse.vstack([A, A], "csr"))
    return _Contest(
        build=lambda: lower_bound.fast_rfb_problem(n),
        reference=lower_bound.solution(problem)[0],
        accuracy=1e-6,
        primal_dual={"proxf": pyproximal.L1(), "proxg": g, "A": stacked, "z": linear},
        norm=2**0.5 * lower_bound.norm_a(n),
        conic=lambda: _l1_conic(A, b, 2 * A.T @ A, linear),
    )


def _denoising(side: int) -> _Contest:
    sparse, pylops, pyproximal = peer("scipy.sparse"), peer("pylops"), peer("pyproximal")
    image, n = instances.photograph(side), side * side
    pixels = image.numpy().ravel()

    def conic() -> tuple[Any, ...]:
        """min ½‖x − image‖² + 0.1·Σt with (tᵢ, ∇xᵢ) in a second-order cone."""
        eye, line = sparse.identity(n), sparse.identity(side)
        step = sparse.diags([np.r_[-np.ones(side - 1), 0], np.ones(side - 1)], [0, 1])
        blocks = [[None, eye], [sparse.kron(step, line), None], [sparse.kron(line, step), None]]
        rows = -sparse.bmat(blocks, "csr")[np.arange(3 * n).reshape(3, n).T.ravel()].tocsc()
        cones = [peer("clarabel").SecondOrderConeT(3)] * n
        cost = np.r_[-pixels, np.full(n, 0.1)]
        return sparse.block_diag([eye, 0 * eye], "csc"), cost, rows, np.zeros(3 * n), cones

    return _Contest(
        build=lambda: instances.denoising(image),
        reference=None,
        accuracy=1e-4,
        primal_dual={
            "proxf": pyproximal.L2(b=pixels),
            "proxg": pyproximal.L21(ndim=2, sigma=0.1),
            "A": pylops.Gradient((side, side), edge=False, kind="forward"),
        },
        norm=8**0.5,
        conic=conic,
    )


def _basis_pursuit(n: int) -> _Contest:
    sparse, pylops, pyproximal = peer("scipy.sparse"), peer("pylops"), peer("pyproximal")
    A, x = instances.sparse_system(n)
    b = torch.mv(A, x)
    matrix = sparse.csr_matrix((A.values().numpy(), A.indices().numpy()), A.shape)
    g = pyproximal.Box(b.numpy(), b.numpy())
    return _Contest(
        build=lambda: instances.basis_pursuit(A, b),
        reference=x,
        accuracy=1e-6,
        primal_dual={"proxf": pyproximal.L1(), "proxg": g, "A": pylops.MatrixMult(matrix)},
        norm=instances.basis_pursuit(A, b).A.norm,
        conic=lambda: _l1_conic(matrix, b.numpy(), 0 * sparse.identity(n), np.zeros(n)),
    )
