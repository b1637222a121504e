"""A status is true, however the data are scaled."""

import collections

import pytest
import torch

from tests.solvers import awkward
from torch_fastrfb import cones, prox
from torch_fastrfb.solvers import ConeProgram, Quadratic, solve


def doubles(*values):
    return [torch.tensor(v, dtype=torch.float64) for v in values]


@pytest.mark.parametrize("dtype", awkward.TOL)
@pytest.mark.parametrize(
    ("form", "seeds"),
    [("batch", range(150)), ("cone", range(150, 160)), ("two-sided", range(160, 170))],
)
def test_awkward_problems_against_highs_and_clarabel(form, seeds, dtype):
    outcomes = list(awkward.outcomes(seeds, dtype, form, 2000))
    assert [(seed, fault) for seed, _, fault in outcomes if fault] == []
    counts = collections.Counter(status for _, status, _ in outcomes)
    assert counts["max_iter"] + counts["stalled"] <= 0.2 * len(seeds)
    assert form != "batch" or min(counts[s] for s in ("converged", "infeasible", "unbounded")) > 5


@pytest.mark.parametrize(
    ("seed", "dtype"), [(5790, torch.float64), (6100, torch.float64), (3761, torch.float32)]
)
def test_a_row_without_b_is_met_beside_loose_ones(seed, dtype):
    assert list(awkward.outcomes([seed], dtype, "batch", 5000)) == [(seed, "converged", None)]


@pytest.mark.parametrize("unit", [1e-4, 1e3, 1e6])
def test_a_variable_in_no_row(unit):
    # min ½⟨x, Hx⟩ with x₀ + x₁ = 2 has x = (1.6, 0.4, 0), and the value 1.6.
    A, b, H = doubles([[1, 1, 0]], [2], [[1, 0, 0], [0, 4, 0], [0, 0, 9]])
    problem = ConeProgram(A * unit, b, cones.Zero(), prox.Box(0, 10 / unit), Quadratic(H * unit**2))
    result = solve(problem, relative=True)
    assert (result.status, result.objective) == ("converged", pytest.approx(1.6, rel=1e-4))


def test_huge_costs_do_not_hide_the_others():
    A, b, c = doubles([[1, 1, 1, 1, 1]], [1], [1e8, 1e8, 1e8, 2, 1])
    problem = ConeProgram(A, b, cones.Zero(), prox.NonNegative(), Quadratic(None, c))
    result = solve(problem, relative=True)
    assert (result.status, result.objective) == ("converged", pytest.approx(1, rel=1e-4))


@pytest.mark.parametrize("stiff", [1e12, 1e16])
def test_a_definite_qp_is_not_unbounded(stiff):
    A, b, H, c = doubles(
        [[1, 1, 1]], [10], [[stiff, 0, 0], [0, 1, 0.999], [0, 0.999, 1]], [1, -1, 1]
    )
    result = solve(ConeProgram(A, b, cones.NonNegative(), h=Quadratic(H, c)))
    assert (result.status, result.objective) == ("converged", pytest.approx(-1000))


def test_loose_rows_do_not_hide_a_contradiction():
    A, b, c = doubles([[1, 0], [-1, 0], [1, -1], [2, -1], [3, -1]], [0, -1, 1e9, 1e9, 1e9], [0, -1])
    assert (
        solve(ConeProgram(A, b, cones.NonNegative(), h=Quadratic(None, c))).status == "infeasible"
    )


def test_a_right_hand_side_of_rounding_errors():
    A, b, c = doubles([[1, -1, 0], [0, 0.7, -0.3]], [0.1 + 0.2 - 0.3, 0], [-1, -1, -1])
    result = solve(
        ConeProgram(A, b, cones.Zero(), prox.Box(0, 10), Quadratic(None, c)), relative=True
    )
    assert (result.status, result.objective) == ("converged", pytest.approx(-130 / 7, rel=1e-4))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_singular_least_squares_keeps_its_answer(batch):
    stream = torch.Generator().manual_seed(0)
    M, target = (100 * torch.randn(shape, generator=stream) for shape in ((5, 12), (*batch, 5)))
    h = Quadratic(M.T @ M, -target @ M)
    result = solve(ConeProgram(torch.ones(1, 12), torch.ones(1), cones.Zero(), h=h), max_iter=3000)
    assert (result.x @ M.T - target).norm() < 1e-3 * target.norm()


