"""What must hold for every optimizer in a plain PyTorch loop."""

import copy

import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests.games import Game, Nets, batches, close, flat, same

pytestmark = pytest.mark.usefixtures("default_device")


def test_a_closure_is_called_once_and_its_value_returned(method):
    game, plain, calls = Game(), Game(), []
    opt = method(game.groups())

    def closure():
        calls.append(torch.is_grad_enabled())
        game.backward()
        return len(calls)

    with torch.no_grad():
        assert [opt.step(closure) for _ in range(3)] == [1, 2, 3]
    assert calls == [True] * 3
    same(game.point, plain.play(method(plain.groups()), 3))


def test_modes_are_idempotent_and_exact(method):
    game = Game(torch.float32)
    opt = method(game.groups())
    opt.eval(), opt.train()
    assert not opt.state
    query, velocity = game.play(opt, 5), opt.velocity()
    opt.eval()
    iterate = game.point
    opt.eval()
    same(game.iterate(opt), iterate)
    same(opt.velocity(), velocity)
    with pytest.raises(RuntimeError, match="eval mode"):
        opt.step()
    opt.train(), opt.train()
    with pytest.raises(KeyError), opt.at_iterate():
        raise KeyError
    same(game.point, query)


def test_gradients_are_neither_changed_nor_aliased(method):
    game, plain = Game(), Game()
    opt = method(game.groups())
    for _ in range(5):
        opt.zero_grad(set_to_none=False)
        game.loss().backward()
        before = game.y.grad.clone()
        opt.step()
        same(game.y.grad, before)
    same(game.point, plain.play(method(plain.groups()), 5))


def test_lr_zero_makes_state_but_does_not_count(method):
    game, plain = Game(), Game()
    opt, reference = method(game.groups()), method(plain.groups())
    for steps in (3, 1, 2):
        for group in opt.param_groups:
            group["lr"] = 0.0
        before = game.point
        same(game.play(opt, 1), before)
        assert len(opt.state) == 2
        for group in opt.param_groups:
            group["lr"] = 0.05
        same(game.play(opt, steps), plain.play(reference, steps))


def test_clearing_the_state_starts_afresh(method):
    game, fresh = Game(), Game()
    game.play(opt := method(game.groups()), 6)
    with torch.no_grad():
        game.x.copy_(fresh.x), game.y.copy_(fresh.y)
    opt.state.clear()
    same(game.play(opt, 4), fresh.play(method(fresh.groups()), 4))


@pytest.mark.parametrize(("dtype", "steps"), [(torch.bfloat16, 200), (torch.float16, 30)])
def test_half_precision_loses_no_small_update(built_in, dtype, steps):
    low, full = (torch.ones(4, dtype=d, requires_grad=True) for d in (dtype, torch.float32))
    pairs = [(p, built_in([p], lr=2e-4)) for p in (low, full)]
    for param, opt in pairs:
        for _ in range(steps):
            param.grad = torch.ones_like(param)
            opt.step()
            opt.eval(), opt.train()
    assert (low < 1).all()
    same(low.detach(), full.detach().to(dtype))
    with torch.no_grad():
        low.fill_(-3)
    pairs[0][1].step()
    assert (low < -2).all()


def test_frozen_late_and_occasional_parameters(method):
    if method.adaptive:
        pytest.skip("this rule couples all parameters through one norm")
    steady, frozen, late, sometimes, alone = (torch.ones(2, requires_grad=True) for _ in range(5))
    opt, reference = method([steady, frozen, sometimes]), method([alone])
    per = opt.gradients_per_iteration
    for iteration in range(8):
        if iteration == 4:
            opt.add_param_group({"params": [late]})
        for _ in range(per):
            opt.zero_grad()
            (steady**2 + late**2 + (sometimes**2 if iteration % 2 else 0)).sum().backward()
            opt.step()
    for _ in range(4 * per):
        alone.grad = 2 * alone.detach()
        reference.step()
    same(late, alone)
    same(sometimes, alone)
    assert frozen.tolist() == [1, 1]
    assert frozen not in opt.state


def test_a_group_without_gradients_is_skipped(method):
    if method.adaptive:
        pytest.skip("this rule couples all parameters through one norm")
    one, two = Nets(), Nets()
    joint = method(one.groups())
    apart = {
        name: method(getattr(two, name).parameters()) for name in ("generator", "discriminator")
    }
    for index, batch in enumerate(batches(12)):
        name = "generator" if index % 4 == 3 else "discriminator"
        joint.zero_grad(), two.zero_grad()
        joint.game_loss(**{name: one(batch)[name]}).backward()
        two(batch)[name].backward()
        joint.step(), apart[name].step()
    close(flat(one), flat(two))


@pytest.mark.parametrize("explicit", [False, True])
def test_no_parameter_is_left_extrapolated(method, explicit):
    if method.kind.gradients_per_iteration == 1:
        pytest.skip("one gradient per iteration")
    a, lost, late = (torch.ones(2, requires_grad=True) for _ in range(3))
    opt = method([{"params": [p]} for p in (a, lost, late)] if explicit else [a, lost, late])
    (a**2 + lost**2).sum().backward()
    opt.extrapolation() if explicit else opt.step()
    assert (lost != 1).all()
    opt.zero_grad()
    (a**2 + late**2).sum().backward()
    opt.step()
    assert lost.tolist() == [1, 1]
    with opt.at_iterate():
        assert lost.tolist() == [1, 1]
    assert (late < 1).all()
    opt.extrapolation()  # raises if any parameter is still halfway


