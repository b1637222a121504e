"""``solve`` as a layer: forward and backward through many small QPs, and through one large one."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fastrfb import cones, prox
from torch_fastrfb._arrays import from_numpy
from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.timing import interleaved, one_thread, peer
from torch_fastrfb.solvers import ConeProgram, Quadratic, solve

_ROWS, _COLUMNS, _ACCURACY = 20, 30, 1e-4


def layers(run: Run, batch: int = 1000, unknowns: int = 100_000, rounds: int = 3) -> None:
    """Gradients of QPs' solutions, beside qpth and cvxpylayers if installed, on one thread.

    Args:
        run: where the results go.
        batch: the number of small QPs.
        unknowns: of the large one.
        rounds: timings, of which the median counts.
    """
    peer("scipy")
    peers = [name for name in ("qpth", "cvxpylayers") if importlib.util.find_spec(name)]
    job = {"peers": peers, "batch": count("batch", batch), "rounds": rounds}
    cells = run.map(small, [job | {"own": own} for own in (False, True)])
    rows = [
        (
            kind,
            name,
            f"{row['tol']:.0e}",
            f"{row['error']:.0e}",
            f"{row['seconds']:.2f}",
            f"{row['seconds'] / cell['solve']['seconds']:.2f}×",
        )
        for kind, cell in zip(("shared", "one for each"), cells, strict=True)
        for name, row in cell.items()
    ]
    header = ("A and H", "solver", "its tolerance", "error", "seconds", "against solve")
    run.table(f"Forward and backward, {batch:,} QPs of {_ROWS}×{_COLUMNS}", header, rows)
    (cell,) = run.map(large, [{"unknowns": count("unknowns", unknowns, 100), "rounds": rounds}])
    forward, backward = cell["forward"], cell["both"] - cell["forward"]
    row = f"{cell['error']:.0e}", f"{forward:.2f}", f"{backward:.2f}", f"{backward / forward:.2f}×"
    columns = ("iterations", "error of the gradient", "forward, s", "backward, s", "ratio")
    run.table(f"A sparse QP with {unknowns:,} unknowns", columns, [(cell["iterations"], *row)])


def _ours(A: Tensor, b: Tensor, root: Tensor, c: Tensor, tol: float) -> Tensor:
    problem = ConeProgram(A, b, cones.NonNegative(), h=Quadratic(root.mT @ root, c))
    return solve(problem, tol=tol, relative=True, differentiable=True).x


def _qpth(A: Tensor, b: Tensor, root: Tensor, c: Tensor, tol: float) -> Tensor:
    layer, none = peer("qpth.qp").QPFunction(eps=tol, verbose=-1, check_Q_spd=False), b.new_empty(0)
    return layer(root.mT @ root, c, A, b, none, none)


@functools.cache
def _cvxpy_layer() -> Any:
    cp = peer("cvxpy")
    shapes = (_ROWS, _COLUMNS), _ROWS, (_COLUMNS, _COLUMNS), _COLUMNS
    x, data = cp.Variable(_COLUMNS), [cp.Parameter(shape) for shape in shapes]
    A, b, root, c = data
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + c @ x), [A @ x <= b])
    return peer("cvxpylayers.torch").CvxpyLayer(problem, data, [x])


def _cvxpylayers(A: Tensor, b: Tensor, root: Tensor, c: Tensor, tol: float) -> Tensor:
    options = {"eps": tol, "mode": "dense", "n_jobs_forward": 1, "n_jobs_backward": 1}
    return _cvxpy_layer()(A, b, root, c, solver_args=options)[0]


_LAYERS: dict[str, Callable[..., Tensor]] = {
    "solve": _ours,
    "qpth": _qpth,
    "cvxpylayers": _cvxpylayers,
}


def small(device: str, peers: list[str], batch: int, own: bool, rounds: int) -> dict[str, Any]:
    """Time each layer's forward and backward pass on a batch of small QPs, at equal accuracy.

    Its tolerance falls tenfold until 99% of the gradients in b and c are accurate. With ``own``,
    each QP has matrices of its own.
    """
    stream, matrices = torch.Generator().manual_seed(0), (batch,) if own else ()

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=stream, dtype=torch.float64)

    A, root = normal(*matrices, _ROWS, _COLUMNS), normal(*matrices, _COLUMNS, _COLUMNS)
    root = torch.linalg.cholesky(root @ root.mT / _COLUMNS + 0.1 * torch.eye(_COLUMNS)).mT
    # The solution is drawn first, so its active rows, and with them its gradients, are known.
    x, pull = normal(batch, _COLUMNS, 1), normal(batch, _ROWS, 1)
    b, c = A @ x + (-pull).relu(), -root.mT @ root @ x - A.mT @ pull.relu()
    data = A, b, root, c = [v.squeeze(-1).contiguous().requires_grad_() for v in (A, b, root, c)]
    weights, active = normal(batch, _COLUMNS), pull > 0

    def gradients(x: Tensor) -> Tensor:
        return torch.cat(torch.autograd.grad(x, data, weights + x.detach())[1::2], 1)

    top = torch.cat([(root.mT @ root).expand(batch, -1, -1), (A * active).mT], 2)
    kkt = torch.cat([top, torch.cat([A * active, (~active[..., 0]).diag_embed()], 2)], 1)
    exact = gradients(torch.linalg.solve(kkt, torch.cat([-c, b], 1))[:, :_COLUMNS])
    found, actions = {}, {}
    with one_thread(), warnings.catch_warnings(action="ignore"):
        for name in ("solve", *peers):
            for tol in (10.0**-digits for digits in range(3, 11)):
                actions[name] = lambda f=_LAYERS[name], tol=tol: gradients(f(*data, tol))
                errors = (actions[name]() - exact).norm(dim=1) / exact.norm(dim=1)
                found[name] = {"tol": tol, "error": float(errors.quantile(0.99))}
                if found[name]["error"] <= _ACCURACY:
                    break
        times = interleaved(actions, rounds, "cpu")
    return {name: row | {"seconds": times[name]} for name, row in found.items()}


def large(device: str, unknowns: int, rounds: int) -> dict[str, Any]:
    """Time a large sparse QP with and without its gradient, and check that by finite differences.

    All that ``differentiable=True`` adds to a plain solve counts as the backward pass.
    """
    stream, n, m = np.random.default_rng(0), unknowns, unknowns // 2
    normal, places = stream.standard_normal, (stream.integers(m, size=5 * n), np.arange(5 * n) % n)
    A = peer("scipy.sparse").csr_matrix((normal(5 * n), places), (m, n))
    H = peer("scipy.sparse").diags([-1.0, 2.5, -1.0], [-1, 0, 1], (n, n))
    drawn = A, A @ abs(normal(n)) + abs(normal(m)), H, 3 * normal(n)
    data = A, b, H, c = [from_numpy(v).requires_grad_() for v in drawn]
    weights, direction = map(from_numpy, normal((2, n)))

    def solution(c: Tensor, tol: float = 1e-6, **options: Any) -> Any:
        problem = ConeProgram(A, b, cones.NonNegative(), prox.NonNegative(), Quadratic(H, c))
        return solve(problem, tol=tol, relative=True, **options)

    def both() -> Any:
        return torch.autograd.grad(solution(c, differentiable=True).x, data, weights)

    with one_thread(), warnings.catch_warnings(action="ignore"):
        ahead, behind = (solution(c + e * direction, 1e-12).x @ weights for e in (1e-6, -1e-6))
        slope = both()[-1]
        error = abs(slope @ direction - (ahead - behind) / 2e-6) / slope.norm()
        times = interleaved({"forward": lambda: solution(c), "both": both}, rounds, "cpu")
        return {"iterations": solution(c).iterations, "error": float(error), **times}
