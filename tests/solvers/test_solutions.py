"""Solutions against closed forms and independent solvers."""

import clarabel
import numpy as np
import pytest
import torch
from scipy import optimize, sparse

from tests.games import close
from torch_fastrfb import cones, prox
from torch_fastrfb.benchmarks.ours import instances
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.optim.registry import optimizers
from torch_fastrfb.solvers import (
    BilinearSaddle,
    Composite,
    ConeProgram,
    Inclusion,
    LinearOperator,
    Quadratic,
    Saddle,
    Smooth,
    solve,
)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def conic(P, q, A, b, parts):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrices = sparse.csc_matrix(np.triu(P)), np.asarray(q), sparse.csc_matrix(np.asarray(A))
    solution = clarabel.DefaultSolver(*matrices, np.asarray(b), parts, settings).solve()
    assert str(solution.status) == "Solved"
    return solution


def solved(problem, *args, **options):
    result = solve(problem, *args, **options)
    assert result.converged, result
    return result


@pytest.mark.parametrize("spread", [0.0, 1.0])
@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_linear_programs_against_highs(spread, layout):
    lp = instances.linear_program(seed=3, spread=spread)
    A, b, cost = lp.A.matrix, lp.b, lp.smooth[0]
    result = solved(
        ConeProgram(layout(A), b, cones.NonNegative(), prox.NonNegative(), cost), tol=1e-6
    )
    theirs = optimize.linprog(cost.linear, A, b, method="highs")
    assert result.history["objective"][-1] == pytest.approx(theirs.fun, rel=1e-6)
    close(result.y, -torch.tensor(theirs.ineqlin.marginals), 1e-3)
    assert result.history["feasibility"][-1] <= 1e-6
    assert result.history["complementarity"][-1] <= 1e-6 * result.y.norm()


def test_a_matrix_game_against_highs():
    game = instances.matrix_game(seed=1)
    A, (m, n) = game.A.matrix.numpy(), game.A.matrix.shape
    bounds = [(0, None)] * n + [(None, None)]
    theirs = optimize.linprog(
        np.eye(n + 1)[n], np.c_[A, -np.ones(m)], np.zeros(m), [[1] * n + [0]], [1], bounds
    )
    assert solved(game).history["objective"][-1] == pytest.approx(theirs.fun, abs=1e-6)


def test_lasso_against_scikit_learn():
    from sklearn.linear_model import Lasso

    problem = instances.lasso(seed=1)
    A, b = problem.A.matrix, problem.b
    theirs = Lasso(1 / len(b), fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A, b).coef_
    close(solved(problem).x, torch.tensor(theirs), 1e-5)


def test_an_socp_against_clarabel():
    problem = instances.second_order_program(seed=1)
    parts = [
        clarabel.ZeroConeT(5),
        clarabel.NonnegativeConeT(15),
        *[clarabel.SecondOrderConeT(10)] * 8,
    ]
    theirs = conic(np.zeros((40, 40)), problem.smooth[0].linear, problem.A.matrix, problem.b, parts)
    result = solved(problem)
    close(result.x, torch.tensor(theirs.x, dtype=torch.float64), 1e-3)
    close(result.y, torch.tensor(theirs.z, dtype=torch.float64), 1e-3)


def test_a_semidefinite_program_finds_the_top_eigenvalue():
    """min t with M − t·I ∈ −PSD, beside an inequality that does not bind."""
    M = normal(5, 5)
    M = M + M.T
    A = -torch.cat([torch.eye(5).flatten(), torch.ones(1)]).double()[:, None]
    cone = cones.Product((cones.PositiveSemidefinite(), 25), (cones.NonNegative(), 1))
    b = torch.cat([-M.flatten(), M.new_tensor([9])])
    result = solved(ConeProgram(A, b, cone, h=Quadratic(None, M.new_ones(1))))
    values, vectors = torch.linalg.eigh(M)
    close(result.x[0], values[-1], 1e-5)
    close(result.y[:25].view(5, 5), vectors[:, -1].outer(vectors[:, -1]), 1e-4)


def test_denoising_against_clarabel():
    from torch_fastrfb.benchmarks.ours.speed import peers

    contest = peers._denoising(16)
    peers._clarabel(contest)
    assert contest.error(solved(contest.build(), tol=1e-5).x) < 1e-4


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_a_badly_scaled_quadratic_program_against_clarabel(layout):
    scale, root = 10 ** torch.linspace(-2, 2, 12).double(), normal(20, 12)
    H, q, A, b = (
        scale[:, None] * (root.T @ root) * scale,
        normal(12) * scale,
        normal(6, 12) * scale,
        normal(6),
    )
    result = solved(
        ConeProgram(layout(A), b, cones.NonNegative(), h=Quadratic(layout(H), q)), max_iter=5000
    )
    theirs = conic(H, q, A, b, [clarabel.NonnegativeConeT(6)])
    close(result.x * scale, torch.tensor(theirs.x, dtype=torch.float64) * scale, 1e-4)


