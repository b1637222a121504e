"""A user's own rules and scalings."""

from dataclasses import dataclass

import pytest
import torch

import torch_fastrfb as lib
from tests import formulas
from tests.games import Game, Nets, batches, close, flat
from tests.lightning.helpers import loader, trainer
from tests.optim.test_rules import follow, resolvent
from torch_fastrfb import prox
from torch_fastrfb.lightning import GAN
from torch_fastrfb.optim import (
    Adam,
    GameOptimizer,
    Scaling,
    State,
    Step,
    Tuner,
    Vector,
    scalar,
    zeros,
)
from torch_fastrfb.solvers import Inclusion, solve


class Remembered(State):
    offset: Vector = zeros()
    r: Vector = zeros()
    d: Vector = zeros()


class Settings(Step):
    reach: float


class Declared(GameOptimizer[Remembered, Settings]):
    """RFB, if its reach is 1."""

    step_bound = 0.4

    def __init__(self, params, lr, reach=1.0, **common):
        super().__init__(params, lr, reach=reach, **common)

    @classmethod
    def update(cls, w, g, s, t, J):
        J.descend(w.sub_(s.offset), g, s.r)
        w.add_(s.offset.copy_(s.d.copy_(s.r).mul_(-1.0)).mul_(t.reach))


class DeclaredAdam(Declared):
    scaling = Adam()


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (Declared, formulas.rfb, {}),
        (DeclaredAdam, formulas.adam_scaled(formulas.rfb), {"betas": (0.5, 0.9)}),
    ],
)
def test_a_users_rule_follows_its_formula(kind, formula, options):
    game = Game()
    opt = kind(game.groups(prox.L1(0.4), prox.Box(-0.25, 0.35)), 0.05, feasible=False, **options)
    follow(game, opt, formula(game.operator, resolvent, game.point, 0.05, **options))


def test_solve_and_gan_take_a_users_class():
    kind = Declared
    problem = Inclusion(lambda z: z - 3, torch.zeros(2, dtype=torch.float64), prox.Box(0.0, 2.0))
    assert solve(problem, kind).x.tolist() == [2, 2]

    def fit(method):
        model = GAN(*Nets().children(), 3, method, lr=0.05)
        (run := trainer()).fit(model, loader([batch[:, :2] for batch in batches(3)]))
        run.save_checkpoint("last.ckpt", weights_only=False)
        assert torch.load("last.ckpt", weights_only=True)["global_step"] == 3
        return flat(model)

    close(fit(kind), fit("RFB"))


def test_a_constructor_passes_on_its_own_options_and_a_typo_is_refused():
    assert DeclaredAdam([torch.ones(1)], 0.1, reach=2, eps=0.5).defaults["reach"] == 2
    with pytest.raises(ValueError, match="did you mean 'reach'"):
        Declared([torch.ones(1)], 0.1, raech=2)


class Lengths(State):
    own: torch.Tensor = scalar(0.0)
    everyones: torch.Tensor = scalar(0.0)


class Normalising(Tuner[Lengths, Step]):
    """Scales a player's gradient by its own length, and by that of all players' gradients."""

    by_player = True

    def measure(self, w, grad, s, t, scaling, proxes):
        return [(grad, grad), grad]

    def tune(self, players):
        for player in players:
            player.s.own, player.s.everyones = player.measured[0] ** 0.5, player.measured[1]

    def settings(self, s):
        return {"factor": 1 / (s.own * s.everyones)}


class Normalised(lib.GDA):
    tuners = (Normalising(),)

    @classmethod
    def update(cls, w, g, s, t, J):
        super().update(w, g.mul_(t.factor), s, t, J)


def test_a_new_tuner_is_told_inner_products_by_player_and_norms_over_all():
    game = Game()
    start, force = game.point, game.operator(game.point)
    own = torch.cat([part / part.norm() for part in force.split([3, 2])])
    close(game.play(Normalised(game.groups(), 0.1), 1), start - 0.1 * own / force.norm())


class Sums(State):
    squares: Vector = zeros()


@dataclass(frozen=True)
class Adagrad(Scaling[Sums, Step]):
    floor: float = 1e-10

    def direction(self, w, grad, s, t):
        s.squares.add_square_(grad, 1.0)
        return grad

    def metric(self, s, t):
        return s.squares.sqrt().shift_(t.floor)


def test_a_new_scaling_brings_its_options_and_buffers():
    kind = type("Mine", (lib.GDA,), {"scaling": Adagrad()})
    game, reference = Game(), Game()
    opt = kind([game.x, game.y], lr=0.1, floor=0.2)
    adagrad = torch.optim.Adagrad([reference.x, reference.y], lr=0.1, eps=0.2)
    for lr in (0.1, 0.01, 0.3):
        opt.param_groups[0]["lr"] = adagrad.param_groups[0]["lr"] = lr
        close(game.play(opt, 3), reference.play(adagrad, 3))
        opt.load_state_dict(opt.state_dict())
    close(opt.tangent_residual(), torch.cat([game.x.grad, game.y.grad]).norm())
    with pytest.raises(ValueError, match="did you mean 'floor'"):
        kind([game.x], lr=0.1, flor=1)
