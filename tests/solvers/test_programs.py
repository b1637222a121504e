"""LPs and QPs as people state them: failures with proofs, units, curvature and batches."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

from tests.games import close
from torch_fastrfb import cones, prox
from torch_fastrfb.solvers import BilinearSaddle, Composite, ConeProgram, Quadratic, solve

INF = math.inf


def T(values):
    return torch.tensor(values, dtype=torch.float64)


def program(A, b, c, H=None, f=None):
    return ConeProgram(A, b, cones.NonNegative(), f or prox.NonNegative(), Quadratic(H, c))


def solvable(*batch, seed=0):
    normal = np.random.default_rng(seed).standard_normal
    A = normal((*batch, 4, 6))
    b = (A @ abs(normal((*batch, 6, 1))))[..., 0] + abs(normal((*batch, 4)))
    c = abs(normal((*batch, 6))) - (abs(normal((*batch, 1, 4))) @ A)[..., 0, :]
    return A, b, c


@pytest.mark.parametrize("seed", range(24))
def test_the_status_is_highs_and_a_certificate_proves_it(seed):
    normal = np.random.default_rng(seed).standard_normal
    A, b, c = normal((4, 3)), normal(4), normal(3)
    truth = scipy.optimize.linprog(c, A, b, options={"presolve": False})
    two_sided = Composite(A, prox.Box(upper=b), prox.NonNegative(), Quadratic(None, c))
    for result in (solve(program(A, b, c), max_iter=9000), solve(two_sided, max_iter=9000)):
        assert result.status == {0: "converged", 2: "infeasible", 3: "unbounded"}[truth.status]
        ray = result.certificate
        if result.converged:
            assert result.objective == pytest.approx(truth.fun, abs=1e-4)
            assert result.violation == pytest.approx(
                np.linalg.norm((A @ result.x.numpy() - b).clip(0))
            )
            assert ray is None
        elif result.status == "infeasible":  # Farkas
            assert min(ray.min(), (A.T @ ray.numpy()).min()) > -1e-7 > b @ ray.numpy()
        else:
            assert result.violation < 1e-6
            assert min(ray.min(), -(A @ ray.numpy()).max()) > -1e-7 > c @ ray.numpy()


@pytest.mark.parametrize(
    "domain",
    [
        prox.Box(0.0, 0.4),
        prox.L2Ball(0.7),
        prox.L1Ball(0.9),
        prox.Simplex(0.9),
        prox.AffineSet(T([[2, 2]]), T([1])),
        prox.L1(0.4).conjugate(),
    ],
    ids=lambda domain: type(domain).__name__,
)
def test_a_domain_that_misses_the_constraint_and_one_that_meets_it(domain):
    def status(total):
        return solve(ConeProgram(T([[-1, -1]]), T([-total]), cones.NonNegative(), domain)).status

    assert (status(1.0), status(0.5)) == ("infeasible", "converged")


@pytest.mark.parametrize(
    ("f", "H", "status"),
    [
        (prox.L1(0.9), None, "unbounded"),
        (prox.L1(1.1), None, "converged"),
        (None, T([[1, 0], [0, 0]]), "unbounded"),
        (None, T([[1, 0], [0, 1e-9]]), "converged"),
    ],
)
def test_what_stops_a_descent(f, H, status):
    assert solve(program(T([[1, 0]]), T([1]), T([0, -1]), H, f)).status == status


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("of_b", "of_c", "of_x"), [(1e8, 1, 0), (1, 1e-7, 0), (1e-5, 1e3, 3)])
def test_units_change_neither_the_iterations_nor_the_answer(curved, of_b, of_c, of_x):
    (A, b, c), unit = solvable(), 10 ** (of_x * np.linspace(-1, 1, 6))
    H = np.eye(6) + 1 if curved else None
    plain = solve(program(A, b, c, H), relative=True)
    other = None if H is None else H * np.outer(unit, unit) * of_c / of_b
    result = solve(program(A * unit, b * of_b, c * unit * of_c, other), relative=True)
    assert (result.status, result.iterations) == ("converged", plain.iterations)
    close(result.x * T(unit) / of_b, plain.x, 1e-7)


def test_float32_reaches_a_relative_tolerance():
    A, b, c = solvable()
    result = solve(program(*(v.astype("f4") for v in (A, 1e4 * b, c))), tol=1e-5, relative=True)
    assert result.error <= 1e-5 < result.residual
    assert result.objective == pytest.approx(scipy.optimize.linprog(c, A, 1e4 * b).fun, rel=1e-3)


def test_iterations_grow_as_the_root_of_the_condition_number():
    Q, c = torch.linalg.qr(torch.randn(5, 5).double()).Q, torch.randn(5).double()
    counts = []
    for digits in (2, 4):
        H = Q * torch.logspace(0, digits, 5).double() @ Q.T
        result = solve(BilinearSaddle(c.new_zeros(0, 5), h=Quadratic((H + H.T) / 2, c)))
        close(result.x, -torch.linalg.solve(H, c), 1e-5)
        counts.append(result.iterations)
    assert counts[1] < 20 * counts[0]


@pytest.mark.parametrize("method", ["auto", "fast_rfb"])
@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_arrays_infinite_sides_and_empty_parts(matrix, method):
    cone = cones.Product((cones.Zero(), 0), (cones.NonNegative(), 2), (cones.SecondOrder(), 0))
    eye, box = matrix(np.eye(2, dtype=int)), prox.Box(np.zeros(2), np.array([9, 1.5]))
    cost = Quadratic(eye, np.array([-2, -2]))
    result = solve(ConeProgram(eye, np.array([1, INF]), cone, box, cost), method, x0=np.ones(2))
    close([result.x, result.y], [T([1, 1.5]), T([1, 0])], 1e-5)
    assert (result.objective, result.violation) == pytest.approx((-3.375, 0), abs=1e-5)
    no_rows = ConeProgram(matrix(np.zeros((0, 2))), np.zeros(0), cones.Zero(), box, cost)
    close(solve(no_rows, method).x, T([2, 1.5]), 1e-5)


@pytest.mark.parametrize(
    ("b", "cone"), [([0, -INF], cones.NonNegative()), ([INF, 0], cones.SecondOrder())]
)
def test_an_infinite_side_that_means_nothing_is_refused(b, cone):
    with pytest.raises(ValueError, match="only a row Ax ≤ b may have inf"):
        ConeProgram(np.eye(2), T(b), cone)


@pytest.mark.parametrize("batched", ["A", "b", "c", "bounds", "all", "sparse"])
def test_a_batch_against_highs(batched):
    data = dict(zip("Abc", solvable(6), strict=True), bounds=np.linspace(0.5, 3, 36).reshape(6, 6))
    data["b"][1, 2] = INF
    given = {k: v if batched in (k, "all") else v[0] for k, v in data.items()}
    rows = {k: np.broadcast_to(v, data[k].shape) for k, v in given.items()}
    if batched == "sparse":
        given |= {"A": scipy.sparse.csr_array(given["A"]), "c": data["c"]}
        rows["c"] = data["c"]
    result = solve(program(given["A"], given["b"], given["c"], f=prox.Box(0.0, given["bounds"])))
    for k, (A, b, c, upper) in enumerate(zip(*rows.values(), strict=True)):
        truth = scipy.optimize.linprog(c, A, b.clip(max=1e9), bounds=[(0, u) for u in upper])
        assert result.status[k] == ("converged" if truth.success else "infeasible")
        assert not truth.success or result.objective[k] == pytest.approx(truth.fun, abs=1e-4)


def test_each_problem_of_a_batch_has_its_own_status_and_steps():
    A, b, c = T([[1, 0]]), T([[1], [-1], [1], [1e6]]), T([[-1, 1], [1, 1], [0, -1], [-1e-6, 1e-6]])
    result = solve(program(A, b, c), relative=True)
    assert result.status == ["converged", "infeasible", "unbounded", "converged"]
    assert result.converged.tolist() == [True, False, False, True]
    assert [ray is None for ray in result.certificate] == result.converged.tolist()
    close(result.objective[[0, 3]], T([-1, -1]), 1e-4)
    alone = [solve(program(A, b[k], c[k]), relative=True).iterations for k in range(4)]
    assert result.iterations.tolist() == alone


@pytest.mark.parametrize("f", [prox.Simplex(), prox.L1(0.3), lambda x, step: x.clamp(min=0)])
def test_a_batch_keeps_coupled_proxes_and_cones_apart(f):
    """With H = I and a constraint that is slack, each solution is the prox of −c."""
    c, cone = torch.randn(5, 3).double(), cones.SecondOrder()
    problem = ConeProgram(torch.eye(3).double(), T([99, 0, 0]), cone, f, Quadratic(np.eye(3), c))
    close(solve(problem).x, torch.stack([f(-row, 1.0) for row in c]), 1e-5)


def test_what_a_batch_refuses():
    A, b, c = solvable(3)
    with pytest.raises(ValueError, match="batch sizes differ"):
        program(A, b[:2], c)
    with pytest.raises(ValueError, match="must be a Quadratic"):
        ConeProgram(A, b, cones.Zero(), h=torch.sum)
    with pytest.raises(ValueError, match='needs method="auto"'):
        solve(program(A, b, c), "fast_rfb")


def test_a_solution_without_a_gradient_may_enter_autograd():
    A, b, c = (T(v).requires_grad_() for v in solvable())
    x = solve(program(A, b, c), differentiable=False).x
    assert not x.requires_grad
    (x @ c).backward()
    close(c.grad, x)


@pytest.mark.parametrize("b", [0.1 + 0.2 - 0.3, 1e-9])
def test_a_right_hand_side_at_rounding_level_does_not_hide_the_curvature(b):
    cost = Quadratic(T([[2, 1], [1, 2]]), T([-1, -2]))
    result = solve(ConeProgram(T([[-1, -1]]), T([b]), cones.NonNegative(), h=cost), max_iter=1500)
    close(result.x, T([0, 1]), 1e-5)


@pytest.mark.parametrize("loose", [1e6, 1e9, 1e20, 1e30])
@pytest.mark.parametrize("relative", [False, True])
def test_a_loose_row_or_a_wide_bound_changes_no_answer(loose, relative):
    problem = program(T([[1, 2], [3, 1], [1, 1]]), T([4, 6, loose]), T([-1, -1]))
    close(solve(problem, relative=relative, max_iter=1500).x, T([1.6, 1.2]), 1e-4)
    cost, box = Quadratic(T([[2, 1], [1, 2]]), T([-3, -4])), prox.Box(-loose, loose)
    problem = ConeProgram(T([[1, -1]]), T([0]), cones.Zero(), box, cost)
    close(solve(problem, relative=relative, max_iter=1500).x, T([7 / 6, 7 / 6]), 1e-4)


def test_a_ray_of_descent_does_not_make_an_infeasible_problem_unbounded():
    A, b = np.array([[1, 0], [-1, 0], [1, 0]], "f4"), np.array([1, -2, 1e4])
    assert solve(program(A, b, np.array([0, -1])), max_iter=2000).status in (
        "infeasible",
        "max_iter",
    )


@pytest.mark.parametrize(("beside", "beyond"), [(1.0, 1e-17), (0.1, 0.0)])
def test_scaling_does_not_spoil_a_banded_matrix(beside, beyond):
    A = np.eye(40) + beside * np.eye(40, k=1) + beyond * np.triu(np.ones((40, 40)), 2)
    lasso = Composite(A, prox.SquaredL2(), prox.L1(0.1), b=np.cos(np.arange(40)))
    assert solve(lasso, tol=1e-4, max_iter=400).converged