def test_grad_scaler(method, device):
    scaled, plain = Nets(torch.float32), Nets(torch.float32)
    opt, scaler, data = (
        method(scaled.groups()),
        torch.amp.GradScaler(device),
        batches(5, torch.float32),
    )
    for batch in [*data[:3], data[3] * torch.inf, *data[3:]]:
        opt.zero_grad()
        scaler.scale(opt.game_loss(**scaled(batch))).backward()
        scaler.step(opt)
        scaler.update()
    same(flat(scaled), plain.fit(method(plain.groups()), data))


def test_two_half_batches_equal_one(method):
    halves, whole = Nets(), Nets()
    opt = method(halves.groups())
    for batch in batches(4):
        opt.zero_grad()
        for half in batch.chunk(2):
            (opt.game_loss(**halves(half)) / 2).backward()
        opt.step()
    close(flat(halves), whole.fit(method(whole.groups()), batches(4)), 1e-8)


def test_the_exact_residual_leaves_the_run_as_it_was(method):
    def run(measure):
        torch.manual_seed(0)
        spectral = nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4))
        old_spectral = nn.utils.spectral_norm(nn.Linear(4, 1))
        model = nn.Sequential(
            nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), spectral, old_spectral
        )
        opt = method(model[:4].parameters())  # the last layer is another optimizer's

        def closure():
            opt.zero_grad(set_to_none=False)
            model(torch.randn(8, 3)).square().mean().backward()

        for _ in range(4):
            closure()
            if measure:
                assert opt.tangent_residual(closure) > 0
            opt.step()
        return model.state_dict(), torch.get_rng_state(), [p.grad for p in model.parameters()]

    same(run(measure=True), run(measure=False))


def test_a_swap_inside_autocast_is_seen(method, device):
    nets, batch = Nets(torch.float32), batches(1, torch.float32)[0]
    opt = method(nets.groups(), lr=0.2)
    nets.fit(opt, batches(3, torch.float32))
    with opt.at_iterate(), torch.autocast(device):
        expected = nets(batch)
    with torch.autocast(device):
        query = nets(batch)
        with opt.at_iterate():
            same(nets(batch), expected)
        same(nets(batch), query)


def test_what_else_adam_allows(method):
    plain, game, seen = Game(), Game(), []
    expected = plain.play(method([plain.x, plain.y]), 4)
    lr = torch.tensor(0.05, dtype=torch.float64, device="cpu")
    opt = method([("x", game.x), ("y", game.y)], lr=lr, foreach=True)
    opt.register_step_post_hook(lambda *_: seen.append(1))
    game.play(opt, 2)
    twin, twin_opt = copy.deepcopy((game, opt))
    same(twin.play(twin_opt, 2), expected)
    same(game.play(opt, 2), expected)
    assert len(seen) == 4


def test_a_step_may_be_compiled(representative):
    plain, game, seen = Game(), Game(), []
    lr = torch.tensor(0.05, dtype=torch.float64, device="cpu")
    opt = representative([("x", game.x), ("y", game.y)], lr=lr, foreach=True)
    opt.register_step_post_hook(lambda *_: seen.append(1))
    game.play(opt, 2)
    for _ in range(2):
        game.backward()
        torch.compile(opt.step, backend="eager")()
    same(game.point, plain.play(representative([plain.x, plain.y]), 4))
    assert len(seen) == 4


def test_mixed_dtypes_layouts_and_sizes(method):
    strided = torch.ones(2, 3, 4, 5).to(memory_format=torch.channels_last)
    params = [strided, torch.ones(()).double(), torch.ones(0), torch.ones(300_000), torch.ones(2)]
    opt = method(params)
    for _ in range(4):
        for param in params:
            param.grad = param.clone().contiguous()
        opt.step()
    values = torch.cat([param.flatten().float() for param in params])
    assert values[0] != 1
    alike = values[strided.numel() :] if method.whitens else values
    close(alike, alike[0].expand_as(alike), 1e-5)
    assert opt.velocity().shape == opt.tangent_residual().shape == ()


def test_a_drop_in_for_two_alternating_adams():
    """The generator's backward also fills the discriminator's gradients, as in any such loop."""
    nets = Nets(torch.float32)
    g_opt, d_opt = (lib.FastRFBAdam(net.parameters(), lr=1e-2) for net in nets.children())
    shift = torch.tensor([3.0, -2.0, 0, 0, 0])
    for batch in batches(400, torch.float32):
        for opt, name in ((d_opt, "discriminator"), (g_opt, "generator")):
            opt.zero_grad()
            nets(batch + shift)[name].backward()
            opt.step()
    assert (nets.generator(torch.randn(500, 3)).mean(0) - shift[:2]).norm() < 1
