"""What users of Adam bring with them."""

import collections
import inspect
import io

import numpy as np
import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests.games import Game, Nets, batches, close, flat, same
from torch_fastrfb import prox


@pytest.mark.parametrize("maximize", [False, True])
def test_decoupled_decay_shrinks_as_adamw_does(scaled, maximize):
    ours, theirs = (torch.tensor([1.0, -2.0], dtype=torch.float64) for _ in range(2))
    shared = {"lr": 0.1, "weight_decay": 0.3, "maximize": maximize}
    opt = scaled([ours], decoupled_weight_decay=True, **shared)
    adamw = torch.optim.AdamW([theirs], **shared)
    ours.grad = theirs.grad = torch.zeros_like(ours)
    for _ in range(10):
        for _ in range(opt.gradients_per_iteration):
            opt.step()
        adamw.step()
        close(ours, theirs)


def test_decoupled_decay_stays_out_of_the_moments_and_may_be_a_groups_own(scaled):
    decayed, plain = (torch.ones(2, dtype=torch.float64) for _ in range(2))
    own = {"params": [decayed], "weight_decay": 0.3, "decoupled_weight_decay": True}
    opt = scaled([own, {"params": [plain]}], weight_decay=0)
    for grad in torch.randn(6, 2, dtype=torch.float64):
        decayed.grad = plain.grad = grad
        opt.step()
    same(opt.state[decayed]["exp_avg_sq"], opt.state[plain]["exp_avg_sq"])
    assert (decayed < plain).all()


@pytest.mark.parametrize("pair", [collections.UserList, np.array, torch.tensor, collections.deque])
def test_betas_are_any_sequence(scaled, pair):
    game, plain, file = Game(), Game(), io.BytesIO()
    opt = scaled(game.groups(), betas=pair([0.5, 0.75]))
    same(game.play(opt, 3), plain.play(scaled(plain.groups(), betas=(0.5, 0.75)), 3))
    torch.save(opt.state_dict(), file), file.seek(0)
    assert torch.load(file, weights_only=True)["param_groups"][0]["betas"] == (0.5, 0.75)


def test_sparse_gradients_act_as_dense_ones(built_in):
    def run(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(5, 2, sparse=sparse)
        opt = built_in(table.parameters())

        def closure():
            opt.zero_grad()
            table(torch.randint(5, (3,))).square().sum().backward()

        for _ in range(6):
            opt.step(closure)
        assert table.weight.grad.is_sparse == sparse
        return table.weight, opt.tangent_residual(closure)

    close(run(sparse=True), run(sparse=False), 1e-6)


def test_a_users_own_group_keys_are_kept(method):
    keys = {"weight_decay_mult": 0.5, "lr_scale": 2, "lr0": 1, "max_lr": 1, "base_betas": [0, 1]}
    opt = method([{"params": [torch.ones(1)], **keys}])
    assert keys.items() <= opt.state_dict()["param_groups"][0].items()


def test_a_subclass_loads_its_parents_checkpoint(method):
    game, twin = Game(), Game()
    game.play(opt := method(game.groups()), 3)
    child = type("Logged", (method.kind,), {})(twin.groups(), lr=0.01, **method.options)
    child.load_state_dict(opt.state_dict())
    twin.x.data.copy_(game.x), twin.y.data.copy_(game.y)
    same(twin.play(child, 3), game.play(opt, 3))


@pytest.mark.parametrize(("parent", "child"), [(lib.FastRFB, lib.FastRFBAdam), (lib.FBF, lib.AEG)])
def test_a_different_method_is_no_such_subclass(parent, child):
    stored = parent(Game().groups(), lr=0.1).state_dict()
    with pytest.raises(ValueError, match=f"saved by {parent.__name__}"):
        type("Logged", (child,), {})(Game().groups(), lr=0.1).load_state_dict(stored)


def test_a_prox_can_still_be_annealed_after_loading():
    x, y, penalty = torch.ones(1), torch.ones(1), prox.L1(9.0)
    opt = lib.GDA([{"params": [x]}, {"params": [y]}], lr=0.1, prox=penalty)
    saved = [{"params": [x], "prox": prox.L1(2.0)}, {"params": [y], "prox": prox.L1(1.0)}]
    opt.load_state_dict(lib.GDA(saved, lr=0.1).state_dict())
    penalty.weight *= 2
    x.grad = y.grad = torch.zeros(1)
    opt.step()
    assert [x.item(), y.item()] == pytest.approx([0.6, 0.9])


def test_gidels_loop_works_once_both_backwards_come_before_the_steps():
    cooper = pytest.importorskip("cooper")

    def run(build):
        nets = Nets()
        opts = [build(net.parameters(), 0.01, (0.5, 0.9), 1e-14) for net in nets.children()]
        for index, batch in enumerate(batches(6)):
            losses = nets(batch)
            nets.zero_grad()
            for name, net in nets.named_children():
                losses[name].backward(inputs=list(net.parameters()), retain_graph=True)
            for opt in opts:
                opt.step() if index % 2 else opt.extrapolation()
        return flat(nets)

    close(run(lib.ExtraAdam), run(cooper.optim.ExtraAdam), 1e-9)


def test_the_common_arguments_show_in_the_signature(built_in):
    assert {"prox", "maximize", "fused", "capturable", "feasible"} <= {
        *inspect.signature(built_in.kind).parameters
    }


@pytest.mark.parametrize("stock", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("betas", [(0.0, 0.9), (0.8, 0.99)])
def test_adams_checkpoint_continues_with_its_schedule(stock, betas):
    """Given the same gradients, the iterate goes where Adam would have gone."""
    z, grads = torch.ones(3, dtype=torch.float64), torch.randn(20, 3, dtype=torch.float64)
    adam = stock([z], 0.01, betas, weight_decay=0)
    schedules = [torch.optim.lr_scheduler.ExponentialLR(adam, 0.9)]
    for z.grad in grads[:10]:
        adam.step(), schedules[0].step()
    opt = lib.ReflectedAdam([w := z.clone()], horizon=5)
    opt.load_state_dict(adam.state_dict())
    schedules.append(torch.optim.lr_scheduler.ExponentialLR(opt, 0.9, last_epoch=9))
    opt.param_groups[0]["lr"] = adam.param_groups[0]["lr"]  # torch applies its factor once more
    for z.grad in grads[10:]:
        w.grad = z.grad
        for each in (adam, opt, *schedules):
            each.step()
        close(opt.iterates()[w], z)
    assert (w - z).abs().max() > 1e-4
    group = opt.state_dict()["param_groups"][0]
    assert group["horizon"] == 5
    assert bool(group.get("decoupled_weight_decay")) == (stock is torch.optim.AdamW)


@pytest.mark.parametrize(
    ("stock", "message"),
    [(lambda p: torch.optim.Adam(p, amsgrad=True), "amsgrad"), (torch.optim.NAdam, "another")],
)
def test_a_checkpoint_of_another_kind_of_adam_is_refused(stock, message):
    with pytest.raises(ValueError, match=message):
        lib.ReflectedAdam([torch.ones(1)]).load_state_dict(stock([torch.ones(1)]).state_dict())
