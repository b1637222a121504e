"""``FastRFB`` without an lr."""

import functools
import warnings

import pytest
import torch

import torch_fastrfb as lib
from tests import formulas
from tests.devices import Graph
from tests.games import Game, close, same
from tests.optim.test_capturable import through_a_file
from tests.optim.test_rules import resolvent
from torch_fastrfb import prox
from torch_fastrfb.benchmarks.ours.convex import contest, problems

PROXES = prox.L1(0.4), prox.Box(-0.25, 0.35)


@pytest.mark.parametrize("constrained", [False, True])
def test_it_follows_its_formula_through_the_opening_and_many_restarts(constrained):
    game, J = Game(), resolvent if constrained else formulas.identity
    expected = formulas.self_stepped_fast_rfb(game.operator, J, game.point, 1.0)
    opt = lib.FastRFB(game.groups(*PROXES if constrained else ()), feasible=False)
    for _ in range(150):
        query, iterate = next(expected)
        close([game.play(opt, 1), game.iterate(opt)], [query, iterate], 1e-9)


def test_replays_fused_steps_and_resumes_agree_after_the_opening(device, traced_only):
    plain = Game()
    plain.play(reference := lib.FastRFB(plain.groups(*PROXES), feasible=True), 130)
    game = Game(device=device)
    opt = lib.FastRFB(game.groups(*PROXES), feasible=True, fused=True, capturable=True)
    replay = Graph(lambda: game.play(opt, 1), device, warm_up=3)
    for _ in range(100):
        replay()
    later = Game()
    later.x.data.copy_(game.x), later.y.data.copy_(game.y)
    resumed = lib.FastRFB(later.groups(), lr=0.1)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    close(later.play(resumed, 30), plain.point, 1e-9)
    close(resumed.adapted("discriminator"), reference.adapted("discriminator"), 1e-6)


@functools.cache
def gradients_needed(x_unit=1.0, loss_unit=1.0, dtype=torch.float64):
    """To bring the solution of a small quadratic game within 1e-4, in the game's own units."""
    stream = torch.Generator().manual_seed(0)
    A, x_star, y_star = (torch.randn(*s, generator=stream).to(dtype) for s in ((4, 6), (6,), (4,)))
    x, y = torch.zeros(6, dtype=dtype), torch.zeros(4, dtype=dtype)
    opt = lib.FastRFB(lib.paired_groups(x, y, zero_sum=True))
    for count in range(3000):
        dx, dy = x * x_unit - x_star, y - y_star
        if max(dx.norm(), dy.norm()) < 1e-4:
            return count
        x.grad, y.grad = loss_unit * x_unit * (A.T @ dy + 0.3 * dx), loss_unit * A @ dx
        opt.step()
    raise AssertionError("it did not converge")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("units", [(1e4, 1), (1e-4, 1), (1, 1e6), (1, 1e-6)])
def test_units_change_the_count_by_little(units, dtype):
    assert gradients_needed(*units, dtype) < 1.25 * gradients_needed()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_it_stays_at_a_solution_without_curvature(dtype):
    x, idle = torch.full((3,), 0.2, dtype=dtype), torch.zeros(2, dtype=dtype)
    groups = [{"params": [x], "name": "x"}, {"params": [idle], "name": "idle"}]
    opt = lib.FastRFB(groups, prox=prox.Box(-1.0, 1.0))
    for _ in range(400):
        x.grad, idle.grad = torch.tensor([1.0, -2.0, 0.0], dtype=dtype), torch.zeros_like(idle)
        opt.step()
    close(torch.cat([x, idle]), torch.tensor([-1, 1, 0.2, 0, 0], dtype=dtype), 1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [0.0, 1e-8, 1e-5, 1e-2])
def test_a_player_may_start_at_or_near_rest(start):
    """The least x with Ax = b. At x = y = 0, x has no gradient."""
    A, b = torch.randn(5, 12).double(), torch.randn(5).double()
    x, y = start * torch.randn(12).double(), torch.zeros(5).double()
    opt = lib.FastRFB(lib.paired_groups(x, y, zero_sum=True))
    for _ in range(800):
        x.grad, y.grad = x + A.T @ y, A @ x - b
        opt.step()
    close(x, torch.linalg.pinv(A) @ b, 1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("when", "cleared"), [(10, False), (45, True), (300, False)])
