"""Gradients of a solution, against closed forms and finite differences."""

import copy
import functools
import itertools
import math

import pytest
import torch
from torch.autograd import forward_ad

from torch_fastrfb import cones, prox
from torch_fastrfb.solvers import (
    BilinearSaddle,
    Composite,
    ConeProgram,
    Inclusion,
    LinearOperator,
    Quadratic,
    solve,
)
from torch_fastrfb.solvers.gradients import adjoint
from torch_fastrfb.solvers.gradients.minres import minres

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=["factorised", "iterative"])
def system(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(adjoint, "_DENSE_SIDE", 0)


def leaves(*values):
    return [torch.as_tensor(v, dtype=torch.float64).clone().requires_grad_() for v in values]


def normal(seed, *shapes):
    stream = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=stream, dtype=torch.float64) for shape in shapes]


def definite(root):
    return root @ root.mT / root.shape[-1] + 0.5 * torch.eye(root.shape[-1], dtype=root.dtype)


def solved(problem, **options):
    return solve(problem, **{"tol": 1e-11, "differentiable": True} | options)


def mixed(x, y, objective):
    """A loss that weighs every output differently."""
    a, b = (w.to(x.dtype) for w in normal(99, x.shape, y.shape))
    return (a * x).sum() + (b * y).sum() + 0.7 * torch.as_tensor(objective, dtype=x.dtype).sum()


def by_elimination(A, b, H, c):
    """x, y and the objective of an equality-constrained QP, through autograd of a linear solve."""
    H, zeros = (H + H.T) / 2, A.new_zeros(len(A), len(A))
    kkt = torch.cat([torch.cat([H, A.T], 1), torch.cat([A, zeros], 1)])
    x, y = torch.linalg.solve(kkt, torch.cat([-c, b])).split([len(c), len(b)])
    return x, y, x @ H @ x / 2 + c @ x


