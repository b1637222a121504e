"""Seeded LPs and QPs in awkward units, with their true statuses from HiGHS and Clarabel.

The peers get small whole numbers. The solver gets the same problem with its rows, its columns and
its objective scaled by powers of 2, which is exact in either dtype. For a long run:

    python -m tests.solvers.awkward 10000
"""

import collections
import functools
import sys
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse
import torch

from torch_fastrfb import cones, prox
from torch_fastrfb.solvers import Composite, ConeProgram, Quadratic, solve

ROWS, COLUMNS, EQUATIONS = 6, 8, 2
TOL = {torch.float64: 1e-6, torch.float32: 1e-4}


class Program(NamedTuple):
    """min ½⟨x, Hx⟩ + ⟨c, x⟩ with lower ≤ x ≤ upper, Ax ≤ b, and equality in the first rows."""

    A: np.ndarray
    b: np.ndarray
    H: np.ndarray
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def draw(seed):
    """Return a program, and factors for its rows, its columns and its objective."""
    rng = np.random.default_rng(seed)

    def whole(*shape, low=-4, high=4):
        return rng.integers(low, high + 1, shape).astype(float)

    def chance(p, *shape):
        return rng.random(shape) < p

    A = whole(ROWS, COLUMNS) * chance(rng.choice([0.25, 0.5, 1.0]), ROWS, COLUMNS)
    A *= chance(0.9, ROWS, 1) * chance(0.9, COLUMNS)
    lower = np.where(chance(0.8, COLUMNS), whole(COLUMNS, high=0) * chance(0.3, COLUMNS), -np.inf)
    upper = np.where(chance(rng.choice([0.2, 0.9]), COLUMNS), whole(COLUMNS, low=3, high=9), np.inf)
    b = A @ (whole(COLUMNS, low=0, high=3) * chance(0.7, COLUMNS))
    b[EQUATIONS:] += whole(ROWS - EQUATIONS, low=0)
    b -= chance(0.25) * whole(ROWS, low=0, high=9)
    root = whole(rng.choice([0, 0, 0, 2, 5, 12]), COLUMNS, low=-2, high=2) * chance(0.8, COLUMNS)
    H, c = root.T @ root, whole(COLUMNS) * chance(0.9)
    if chance(0.3):  # big-M costs
        heavy = chance(rng.choice([0.2, 0.6]), COLUMNS) & (lower == 0)
        c[heavy] = 2.0 ** rng.choice([13, 20, 27])
    if chance(0.2):  # loose rows
        b[EQUATIONS:][chance(0.6, ROWS - EQUATIONS)] = 2.0 ** rng.choice([20, 30])
    if chance(0.1):  # one stiff variable
        H[0, 0] += 2.0**20

    def factors(*shape):
        return 2.0 ** (whole(*shape, low=-10, high=10) * chance(0.6) + whole(low=-10, high=10))

    return Program(A, b, H, c, lower, upper), factors(ROWS), factors(COLUMNS), factors()


def _linear(c, p, bounds, extra=None):
    """HiGHS on the rows of ``p``, with ``extra`` equations."""
    equations = p.A[:EQUATIONS] if extra is None else np.vstack([p.A[:EQUATIONS], extra])
    sides = np.append(p.b[:EQUATIONS], np.zeros(len(equations) - EQUATIONS))
    rows = p.A[EQUATIONS:], p.b[EQUATIONS:], equations, sides
    return scipy.optimize.linprog(c, *rows, bounds=np.transpose(bounds))


@functools.cache
def truth(seed):
    """Return the status, and a solution if there is one and the peer finds it."""
    p = draw(seed)[0]
    if _linear(0 * p.c, p, (p.lower, p.upper)).status == 2:
        return "infeasible", None
    rays = -1.0 * np.isinf(p.lower), 1.0 * np.isinf(p.upper)
    if _linear(p.c, p._replace(b=0 * p.b), rays, p.H).fun < -1e-6:
        return "unbounded", None
    if not p.H.any():
        return "converged", _linear(p.c, p, (p.lower, p.upper)).x
    rows, sides = np.vstack([p.A, np.eye(COLUMNS), -np.eye(COLUMNS)]), np.r_[p.b, p.upper, -p.lower]
    rows, sides = rows[np.isfinite(sides)], sides[np.isfinite(sides)]
    kinds = [clarabel.ZeroConeT(EQUATIONS), clarabel.NonnegativeConeT(len(sides) - EQUATIONS)]
    settings, sparse = clarabel.DefaultSettings(), scipy.sparse.csc_matrix
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    found = clarabel.DefaultSolver(sparse(np.triu(p.H)), p.c, sparse(rows), sides, kinds, settings)
    found = found.solve()
    if str(found.status) != "Solved":
        return "converged", None
    x = np.clip(found.x, p.lower, p.upper)
    return "converged", np.where(x - p.lower < 1e-7, p.lower, x)  # a big-M cost magnifies the rest