@pytest.mark.parametrize("dense", [False, True])
def test_auto_on_the_papers_problem(dense):
    problem = lower_bound.fast_rfb_problem(200)
    if dense:
        A, linear = lower_bound.apply_a(torch.eye(200).double()), problem.smooth[0].linear
        problem = ConeProgram(A, problem.b, cones.Zero(), prox.L1(), Quadratic(2 * A.T @ A, linear))
    result = solved(problem, max_iter=15_000)
    rough = zip(result.history["iteration"], result.history["residual"], strict=True)
    assert next(k for k, residual in rough if residual <= 1e-3) <= 10_000
    close(result.x, torch.arange(-4.0, 196).double(), 1e-4)
    assert result.history["objective"][-1] == pytest.approx(19084.6875, abs=0.05)


def small_program():
    """min ½‖x − (1, 2, 3)‖² with Σx = 3: x = (0, 1, 2), y = 1."""
    target = torch.tensor([1.0, 2, 3]).double()
    h = Quadratic(torch.eye(3).double(), -target)
    return ConeProgram(torch.ones(1, 3).double(), target[2:], cones.Zero(), h=h)


UNSCALED = [name for name, kind in optimizers().items() if kind.step_bound and "Adam" not in name]
OTHERS = [
    "auto",
    "apd",
    "condat_vu",
    "projected_primal_dual",
    "nonergodic",
    "implicit_fast_ogda",
    "fast_ogda_flow",
]


@pytest.mark.parametrize("name", UNSCALED + OTHERS)
@pytest.mark.filterwarnings("error")
def test_every_method_with_its_default_steps(name):
    result = solved(small_program(), name, tol=2e-2)
    close(torch.cat([result.x, result.y]), torch.tensor([0.0, 1, 2, 1]).double(), 5e-2)


def test_a_rule_in_the_solver_is_the_optimizer(built_in):
    if built_in.whitens:
        pytest.skip("solve refuses it")
    problem = small_program()
    x, y = (part.clone() for part in problem.start)
    opt = built_in([x, y])
    for _ in range(25 * opt.gradients_per_iteration):
        x.grad, y.grad = problem.operator([x, y])
        opt.step()
    opt.eval()
    result = solve(
        problem, built_in.kind.__name__, 0, 25, lr=0.05, **built_in.options | built_in.strength
    )
    close([result.x, result.y], [x, y])
    close(opt.velocity().item(), result.history["velocity"][-1])


@pytest.mark.parametrize("feasible", [True, False])
def test_a_rule_under_a_constraint_is_the_optimizer(proximal, feasible):
    if proximal.whitens or not proximal.kind.__module__.startswith("torch_"):
        pytest.skip("solve has no such method")
    problem = BilinearSaddle(normal(3, 4), prox.L1(0.1), prox.Box(0.0, 0.1), b=normal(3))
    x, y = (part.clone() for part in problem.start)
    groups = [{"params": [z], "prox": p} for z, p in zip((x, y), problem.proxes, strict=True)]
    opt = proximal(groups, feasible=feasible)
    for _ in range(12 * opt.gradients_per_iteration):
        x.grad, y.grad = problem.operator([x, y])
        opt.step()
    opt.eval()
    options = proximal.options | proximal.strength | ({} if feasible else {"feasible": False})
    result = solve(problem, proximal.kind, 0, 12, lr=0.05, **options)
    close([result.x, result.y], [x, y])


@pytest.mark.parametrize("name", ["auto", "fast_rfb", "rfb"])
def test_f_is_evaluated_inside_the_constraint(name):
    seen = []

    def F(x):
        seen.append(x.min())
        return x - x.new_tensor([-1, 2])

    problem = Inclusion(F, torch.ones(2).double(), prox.NonNegative(), lipschitz=1)
    close(solved(problem, name, 1e-4).x, torch.tensor([0.0, 2]).double(), 1e-4)
    assert min(seen) == 0


@pytest.mark.parametrize("name", ["auto", "fast_rfb", "apd"])
def test_a_non_linear_saddle_against_scipy(name):
    problem = instances.robust_regression()
    result = solved(problem, name, tol=1e-5)

    def worst_case(x):
        x = torch.tensor(x, requires_grad=True)
        origin = problem.start[1] * 0
        p = prox.Simplex()(-problem.part(1, [x.detach(), origin]) / 10)
        value = problem.coupling(x, p)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    theirs = optimize.minimize(worst_case, np.zeros(10), jac=True, tol=1e-12)
    close(result.x, torch.tensor(theirs.x), 1e-3)


