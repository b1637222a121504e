"""``FastRFB`` without an lr: its rule, and what the manual promises of it."""

import functools
import itertools

import numpy as np
import pytest
import torch

import torch_fastrfb as lib
from tests import step_rule
from tests.devices import Graph
from tests.games import Game, close, same
from tests.optim.test_capturable import through_a_file
from torch_fastrfb import prox
from torch_fastrfb.benchmarks.ours.convex import contest, problems
from torch_fastrfb.optim import numbers
from torch_fastrfb.solvers import Saddle, solve

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])
PROXES = prox.L1(0.4), prox.Box(-0.25, 0.35)
FACES = torch.arange(1.0, 7.0).double()


class Random:
    """min over x and max over y of a random quadratic, whose solution is known.

    With ``slack``, y is nonnegative, and its first constraint holds with that much to spare.
    """

    def __init__(self, seed, dtype=torch.float64, curvature=1.0, slack=None):
        stream = torch.Generator().manual_seed(seed)
        self.normal = normal = lambda *shape: torch.randn(shape, generator=stream).to(dtype)
        self.A = torch.linalg.qr(normal(5, 3)).Q.T * (1 + normal(3, 1).abs() / 2)
        root = normal(15, 5) / 4
        self.H, self.slack = curvature * root.T @ root, torch.zeros(3, dtype=dtype)
        self.x, self.y, self.start = normal(5), normal(3), [normal(5), normal(3)]
        self.prox, self.tolerance = None, 1e-5 if dtype == torch.float64 else 1e-3
        if not curvature:  # only then could x have many solutions
            self.start[0] = self.x + self.A.T @ normal(3)
        if slack is not None:
            self.y, self.prox, self.start[1] = self.y.abs(), prox.NonNegative(), 0 * self.y
            self.y[0], self.slack[0] = 0, slack

    def gradients(self, x, y):
        b = self.A @ self.x + self.slack
        return self.H @ x + self.A.T @ y - (self.H @ self.x + self.A.T @ self.y), self.A @ x - b


class Run:
    """An optimizer on a game, whose loss, units and origin may be other than the game's own."""

    def __init__(self, game, loss=1.0, units=(1.0, 1.0), origin=0.0):
        self.game, self.loss, self.units = game, loss, units
        self.origins = origin, 0.0 if game.prox else origin
        self.x, self.y = (
            z / u + o for z, u, o in zip(game.start, units, self.origins, strict=True)
        )
        own = {"discriminator_options": {"prox": game.prox}}
        self.opt = lib.FastRFB(lib.paired_groups(self.x, self.y, zero_sum=True, **own))

    def own(self, *point):
        return [(z - o) * u for z, u, o in zip(point, self.units, self.origins, strict=True)]

    def step(self):
        grads = self.game.gradients(*self.own(self.x, self.y))
        self.x.grad, self.y.grad = (
            self.loss * u * g for u, g in zip(self.units, grads, strict=True)
        )
        self.opt.step()

    def error(self):
        x, y = self.own(*self.opt.iterates().values())
        return torch.cat([x - self.game.x, y - self.game.y]).abs().max()

    def count(self, limit=600):
        """Return the gradients that it takes to reach the solution, to the nearest 4."""
        for done in range(0, limit, 4):
            if self.error() < self.game.tolerance:
                return done
            for _ in range(4):
                self.step()
        raise AssertionError(f"it is still {self.error():.1e} from the solution")


def die(seed, dtype=torch.float64):
    """The die of most entropy with a mean of 4.5, whose gradient is infinite on the edge."""
    stream, faces = torch.Generator().manual_seed(seed), FACES.to(dtype)
    start = (2 * torch.randn(6, generator=stream)).to(dtype).softmax(0), torch.zeros(1, dtype=dtype)
    return start, lambda p, y: (p.log() + 1 + y * faces, (p @ faces - 4.5)[None])


# The rule


def changing(game, change):
    """Return the game's gradients, with a ``change`` at the 30th call."""
    calls = itertools.count()

    def gradients(x, y):
        if next(calls) == 30:
            change()
        return game.gradients(x, y)

    return gradients


