"""What a rule remembers follows lr, so a schedule acts at once and never reverses the motion."""

import functools
import warnings

import pytest
import torch
from torch.optim import lr_scheduler

import torch_fastrfb as lib
from tests.games import Game, close
from tests.optim.test_rules import resolvent
from torch_fastrfb import prox

SCHEDULES = {
    "step": functools.partial(lr_scheduler.StepLR, step_size=41, gamma=0.01),
    "cosine": functools.partial(lr_scheduler.CosineAnnealingLR, T_max=80),
    "one cycle": lambda opt: lr_scheduler.OneCycleLR(
        opt, 0.1, total_steps=121, cycle_momentum="betas" in opt.defaults
    ),
    "warm restarts": functools.partial(lr_scheduler.CosineAnnealingWarmRestarts, T_0=35),
}


def downhill(method, schedule, steps, **options):
    """Return the iterate's move in each step, on the loss x."""
    x = torch.zeros(1, dtype=torch.float64)
    opt = method([x], **options | ({"weight_decay": 0} if method.scaled else {}))
    scheduler, path, x.grad = schedule(opt), [0.0], torch.ones_like(x)
    with warnings.catch_warnings(action="error"):
        for _ in range(steps):
            opt.step()
            scheduler.step()
            path.append(opt.iterates()[x].item())
    return -torch.tensor(path, dtype=torch.float64).diff()


@pytest.mark.parametrize("name", SCHEDULES)
def test_no_schedule_sends_the_iterate_uphill(unanchored, name):
    moves = downhill(unanchored, SCHEDULES[name], 120)
    assert moves.min() > -1e-14
    assert moves.sum() > 0.2


@pytest.mark.parametrize("at", [100, 101])
def test_a_thousandfold_cut_slows_the_motion_a_thousandfold(unanchored, at):
    cut = downhill(unanchored, lambda opt: lr_scheduler.MultiStepLR(opt, [at], 1e-3), 140)
    plain = downhill(unanchored, lambda opt: lr_scheduler.MultiStepLR(opt, []), 140)
    if unanchored.kind is lib.GoldenRatio:  # which then finds its own step again
        assert 0 < cut[at] < 2e-3 * plain[at]
    else:
        close(1e3 * cut[at:], plain[at:], 1e-8)


def test_fast_rfb_follows_its_formula_under_any_schedule():
    """The paper's points y and z, with their distances from the iterate put in the new units."""
    game, alpha, c = Game(), 10, 5.4
    opt = lib.FastRFB(game.groups(prox.L1(0.4), prox.Box(-0.25, 0.35)), lr=0.1, feasible=False)
    y = z = z_old = w = game.point
    lrs = (0.2 * torch.rand(30, dtype=torch.float64) ** 3).tolist()
    for k, (old, lr) in enumerate(zip([1.0, *lrs], lrs, strict=False), start=1):
        y = z + lr / old * (y - z)
        u = y - lr * game.operator(w)
        z_old, z, y_old = z, resolvent(u, lr), y
        y = z + k / (k + alpha) * (z - z_old) + (1 - c / (k + alpha)) * (y_old - z)
        w = z + y - y_old
        for group in opt.param_groups:
            group["lr"] = lr
        close(game.play(opt, 1), w, 1e-9)
        close(game.iterate(opt), z, 1e-9)


def test_optimistic_adam_takes_both_of_its_terms_at_the_new_lr():
    x, m, v, past, expected = (torch.zeros(3, dtype=torch.float64) for _ in range(5))
    opt = lib.OptimisticAdam([x])
    scheduler = lr_scheduler.OneCycleLR(opt, 0.1, total_steps=11)
    for t, x.grad in enumerate(torch.randn(10, 3, dtype=torch.float64), start=1):
        lr, (b1, b2) = opt.param_groups[0]["lr"], opt.param_groups[0]["betas"]
        m, v = b1 * m + (1 - b1) * x.grad, b2 * v + (1 - b2) * x.grad**2
        now = m / (1 - b1**t) / ((v / (1 - b2**t)).sqrt() + 1e-8)
        expected, past = expected - lr * (2 * now - (now if t == 1 else past)), now
        opt.step(), scheduler.step()
        close(x, expected)


def test_a_warm_restart_does_not_magnify_a_proxs_rounding_errors():
    x = torch.nn.functional.normalize(torch.randn(200), dim=0)
    opt = lib.FastRFB([x], lr=1e-12, prox=prox.L2Ball())
    for lr in [1e-12] * 20 + [1e-3] * 5:
        opt.param_groups[0]["lr"], before = lr, x.clone()
        x *= 1 + 2e-7 * (lr < 1e-3)  # the rounding that takes a point off the sphere
        x.grad = -x.clone()
        opt.step()
        assert (x - before).norm() < 0.1


def test_a_warm_up_does_not_magnify_the_jump_from_an_infeasible_start(proximal):
    x = torch.full((4,), 0.1)
    opt = proximal([x], lr=1e-3, prox=prox.Box(-0.01, 0.01))
    scheduler, x.grad = lr_scheduler.LinearLR(opt, 1e-4, total_iters=50), -torch.ones(4)
    for _ in range(60):
        opt.step(), scheduler.step()
        assert x.abs().max() < 0.2
