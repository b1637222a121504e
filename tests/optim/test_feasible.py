"""By default each gradient is taken inside the constraint."""

import pytest
import torch

import torch_fastrfb as lib
from tests.games import Game, close, same
from tests.optim.test_capturable import through_a_file
from torch_fastrfb import prox

BALL, BOX = prox.L2Ball(0.4), prox.Box(-0.25, 0.35)


def test_it_is_the_formula_with_f_at_the_projection(proximal):
    if proximal.scaled or proximal.adaptive:
        pytest.skip("its metric or its step depends on where the gradient was taken")

    def project(z, step=None):
        return torch.cat([BALL(z[:3]), BOX(z[3:])])

    game = Game()
    game.x.data.copy_(BALL(game.x))
    expected = proximal.formula(
        lambda z: Game.operator(project(z)), project, game.point, 0.3, **proximal.options
    )
    opt = proximal(game.groups(BALL, BOX), lr=0.3)
    for _ in range(30):
        query, iterate = next(expected)
        close(game.play(opt, 1), project(query))
        if iterate is not None:
            close(game.iterate(opt), iterate)


def test_a_loss_that_needs_its_constraint_stays_finite(proximal):
    def floored(x, step):
        return 1e-3 + prox.Simplex(1 - 4e-3)(x - 1e-3)

    q = torch.full((4,), 0.25, requires_grad=True)
    opt = proximal([q], lr=0.03, prox=floored, maximize=True)
    for _ in range(120):
        losses = torch.tensor([0.1, 0.44, 0.44, 0.44]) + 0.15 * torch.randn(4)
        opt.zero_grad()
        (q @ losses - 0.02 * q @ q.log()).backward()
        opt.step()
        assert q.min() >= 1e-3
        assert q.sum().item() == pytest.approx(1)


def test_swaps_and_resumes_are_exact_and_the_iterate_is_feasible(proximal):
    def build():
        game = Game(torch.float32)
        game.x.data.fill_(1 / 3)
        return game, proximal(game.groups(prox.Simplex(), BOX), lr=0.2)

    (whole, whole_opt), (game, opt) = build(), build()
    for _ in range(9):
        game.play(opt, 1)
        with opt.at_iterate():
            assert game.x.min() >= 0 or opt.gradients_per_iteration == 2
            stored = through_a_file([game.x, game.y, opt.state_dict()])
        game, opt = build()
        game.x.data.copy_(stored[0]), game.y.data.copy_(stored[1])
        opt.load_state_dict(stored[2]), opt.train()
    same(game.point, whole.play(whole_opt, 9))


def test_without_it_the_look_ahead_leaves_the_set():
    def lowest(**options):
        multiplier, seen = torch.ones(()), []
        opt = lib.ReflectedAdam([multiplier], lr=0.1, prox=prox.NonNegative(), **options)
        for _ in range(20):
            multiplier.grad = torch.ones(())
            opt.step()
            seen.append(multiplier.item())
        return min(seen)

    assert lowest(feasible=False) < 0 == lowest()


FLAT = [prox.Simplex(), prox.AffineSet(torch.ones(1, 4).double(), torch.ones(1).double())]


@pytest.mark.parametrize("flat", FLAT, ids=lambda each: type(each).__name__)
def test_a_constant_in_the_losses_changes_nothing(proximal, flat):
    def run(constant):
        q = torch.full((4,), 0.25, dtype=torch.float64)
        opt = proximal([q], lr=0.01, prox=flat)
        for _ in range(12):
            q.grad = q - torch.tensor([0.0, 0.1, 0.2, 0.3]) + constant
            opt.step()
        return opt.iterates()[q]

    if proximal.adaptive and not proximal.scaled:
        pytest.skip("it has no metric, and its norms see the constant at the first step")
    close(run(10.0), run(0.0), 1e-9)


def test_a_negative_lr_names_the_remedy(built_in):
    with pytest.raises(ValueError, match="maximize=True"):
        built_in([{"params": [torch.ones(1)], "lr": -0.02}])


@pytest.mark.parametrize("maximize", [False, True])
def test_without_lr_an_entropy_is_solved_though_its_gradient_is_infinite_on_the_edge(maximize):
    costs = torch.tensor([1.0, 5.0, 1.0], dtype=torch.float64)
    p = torch.full_like(costs, 1 / 3)
    opt = lib.FastRFB([p], prox=prox.Simplex(), maximize=maximize)
    for _ in range(300):
        p.grad = (costs + p.log()) * (-1 if maximize else 1)
        opt.step()
    close(opt.iterates()[p], (-costs).softmax(0), 1e-6)


def test_a_prox_that_is_set_later_gets_the_default_too():
    multiplier = torch.full((), 0.1)
    opt = lib.FastRFB([multiplier], lr=0.1)
    opt.param_groups[0]["prox"], multiplier.grad = prox.NonNegative(), torch.ones(())
    opt.step()
    assert multiplier == 0


def test_an_affine_set_follows_a_change_of_its_tensors():
    x, total = torch.zeros(4).double(), torch.ones(1).double()
    opt = lib.GDA([x], lr=0.1, prox=prox.AffineSet(torch.ones(1, 4).double(), total))
    x.grad = torch.zeros_like(x)
    for _ in range(2):
        total += 1
        opt.step()
        close(x.sum(), total[0])