def scenarios():
    """Yield a start, the gradients, both players' proxes, and cases that the run must meet."""
    game, cases = Random(0), {"surprise", "still", "probe after still"}
    yield game.start, changing(game, functools.partial(game.x.add_, 100)), (None, None), cases
    game, penalty = Random(1, slack=1e3), prox.L1(0.1)
    game.start[1] -= 1
    gradients = changing(game, functools.partial(setattr, penalty, "weight", 1e3))
    yield game.start, gradients, (penalty, game.prox), {"enter", "restart", "leap"}
    zeros = [torch.zeros(3).double() for _ in range(2)]
    yield zeros, lambda x, y: (2 * x + y, x - 1), (None, None), {"join", "progress"}
    yield (
        (zeros[0] + 1, zeros[1]),
        lambda x, y: (2 * x + y, x - 1),
        (None, None),
        {"sit out", "risen"},
    )
    yield *die(3), (prox.Simplex(), None), {"halfway"}
    yield (zeros[0] + 1, zeros[1]), lambda x, y: (1 + 0 * x.log(), -y), (None, None), {"flee"}


@pytest.mark.parametrize("on_host", [True, False], ids=["numbers", "tensors"])
@pytest.mark.parametrize("number", range(6))
def test_it_follows_the_manuals_page(number, on_host, monkeypatch):
    """Both are given the same point each time, since rounding would soon part them."""
    start, gradients, proxes, cases = list(scenarios())[number]
    if not on_host:  # as on an accelerator
        monkeypatch.setattr(numbers, "on_host", lambda _: False)
    x, y = (z.clone() for z in start)
    sizes = [len(x), len(y)]

    def by_player(function):
        def whole(*arrays):
            parts = zip(proxes, *(torch.from_numpy(a).split(sizes) for a in arrays), strict=True)
            return torch.cat([z if p is None else function(p, z, *r) for p, z, *r in parts]).numpy()

        return whole

    rule = step_rule.Rule(
        torch.cat([x, y]).numpy(),
        np.repeat([0, 1], sizes),
        by_player(lambda p, z, steps: p(z, steps[0])),
        [p is not None for p in proxes],
        project=by_player(lambda p, z: z if isinstance(p, prox.L1) else p(z)),
        along=by_player(lambda p, z: z - z.mean() if isinstance(p, prox.Simplex) else z),
    )
    options = {
        "generator_options": {"prox": proxes[0]},
        "discriminator_options": {"prox": proxes[1]},
    }
    opt = lib.FastRFB(lib.paired_groups(x, y, zero_sum=True, **options))
    for _ in range(50 if number < 5 else 20):
        x.grad, y.grad = gradients(x, y)
        rule.w = torch.cat([x, y]).numpy()
        opt.step()
        rule.take(torch.cat([x.grad, -y.grad]).numpy())
        close(torch.cat([x, y]), torch.from_numpy(rule.w), 1e-4)
        close(torch.cat(list(opt.iterates().values())), torch.from_numpy(rule.z), 1e-4)
        steps = [opt.adapted(name)["step_size"] for name in ("generator", "discriminator")]
        assert np.allclose(steps, rule.s, rtol=1e-3, atol=0)
    assert rule.cases >= cases


def test_replays_fused_steps_and_resumes_agree(device, traced_only):
    plain = Game()
    plain.play(reference := lib.FastRFB(plain.groups(*PROXES)), 40)
    game = Game(device=device)
    opt = lib.FastRFB(game.groups(*PROXES), fused=True, capturable=True)
    replay = Graph(lambda: game.play(opt, 1), device, warm_up=3)
    for _ in range(25):
        replay()
    later = Game()
    later.x.data.copy_(game.x), later.y.data.copy_(game.y)
    resumed = lib.FastRFB(later.groups(), lr=0.1)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    close(later.play(resumed, 15), plain.point, 1e-6)
    close(resumed.adapted("discriminator"), reference.adapted("discriminator"), 1e-4)


