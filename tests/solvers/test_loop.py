import math

import pytest
import torch

from tests.games import close, same
from torch_fastrfb import cones, prox
from torch_fastrfb.benchmarks.ours import instances
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.solvers import (
    BilinearSaddle,
    Composite,
    ConeProgram,
    Inclusion,
    LinearOperator,
    Quadratic,
    Saddle,
    solve,
)

A, b = torch.tensor([[1.0, 2, 0], [0, 1, 1]]).double(), torch.ones(2).double()
EYE = torch.eye(3).double()


def hard():
    return lower_bound.fast_rfb_problem(50)


def program(**changes):
    return ConeProgram(**{"A": A, "b": b, "cone": cones.Zero()} | changes)


def test_limits():
    result = solve(hard(), tol=1e-6, max_iter=47)
    assert (result.status, result.iterations, result.converged) == ("max_iter", 47, False)
    assert result.history["iteration"] == [20, 40, 47]
    assert result.history["residual"][-1] > min(result.history["residual"]) == result.residual
    assert solve(hard(), time_limit=0).status == "time_limit"
    assert solve(hard(), max_iter=0).iterations == 0


def test_the_residual_is_that_of_the_problem_as_given():
    lp = instances.linear_program(spread=1.0)
    result = solve(lp, max_iter=200)
    forces = lp.smooth[0].linear + lp.A.matrix.T @ result.y, lp.b - lp.A.matrix @ result.x
    parts = [
        torch.where(z > 0, f, f.clamp(max=0))
        for z, f in zip((result.x, result.y), forces, strict=True)
    ]
    assert result.residual == pytest.approx(torch.cat(parts).norm().item())


def test_a_warm_start_is_used_and_left_unchanged():
    cold = solve(hard(), tol=1e-4)
    x0 = cold.x.clone()
    assert solve(hard(), tol=1e-4, x0=x0, y0=cold.y).iterations == 0
    assert solve(hard(), tol=1e-6, x0=x0, y0=cold.y).iterations < solve(hard(), tol=1e-6).iterations
    same(x0, cold.x)


def test_a_callback_can_stop_the_run_and_ctrl_c_reaches_the_caller():
    stopped = solve(hard(), callback=lambda now: now.iterations >= 60)
    assert (stopped.status, stopped.iterations) == ("stopped", 60)
    problem, calls = hard(), iter(range(85))
    forward = problem.smooth[0].gradient

    def interrupted(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return forward(x)

    problem.smooth[0].gradient = interrupted
    seen = []
    with pytest.raises(KeyboardInterrupt):
        solve(problem, callback=seen.append)
    assert seen[-1].iterations == 60
    same(seen[-1].x, stopped.x)


def test_progress_bar(capsys):
    solve(hard(), max_iter=40, progress=True)
    assert "residual" in capsys.readouterr().err


def test_history_stays_bounded_and_even():
    result = solve(
        Inclusion(lambda x: x * 0 + 1, b, lipschitz=1), "gda", 0, 4001, check_every=1, lr=1
    )
    assert result.history["iteration"] == list(range(1, 4002, 8))


@pytest.mark.filterwarnings("ignore:the convergence condition")
@pytest.mark.parametrize(("name", "options"), [("gda", {"lr": 1.0}), ("fast_rfb", {"lr": 1e30})])
def test_divergence_keeps_the_last_finite_point(name, options):
    result = solve(program(), name, **options)
    assert result.status == "diverged"
    assert "blew up" in result.message
    assert result.x.isfinite().all()


def test_nan_names_the_player():
    def coupling(x, y):
        return x @ x + (y + 1).sqrt().sum() - 100 * y.sum()

    result = solve(Saddle(coupling, b, b, lipschitz=2), "fast_rfb")
    assert result.status == "diverged"
    assert result.message.startswith("y (the maximizer)")


@pytest.mark.parametrize("name", ["auto", "fast_rfb", "chambolle_pock"])
def test_infeasible_and_unbounded_problems_never_converge(name):
    line = torch.tensor([[1.0], [-1.0]]).double()
    infeasible = solve(ConeProgram(line, -b, cones.NonNegative()), name, max_iter=3000, x0=b[:1])
    assert infeasible.status == "infeasible" or name == "fast_rfb"
    assert infeasible.residual >= math.sqrt(2) - 1e-9
    unbounded = ConeProgram(line[:1], b[:1], cones.NonNegative(), h=Quadratic(None, b[:1]))
    assert not solve(unbounded, name, max_iter=3000).converged
    boxed = program(b=9 * b, f=prox.Box(0.0, 1.0))
    assert not solve(boxed, name, max_iter=3000).converged


def test_a_solve_is_repeatable_and_leaves_the_random_state():
    problem, before = instances.robust_regression(), torch.get_rng_state()
    same(solve(problem, max_iter=100).x, solve(problem, max_iter=100).x)
    same(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("auto", lambda: program(A=A.to_sparse(), f=prox.L1(), h=lambda x: x @ x)),
        ("fast_rfb", hard),
        ("ExtraGradient", hard),
        ("nonergodic", hard),
        ("condat_vu", hard),
        ("auto", instances.robust_regression),
        ("apd", instances.robust_regression),
    ],
)
def test_blocks_trace_and_give_the_eager_results(name, build, traced_only, monkeypatch):
    monkeypatch.setattr("torch_fastrfb.solvers.methods.base.UNROLL", 2)  # which is traced sooner
    eager, traced = (solve(build(), name, 0, 103, check_every=20, compile=c) for c in (False, True))
    close(traced.x, eager.x, 1e-9)
    assert len(traced_only) == 1