def test_stiff_least_squares_ends_below_its_start():
    steps = torch.arange(300.0).double()
    M = 300 * steps[:, None] + steps  # of rank two, and Mx = −1 has a solution
    problem = ConeProgram(
        0 * M[:1], steps[1:2], cones.NonNegative(), h=Quadratic(M.T @ M, M.sum(0))
    )
    assert (M @ solve(problem, max_iter=3000).x + 1).square().mean() < 1


def test_crossed_bounds_make_one_member_infeasible():
    A, b, upper, c = doubles([[1, 1]], [5], [[1, 2], [1, -2], [3, 1]], [-1, -1])
    result = solve(ConeProgram(A, b, cones.NonNegative(), prox.Box(0, upper), Quadratic(None, c)))
    assert result.status == ["converged", "infeasible", "converged"]
    assert "bound" in result.message[1]
    assert result.objective[::2].tolist() == pytest.approx([-3, -4])
    with pytest.raises(ValueError, match="lower <= upper"):
        prox.Box(0, upper[1])


def test_an_lp_whose_solution_is_far_out_has_not_diverged():
    """min x₉ with x₁ ≥ 1 and xᵢ₊₁ ≥ 10xᵢ, in odd units, is feasible and has the value 1e8."""
    exponents = doubles([-2, 10, -1, 2, 10, 9, 8, 5, -4], [1, 0, -8, -7, -7, 12, -4, -5, 0])
    (rows, columns), eye = (2**each for each in exponents), torch.eye(9).double()
    A = rows[:, None] * (10 * torch.ones(8).double().diag(-1) - eye) * columns
    cost = Quadratic(None, columns * eye[-1])
    problem = ConeProgram(A, -rows * eye[0], cones.NonNegative(), prox.NonNegative(), cost)
    assert solve(problem, relative=True, max_iter=5000).status in ("converged", "max_iter")


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_tolerance_below_rounding_stops_early_and_says_why(batch):
    A, b = torch.randn(10, 30), 100 * torch.randn(*batch, 10)
    result = solve(ConeProgram(A, b, cones.Zero(), h=Quadratic(torch.eye(30))), tol=1e-6)
    assert {*result.status} == {"stalled"} if batch else result.status == "stalled"
    assert torch.as_tensor(result.iterations).max() < 5000
    assert torch.allclose(result.x, b @ torch.linalg.pinv(A).T, atol=1e-3)
    assert batch or "float64" in result.message


def test_autocast_changes_neither_the_solution_nor_its_gradient():
    A, b, costs = torch.randn(5, 8), torch.rand(5), torch.randn(4, 8, requires_grad=True)
    found = []
    for mixed in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
            problem = ConeProgram(A, b, cones.NonNegative(), h=Quadratic(torch.eye(8), costs))
            x = solve(problem, relative=True, tol=1e-4, max_iter=3000, differentiable=True).x
            found.append([x, *torch.autograd.grad(x.square().sum(), costs)])
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert found[1][1].norm() > 1


def test_the_kink_of_an_ill_conditioned_problem_is_warned_of():
    """The cone is active with a zero multiplier: dx₀/db₃ is 0.2 from the left, 0 from the right."""
    A, b, H, c, lower, upper = doubles(
        [[0, 3, -2], [2, 4, 1], [0, 4, 2], [0, 3, 1], [-2, 0, 2], [-1, 2, -3]],
        [17, 8, 0, 7, -9, 18],
        [[10, -3, 0], [-3, 3, 4], [0, 4, 17]],
        [-18, 4, 56],
        [0, 0, -7],
        [5, 3, -3],
    )
    cone = cones.Product((cones.NonNegative(), 3), (cones.SecondOrder(), 3))
    problem = ConeProgram(A, b.requires_grad_(), cone, prox.Box(lower, upper), Quadratic(H, c))
    with pytest.warns(Warning, match="kink"):
        solve(problem, differentiable=True).x[0].backward()
