"""What Minimax adds to the contract: its strength, its SOAP, and writes that win."""

import functools
import math

import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests.games import Game, close, same
from tests.optim.test_reflected_soap import bases_of, feed, gradients
from torch_fastrfb.optim import Soap
from torch_fastrfb.optim.eigenbases import matrices

FAMILY = [
    lib.Minimax,
    lib.ReflectedSOAP,
    lib.ReflectedAdam,
    lambda params, lr, betas, **own: lib.Reflected(torch.optim.Adam(params, lr, betas), **own),
]


@pytest.mark.parametrize("alternating", [False, True])
@pytest.mark.parametrize("kind", [FAMILY[0], FAMILY[3]])
def test_it_opens_where_a_game_cycles(kind, alternating):
    def distance(reflection):
        torch.manual_seed(0)
        x, y = torch.ones(2, 8).unbind()
        opts = [kind([z], 0.02, (0.0, 0.99), reflection=reflection) for z in (x, y)]
        for _ in range(500):
            x.grad, y.grad = y + 0.01 * torch.randn(8), -x
            opts[0].step()
            y.grad = -x if alternating else y.grad
            opts[1].step()
        return torch.cat([opt.iterates()[z] for opt, z in zip(opts, (x, y), strict=True)]).norm()

    assert distance("auto") < distance(0) / 5


def test_each_player_sets_its_own_strength():
    noisy, steady, late = torch.zeros(3, 50).unbind()
    groups = [{"params": [noisy], "name": "noisy"}, {"params": [steady, late], "name": "steady"}]
    opt = lib.Minimax(groups, lr=0.05)
    assert opt.adapted() == {}
    for step in range(200):
        noisy.grad, steady.grad = noisy + 0.1 * torch.randn(50), torch.ones(50)
        late.grad = torch.ones(50) if step == 199 else None
        opt.step()
    assert opt.adapted("noisy")["reflection"] < 0.2
    assert opt.adapted("steady")["reflection"] == opt.state[late]["strength"] == 2


@pytest.mark.parametrize("kind", FAMILY)
def test_a_fixed_strength_scales_the_look_ahead(kind):
    def look_ahead(reflection):
        param = torch.zeros(4, 3, dtype=torch.float64)
        opt = kind([param], 0.01, (0.5, 0.99), reflection=reflection)
        feed(opt, param, gradients((4, 3), 3))
        return param - opt.iterates()[param]

    assert not look_ahead(0).any()
    assert look_ahead(1).all()
    if kind is not lib.ReflectedSOAP and kind is not lib.Minimax:  # whose steps depend on w
        close(look_ahead(0.3), 0.3 * look_ahead(1))


@pytest.mark.parametrize("value", [-1, "on", True, None])
def test_a_bad_strength(value):
    with pytest.raises(ValueError, match='or "auto"'):
        lib.Minimax([torch.ones(1)], reflection=value)


def test_it_takes_no_flag_about_the_order_of_the_loop():
    with pytest.raises(ValueError, match="another method"):
        lib.Minimax([torch.ones(1)], simultaneous=True)


def test_a_resumed_run_keeps_its_recipe():
    game, other = Game(), Game()
    game.play(first := lib.Minimax(game.groups(), damping=0.3, max_reflection=1.0), 2)
    (later := lib.Minimax(other.groups(), reflection=0, feasible=False)).load_state_dict(
        first.state_dict()
    )
    recipe = {"damping": 0.3, "max_reflection": 1.0, "reflection": "auto", "feasible": True}
    assert recipe.items() <= later.param_groups[0].items()


@pytest.mark.parametrize("shape", [(4, 3), (3, 4, 2), (30, 2)])
@pytest.mark.parametrize("beta", [0.0, 0.5])
def test_steps_and_covariances_follow_the_formula_written_with_kronecker_products(shape, beta):
    param = (0.05 * gradients(shape, 1)[0].sign()).requires_grad_()
    recipe = {"delay": 30, "observe_every": 3, "refresh_every": 10, "reflection": 0}
    opt = lib.Minimax([param], lr=0.03, betas=(beta, 0.9), eps=0, **recipe)
    lengths = [n for n in (*shape[:2], math.prod(shape[2:])) if n > 1]
    factors, covariances = [torch.eye(n).double() for n in lengths], {}
    m, v, u = torch.zeros(3, param.numel()).double()
    for k, grad in enumerate(gradients(shape, 25), 1):
        Q, g, before = functools.reduce(torch.kron, factors), grad.flatten(), param.detach().clone()
        m, v, u = beta * m + (1 - beta) * g, 0.9 * v + 0.1 * g**2, 0.9 * u + 0.1 * (Q.T @ g) ** 2
        correction = (1 - 0.9**k) ** 0.5 / (1 - beta**k)
        adam, soap = (
            correction * m / v.sqrt(),
            correction * Q @ (Q.T @ m / (u + 0.1 * u.mean()).sqrt()),
        )
        share = k / 30 * min(1, 5 * before.square().mean().sqrt() / (0.03 * k)) ** 2
        feed(opt, param, [grad])
        step = soap * (1000 * adam.abs()).clamp(max=1) + share * adam
        close(before - param, 0.03 * step.view(shape), 1e-9)

        kept = bases_of(opt, param)
        for side in kept if k <= 8 or k % 3 == 0 else ():
            whiteners = [torch.eye(n).double() for n in lengths]
            for other in kept.keys() - {side}:
                spread = u.view(lengths).movedim(other, 0).flatten(1).mean(1)
                whiteners[other] = (factors[other] / (spread / spread.mean() + 0.1001).sqrt()).T
            white = functools.reduce(torch.kron, [each.contiguous() for each in whiteners]) @ g
            rows = white.view(lengths).movedim(side, 0).flatten(1)
            covariances[side] = 0.95**3 * covariances.get(side, 0) + (1 - 0.95**3) * rows @ rows.T
            close(matrices(shape, opt.state[param]["covariances"])[side], covariances[side], 1e-9)
        factors = [kept[side].clone() if side in kept else q for side, q in enumerate(factors)]
        u = (functools.reduce(torch.kron, factors).T @ Q) ** 2 @ u