@pytest.mark.parametrize("start", [0.0, 30.0])
def test_an_operator_with_no_global_lipschitz_constant(start):
    """F is flat at 0 and steep at 30; the root is at 2."""
    problem = Inclusion(lambda x: x**3 - 8, torch.full((2,), start).double())
    close(solved(problem, max_iter=20_000).x, torch.full((2,), 2.0).double(), 1e-6)


@pytest.mark.parametrize("name", ["auto", "condat_vu", "apd"])
def test_a_smooth_term_whose_curvature_grows(name):
    """min Σexp(x) with Σx = 12: x = 4, where the curvature is 55 times that at the start."""
    problem = ConeProgram(
        torch.ones(1, 3).double(),
        torch.tensor([12.0]).double(),
        cones.Zero(),
        h=lambda x: x.exp().sum(),
    )
    close(solved(problem, name, tol=1e-4).x, torch.full((3,), 4.0).double(), 1e-3)


def test_smooth_and_non_smooth_parts_on_both_sides():
    from torch_fastrfb.benchmarks.papers.rates import planted

    problem, solution = planted("cpu", 0.1, 0.1)
    by_autograd = [Smooth(term.function) for term in problem.smooth]
    again = BilinearSaddle(problem.A, *problem.proxes, *by_autograd)

    def coupling(x, y):
        return by_autograd[0].function(x) + y @ problem.A.matrix @ x - by_autograd[1].function(y)

    for form in (problem, again, Saddle(coupling, *problem.start, *problem.proxes)):
        result = solved(form)
        close([result.x, result.y], solution, 1e-4)


def test_a_custom_prox_converges_on_a_bound():
    A, b = normal(8, 4), normal(8)
    result = solved(Composite(A, prox.SquaredL2(), lambda x, step: x.clamp(min=0), b=b))
    assert not result.exact
    close(result.x, torch.tensor(optimize.nnls(A, b)[0]), 1e-5)


def test_float32_and_a_zero_matrix():
    problem = ConeProgram(
        torch.zeros(2, 3), torch.ones(2), cones.NonNegative(), prox.SquaredL2(1, 2.0)
    )
    close(solved(problem, tol=1e-5).x, torch.full((3,), 2.0), 1e-4)


@pytest.mark.parametrize("shape", [(5, 3), (400, 300), (1, 70_000)])
def test_norm_estimates_are_safe_and_tight(shape):
    A = normal(*shape)
    operator = LinearOperator(lambda x: A @ x, lambda y: A.T @ y, shape[1:])
    assert 1 <= operator.norm / torch.linalg.matrix_norm(A, 2) <= 1.011


def test_the_norm_of_a_clustered_spectrum_is_not_underestimated():
    operator = LinearOperator(lower_bound.apply_a, lower_bound.apply_a, (20_000,))
    assert 1 <= operator.norm / lower_bound.norm_a(20_000) <= 1.011


def test_lipschitz_estimates_cover_a_non_normal_operator():
    M, start = torch.tensor([[0.5, 0.5], [-0.5, 0]]).double(), torch.ones(1).double()
    saddle = Saddle(lambda x, y: (x * x / 4 + x * y / 2).sum(), start, start)
    for problem in (Inclusion(lambda z: M @ z, start.repeat(2)), saddle):
        solve(problem, max_iter=0)
        assert 1 <= problem.lipschitz / torch.linalg.matrix_norm(M, 2) <= 1.11


def test_a_function_prox_gets_one_step_for_the_whole_tensor():
    lasso = instances.lasso()
    own = Composite(lasso.A, lasso.g, torch.nn.functional.softshrink, b=lasso.b)
    close(solved(own, tol=1e-6).x, solved(lasso, tol=1e-6).x, 1e-5)


def test_an_operator_may_use_autograd():
    def F(x):
        return torch.autograd.grad((x.requires_grad_() - 2).square().sum(), x)[0]

    close(solved(Inclusion(F, normal(3))).x, torch.full((3,), 2.0).double(), 1e-6)


@pytest.mark.parametrize("name", ["eag", "halpern_ogda"])
def test_a_cautious_lipschitz_option_shortens_the_default_step(name):
    assert (
        solved(Inclusion(lambda x: x, normal(2), lipschitz=1), name, 2e-2, lipschitz=2).x.norm()
        < 0.1
    )
