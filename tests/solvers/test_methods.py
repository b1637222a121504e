"""The primal-dual methods against their printed formulas, and every promised rate."""

from math import sqrt

import pytest
import torch

from tests.games import close
from torch_fastrfb import cones, prox
from torch_fastrfb.benchmarks.papers import lower_bound, rates
from torch_fastrfb.solvers import BilinearSaddle, ConeProgram, Inclusion, Quadratic, methods, solve
from torch_fastrfb.solvers._data import distance, length


def started(problem, name, **options):
    runner = methods.build(name, problem, options)
    runner.tune()
    runner.reset(problem.start)
    return runner


def pieces(problem):
    return problem.A.matrix, *problem.proxes, *(term.gradient for term in problem.smooth)


@pytest.mark.filterwarnings("ignore:the convergence condition")
@pytest.mark.parametrize("variant", ["tseng", "beck_teboulle"])
@pytest.mark.parametrize("regime", ["convex", "partial", "strong"])
def test_non_ergodic_formulas(regime, variant):
    problem, _ = rates.planted("cpu", 0.3, 0.3)
    K, f, g, df, dg = pieces(problem)
    a, b, t, theta = 0.1, 0.2, 1.5, 0.8
    extra = {"convex": {}, "partial": {"t1": t}, "strong": {"theta": theta}}[regime]
    runner = started(problem, "nonergodic", regime=regime, variant=variant, tau=a, sigma=b, **extra)
    x = x_old = u = problem.start[0]
    y = y_old = v = v_old = problem.start[1]
    for k in range(1, 15):
        t_old, t = t, (1 + sqrt(1 + 4 * t**2)) / 2
        m = {"convex": (k - 1) / (k + 1), "partial": (t_old - 1) / t, "strong": theta}[regime]
        x_bar, y_bar = x + m * (x - x_old), y + m * (y - y_old)
        v_bar = v + {"convex": 1, "partial": t_old / t, "strong": theta}[regime] * (v - v_old)
        x_old, y_old, v_old, slope = x, y, v, df(x_bar) + K.T @ v_bar
        n = {"convex": k + 1, "partial": t, "strong": 1 / (1 - theta)}[regime]
        if variant == "tseng":
            step = a * t if regime == "partial" else a
            u = f(u - step * slope, step)
            x = (n - 1) / n * x + u / n
        else:
            step = a if regime == "partial" else a / n
            x = f(x_bar - step * slope, step)
            u = x + (n - 1) * (x - x_old)
        if variant == "tseng" or regime == "partial":
            step = b / t if regime == "partial" else b
            v = g(v - step * (dg(y_bar) - K @ u), step)
            y = (n - 1) / n * y + v / n
        else:
            y = g(y_bar - b / n * (dg(y_bar) - K @ u), b / n)
            v = y + (n - 1) * (y - y_old)
        close(runner.run(1)[1], [x, y])


def test_projected_formula():
    problem, _ = rates.planted("cpu", 0.3, 0.3)
    K, f, g, df, dg = pieces(problem)
    T, P = prox.Box(0.0, 0.8), lambda y: y - y.mean()
    runner = started(
        problem, "projected_primal_dual", tau=0.1, sigma=0.2, project=T, project_dual=P
    )
    (x, u), x_bar = problem.start, problem.start[0]
    for _ in range(15):
        u = P(g(u + 0.2 * (K @ x_bar - dg(u)), 0.2))
        p = f(x - 0.1 * (K.T @ u + df(x)), 0.1)
        x, x_bar = T(p), T(p) + p - x
        close(runner.run(1)[1], [x, u])


def test_apd_formula():
    problem, _ = rates.planted("cpu", 0.3, 0.3)
    K, f, g, df, dg = pieces(problem)
    runner = started(problem, "apd", tau=0.1, sigma=0.1)
    x, y = x_old, y_old = problem.start
    for _ in range(15):
        s = 2 * (K @ x - dg(y)) - (K @ x_old - dg(y_old))
        x_old, y_old, y = x, y, g(y + 0.1 * s, 0.1)
        x = f(x - 0.1 * (df(x) + K.T @ y), 0.1)
        close(runner.run(1)[1], [x, y])


def test_projection_makes_the_chosen_constraints_hold_at_every_iterate():
    A, b = torch.randn(8, 30).double(), torch.randn(8).double()
    problem, onto = ConeProgram(A, b, cones.Zero(), prox.L1()), prox.AffineSet(A[:3], b[:3])
    close(A[:3] @ started(problem, "projected_primal_dual", project=onto).run(5)[1][0], b[:3])
    result = solve(problem, "projected_primal_dual", 1e-5, project=onto)
    assert result.converged
    close(result.x, solve(problem, "chambolle_pock", 1e-5).x, 1e-3)


@pytest.mark.parametrize(
    ("alpha", "rho", "expected"), [(3, 0, 3.340), (5, 1, 8.777e-3), (5, 2, 4.482e-5)]
)
def test_implicit_against_an_independent_run(alpha, rho, expected):
    problem = lower_bound.fast_ogda_problem(200)
    result = solve(problem, "implicit_fast_ogda", 0, 300, alpha=alpha, rho=rho)
    assert result.residual == pytest.approx(expected, rel=2e-4)


def test_implicit_on_a_non_linear_operator_and_with_a_given_resolvent():
    start = torch.tensor([3.0, -5.0]).double()
    result = solve(Inclusion(lambda z: z.atan() + z**3 / 50, start), "implicit_fast_ogda", 1e-7)
    assert result.converged
    linear = Inclusion(lambda z: 2 * z, start)
    own = solve(linear, "implicit_fast_ogda", 0, 5, resolvent=lambda u, t: u / (1 + 2 * t))
    close(own.x, solve(linear, "implicit_fast_ogda", 0, 5).x)


