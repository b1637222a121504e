"""What is particular to the wrapper. The table's tests cover the rest, around Adam."""

import copy
import functools
import io
import pickle
import warnings

import pytest
import pytorch_optimizer
import torch
from torch import optim
from torch.optim import lr_scheduler

from tests.games import Game, close, same
from torch_fastrfb import Reflected, ReflectedAdam, prox

# Each with the decay of its momentum, and whether that is Nesterov's.
INNER = {
    "Adam": (functools.partial(optim.Adam, betas=(0.5, 0.9), amsgrad=True), 0.5, False),
    "AdamW foreach": (functools.partial(optim.AdamW, weight_decay=0, foreach=True), 0.9, False),
    "AdamW fused": (functools.partial(optim.AdamW, weight_decay=0, fused=True), 0.9, False),
    "Adagrad": (optim.Adagrad, 0.0, False),
    "RMSprop": (optim.RMSprop, 0.0, False),
    "SGD": (optim.SGD, 0.0, False),
    "Nesterov": (functools.partial(optim.SGD, momentum=0.8, nesterov=True), 0.8, True),
    "AdaBelief": (functools.partial(pytorch_optimizer.AdaBelief, betas=(0.6, 0.9)), 0.6, False),
}
if hasattr(optim, "Muon"):
    INNER["Muon"] = functools.partial(optim.Muon, weight_decay=0, momentum=0.7), 0.7, True


def matrix():
    return torch.ones(3, 2, dtype=torch.float64)


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", INNER)
def test_the_iterate_is_the_inner_optimizers_and_the_query_follows_the_formula(name):
    (build, beta, nesterov), w, z, e = INNER[name], matrix(), matrix(), 0
    opt, alone = Reflected(build([w], lr=0.01), horizon=4, reflection=1), build([z], lr=0.01)
    for k, grad in enumerate(torch.randn(20, 3, 2, dtype=torch.float64), start=1):
        if k == 9:
            stored, opt = through_a_file(opt.state_dict()), Reflected(build([w], lr=1.0))
            opt.load_state_dict(stored)
        w.grad, z.grad, before = grad.clone(), grad.clone(), z.clone()
        opt.step(), alone.step()
        lag = sum(age * beta**age for age in range(k)) / sum(beta**age for age in range(k))
        e = (1 - 1 / min(4, 1 + k / 4)) * (e + z - before)
        close(opt.iterates()[w], z)
        close(w, z + e + 2 * lag * (beta if nesterov else 1) * (z - before))
        close(opt.tangent_residual(), grad.norm())


@pytest.mark.parametrize("decoupled", [False, True])
@pytest.mark.parametrize("simultaneous", [None, False])
def test_around_adam_it_is_reflected_adam(decoupled, simultaneous):
    one, two = Game(), Game()
    adam = {"lr": 0.03, "betas": (0.8, 0.99), "weight_decay": 0.1}
    adam["decoupled_weight_decay"] = decoupled
    opt = Reflected(optim.Adam(one.groups(), **adam), simultaneous=simultaneous)
    reference = ReflectedAdam(two.groups(), **adam, simultaneous=simultaneous)
    for _ in range(100):
        close(one.play(opt, 1), two.play(reference, 1), 1e-9)


@pytest.mark.parametrize("when", ["before", "after", "on the inner one"])
def test_a_scheduler_may_be_made_at_any_time(when):
    def schedule(opt):
        return lr_scheduler.OneCycleLR(opt, 0.05, total_steps=31)

    one, two = Game(), Game()
    inner, reference = optim.Adam(one.groups(), betas=(0.5, 0.99)), ReflectedAdam(two.groups())
    scheduler = schedule(inner) if when == "before" else None
    opt = Reflected(inner)
    schedulers = scheduler or schedule(opt if when == "after" else inner), schedule(reference)
    with warnings.catch_warnings(action="error"):
        for _ in range(30):
            close(one.play(opt, 1), two.play(reference, 1), 1e-9)
            opt.load_state_dict(opt.state_dict())
            for each in schedulers:
                each.step()