@pytest.mark.parametrize("layout", ["dense", "coo", "csr"])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_equations_against_elimination(layout, system):
    A, b, root, c = normal(0, (3, 6), (3,), (6, 6), (6,))
    data = A, b, H, c = leaves(A * (A.abs() > 0.3), b, definite(root), c)
    store = {"dense": torch.clone, "coo": torch.Tensor.to_sparse, "csr": torch.Tensor.to_sparse_csr}
    r = solved(ConeProgram(store[layout](A), b, cones.Zero(), h=Quadratic(store[layout](H), c)))
    expected = list(torch.autograd.grad(mixed(*by_elimination(*data)), data))
    expected[0] = expected[0] if layout == "dense" else expected[0] * (A != 0)
    found = torch.autograd.grad(mixed(r.x, r.y, r.objective), data)
    torch.testing.assert_close([g.to_dense() for g in found], expected, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("own", ["A", "b", "H", "c", "AbHc"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_batch_sums_the_gradients_of_what_it_shares(own, dtype, system):
    shapes = {"A": (2, 5), "b": (2,), "H": (5, 5), "c": (5,)}
    A, b, root, c = normal(1, *((4, *s) if name in own else s for name, s in shapes.items()))
    data = leaves(A, b, definite(root), c)
    members = [
        by_elimination(*(v[i] if name in own else v for name, v in zip(shapes, data, strict=True)))
        for i in range(4)
    ]
    expected = torch.autograd.grad(mixed(*map(torch.stack, zip(*members, strict=True))), data)
    A, b, H, c = (v.to(dtype) for v in data)
    tol = 1e-11 if dtype == torch.float64 else 1e-6
    r = solved(ConeProgram(A, b, cones.Zero(), h=Quadratic(H, c)), tol=tol, relative=True)
    assert r.x.dtype == r.objective.dtype == dtype
    found = torch.autograd.grad(mixed(r.x, r.y, r.objective), data)
    torch.testing.assert_close(found, expected, atol=3e3 * tol, rtol=3e3 * tol)


def test_a_linear_programs_prices_and_a_vertex_that_ignores_the_cost(system):
    # max 3x + 5y with x ≤ 4, 2y ≤ 12, 3x + 2y ≤ 18 has the vertex (2, 6) and prices (0, 1.5, 1).
    A, b, c = leaves([[1, 0], [0, 2], [3, 2]], [4, 12, 18], [-3, -5])
    r = solved(ConeProgram(A, b, cones.NonNegative(), prox.NonNegative(), Quadratic(None, c)))
    by_b, by_c = torch.autograd.grad(r.objective, [b, c], retain_graph=True)
    assert [*by_b, *by_c] == pytest.approx([0, -1.5, -1, 2, 6], abs=1e-7)
    by_b, by_c = torch.autograd.grad(r.x[0], [b, c])
    assert [*by_b, *by_c] == pytest.approx([0, -1 / 3, 1 / 3, 0, 0], abs=1e-7)


def test_equal_bounds_and_rows_without_a_bound():
    b, lower, upper = leaves([math.inf], [1, -math.inf, -1], [1, 2, math.inf])
    eye, c = torch.eye(3).double(), torch.tensor([0.0, -5, -3]).double()
    r = solved(
        ConeProgram(eye[:1], b, cones.NonNegative(), prox.Box(lower, upper), Quadratic(eye, c))
    )
    (r.x.sum() + r.objective).backward()
    assert [*b.grad, *lower.grad, *upper.grad] == pytest.approx([0, 2, 0, 0, 0, -2, 0], abs=1e-7)


def product():
    parts = (cones.Zero(), 1), (cones.NonNegative(), 1), (cones.SecondOrder(), 2)
    return cones.Product(*parts)


PROXES = {
    "box": lambda v: prox.Box(v - 0.3, v + 0.2),
    "l1": lambda v: prox.L1(0.5),
    "elastic net": lambda v: prox.ElasticNet(0.5, 0.3),
    "squared": lambda v: prox.SquaredL2(2.0, v),
    "groups": lambda v: prox.GroupL2(0.7),
    "vanishing groups": lambda v: prox.GroupL2(50.0),
    "l2 ball": lambda v: prox.L2Ball(0.5),
    "l1 ball": lambda v: prox.L1Ball(1.0),
    "simplex": lambda v: prox.Simplex(),
    "affine": lambda v: prox.AffineSet(v[None] + 1, v[:1]),
}
PROBLEMS = {
    **{
        f"f is {name}": lambda A, b, h, v, p=p: Composite(A, prox.SquaredL2(), p(v), h, b)
        for name, p in PROXES.items()
    },
    **{
        f"g is {name}": lambda A, b, h, v, p=p: Composite(A, p(v), None, h, b)
        for name, p in PROXES.items()
    },
    "inequalities": lambda A, b, h, v: ConeProgram(A, b, cones.NonNegative(), h=h),
    "second order": lambda A, b, h, v: ConeProgram(A, b, cones.SecondOrder(), h=h),
    "product": lambda A, b, h, v: ConeProgram(A, b, product(), h=h),
    "semidefinite f": lambda A, b, h, v: Composite(
        A, prox.SquaredL2(), cones.PositiveSemidefinite(), h, b
    ),
    "semidefinite": lambda A, b, h, v: ConeProgram(A, b, cones.PositiveSemidefinite(), h=h),
    "saddle": lambda A, b, h, v: BilinearSaddle(A, None, PROXES["box"](v), h, h, b),
}


def data_for(batch):
    A, *rest = normal(3, (4, 4), (*batch, 4), (*batch, 4, 4), (4,), (4,))
    return leaves(A / 2 + torch.eye(4), *rest)


def stated(name, A, b, root, c, v):
    return PROBLEMS[name](A, b, Quadratic(definite(root), c), 0.3 * v)


@functools.cache
def warm_start(name, batch):
    """The solution in float64, found once for all the solves at or near it."""
    r = solved(stated(name, *data_for(batch)), differentiable=False)
    return {"x0": r.x, "y0": r.y}


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_against_finite_differences(name, batch, monkeypatch):
    data = data_for(batch)

    def loss(*data, **options):
        r = solved(stated(name, *data), **warm_start(name, batch), **options)
        assert torch.as_tensor(r.converged).all()
        return mixed(r.x, r.y, r.objective)

    direction = normal(4, *(v.shape for v in data))
    ends = [
        loss(
            *(v.detach() + e * d for v, d in zip(data, direction, strict=True)),
            differentiable=False,
        )
        for e in (1e-5, -1e-5)
    ]
    for side in (1500, 0):
        monkeypatch.setattr(adjoint, "_DENSE_SIDE", side)
        found = torch.autograd.grad(loss(*data), data, materialize_grads=True)
        slope = sum((g * d).sum() for g, d in zip(found, direction, strict=True))
        assert slope.item() == pytest.approx((ends[0] - ends[1]).item() / 2e-5, rel=1e-5, abs=1e-5)


def test_repeated_eigenvalues():
    # Projecting diag(2, 2, −1) on the cone passes a symmetric change in its top block unchanged.
    (target,) = leaves(torch.tensor([2.0, 2, -1]).diag().flatten())
    eye = torch.eye(9).double()
    r = solved(Composite(eye, prox.SquaredL2(), cones.PositiveSemidefinite(), b=target))
    (r.x[1] + r.x[2]).backward()
    assert [*target.grad] == pytest.approx([0, 0.5, 1 / 3, 0.5, 0, 0, 1 / 3, 0, 0], abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_gradient_ignores_units(seed):
    A, b, root, c, rows, columns = normal(seed, (5, 4), (5,), (4, 4), (4,), (5,), (4,))
    data = A, b, H, c = leaves(A, b.abs(), definite(root), 3 * c)

    def gradients(r, s, cost):
        h = Quadratic(cost * s[:, None] * H * s, cost * s * c)
        problem = ConeProgram(r[:, None] * A * s, r * b, cones.NonNegative(), h=h)
        return torch.autograd.grad((solved(problem, relative=True).x * s).sum(), data)

    plain = gradients(rows**0, columns**0, 1.0)
    torch.testing.assert_close(gradients(100**rows, 100**columns, 1e5), plain, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_float32_has_the_gradient_of_float64(name):
    data = data_for(())
    results = (
        solved(stated(name, *data), **warm_start(name, ())),
        solved(stated(name, *(each.float() for each in data)), tol=3e-6, relative=True),
    )
    found = [
        torch.autograd.grad(mixed(r.x, r.y, r.objective), data, materialize_grads=True)
        for r in results
    ]
    torch.testing.assert_close(*found, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("huge", [1e8, 1e12, 1e20])
def test_a_huge_entry_that_does_not_bind_changes_no_gradient(huge):
    eye = torch.eye(4).double()
    b, c = leaves([huge, huge, huge, 1], [-0.3, -0.2, -0.1, -2])
    r = solved(ConeProgram(eye, b, cones.NonNegative(), prox.NonNegative(), Quadratic(eye, c)))
    r.x.sum().backward()
    assert [*b.grad, *c.grad] == pytest.approx([0, 0, 0, 1, -1, -1, -1, 0], abs=1e-7)
    (c,) = leaves([-0.5, -0.4, 0.3, huge])  # sparsemax with a masked entry
    r = solved(
        ConeProgram(eye[:1], b[3:] * 9, cones.NonNegative(), prox.Simplex(), Quadratic(eye, c))
    )
    assert [*torch.autograd.grad(r.x[0], c)[0]] == pytest.approx([-0.5, 0.5, 0, 0], abs=1e-7)


@pytest.mark.parametrize("misfit", [0, 1e-9, 1e-4])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-11), (torch.float32, 1e-6)])
def test_least_squares_that_nearly_fits(misfit, dtype, tol, system):
    A, x, noise = normal(0, (8, 3), (3,), (8,))
    (b,) = leaves(A @ x + misfit * noise)
    r = solved(Composite(A.to(dtype), prox.SquaredL2(), b=b.to(dtype)), tol=tol, relative=True)
    torch.testing.assert_close(
        torch.autograd.grad(r.x[0], b)[0], A.pinverse()[0], atol=1e-4, rtol=0
    )


def test_a_prox_may_be_kept_while_its_tensors_are_trained():
    level, lower, center = leaves([1], [0, 0], [1, 1])
    eye, ones = torch.eye(2).double(), torch.ones(1, 2).double()
    plane, box, near = prox.AffineSet(ones, level), prox.Box(lower, 2.5), prox.SquaredL2(1, center)
    for expected in (0.5, 2.0):
        r = solved(Composite(eye, prox.SquaredL2(), plane))
        assert [*r.x.detach(), *torch.autograd.grad(r.x[0], level)[0]] == pytest.approx(
            [expected, expected, 0.5]
        )
        problem = Composite(eye, near)
        with torch.no_grad():
            level += 3
            lower += 3
            center += 3
    with pytest.raises(ValueError, match="lower <= upper"):
        Composite(eye, near, box)
    r = solved(problem)
    assert [*r.x.detach(), *torch.autograd.grad(r.x[0], center)[0]] == pytest.approx([7, 7, 1, 0])


@pytest.mark.parametrize("kind", [prox.L1, prox.SquaredL2, prox.GroupL2, prox.L2Ball, prox.Simplex])
def test_a_weight_that_wants_a_gradient_is_refused(kind):
    with pytest.raises(ValueError, match="no gradient would reach it"):
        kind(*leaves(0.5))


def test_an_objective_that_is_not_known_has_no_gradient_either():
    A, c = leaves([[1, 2]], [1, 1])
    h = Quadratic(torch.eye(2).double(), c)
    r = solved(BilinearSaddle(A, g=prox.Box(-1, 1).conjugate(), h=h))
    assert torch.autograd.grad(r.objective, c, retain_graph=True)[0].isnan().all()
    assert torch.autograd.grad(r.x[0], c)[0].isfinite().all()


@pytest.mark.parametrize(
    ("f", "target"),
    [(prox.Simplex(), t) for t in itertools.permutations([0.75, 0.25, 0, -1])]
    + [(prox.L2Ball(2), t) for t in itertools.product([1], [1, -1], [1, -1], [1, -1])],
)
def test_a_kink_of_a_set_is_found_however_it_lies(f, target):
    (b,) = leaves(target)
    with pytest.warns(UserWarning, match="kink"):
        solved(Composite(torch.eye(4).double(), prox.SquaredL2(), f, b=b))


def test_a_face_of_solutions_is_warned_of(system):
    A, b, c = leaves([[1, 1]], [1], [-1, -1])
    with pytest.warns(UserWarning, match="not unique"):
        r = solved(ConeProgram(A, b, cones.NonNegative(), prox.NonNegative(), Quadratic(None, c)))
    assert torch.autograd.grad(r.objective, b)[0].item() == pytest.approx(-1)


def test_a_repeated_constraint_is_warned_of_and_spoils_no_other_member(system):
    A, c = leaves([[[1, 1], [1, 1]], [[1, 1], [1, -1]]], [[1, 0], [1, 0]])
    problem = ConeProgram(
        A, torch.ones(2).double(), cones.Zero(), h=Quadratic(torch.eye(2).double(), c)
    )
    with pytest.warns(UserWarning, match="not unique"):
        r = solved(problem)
    r.x[:, 0].sum().backward()
    assert [*c.grad.flatten()] == pytest.approx([-0.5, 0.5, 0, 0], abs=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_no_face_of_solutions_goes_unnoticed(seed, system):
    """Two equal columns with equal costs can share their weight in any way."""
    A, y, x = normal(seed, (3, 6), (3,), (6,))
    A[:, 1], used = A[:, 0], torch.tensor([1.0, 1, 1, 1, 0, 0])
    (c,) = leaves(A.T @ y + 1 - used)
    problem = ConeProgram(
        A, A @ (x.abs() * used), cones.Zero(), prox.NonNegative(), Quadratic(None, c)
    )
    with pytest.warns(UserWarning, match="not unique|kink"):
        solved(problem, tol=1e-6, x0=10 * x)


def test_a_kink_is_warned_of():
    eye, (c,) = torch.eye(2).double(), leaves([0, 1])
    with pytest.warns(UserWarning, match="kink"):
        solved(ConeProgram(-eye, 0 * eye[0], cones.NonNegative(), h=Quadratic(eye, c)))


def test_members_without_a_solution_must_be_left_out_of_the_loss(system):
    A, b, upper = leaves([[1], [-1]], [[3, -1], [1, -3], [3, -1]], [[9], [9], [-9]])
    h = Quadratic(torch.eye(1).double())
    r = solved(ConeProgram(A, b, cones.NonNegative(), prox.Box(0.0, upper), h))
    assert r.status == ["converged", "infeasible", "infeasible"]
    for output in (r.x, r.objective):
        with pytest.raises(RuntimeError, match=r"did not converge.*in the batch: \[1, 2\]"):
            output.sum().backward(retain_graph=True)
    (r.x[r.converged].sum() + r.objective[r.converged].sum()).backward()
    assert [*b.grad.flatten(), *A.grad[:, 0]] == pytest.approx([0, -2, 0, 0, 0, 0, 0, 2], abs=1e-7)
    assert not upper.grad.any()


def test_what_cannot_be_differentiated_is_refused():
    A, b = leaves([[1, 2]], [1])
    free = LinearOperator(lambda x: x.sum(0, True), lambda y: y.expand(2), (2,))
    for problem in (
        ConeProgram(A, b, cones.Zero(), h=lambda x: (x @ x) * b[0]),
        ConeProgram(A, b, cones.Zero(), f=lambda x, step: x),
        ConeProgram(free, b, cones.Zero()),
        Inclusion(lambda x: x - b, b),
    ):
        with pytest.raises(ValueError, match="cannot find the tensors inside a function"):
            solved(problem)
    problem = ConeProgram(A, b, cones.Zero(), prox.SquaredL2())
    for output in ("x", "objective"):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            torch.autograd.grad(getattr(solved(problem), output).sum(), b, create_graph=True)
    with forward_ad.dual_level(), pytest.raises(ValueError, match="no forward-mode derivative"):
        solved(ConeProgram(A, forward_ad.make_dual(b.detach(), b.detach()), cones.Zero()))
    with torch.no_grad():
        A.mul_(2)
    assert torch.autograd.grad(solved(problem).x[1], b)[0].item() == pytest.approx(1 / 5)


def test_the_gradient_is_of_the_matrix_as_it_was_in_the_forward_pass(system):
    A, (b,) = torch.tensor([[1.0, 2]]).double(), leaves([1])
    x = solved(ConeProgram(A, b, cones.Zero(), prox.SquaredL2())).x
    A.mul_(2)
    assert torch.autograd.grad(x[1], b)[0].item() == pytest.approx(2 / 5)


def test_a_linear_system_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(adjoint, "_DENSE_SIDE", 0)
    A, b = leaves([[1, 2]], [1])
    x = solved(ConeProgram(A, b, cones.Zero(), prox.SquaredL2())).x
    monkeypatch.setattr(adjoint, "minres", lambda K, g, goal, steps: minres(K, g, goal, 1))
    with pytest.raises(RuntimeError, match="raise max_iter"):
        x[1].backward()


def test_the_values_are_those_of_a_plain_solve_and_any_method_serves():
    A, b = leaves([[1, 2]], [1])
    problem = ConeProgram(A * 1, b, cones.Zero(), prox.SquaredL2())
    plain, r = (
        solve(copy.deepcopy(problem), "fast_rfb", 1e-6),
        solved(problem, method="fast_rfb", tol=1e-6),
    )
    assert torch.equal(r.x, plain.x)
    assert r.objective.item() == plain.objective
    assert not plain.x.requires_grad
    assert torch.autograd.grad(r.x[1], b)[0].item() == pytest.approx(2 / 5, rel=1e-4)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not solved(problem).x.requires_grad


def test_the_graph_does_not_grow_with_the_iterations():
    def nodes(fn):
        return 0 if fn is None else 1 + sum(nodes(child) for child, _ in fn.next_functions)

    A, b = leaves(*normal(0, (3, 5), (3,)))
    short, long = (
        solved(ConeProgram(A, b, cones.Zero(), prox.SquaredL2()), tol=t) for t in (1e-4, 1e-13)
    )
    assert long.iterations > short.iterations
    assert nodes(long.x.grad_fn) == nodes(short.x.grad_fn)


def test_minres_solves_indefinite_systems_and_fits_singular_ones():
    root, b = normal(0, (3, 12, 12), (3, 12))
    Q, values = torch.linalg.qr(root).Q, torch.linspace(-1, 1, 12).double().repeat(3, 1)
    values[1, :4], b[2] = 0, 0
    K = Q @ values.diag_embed() @ Q.mT
    x, done = minres(lambda v: (K @ v[..., None])[..., 0], b, 1e-10, 100)
    assert done[:, 0].tolist() == [True, False, True]
    best = torch.linalg.pinv(K, atol=1e-9) @ b[..., None]
    torch.testing.assert_close(K @ x[..., None], K @ best, atol=1e-6, rtol=0)