def state(drawn, dtype, form):
    """Return the scaled problem, or a batch of them if ``drawn`` is a list."""

    def scaled(p, rows, columns, cost):
        H, bounds = cost * np.outer(columns, columns) * p.H, (p.lower / columns, p.upper / columns)
        return np.outer(rows, columns) * p.A, rows * p.b, H, cost * columns * p.c, *bounds

    parts = (
        zip(*(scaled(*each) for each in drawn), strict=True) if form == "batch" else scaled(*drawn)
    )
    A, b, H, c, lower, upper = (torch.tensor(np.array(part), dtype=dtype) for part in parts)
    box, h = prox.Box(lower, upper), Quadratic(H if H.any() else None, c)
    if form == "two-sided":
        least = b.masked_fill(torch.arange(ROWS) >= EQUATIONS, -torch.inf)
        return Composite(A.to_sparse(), prox.Box(least, b), box, h)
    cone = cones.Product((cones.Zero(), EQUATIONS), (cones.NonNegative(), ROWS - EQUATIONS))
    return ConeProgram(A, b, cone, box, h)


def fault(seed, drawn, status, x, ray):
    """Say what is false about a result, if anything is."""
    (p, _, columns, _), allowed = drawn, 100 * TOL[x.dtype]
    if status in ("max_iter", "stalled"):
        return None
    expected, best = truth(seed)
    if status != expected:
        return f"{status}, but the problem is {expected}"
    if ray is not None and not abs(ray.double().norm() - 1) < 1e-5:
        return "the certificate is no unit vector"
    if status == "infeasible":
        return None
    x = x.double().numpy() * columns
    miss = p.A @ x - p.b
    miss[EQUATIONS:] = miss[EQUATIONS:].clip(min=0)
    if (abs(miss) > allowed * (1 + abs(p.b) + abs(p.A) @ abs(x))).any():
        return f"{status}, but a row is missed by {abs(miss).max():.1e}"
    if best is not None:
        x, best = x.astype(np.longdouble), best.astype(np.longdouble)  # far out, ⟨x, Hx⟩ cancels
        ours, theirs = (z @ p.H @ z / 2 + p.c @ z for z in (x, best))
        if abs(ours - theirs) > allowed * (1 + abs(p.c) @ abs(best) + best @ p.H @ best):
            return f"converged at {ours:.6g}, but the optimum is {theirs:.6g}"
    return None


def outcomes(seeds, dtype, form, max_iter):
    """Yield each seed's status and fault."""
    drawn, options = list(map(draw, seeds)), {"tol": TOL[dtype], "max_iter": max_iter}
    if form == "batch":
        result = solve(state(drawn, dtype, form), relative=True, **options)
        found = zip(result.status, result.x, result.certificate, strict=True)
    else:
        results = (solve(state(each, dtype, form), relative=True, **options) for each in drawn)
        found = ((result.status, result.x, result.certificate) for result in results)
    for seed, each, (status, x, ray) in zip(seeds, drawn, found, strict=True):
        yield seed, status, fault(seed, each, status, x, ray)


if __name__ == "__main__":
    torch.set_num_threads(1)
    total = int(sys.argv[1])
    shares = {"batch": range(total * 9 // 10), "cone": range(total * 9 // 10, total * 19 // 20)}
    for form, seeds in (shares | {"two-sided": range(total * 19 // 20, total)}).items():
        for parity, dtype in enumerate(TOL):
            counts = collections.Counter()
            for seed, status, found in outcomes(seeds[parity::2], dtype, form, 10_000):
                counts["false" if found else status] += 1
                if found:
                    print(f"seed {seed}: {found}")
            print(form, dtype, dict(counts), flush=True)
