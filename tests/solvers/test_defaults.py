"""What ``solve(problem)`` does with no further arguments."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

from tests.games import close, same
from torch_fastrfb import cones, prox
from torch_fastrfb.solvers import (
    Composite,
    ConeProgram,
    Inclusion,
    LinearOperator,
    Quadratic,
    Saddle,
    solve,
)
from torch_fastrfb.solvers._data import Given, median
from torch_fastrfb.solvers.gradients import adjoint

ACCURACY = {torch.float64: 1e-5, torch.float32: 1e-3}


def T(values):
    return torch.tensor(values, dtype=torch.float64)


def operator(A):
    return LinearOperator(lambda x: A @ x, lambda y: A.T @ y, A.shape[1:], dtype=A.dtype)


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize("form", [torch.clone, operator])
def test_the_tolerance_suits_any_units_and_either_dtype(form, unit, dtype):
    A, b = torch.randn(2, 5, dtype=dtype), torch.randn(2, dtype=dtype)
    result = solve(ConeProgram(form(A), unit * b, cones.Zero(), h=Quadratic(torch.eye(5).to(A))))
    assert result.converged
    close(result.x / unit, A.pinverse() @ b, ACCURACY[dtype])


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize(("start", "root"), [(0, 2), (5, 2), (2.0000003, 2), (1, 0)])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_tolerance_of_a_function_suits_any_start(unit, start, root, dtype):
    def F(x):
        return unit * ((x - root) + (x - root) ** 3 / 4)

    result = solve(Inclusion(F, torch.full((2,), start, dtype=dtype)), max_iter=5000)
    assert result.converged
    assert (result.x - root).abs().max() < ACCURACY[dtype]
    assert start != 2.0000003 or result.iterations == 0


def test_a_far_start_does_not_excuse_a_smooth_term():
    problem = ConeProgram(T([[1, 1]]), T([8]), cones.Zero(), h=lambda x: x.exp().sum())
    close(solve(problem, x0=T([20, -12])).x, T([4, 4]), 1e-4)


def test_a_given_tolerance_bounds_the_residual_itself():
    problem = ConeProgram(T([[1, 2]]), T([1e-7]), cones.Zero(), prox.SquaredL2())
    for result in (solve(problem, tol=1e-6), solve(problem, relative=False)):
        assert (result.status, result.iterations, result.error) == ("converged", 0, 1e-7)


NEEDING = {
    "b": lambda v: ConeProgram(T([[1]]), v, cones.Zero(), prox.SquaredL2()),
    "linear": lambda v: Composite(T([[1]]), prox.SquaredL2(), h=Quadratic(None, -v)),
    "center": lambda v: Composite(T([[1]]), prox.SquaredL2(1, v)),
    "bound": lambda v: Composite(T([[1]]), prox.SquaredL2(), prox.Box(v)),
}


@pytest.mark.parametrize("name", NEEDING)
def test_data_that_require_a_gradient_get_it(name):
    v = T([3]).requires_grad_()
    problem = NEEDING[name](v)  # whose solution is x = v
    close(torch.autograd.grad(solve(problem).x[0] + v[0], v)[0], T([2]), 1e-5)
    assert not solve(problem, differentiable=False).x.requires_grad
    with torch.no_grad():
        assert isinstance(solve(problem).objective, float)


HIDING = {
    "F": lambda v: Inclusion(lambda x: x - v, T([0])),
    "F with autograd": lambda v: Inclusion(lambda x: x.requires_grad_() - v, T([0])),
    "coupling": lambda v: Saddle(lambda x, y: (x - v) @ (x - v) - y @ y, T([0]), T([0])),
    "h": lambda v: Composite(T([[0]]), prox.L1(), h=lambda x: (x - v) @ (x - v)),
    "A": lambda v: ConeProgram(operator(v[None]), T([9]), cones.Zero()),
    "H": lambda v: Composite(T([[0]]), prox.L1(), h=Quadratic(operator(v[None]), T([-9]))),
    "prox": lambda v: Composite(T([[1]]), prox.SquaredL2(), lambda x, step: x.maximum(v)),
    "bound": lambda v: Inclusion(lambda x: x, T([4]), prox.Box(v)),
}


@pytest.mark.parametrize("name", HIDING)
def test_a_gradient_that_cannot_be_given_is_refused(name):
    v = T([3]).requires_grad_()
    with pytest.raises(ValueError, match="differentiable=False"):
        solve(HIDING[name](v))
    for result in (solve(HIDING[name](v), differentiable=False), solve(HIDING[name](v.detach()))):
        close(result.x, T([3]), 1e-4)


def test_a_forward_mode_tangent_is_refused():
    with forward_ad.dual_level(), pytest.raises(ValueError, match="no forward-mode derivative"):
        solve(NEEDING["b"](forward_ad.make_dual(T([3]), T([1]))))


CHANGING = {
    "b with inf": ([1, np.inf], lambda v: ConeProgram(-T([[1], [2]]), v, cones.NonNegative())),
    "sparse A": (
        T([[1, 2]]).to_sparse(),
        lambda v: ConeProgram(v, T([1]), cones.Zero(), prox.L1()),
    ),
    "batch of A": ([[[1, 2]], [[3, 1]]], lambda v: ConeProgram(v, T([1]), cones.Zero())),
    "NumPy": (np.array([[1.0, 2]]), lambda v: ConeProgram(v, T([1]), cones.Zero())),
    "operator": ([[1, 2]], lambda v: ConeProgram(operator(v), T([1]), cones.Zero())),
    "H": ([[1]], lambda v: Composite(T([[1]]), prox.L1(), h=Quadratic(v, T([-5])))),
    "center": ([1], lambda v: Composite(T([[1]]), prox.SquaredL2(2, v))),
    "plane": ([[1, 2]], lambda v: Inclusion(lambda x: x, T([0, 0]), prox.AffineSet(v, T([1])))),
}


@pytest.mark.parametrize("name", CHANGING)
def test_a_problem_is_solved_as_it_now_stands(name):
    value, build = CHANGING[name]
    value = T(value) if isinstance(value, list) else copy.deepcopy(value)
    problem = build(value)
    before = solve(problem)
    if name == "b with inf":
        value.copy_(T([np.inf, -4]))
    else:
        uncounted = value if name in ("NumPy", "sparse A") else value.data
        uncounted *= 40
    after, fresh = solve(problem), solve(build(value))
    assert torch.as_tensor(after.converged).all()
    same(after.x, fresh.x)
    assert not torch.allclose(after.x, before.x, atol=1e-2)


def test_data_that_have_gone_bad_are_refused_until_they_are_mended():
    H = T([[1]])
    problem = Composite(T([[1]]), prox.L1(), h=Quadratic(H, T([-5])))
    H.fill_(-1)
    with pytest.raises(ValueError, match="not convex"):
        solve(problem)
    H.fill_(2)
    close(solve(problem).x, T([2]), 1e-5)


def test_a_pickled_problem_is_solved_with_or_without_the_users_objects():
    problem = ConeProgram(T([[1, 2]]).requires_grad_() * 1, T([5]), cones.Zero(), prox.SquaredL2())
    whole, bare = (pickle.loads(pickle.dumps(problem)) for _ in range(2))
    bare.given = Given(None), Given(None)
    del bare.given_proxes
    for each in (whole, bare):
        close(solve(each).x, T([1, 2]), 1e-5)


def test_ctrl_c_in_the_backward_pass_reaches_the_caller(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    x = solve(NEEDING["b"](T([3]).requires_grad_())).x
    monkeypatch.setattr(adjoint.Adjoint, "solve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        x.backward()


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse])
def test_no_operation_is_used_that_deterministic_algorithms_forbid_on_cuda(layout):
    used = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            used.add(op.__name__.partition(".")[0])
            return op(*args, **kwargs or {})

    b = T([5]).requires_grad_()
    with Recorder():
        solve(ConeProgram(layout(T([[1, 2, 0]])), b, cones.Zero(), prox.SquaredL2())).x[
            0
        ].backward()
    close(b.grad, T([0.2]), 1e-5)
    assert "sort" in used
    assert not used & {"median", "nanmedian", "kthvalue", "histc", "bincount", "put_"}


def test_the_median_is_torchs():
    rows, counted = torch.randn(40, 6), torch.rand(40, 6) < 0.4
    expected = rows.where(counted, torch.nan).nanmedian(1, keepdim=True).values
    same(median(rows, counted), expected.nan_to_num(0.0))
