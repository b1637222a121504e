"""What is particular to ReflectedAdam. The table's tests cover the rest."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch

from tests import formulas
from tests.games import Game, close
from torch_fastrfb import ReflectedAdam, paired_groups

MANUAL = Path(__file__).parents[2] / "docs/choosing.md"


@pytest.mark.parametrize("betas", [(0.0, 0.9), (0.5, 0.999), (0.9, 0.999)])
@pytest.mark.parametrize("weight_decay", [0.0, 0.1])
def test_given_the_same_gradients_the_iterate_is_adams(betas, weight_decay):
    w, z = (torch.ones(3, dtype=torch.float64) for _ in range(2))
    opt, adam = (
        ReflectedAdam([w], 0.01, betas, 1e-3, weight_decay),
        torch.optim.Adam([z], 0.01, betas, 1e-3),
    )
    for w.grad in torch.randn(30, 3, dtype=torch.float64):
        z.grad = w.grad + weight_decay * w
        opt.step(), adam.step()
        close(opt.iterates()[w], z)


@pytest.mark.parametrize(
    ("named", "given", "simultaneous"),
    [(False, None, False), (False, True, True), (True, None, True), (True, False, False)],
)
def test_the_order_of_updates_is_detected_or_given(named, given, simultaneous):
    game = Game()
    groups = paired_groups(game.x, game.y) if named else [game.x, game.y]
    opt = ReflectedAdam(groups, lr=0.05, simultaneous=given, reflection=1)
    expected = formulas.reflected_adam(
        game.operator, lambda u, _: u, game.point, 0.05, (0.5, 0.99), 20, simultaneous
    )
    for _, (query, _) in zip(range(90), expected, strict=False):
        game.x.grad, game.y.grad = game.operator(game.point).split([3, 2])
        opt.step()
        close(game.point, query, 1e-9)


def growth(build, steps, simultaneous):
    """Yield the distance from the solution of xy, for each γ/eps, after 500 and 1,500 rounds."""
    x, y = (torch.ones(len(steps), dtype=torch.float64) for _ in range(2))
    opts = [build([p], lr=1e140, eps=1e140, maximize=p is y) for p in (x, y)]  # eps drowns √v
    for k in range(1, 1501):
        x.grad, y.grad = steps * y, steps * x
        opts[1].step()
        if not simultaneous:
            x.grad = steps * y
        opts[0].step()
        if k in (500, 1500):
            yield torch.hypot(x, y)


@pytest.mark.parametrize(
    ("simultaneous", "beta1", "limit"),
    [
        (False, 0.0, 0.9),
        (False, 0.5, 0.9),
        (False, 0.9, 0.15),
        (True, 0.0, 0.2),
        (True, 0.5, 0.2),
        (True, 0.9, 0.08),
    ],
)
def test_it_converges_on_a_bilinear_game_where_adam_does_not(simultaneous, beta1, limit):
    def ours(params, **options):
        options |= {"simultaneous": simultaneous, "reflection": 1}
        return ReflectedAdam(params, betas=(beta1, 0.99), **options)

    def adam(params, **options):
        return torch.optim.Adam(params, betas=(beta1, 0.99), **options)

    steps = torch.linspace(0.02, limit, 12, dtype=torch.float64)
    (_, reflected), (_, plain) = (growth(build, steps, simultaneous) for build in (ours, adam))
    assert reflected.max() < 1e-2
    assert not (plain < 0.9).any()


def stability_limit(beta, simultaneous, factor):
    """The largest γσ/√v that keeps the characteristic polynomial's roots in the unit disc."""
    x, memory, lag = np.polynomial.Polynomial([0, 1]), 1 - 1 / 20, beta / (1 - beta)
    b = 2 * lag + factor * (1 + lag)
    # A player turns a gradient into the query point by −γ/√v·top/bottom.
    top = (1 - beta) * (x * (x - memory) + memory * x * (x - 1) + b * (x - 1) * (x - memory))
    bottom = (x - beta) * (x - 1) * (x - memory)

    def excess(s):
        return abs((bottom**2 + (s * top) ** 2 * (1 if simultaneous else x)).roots()).max() - 1

    return scipy.optimize.brentq(excess, 0.02, 2)


@pytest.mark.parametrize("beta", [0, 0.5, 0.9])
def test_the_manuals_stability_table(beta):
    """Each cell is the polynomial's limit, and the optimizer itself turns unstable there."""
    table = re.search(rf"^\| {beta} \|(.*)\|$", MANUAL.read_text(), re.MULTILINE)[1].split("|")
    columns = [(False, False), (True, True), (True, False)]
    for cell, (simultaneous, told) in zip(table, columns, strict=True):
        limit = stability_limit(beta, simultaneous, 1.5 * told)
        assert float(cell) == pytest.approx(limit, abs=0.05 if limit > 0.5 else 0.01)
        build = functools.partial(
            ReflectedAdam, betas=(beta, 0.99), simultaneous=told, reflection=1
        )
        steps = torch.tensor([0.95, 1.05], dtype=torch.float64) * limit
        early, late = growth(build, steps, simultaneous)
        assert late[0] < early[0] / 3
        assert not late[1] < 3 * early[1]
    others = [stability_limit(beta, True, factor) for factor in np.linspace(0.5, 3, 26)]
    assert max(others) < 1.05 * stability_limit(beta, True, 1.5)


@pytest.mark.parametrize("options", [{"horizon": 0.5}, {"simultaneous": 1}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ReflectedAdam([torch.ones(1)], **options)


@pytest.mark.parametrize("fused", [False, True])
def test_it_keeps_to_its_formula_while_b_changes(fused):
    """β₁ moves as under OneCycleLR, one player often sits out, and the run is resumed midway."""
    x, y = (torch.zeros(1, dtype=torch.float64) for _ in range(2))
    opt, z, e = ReflectedAdam(paired_groups(x, y), lr=0.01, fused=fused, reflection=1), 0.0, 0.0
    for k in range(1, 61):
        beta, both = 0.2 + 0.7 * abs(k - 30) / 30, k % 5 == 0
        for group in opt.param_groups:
            group["betas"] = (beta, 0.99)
        x.grad, y.grad = (torch.ones_like(x) if both else None), torch.randn_like(y)
        opt.step()
        opt.load_state_dict(opt.state_dict())
        before, z = z, opt.iterates()[y].item()
        lag = sum(age * beta**age for age in range(k)) / sum(beta**age for age in range(k))
        e = (1 - 1 / min(20, 1 + k / 4)) * (e + z - before)
        close(y.item(), z + e + (2 * lag + both * 1.5 * (1 + lag)) * (z - before))