def test_it_does_not_matter_how_a_player_is_cut_into_tensors():
    """Small tensors are measured end to end, and a large one in pieces."""
    size, points = (1 << 18) + 8, []
    slopes = torch.rand(size).double() + 0.5
    for cuts in ([size], [3, 5, size - 8]):
        parts = [torch.ones(n).double() for n in cuts]
        opt = lib.FastRFB(parts)
        for _ in range(12):
            for part, slope in zip(parts, slopes.split(cuts), strict=True):
                part.grad = slope * part
            opt.step()
        points.append(torch.cat(parts))
    close(*points, 1e-6)
    assert points[0].abs().max() < 0.5


def test_it_keeps_four_copies_of_the_parameters():
    (run := Run(Random(0))).step()
    assert sum(torch.as_tensor(value).ndim for value in run.opt.state[run.x].values()) == 4


# Any units


@both_dtypes
@pytest.mark.parametrize("kind", [{}, {"curvature": 0}, {"slack": 1}], ids=str)
def test_units_change_the_count_by_little(kind, dtype):
    game = Random(len(str(kind)), dtype, **kind)
    changes = [{"loss": 1e-6}, {"loss": 1e6}, {"origin": 1e6 if dtype == torch.float64 else 10}]
    changes += [{"units": units} for units in ((1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6))]
    usual = Run(game).count()
    for change in changes:
        assert usual / 1.5 <= Run(game, **change).count() <= 1.5 * usual, change