def test_a_really_compiled_solve():
    eager, fast = (
        solve(hard(), tol=0, max_iter=300, check_every=100, compile=c) for c in (False, True)
    )
    close(fast.x, eager.x, 1e-8)
    assert fast.compile_seconds > eager.compile_seconds == 0


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: program(b=b[:1]), r"b has shape .*\[1\].* needs .*\[2\]"),
        (lambda: program(b=b.float()), r"convert it with \.to\(torch.float64\)"),
        (lambda: program(b=b.to("meta")), "b has device meta"),
        (lambda: program(A=A.long()), "float32 or float64"),
        (lambda: program(A=A.tolist()), "a NumPy array"),
        (lambda: program(A=A / A), "A contains NaN"),
        (lambda: program(A=(A / A).to_sparse()), "A contains NaN"),
        (lambda: program(b=b / 0), "b contains NaN or inf"),
        (lambda: program(cone=cones.Zero), "cone must be"),
        (lambda: program(cone=cones.Product((cones.Zero(), 3))), "add up to 3"),
        (lambda: program(f=prox.Box(b, 2 * b)), "f .* does not fit"),
        (lambda: program(h=prox.L1()), "a prox goes in f or g"),
        (lambda: program(h=Quadratic(EYE[:2, :2])), "h has shape"),
        (lambda: Quadratic(b.new_tensor([1, -5e-4]).diag()), "not convex"),
        (lambda: Quadratic(b.new_tensor([1e9, -1]).double().diag()), "not convex"),
        (lambda: Quadratic(b.new_tensor([[1e9, -1]]).double().diag_embed()), "not convex"),
        (lambda: prox.Box(b.new_tensor([0, torch.inf])), "with a number between them"),
        (lambda: ConeProgram(b.diag(), b.to_sparse(), cones.Zero()), "b must be dense"),
        (lambda: Quadratic(LinearOperator(torch.neg, torch.neg, (3,), norm=1)), "not convex"),
        (lambda: Quadratic(EYE + EYE.roll(1, 0)), "symmetric"),
        (lambda: Quadratic(A), "square"),
        (lambda: Quadratic(EYE, b), "linear has shape"),
        (lambda: solve(program(h=lambda x: x)), "scalar"),
        (lambda: solve(program(h=lambda x: x @ b)), "h fails on"),
        (lambda: solve(program(h=lambda x: x.log().sum())), "gradient of h .* NaN or inf"),
        (lambda: LinearOperator(lambda x: A @ x, lambda y: -A.T @ y, (3,)), "not the adjoint"),
        (lambda: LinearOperator(lambda x: A @ x, lambda y: y, (3,)), "adjoint.* has shape"),
        (lambda: Inclusion(lambda x: x[:1], b), "F at the starting point has shape"),
        (lambda: Saddle(torch.dot, b, b.float()), "y0 has dtype"),
        (lambda: Composite(A, g=None), "g must be a Prox"),
        (lambda: solve(program(), "fast_rbf"), "did you mean 'fast_rfb'"),
        (lambda: solve(program(), "condat_vu", tua=1), "did you mean 'tau'"),
        (lambda: solve(program(), "fast_rfb", alpha=1), "alpha must be"),
        (lambda: solve(program(), "gda"), "pass lr"),
        (lambda: solve(program(f=prox.L1()), "fast_ogda"), "use 'fast_rfb'"),
        (lambda: solve(program(f=prox.L1()), "fast_ogda_flow"), "use 'fast_rfb'"),
        (lambda: solve(program(h=Quadratic(EYE)), "chambolle_pock"), "use 'condat_vu'"),
        (lambda: solve(program(), "condat_vu", regime="accelerated"), "strongly convex"),
        (lambda: solve(Inclusion(torch.sin, b), "nonergodic"), "needs a BilinearSaddle"),
        (lambda: solve(BilinearSaddle(A), "implicit_fast_ogda", compile=True), "drop compile"),
        (lambda: solve(program(), x0=b), "x0 has shape"),
        (lambda: solve(program(), tol=-1), "tol must be"),
        (lambda: solve(program(), max_iter=1.5), "max_iter must be an integer"),
        (lambda: solve(A), "problem must be"),
    ],
)
def test_bad_problems_are_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