def test_the_flow_against_scipy_on_its_second_order_form():
    from scipy.integrate import solve_ivp

    M, alpha, rho = torch.tensor([[0.1, 1], [-1, 0]]).double(), 4, 0.5

    def slope(t, state):
        z, v = torch.tensor(state).split(2)
        damping = alpha / t * v + t**rho * M @ v + (rho + alpha) * t ** (rho - 1) / 2 * M @ z
        return torch.cat([v, -damping])

    theirs = solve_ivp(slope, (1, 11), [1, 2, 0, 0], rtol=1e-10, atol=1e-12).y[:2, -1]
    problem = Inclusion(lambda z: M @ z, M.new_tensor([1, 2]))
    close(
        solve(problem, "fast_ogda_flow", 0, 10, alpha=alpha, rho=rho).x, torch.tensor(theirs), 1e-7
    )


def exponent(runner, error, iterations, linear=False):
    marks = rates._marks(iterations)
    return rates.decay(marks, [error(runner.run(k - runner.k)[1]) for k in marks], linear)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        *((name, -9, -1.3) for name in ("fast_rfb", "fast_ogda")),
        *((name, -1.15, -0.85) for name in ("arg", "peag", "eag", "nesterov_eag", "halpern_ogda")),
        *((name, -1.3, -0.85) for name in ("aeg", "apeg")),
    ],
)
def test_little_o_and_big_o_of_one_over_k(name, low, high):
    free, eye = lower_bound.fast_ogda_problem(3), torch.eye(3).double()
    h = Quadratic(lower_bound.apply_h(eye), free.smooth[0].linear)
    problem = BilinearSaddle(free.A.forward(eye), h=h, b=free.b)  # matrices are quicker
    assert (
        low < exponent(started(problem, name), lambda z: length(problem.operator(z)), 2000) < high
    )


@pytest.mark.parametrize("variant", ["tseng", "beck_teboulle"])
@pytest.mark.parametrize(("regime", "power"), [("convex", -1), ("partial", -2), ("strong", None)])
@pytest.mark.filterwarnings("error")
def test_non_ergodic_rates(regime, power, variant):
    curve = rates.gaps("cpu", 3000, regime, variant)
    if power is None:
        theta = started(rates.planted("cpu", 0.05, 0.05)[0], "nonergodic", regime=regime).theta
        assert rates.decay(*curve.values(), linear=True) <= theta * 1.001 < 0.99
    else:
        assert rates.decay(*curve.values()) < power + 0.1


@pytest.mark.parametrize(
    ("name", "steps", "alpha", "rho"),
    [
        ("implicit_fast_ogda", 600, 3, 0),
        ("implicit_fast_ogda", 600, 5, 1),
        ("fast_ogda_flow", 100, 3, 0),
    ],
)
def test_implicit_and_flow_rates(name, steps, alpha, rho):
    curve = rates.residuals("cpu", name, steps, alpha=alpha, rho=rho)
    assert rates.decay(*curve.values()) < -(rho + 1)


@pytest.mark.parametrize("name", ["chambolle_pock", "apd"])
@pytest.mark.filterwarnings("error")
def test_acceleration_gives_one_over_k_squared_where_fixed_steps_do_not(name):
    """min ½‖x‖² with Ax = Ax*, for singular values from 1 down to 1e-4."""
    values, x_star = torch.logspace(0, -4, 200).double(), torch.logspace(0, -4, 200).double()
    problem = ConeProgram(values.diag(), values * x_star, cones.Zero(), prox.SquaredL2())
    fixed, accelerated = (
        exponent(
            started(problem, name, regime=regime), lambda z: distance(z[:1], [x_star]) ** 2, 2000
        )
        for regime in ("fixed", "accelerated")
    )
    assert accelerated < -1.85
    assert fixed > -1.2


@pytest.mark.filterwarnings("error")
def test_the_linear_regime_beats_its_theorems_factor():
    problem, solution = rates.planted("cpu", 0.1, 0.2)
    runner = started(problem, "condat_vu", regime="linear")
    omega = (1 + runner.theta) / (2 + 2 * min(0.1 * runner.tau, 0.2 * runner.sigma))
    assert exponent(runner, lambda z: distance(z, solution) ** 2, 200, linear=True) <= omega < 0.97


@pytest.mark.parametrize(
    ("name", "options", "named"),
    [
        ("fast_rfb", {"lr": 1.0}, "lr·L ≤ 0.5 of FastRFB"),
        ("extragradient", {"lr": 0.9, "eta": 0.5}, "lr·L ≤ 0.5 of ExtraGradient"),
        ("chambolle_pock", {"tau": 2, "sigma": 1}, "tau = 2, sigma = 1"),
        ("apd", {"tau": 2, "sigma": 1}, "L_yx²"),
        ("nonergodic", {"tau": 2, "sigma": 1}, r"‖A‖² < \(1/tau − L_h/2\)"),
        ("nonergodic", {"regime": "partial", "sigma": 0.1}, r"sigma·mu_g > 1 \+ 1/t1.*sigma = 0.1"),
        ("nonergodic", {"regime": "strong", "theta": 0.01}, r"theta·‖A‖² <.*theta = 0.01"),
    ],
)
def test_steps_that_break_a_condition_are_named(name, options, named):
    problem = BilinearSaddle(torch.eye(2).double(), prox.SquaredL2(), prox.SquaredL2())
    with pytest.warns(UserWarning, match=named):
        solve(problem, name, max_iter=1, **options)