@pytest.mark.parametrize("how", ["loaded", "wrapped late", "loaded into the inner one"])
def test_plain_adamw_continues_and_can_take_over_again(how):
    z, grads = matrix(), torch.randn(15, 3, 2, dtype=torch.float64)
    plain = optim.AdamW([z], 0.01, (0.8, 0.99), weight_decay=0)
    for z.grad in grads[:5]:
        plain.step()
    stored, inner = through_a_file(plain.state_dict()), optim.AdamW([w := z.clone()])
    if how == "wrapped late":
        inner.load_state_dict(stored)
    opt = Reflected(inner, horizon=7, reflection=1)
    if how != "wrapped late":
        (opt if how == "loaded" else inner).load_state_dict(stored)
    for z.grad in grads[5:10]:
        w.grad = z.grad
        opt.step(), plain.step()
    assert opt.param_groups[0]["horizon"] == 7
    assert not torch.allclose(w, z)
    opt.eval()
    (last := optim.AdamW([w])).load_state_dict(through_a_file(opt.state_dict()))
    for z.grad in grads[10:]:
        w.grad = z.grad
        last.step(), plain.step()
    close(w, z)


def test_pickles_hooks_and_late_groups():
    game, calls = Game(), []
    opt = Reflected(optim.RMSprop([game.x], lr=0.01))
    opt.inner.add_param_group({"params": [game.y], "maximize": True, "horizon": 3})
    for each in (opt, opt.inner):
        each.register_step_pre_hook(lambda called, *_: calls.append(called))
    game.play(opt, 3)
    assert calls == [opt, opt.inner] * 3
    assert [group["horizon"] for group in opt.param_groups] == [20, 3]
    twin, twin_opt = pickle.loads(pickle.dumps((game, opt)))
    same(twin.play(twin_opt, 3), game.play(opt, 3))
    assert "Reflected(RMSprop" in repr(opt)


def test_sparse_gradients_reach_an_optimizer_that_wants_them():
    table = torch.nn.Embedding(5, 2, sparse=True)
    twin = copy.deepcopy(table)
    opt, alone = (
        Reflected(optim.SparseAdam(table.parameters())),
        optim.SparseAdam(twin.parameters()),
    )
    for model, each in [(table, opt), (twin, alone)] * 3:
        each.zero_grad()
        model(torch.tensor([1, 1, 3])).sum().backward()
        each.step()
    close(opt.iterates()[table.weight], twin.weight, 1e-6)
    close(opt.tangent_residual(), torch.tensor(10.0).sqrt(), 1e-6)


def test_a_step_that_fails_moves_nothing():
    class Failing(optim.SGD):
        def step(self):
            super().step()
            raise MemoryError

    (x := matrix()).grad = matrix()
    with pytest.raises(MemoryError):
        Reflected(Failing([x], lr=0.25)).step()
    same(x, matrix())


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (optim.LBFGS, "points of its own choice"),
        (ReflectedAdam, "already a method for games"),
        (lambda params: Reflected(optim.SGD(params)), "already a method for games"),
        (pytorch_optimizer.ScheduleFreeAdamW, "keeps its iterate apart"),
        (list, "pass an optimizer"),
        (lambda params: optim.SGD([{"params": params, "prox": prox.L1()}]), "no prox"),
        (lambda params: optim.SGD([{"params": params, "horizon": 0}]), "horizon"),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_reason(build, reason):
    with pytest.raises(ValueError, match=reason):
        Reflected(build([matrix()]))


def test_it_keeps_three_copies_of_the_weights():
    (x := matrix()).grad = matrix()
    opt = Reflected(optim.SGD([x]))
    opt.step(), opt.step()
    own = opt.state[x]["reflection"].values()
    assert sum(torch.is_tensor(value) and value.shape == x.shape for value in own) == 3