def test_variables_of_very_different_scales_may_be_given_a_group_each():
    root, scales = torch.randn(40, 20).double(), torch.logspace(-2, 2, 20).double()

    def count(scales, groups):
        parts = [torch.zeros(20 // groups).double() for _ in range(groups)]
        opt = lib.FastRFB([{"params": [x], "name": str(i)} for i, x in enumerate(parts)])
        for done in range(1000):
            if (error := scales * torch.cat(parts) - 1).abs().max() < 1e-4:
                return done
            for x, grad in zip(
                parts, (scales * (error @ root.T @ root)).chunk(groups), strict=True
            ):
                x.grad = grad
            opt.step()
        raise AssertionError("it did not converge")

    assert count(scales, 10) <= 3 * count(1, 1)


# Any start


@both_dtypes
@pytest.mark.parametrize("slack", [None, 1])
def test_it_stays_at_the_solution(slack, dtype):
    game = Random(2, dtype, slack=slack)
    game.start = game.x, game.y
    game.A = game.A * (1 + torch.finfo(dtype).eps * game.normal(3, 5))
    exact = game.gradients
    game.gradients = lambda x, y: [g + torch.finfo(dtype).eps for g in exact(x, y)]
    run = Run(game)
    for _ in range(60):
        run.step()
        assert run.error() < torch.finfo(dtype).eps ** 0.5
    assert run.error() < 100 * torch.finfo(dtype).eps


@both_dtypes
def test_it_stays_at_a_solution_without_curvature(dtype):
    x, idle = torch.full((3,), 0.2, dtype=dtype), torch.zeros(2, dtype=dtype)
    groups = [{"params": [x], "name": "x"}, {"params": [idle], "name": "idle"}]
    opt = lib.FastRFB(groups, prox=prox.Box(-1.0, 1.0))
    for _ in range(100):
        x.grad, idle.grad = torch.tensor([1.0, -2.0, 0.0], dtype=dtype), torch.zeros_like(idle)
        opt.step()
    close(torch.cat([x, idle]), torch.tensor([-1, 1, 0.2, 0, 0], dtype=dtype), 1e-3)


@both_dtypes
@pytest.mark.parametrize("nearly", [0, 1e-4])
@pytest.mark.parametrize("resting", ["x", "y"])
def test_a_player_may_start_at_or_near_rest(resting, nearly, dtype):
    game = Random(3, dtype)
    inverse = torch.linalg.pinv(game.A)
    if resting == "y":  # x meets the constraints
        x = game.start[0] - inverse @ game.A @ (game.start[0] - game.x)
    else:
        x = game.x + torch.linalg.solve(game.H, game.A.T @ game.y)
    game.start = x + nearly * game.normal(5), 0 * game.y
    Run(game).count()


@both_dtypes
@pytest.mark.parametrize("on_the_face", [True, False])
def test_constraints_may_be_very_slack(on_the_face, dtype):
    game = Random(4, dtype, slack=1e6)
    game.start[1] += 0 if on_the_face else 1
    Run(game).count()


@both_dtypes
@pytest.mark.parametrize("feasible", [True, False])
@pytest.mark.parametrize("start", [[[0, 0, 0], [5, 0, -1]], [[1, 0, 0], [0, 1, 0]]], ids=str)
def test_it_may_start_outside_a_constraint_or_in_a_corner(start, feasible, dtype):
    """From these corners the players would take turns at their best responses for ever."""
    payoff = torch.tensor([[0.0, 1, -2], [-1, 0, 1], [2, -1, 0]], dtype=dtype)
    x, y = (torch.tensor(each, dtype=dtype) for each in start)
    opt = lib.FastRFB(
        lib.paired_groups(x, y, zero_sum=True), prox=prox.Simplex(), feasible=feasible
    )
    for _ in range(100):
        x.grad, y.grad = payoff @ y, x @ payoff
        opt.step()
    close(opt.iterates()[x], torch.tensor([0.25, 0.5, 0.25], dtype=dtype), 1e-3)


@both_dtypes
def test_it_may_start_far_away_where_the_curvature_is_high(dtype):
    game = Random(5, dtype)
    quadratic, game.start[0] = game.gradients, 30 * game.start[0]
    game.gradients = lambda x, y: (quadratic(x, y)[0] + (x - game.x) ** 3, quadratic(x, y)[1])
    Run(game).count(1000)


@both_dtypes
def test_it_steps_back_from_an_infinite_gradient(dtype):
    edges = 0
    for seed in range(3):
        (p, y), gradients = die(seed, dtype)
        own = {"generator_options": {"prox": prox.Simplex()}}
        opt = lib.FastRFB(lib.paired_groups(p, y, zero_sum=True, **own))
        for _ in range(300):
            p.grad, y.grad = gradients(p, y)
            edges += not p.grad.isfinite().all()
            opt.step()
            if (error := (p - (0.371049 * FACES).softmax(0)).norm()) < 1e-3:
                break
        assert error < 1e-3
    assert edges


# A problem that changes


@both_dtypes
@pytest.mark.parametrize("when", [10, 120])
@pytest.mark.parametrize("what", ["data", "loss", "write"])
def test_it_recovers_within_twice_the_gradients_of_a_fresh_optimizer(what, when, dtype):
    run = Run(game := Random(6, dtype))
    for _ in range(when):
        run.step()
    if what == "write":
        run.x.copy_(game.start[0]), run.y.copy_(game.start[1])
    else:
        game.x, game.y, run.loss = game.normal(5), game.normal(3), 1e-4 if what == "loss" else 1
    assert run.count() <= 2 * Run(game).count()


@both_dtypes
def test_it_follows_a_lasso_path(dtype):
    A, b = torch.randn(40, 10, dtype=dtype), torch.randn(40, dtype=dtype)
    top = (A.T @ b).abs().max().item()  # from this weight on, the solution is zero

    def count(opt, x):
        for done in range(200):
            z = opt.iterates()[x]
            if (z - penalty(z - A.T @ (A @ z - b) / top, 1 / top)).norm() < 1e-4:
                return done
            x.grad = A.T @ (A @ x - b)
            opt.step()
        raise AssertionError("it did not converge")

    x, penalty = torch.zeros(10, dtype=dtype), prox.L1(1.1 * top)
    opt = lib.FastRFB([x], prox=penalty)
    for share in (0.5, 0.2, 0.05):
        for _ in range(40):
            x.grad = A.T @ (A @ x - b)
            opt.step()
        penalty.weight, cold = share * top, torch.zeros_like(x)
        assert count(opt, x) <= 2 * count(lib.FastRFB([cold], prox=penalty), cold)


@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_surprise_does_not_undo_a_write(mode):
    x = torch.ones(2).double()
    opt = lib.FastRFB([x])
    for step in range(32):
        if step == 30:
            opt.train(mode == "train")
            x.fill_(100)
            opt.train()
        x.grad = x + x**3
        opt.step()
    assert x.min() > 50


def test_a_clamp_in_the_loop_is_neither_undone_nor_taken_for_noise():
    x, target = torch.ones(4).double(), torch.tensor([2.0, -1, 0.5, -3]).double()
    opt = lib.FastRFB([x])
    for _ in range(100):
        x.grad = x - target
        opt.step()
        x.clamp_(min=0)
    close(opt.iterates()[x], target.clamp(min=0), 1e-4)


# What it cannot do


@both_dtypes
@pytest.mark.parametrize("noise", [1.0, 1e-2])
@pytest.mark.parametrize("seed", range(3))
def test_noise_gets_an_early_error(seed, noise, dtype):
    run, exact = Run(game := Random(seed, dtype)), Random(seed, dtype).gradients
    game.gradients = lambda x, y: [g + noise * game.normal(len(g)) for g in exact(x, y)]
    with pytest.raises(RuntimeError, match="use Minimax"):
        run.count(24)
    with pytest.raises(RuntimeError, match="use Minimax"):  # where an accelerator's run says so
        run.opt.adapted()
    assert run.opt.state_dict()["state"]


@both_dtypes
@pytest.mark.parametrize("alternating", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_an_optimizer_for_each_player_gets_an_early_error(seed, alternating, dtype):
    game = Random(seed, dtype)
    x, y = game.start
    first, second = lib.FastRFB([x]), lib.FastRFB([y], maximize=True)

    def play():
        for _ in range(50):
            x.grad, y.grad = game.gradients(x, y)
            first.step()
            y.grad = game.gradients(x, y)[1] if alternating else y.grad
            second.step()

    with pytest.raises(RuntimeError, match="put all in one optimizer"):
        play()


def test_a_gradient_that_is_never_finite_gets_an_error_and_moves_nothing():
    x = torch.ones(2)
    opt, x.grad = lib.FastRFB([x]), torch.tensor([1.0, torch.nan])
    for _ in range(3):
        opt.step()
    with pytest.raises(RuntimeError, match="start where it is finite"):
        opt.step()
    same(x, torch.ones(2))


@both_dtypes
def test_rounding_and_frequent_new_data_are_not_noise(dtype):
    """A sum in another order, as an accelerator's may be, differs by rounding."""
    run, exact = Run(game := Random(7, dtype)), functools.partial(Random.gradients, game)
    eps = torch.finfo(dtype).eps
    game.gradients = lambda x, y: [g + eps * game.normal(len(g)) for g in exact(x, y)]
    for step in range(100):
        game.x = game.x if step % 5 else game.normal(5)
        run.step()
    run.count()
    for _ in range(100):
        run.step()
    assert run.error() < game.tolerance


# The rest


def test_solve_follows_the_same_rule():
    def coupling(x, y):
        game.x, game.y = x, y
        return game.loss()

    game, plain = Game(), Game()
    problem = Saddle(coupling, game.x.detach(), game.y.detach(), *PROXES)
    result = solve(problem, tol=0, max_iter=40, check_every=40)
    plain.play(opt := lib.FastRFB(plain.groups(*PROXES)), 40)
    close(torch.cat([result.x, result.y]), plain.iterate(opt), 1e-5)


def test_a_scheduler_scales_the_steps():
    game, plain = Game(), Game()
    opt, reference = lib.FastRFB(game.groups()), lib.FastRFB(plain.groups())
    scheduler = torch.optim.lr_scheduler.StepLR(opt, 30, 0.25)
    for _ in range(31):
        game.play(opt, 1), plain.play(reference, 1), scheduler.step()
    close(opt.adapted()["step_size"], reference.adapted()["step_size"] / 4)


def test_an_adversary_may_start_with_equal_losses():
    """Its first gradient along the simplex is a rounding error."""
    assert contest.descent("cpu", "cvar", "FastRFB", 600)["solved"]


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