def test_it_recovers_from_a_write(when, cleared):
    """A write as the opening ends skews the balance. The manual's remedy is to clear the state."""
    A, b = torch.randn(5, 12).double(), torch.randn(5).double()
    x, y = torch.zeros(12).double(), torch.zeros(5).double()
    opt = lib.FastRFB(lib.paired_groups(x, y, zero_sum=True))
    for step in range(when + 800):
        if step == when:
            x += 1
            if cleared:
                opt.state.clear()
        x.grad, y.grad = x + A.T @ y, A @ x - b
        opt.step()
    close(x, torch.linalg.pinv(A) @ b, 1e-5)


@pytest.mark.filterwarnings("error")
def test_a_bilinear_game_from_zero_is_not_called_noisy():
    A, b = torch.randn(10, 10).double() + 5 * torch.eye(10), torch.randn(10).double()
    x, y = torch.zeros(2, 10).double().unbind()
    opt = lib.FastRFB(lib.paired_groups(x, y, zero_sum=True))
    for _ in range(800):
        x.grad, y.grad = A.T @ y, A @ x - b
        opt.step()
    close(x, torch.linalg.solve(A, b), 1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_adversary_may_start_with_equal_losses():
    """Its first gradient along the simplex is a rounding error."""
    assert contest.descent("cpu", "cvar", "FastRFB", 2000)["solved"]


def bilinear(n, noise, dtype, start, steps):
    x, y = torch.full((2, n), start, dtype=dtype).unbind()
    opt, slopes = lib.FastRFB(lib.paired_groups(x, y, zero_sum=True)), torch.rand(n) + 0.1
    for _ in range(steps):
        x.grad, y.grad = slopes * y + 0.1 * x - 1 + noise * torch.randn(n), slopes * x - 3
        opt.step()
    return opt


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_noise_is_pointed_out_and_rounding_is_not(dtype, start):
    with warnings.catch_warnings(action="error"):
        assert bilinear(2, 0.0, dtype, start, 800).tangent_residual() < 1e-5
    with pytest.warns(RuntimeWarning, match="use Minimax"):
        opt = bilinear(100, 1.0, dtype, start, 200)
    for reads in (opt.state_dict, opt.adapted):  # where an accelerator's run says so
        with pytest.warns(RuntimeWarning, match="use Minimax"):
            reads()


@pytest.mark.filterwarnings("error")
def test_an_exact_gradient_that_oscillates_is_not_called_noisy():
    problem = problems.papers()
    opt = lib.FastRFB(problem.groups)
    for _ in range(400):
        problem.backward()
        opt.step()
    assert opt.adapted()["step_size"] > 1e-3  # noise takes it down to about 1e-10


def test_a_scheduler_scales_the_steps():
    game, plain = Game(), Game()
    opt, reference = lib.FastRFB(game.groups()), lib.FastRFB(plain.groups())
    scheduler = torch.optim.lr_scheduler.StepLR(opt, 100, 0.25)
    for _ in range(101):
        game.play(opt, 1), plain.play(reference, 1), scheduler.step()
    close(opt.adapted()["step_size"], reference.adapted()["step_size"] / 4)


def test_an_lr_gives_the_papers_method_and_the_two_do_not_mix():
    x, y = torch.ones(2, 1).unbind()
    (group,) = lib.FastRFB([x], 0.1).param_groups
    assert (group["alpha"], group["restart"], "finds_step" in group) == (10, False, False)
    with pytest.raises(ValueError, match="all groups or of none"):
        lib.FastRFB([{"params": [x]}, {"params": [y], "lr": 0.1}])
    fixed, searching = lib.FastRFB([x], 0.1), lib.FastRFB([y])
    searching.load_state_dict(fixed.state_dict())
    x.grad = y.grad = torch.ones(1)
    fixed.step(), searching.step()
    same(x, y)


def test_the_papers_problem_is_the_one_in_the_benchmark():
    problem, x = problems.papers(), torch.arange(-4.0, 196).double()
    value = problem.loss(x, torch.ones_like(x)) + x.abs().sum()
    assert value.item() == pytest.approx(19084.6875)


@pytest.mark.parametrize("method", ["FastRFB", "backtracking"])
def test_three_players_reach_an_equilibrium(method, monkeypatch):
    problem = problems.three_players()
    problem.tolerance = 1e-2
    monkeypatch.setitem(contest.PROBLEMS, "three-players", lambda: problem)
    assert contest.descent("cpu", "three-players", method, 2000)["solved"]


@pytest.mark.parametrize("game", ["matrix-game", "leduc"])
def test_cfr_plus_converges(game):
    early, late = contest.exploitability("cpu", game, "CFR+", [10, 200])
    assert 0 < late < min(early / 20, 0.01)
