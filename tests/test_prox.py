"""Proxes against their definitions, which SciPy solves independently."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from tests.games import close
from torch_fastrfb import FastRFB, cones, prox
from torch_fastrfb.solvers import ConeProgram, Quadratic, solve

A = torch.tensor([[1.0, 2, 0, -1], [0, 1, 1, 3]]).double()
b = torch.tensor([1.0, -0.5]).double()
LOWER = torch.tensor([-1.0, 0, 0.2, -math.inf]).double()


def norm1(u):
    return np.abs(u).sum()


def at_least_zero(function):
    return {"type": "ineq", "fun": function}


def zero(function):
    return {"type": "eq", "fun": function}


def smallest_eigenvalue(u):
    return np.linalg.eigvalsh((u.reshape(2, 2) + u.reshape(2, 2).T) / 2)[0]


PENALTIES = [
    (prox.L1(0.7), lambda u: 0.7 * norm1(u)),
    (prox.SquaredL2(0.7, b[0]), lambda u: 0.35 * ((u - 1) ** 2).sum()),
    (prox.ElasticNet(0.5, 2), lambda u: 0.5 * norm1(u) + u @ u),
    (prox.GroupL2(0.7), lambda u: 0.7 * np.linalg.norm(u)),
]
SETS = [
    (prox.Box(LOWER, 0.5), [at_least_zero(lambda u: np.r_[u[:3] - LOWER[:3].numpy(), 0.5 - u])]),
    (prox.NonNegative(), [at_least_zero(lambda u: u)]),
    (prox.L2Ball(1.5), [at_least_zero(lambda u: 2.25 - u @ u)]),
    (
        prox.L1Ball(1.5),
        [at_least_zero(lambda u: 1.5 - (np.indices([2] * 4).reshape(4, -1).T * 2 - 1) @ u)],
    ),
    (prox.Simplex(2), [at_least_zero(lambda u: u), zero(lambda u: u.sum() - 2)]),
    (
        prox.Simplex(1, lower=LOWER.clamp(min=-0.5), upper=0.6),
        [
            at_least_zero(lambda u: np.r_[u - [-0.5, 0, 0.2, -0.5], 0.6 - u]),
            zero(lambda u: u.sum() - 1),
        ],
    ),
    (prox.Simplex(lower=0.1), [at_least_zero(lambda u: u - 0.1), zero(lambda u: u.sum() - 1)]),
    (prox.AffineSet(A, b), [zero(lambda u: A.numpy() @ u - b.numpy())]),
    (cones.SecondOrder(), [at_least_zero(lambda u: u[0] - np.linalg.norm(u[1:]))]),
    (
        cones.PositiveSemidefinite(),
        [at_least_zero(smallest_eigenvalue), zero(lambda u: u[1] - u[2])],
    ),
]
CONES = [
    cones.Zero(),
    cones.NonNegative(),
    cones.SecondOrder(),
    cones.PositiveSemidefinite(),
    cones.Product((cones.Zero(), 1), (cones.SecondOrder(), 3)),
]
CONJUGATES = [  # each with f* in closed form, or as the set that it is the indicator of
    (prox.Simplex(upper=0.4), lambda u: np.sort(u) @ [0, 0.2, 0.4, 0.4], []),
    (prox.L1(0.7), None, [at_least_zero(lambda u: np.r_[0.7 - u, 0.7 + u])]),
    (prox.GroupL2(0.7), None, [at_least_zero(lambda u: 0.49 - u @ u)]),
    (prox.NonNegative(), None, [at_least_zero(lambda u: -u)]),
    (prox.SquaredL2(2, 0.5), lambda u: u @ u / 4 + 0.5 * u.sum(), []),
    (prox.ElasticNet(0.5, 2), lambda u: (np.maximum(np.abs(u) - 0.5, 0) ** 2).sum() / 4, []),
    (prox.Box(-1.0, 0.5), lambda u: np.maximum(-u, 0.5 * u).sum(), []),
    (prox.L2Ball(0.5), lambda u: 0.5 * np.linalg.norm(u), []),
    (prox.L1Ball(1.5), lambda u: 1.5 * np.abs(u).max(), []),
    (prox.Simplex(2), lambda u: 2 * u.max(), []),
]
PROJECTIONS = [p for p, _ in SETS[:-2]] + CONES + [cone.dual() for cone in CONES]
EVERY = [p for p, _ in PENALTIES] + PROJECTIONS + [p.conjugate() for p, *_ in CONJUGATES]
EVERY.append(prox.AffineSet(A, b).conjugate())

vectors = st.lists(st.integers(-40, 40), min_size=4, max_size=4).map(
    lambda v: torch.tensor(v).double() / 8
)
steps = st.sampled_from([0.1, 1.0, 3.0])


def name(value):
    return type(getattr(value, "primal", value)).__name__ if isinstance(value, prox.Prox) else ""


def check_minimizes(operator, f, constraints):
    for seed in range(4):
        x = 1.5 * np.random.default_rng(seed).normal(size=4)

        def cost(u, x=x):
            return (f(u) if f else 0) + ((u - x) ** 2).sum() / (2 * 0.6)

        ours = operator(torch.tensor(x), 0.6).numpy()
        theirs = optimize.minimize(cost, x, method="SLSQP", constraints=constraints, tol=1e-12).x
        for _ in range(0 if constraints else 6):  # SLSQP stalls at kinks, which a simplex passes
            simplex = theirs + 0.05 * np.random.default_rng(_).normal(size=(5, 4))
            options = {"initial_simplex": np.r_[[theirs], simplex[1:]], "xatol": 1e-6}
            theirs = optimize.minimize(cost, theirs, method="Nelder-Mead", options=options).x
        assert cost(ours) <= cost(theirs) + 1e-6
        np.testing.assert_allclose(ours, theirs, atol=5e-3)


@pytest.mark.parametrize(("operator", "f"), PENALTIES, ids=name)
def test_penalties(operator, f):
    check_minimizes(operator, f, [])
    x = torch.randn(4).double()
    assert operator.value(x).item() == pytest.approx(f(x.numpy()))


@pytest.mark.parametrize(("operator", "constraints"), SETS, ids=name)
def test_sets(operator, constraints):
    check_minimizes(operator, None, constraints)


@pytest.mark.parametrize(("operator", "f", "constraints"), CONJUGATES, ids=name)
def test_conjugates(operator, f, constraints):
    check_minimizes(operator.conjugate(), f, constraints)


def check_firmly_non_expansive(operator, x, y, step):
    before = x.clone()
    moved = operator(x, step) - operator(y, step)
    assert moved @ moved <= moved @ (x - y) + 1e-10
    assert torch.equal(x, before)


def check_idempotent(operator, x):
    inside = operator(x)
    close(operator(inside), inside)
    assert operator.value(inside) == 0
    assert operator.value(x) == (0 if torch.allclose(x, inside) else math.inf)


def check_the_residual_is_zero_at_solutions(operator, x, step):
    """prox(x) solves the problem whose smooth part is ‖u − x‖²/(2·step)."""
    z = operator(x, step)
    force = (z - x) / step
    assert (force + operator.subgradient(z, -force)).norm() < 1e-9


def check_the_residual_is_the_limit_of_the_fixed_point_residual(operator, x, force):
    z, t = operator(x, 1.0), 1e-7
    close(force + operator.subgradient(z, -force), (z - operator(z - t * force, t)) / t, 1e-4)


@pytest.mark.parametrize("operator", EVERY, ids=name)
@given(x=vectors, y=vectors, step=steps)
def test_the_properties_of_every_prox(operator, x, y, step):
    check_firmly_non_expansive(operator, x, y, step)
    check_the_residual_is_zero_at_solutions(operator, x, step)
    check_the_residual_is_the_limit_of_the_fixed_point_residual(operator, x, y)
    if operator in PROJECTIONS:
        check_idempotent(operator, x)


@pytest.mark.parametrize("cone", CONES, ids=name)
@given(x=vectors)
def test_moreau_decomposition_of_cones(cone, x):
    inside, polar = cone(x), -cone.dual()(-x)
    close(inside + polar, x)
    assert abs(inside @ polar) < 1e-10


@pytest.mark.parametrize("kind", [prox.GroupL2, prox.L2Ball, prox.L1Ball, prox.Simplex])
def test_dim_selects_the_blocks(kind):
    x, target = torch.randn(2, 2, 3, 4).double()
    blocks, whole = kind(1.0, dim=(0, 2)), kind(1.0, dim=None)
    z = blocks(x)
    for i in range(3):
        close(z[:, i], whole(x[:, i]))
        close(blocks.subgradient(z, target)[:, i], whole.subgradient(z[:, i], target[:, i]))


@pytest.mark.parametrize("operator", [prox.Simplex(), prox.L1Ball(), prox.L2Ball()], ids=name)
def test_far_points_land_on_the_boundary_in_float32(operator):
    x = 1e4 + torch.randn(5000)
    z = operator(x)
    assert (z - x + operator.subgradient(z, x - z)).norm() < 1e-4 * x.norm()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.L1(-1), r"weight must be a number in \[0, inf\)"),
        (lambda: prox.ElasticNet(1, math.nan), "l2"),
        (lambda: prox.Box(1, 0), "lower <= upper"),
        (lambda: prox.Box(torch.tensor([math.nan]), 0), "lower <= upper"),
        (lambda: prox.Simplex(0), "radius"),
        (lambda: prox.L2Ball(1, dim=0.5), "dim"),
        (lambda: prox.AffineSet(A.repeat(2, 1), b.repeat(2)), "rank-deficient"),
        (lambda: prox.AffineSet(A, b[:1]), "shape"),
        (lambda: cones.Product(cones.Zero()), "pairs"),
        (lambda: cones.PositiveSemidefinite()(torch.ones(3)), "shape"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_capped_simplex_keeps_its_bounds_exactly_in_each_block(dtype):
    capped, x = prox.Simplex(dim=0, upper=0.01), 100 * torch.randn(500, 3, dtype=dtype)
    found = capped(x)
    assert (found.min(), found.max()) == (0, torch.tensor(0.01, dtype=dtype))
    close(found.sum(0), torch.ones(3, dtype=dtype), 20 * torch.finfo(dtype).eps)
    close(found[:, 1], prox.Simplex(upper=0.01)(x[:, 1]), 20 * torch.finfo(dtype).eps)
    close(capped.subgradient(found, x - found), x - found, 1e3 * torch.finfo(dtype).eps)


def test_a_simplex_that_its_bounds_leave_empty_is_refused():
    for bounds in ({"upper": 0.3}, {"lower": 0.4}):
        with pytest.raises(ValueError, match="must enclose the radius"):
            FastRFB([torch.ones(3)], prox=prox.Simplex(**bounds))
    with pytest.raises(ValueError, match="lower <= upper"):
        prox.Simplex(lower=0.2, upper=0.1)
    with pytest.raises(ValueError, match="finite lower"):
        prox.Simplex(lower=-math.inf)


def test_solve_takes_a_capped_simplex_and_its_gradient_is_the_worst_weights():
    losses = torch.tensor([0.3, 2.0, -1.0, 0.9, 0.5]).double().requires_grad_()
    nothing = torch.zeros(0, 5).double()
    problem = ConeProgram(
        nothing, nothing[:, 0], cones.Zero(), prox.Simplex(upper=0.4), Quadratic(None, -losses)
    )
    solve(problem, differentiable=True).objective.backward()
    close(losses.grad, -torch.tensor([0, 0.4, 0, 0.4, 0.2]).double(), 1e-6)