@pytest.mark.parametrize("rule", [lib.FastRFB, lib.ExtraGradient])
def test_any_rule_can_take_soaps_step(rule):
    class Whitened(rule):
        scaling = Soap(patience=0)

    target, param = gradients((4, 3), 1)[0], torch.zeros(4, 3).double()
    opt = Whitened([param], lr=0.03, damping=0.05)
    for k in range(400):
        opt.param_groups[0]["lr"] = 0.06 * (1 - k / 400)
        param.grad = param - target
        opt.step()
    assert (opt.iterates()[param] - target).norm() < 0.05 * target.norm()
    assert not torch.equal(bases_of(opt, param)[0], torch.eye(4).double())


@pytest.mark.parametrize("kind", FAMILY[:2])
@pytest.mark.parametrize("spike", [1e9, 2e18, 1e30])
@pytest.mark.parametrize("when", [0, 30])
def test_one_huge_gradient_leaves_the_weights_finite_and_moving(kind, spike, when):
    param = torch.randn(16, 16)
    opt, grads = kind([param], betas=(0.0, 0.9)), torch.randn(200, 16, 16)
    grads[when] *= spike
    feed(opt, param, grads)
    assert param.isfinite().all()
    if when:  # a first gradient sets the scale, as it does for Adam
        assert opt.velocity() > 0.5 * 1e-3 * 16


def regression():
    model, teacher = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 4)), torch.randn(8, 4)
    opt = lib.Minimax(model.parameters(), lr=3e-3, reflection=1).attach(model)

    def train(steps, before_step=lambda: None, after_step=lambda: None):
        for _ in range(steps):
            x = torch.randn(32, 8)
            opt.zero_grad()
            (model(x) - (x @ teacher).tanh()).square().mean().backward()
            before_step(), opt.step(), after_step()

    return model, opt, train


@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("packed", [False, True])
def test_a_written_entry_is_its_iterate_and_its_average(mode, packed, monkeypatch):
    monkeypatch.setattr(lib.optim.numbers, "on_host", lambda tensor: not packed)
    model, opt, train = regression()
    train(20)
    weight, written = model[0].weight, torch.rand(16, 8) < 0.5
    iterate, average = opt.iterates()[weight].clone(), model.state_dict()["0.weight"]
    opt.train(mode == "train")
    weight.data[written] = 0.25
    same(model.state_dict()["0.weight"], average.masked_fill(written, 0.25))
    opt.train()
    same(opt.iterates()[weight], iterate.masked_fill(written, 0.25))
    train(1)
    step = opt.iterates()[weight] - iterate.masked_fill(written, 0.25)
    assert step.norm().item() == pytest.approx(
        opt.parameter_metrics()["velocity"][weight].item(), rel=1e-4
    )
    # Nothing of the old path is left: u = (1 − 1/H + b)·step, with H = 6.25 and b = 3.
    close((weight - opt.iterates()[weight])[written], 3.84 * step[written], 1e-5)


def test_a_write_that_is_undone_before_the_next_step_leaves_no_trace():
    def run(swap):
        torch.manual_seed(0)
        model, opt, train = regression()
        train(10)
        if swap:
            kept = model[0].weight.detach().clone()
            model[0].weight.data.zero_()
            opt.iterates(), model.state_dict(), opt.state_dict()
            model[0].weight.data.copy_(kept)
        train(5)
        return model.state_dict()

    same(run(swap=True), run(swap=False))


def test_pruned_weights_are_saved_and_left_as_zeros():
    model, opt, train = regression()
    train(30)
    keep = model[0].weight.abs() > 0.2
    train(30, after_step=lambda: model[0].weight.data.mul_(keep))
    same(model.state_dict()["0.weight"] != 0, keep)
    opt.detach(model)
    same(model[0].weight != 0, keep)


def test_entries_whose_gradient_is_masked_come_to_rest():
    model, opt, train = regression()
    weight, keep = model[0].weight, torch.rand(16, 8) < 0.5
    train(30)
    train(40, before_step=lambda: weight.grad.mul_(keep))
    rested = opt.iterates()[weight].clone()
    train(40, before_step=lambda: weight.grad.mul_(keep))
    moved = (opt.iterates()[weight] - rested).abs()
    assert moved[~keep].max() < 1e-6 < moved[keep].min()


@pytest.mark.parametrize("beta", [0.0, 0.9])
def test_adams_checkpoint_continues_from_its_moments(beta):
    grads, weight = gradients((4, 3), 11), torch.zeros(4, 3, dtype=torch.float64)
    feed(adam := torch.optim.Adam([weight], 0.01, (beta, 0.99), eps=0), weight, grads[:10])
    opt = lib.Minimax([ours := weight.clone()], patience=0)
    opt.load_state_dict(adam.state_dict())
    before = weight.clone()
    feed(adam, weight, grads[10:])
    feed(opt, ours, grads[10:])
    v = adam.state[weight]["exp_avg_sq"]
    close(opt.iterates()[ours] - before, (v / (v + 0.1 * v.mean())).sqrt() * (weight - before))
