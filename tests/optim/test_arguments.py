import math

import pytest
import torch

import torch_fastrfb as lib
from tests.games import Game
from torch_fastrfb import prox


class InPlace(prox.Prox):
    def __call__(self, x, step=1.0):
        return x.clamp_(max=0)


def param():
    return torch.ones(3, requires_grad=True)


def refused(kind, options, message):
    """The same mistake, made in the constructor, in a group and in a late group."""
    with pytest.raises(ValueError, match=message):
        kind([param()], **{"lr": 0.1, **options})
    with pytest.raises(ValueError, match=message):
        kind([{"params": [param()], **options}], lr=0.1)
    opt = kind([param()], lr=0.1)
    with pytest.raises(ValueError, match=message):
        opt.add_param_group({"params": [param()], **options})
    assert len(opt.param_groups) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"lr": lr}, r"lr must be a number in \[0, inf\)")
            for lr in (-1, math.nan, math.inf, "1")
        ),
        ({"maximize": "yes"}, "True or False"),
        ({"fused": 2}, "True or False"),
        ({"maximise": True}, "did you mean 'maximize'"),
        ({"amsgrad": True}, "does not support amsgrad"),
        ({"capturable": "yes"}, "True or False"),
        ({"differentiable": True}, "does not support differentiable"),
        ({"prox": "l1"}, "prox"),
    ],
)
def test_common_mistakes(built_in, options, message):
    refused(built_in.kind, options, message)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (lib.FastRFB, {"alpha": 2}, r"alpha must be a number in \(2, inf\)"),
        (lib.FastRFB, {"c": 5}, r"c must be a number in \(5, 9\)"),
        (lib.FastRFB, {"alpha": 4, "c": 3}, r"\(2, 3\)"),
        (lib.FastRFB, {"restart": 1}, "True or False"),
        (lib.FastRFB, {"weight_decay": 0.1}, "SquaredL2"),
        (lib.FastRFB, {"decoupled_weight_decay": True}, "FastRFBAdam.*SquaredL2"),
        (lib.ExtraAdam, {"decoupled_weight_decay": 1}, "True or False"),
        (lib.ExtraAdam, {"weight_decays": 0.1}, "did you mean 'weight_decay'"),
        (lib.FastRFB, {"prox": prox.L1}, "instance"),
        (lib.FastRFB, {"prox": prox.Box(torch.zeros(4), 1.0)}, r"shape \(3,\)"),
        (lib.FastRFB, {"prox": prox.Simplex(dim=2)}, "does not fit"),
        (lib.FastRFB, {"prox": lambda x, step: x.sum()}, "shape it is given"),
        (lib.FastRFB, {"prox": InPlace()}, "changes its input"),
        (lib.FastOGDA, {"restart": True}, "another method"),
        (lib.FastOGDA, {"alpha": 1}, r"\(2, inf\)"),
        (lib.FastOGDA, {"prox": prox.L1()}, "use FastRFB"),
        (lib.FastOGDAAdam, {"prox": prox.L1()}, "use FastRFB"),
        (lib.NesterovEAG, {"prox": prox.L1()}, "no prox"),
        (lib.ExtraGradient, {"eta": 1.5}, r"\(0, 1\]"),
        (lib.OGDA, {"eta": 0}, r"\(0, 1\]"),
        (lib.EAG, {"lipschitz": 10.0}, r"lr must be in \[0, 0.075\)"),
        (lib.HalpernOGDA, {"lipschitz": -1}, r"\(0, inf\)"),
        (lib.FastRFBAdam, {"alpha": 1}, "alpha"),
        (lib.FastRFBAdam, {"betas": (0.5, 1)}, r"betas\[1\] must be a number in \[0, 1\)"),
        (lib.ExtraAdam, {"betas": 0.5}, "pair"),
        (lib.ExtraAdam, {"eta": 2}, "eta"),
        (lib.OptimisticAdam, {"eps": -1}, "eps"),
        (lib.OptimisticAdam, {"weight_decay": -1}, "weight_decay"),
    ],
)
def test_a_methods_own_conditions(kind, options, message):
    refused(kind, options, message)


def test_complex_parameters_are_refused(method):
    with pytest.raises(ValueError, match="view_as_complex"):
        method([torch.ones(2, dtype=torch.complex64, requires_grad=True)])


def test_groups_may_carry_the_users_keys_and_their_own_alpha():
    opt = lib.FastRFB([{"params": [param()], "layer": 3, "alpha": 30}], lr=0.1, amsgrad=False)
    assert opt.param_groups[0]["layer"] == 3


def test_a_bad_scheduled_lr_moves_nothing(method):
    game = Game()
    opt = method(game.groups())
    before = game.play(opt, 2)
    opt.param_groups[1]["lr"] = math.nan
    with pytest.raises(ValueError, match="lr"):
        game.play(opt, 1)
    assert torch.equal(game.point, before)


def test_unknown_group_and_idle_closure():
    game = Game()
    opt = lib.FastRFB(game.groups(), lr=0.1)
    with pytest.raises(ValueError, match="did you mean 'generator'"):
        opt.velocity("generater")
    with pytest.raises(RuntimeError, match="must call backward"):
        opt.tangent_residual(game.loss)
    with pytest.raises(RuntimeError, match="gave generator no gradient"):
        opt.tangent_residual(lambda: game.y.sum().backward(), "generator")
    assert opt.training
