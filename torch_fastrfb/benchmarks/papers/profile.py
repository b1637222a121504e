"""Figure 3 of Boţ, Csetnek and Nguyen (2023): a Dolan-Moré performance profile."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_fastrfb._checks import canonical, count, number
from torch_fastrfb._memory import require_memory
from torch_fastrfb.benchmarks.harness import driver, plots
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.papers.fast_ogda import METHODS
from torch_fastrfb.solvers import Inclusion
from torch_fastrfb.solvers.problems.operators import to_csr

_CHECK_EVERY = 10
_DISTRIBUTIONS = {"normal": torch.randn, "uniform": torch.rand}


def profile(
    run: Run,
    pairs: int = 10,
    matrices: int = 1,
    starts: int = 2,
    density: float = 0.1,
    max_iter: int = 100_000,
    seed: int = 0,
    tolerances: list[float] | None = None,
    distribution: str = "normal",
) -> None:
    """Fast OGDA, Figure 3: the performance profile on random sparse problems.

    Args:
        run: where the results go.
        pairs: random sizes with 20 ≤ m ≤ n ≤ 200.
        matrices: problems of each size. The paper has 100.
        starts: standard normal starts for each problem. The paper has 10.
        density: the share of non-zero entries of A, which the paper does not give.
        max_iter: where a method is said to fail.
        seed: of the problems.
        tolerances: on ‖V(z)‖/‖V(z₀)‖, a profile each. By default the printed 1e-6, and 1e-3,
            which is 1e-6 on the square.
        distribution: of A's entries, normal or uniform; the paper does not give it.
    """
    tolerances = [number("tolerances", each, 0) for each in tolerances or (1e-6, 1e-3)]
    shared = {
        "pairs": count("pairs", pairs),
        "matrices": count("matrices", matrices),
        "starts": count("starts", starts),
        "density": number("density", density, 0, 1),
        "max_iter": count("max_iter", max_iter, _CHECK_EVERY),
        "seed": seed,
        "tolerances": tolerances,
        "distribution": canonical("distribution", distribution, _DISTRIBUTIONS),
    }
    cells = run.map(solved_at, [{"label": label, **shared} for label in METHODS])
    by_tolerance = np.nan_to_num(np.array(cells, dtype=float), nan=np.inf).swapaxes(0, 1)
    instances = f"{by_tolerance.shape[2]} instances"
    figure, all_axes = plots.panels(len(tolerances), f"Figure 3: {instances}")
    for axes, tolerance, counts in zip(all_axes, tolerances, by_tolerance, strict=True):
        ratios = counts / np.minimum(counts.min(0), max_iter)
        factors = np.geomspace(1, 2 * np.max(ratios, where=np.isfinite(ratios), initial=2), 300)
        rows = []
        for label, row in zip(METHODS, ratios, strict=True):
            axes.step(factors, (row[:, None] <= factors).mean(0), where="post", label=label)
            shares = [(row <= factor).mean() for factor in (1, 3, 10)] + [np.isfinite(row).mean()]
            rows.append((label, *(f"{share:.0%}" for share in shares)))
        axes.set(
            xscale="log", xlabel="iterations, as a multiple of the best", ylabel="share solved"
        )
        axes.set_title(f"tolerance {tolerance:g}")
        header = ("method", "fastest", "within 3×", "within 10×", "solved")
        run.table(f"Performance profile over {instances}, tolerance {tolerance:g}", header, rows)
    run.figure("figure-3", plots.legend(figure))


def solved_at(
    device: str,
    label: str,
    pairs: int,
    matrices: int,
    starts: int,
    max_iter: int,
    seed: int,
    tolerances: list[float],
    **drawing: Any,
) -> list[list[int | None]]:
    """Run all instances as one block-diagonal system, with the starts as its columns."""
    require_memory(pairs * matrices * (4e6 * drawing["density"] + 5e4 * starts), "this profile")
    generator = torch.Generator().manual_seed(seed)
    sizes = torch.randint(20, 201, (pairs, 2), generator=generator).sort().values.tolist()
    blocks = [_instance(m, n, generator, **drawing) for m, n in sizes for _ in range(matrices)]
    lefts, rights, shifts = zip(*blocks, strict=True)
    left, right = (to_csr(_diagonal(factors).to(device)) for factors in (lefts, rights))
    shift = torch.cat(shifts).to(device).repeat(1, starts)
    owner = torch.repeat_interleave(torch.tensor([len(each) for each in shifts])).to(device)

    def norms(z: Tensor) -> Tensor:
        return z.new_zeros(len(blocks), starts).index_add(0, owner, z * z).sqrt()

    z0 = torch.randn(len(shift), starts, generator=generator, dtype=torch.float64).to(device)
    problem = Inclusion(lambda z: torch.addmm(shift, left, right @ z), z0, lipschitz=1.0)
    runner = driver.start(problem, [z0], compile=False, **METHODS[label])
    bounds = z0.new_tensor(tolerances)[:, None, None] * norms(problem.F(z0))
    found = torch.zeros_like(bounds)
    for _ in tqdm(range(max_iter // _CHECK_EVERY), label, leave=False, disable=None):
        (previous,), (z,) = runner.run(_CHECK_EVERY)
        still = norms(z - previous) <= 1e-5 * (norms(z) + 1)
        found[(found == 0) & (norms(problem.F(z)) <= bounds) & still] = runner.k
        if found.all():
            break
    return [[int(k) or None for k in row] for row in found.flatten(1).tolist()]


def _instance(
    m: int, n: int, generator: torch.Generator, density: float, distribution: str
) -> tuple[Tensor, Tensor, Tensor]:
    """Return P, Q and q of V(z) = PQz + q for random A, b and h, scaled so that L = 1.

    V is (Aᵀ(2Ax − y) − h, Ax − b), whose two factors are as sparse as A.
    """

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    A = _DISTRIBUTIONS[distribution](m, n, generator=generator, dtype=torch.float64)
    A = A * (torch.rand(m, n, generator=generator) < density)
    A = A / (2 * torch.linalg.matrix_norm(A, 2).clamp(min=1e-12))  # as in Figure 1, ‖A‖ = ½
    eye = torch.eye(m, dtype=A.dtype)
    P = torch.cat([torch.cat([2 * A.T, -A.T], 1), torch.cat([eye, 0 * eye], 1)])
    Q = torch.block_diag(A, eye)
    # With b and h in the ranges of A and Aᵀ, the problem has a saddle point.
    q = -torch.cat([A.T @ normal(m), A @ normal(n)])[:, None]
    norm = torch.linalg.matrix_norm(P @ Q, 2).clamp(min=1e-12)
    return (P / norm).to_sparse(), Q.to_sparse(), q / norm


def _diagonal(blocks: tuple[Tensor, ...]) -> Tensor:
    """Join sparse matrices along the diagonal."""
    shapes = torch.tensor([block.shape for block in blocks])
    corners = (shapes.cumsum(0) - shapes)[:, :, None]
    indices = torch.cat(
        [b.indices() + corner for b, corner in zip(blocks, corners, strict=True)], 1
    )
    values = torch.cat([block.values() for block in blocks])
    return torch.sparse_coo_tensor(indices, values, shapes.sum(0).tolist(), check_invariants=True)
