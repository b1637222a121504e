import gc
import weakref

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch.nn.functional import softplus
from torch.utils.checkpoint import checkpoint

import torch_fastrfb as lib
from tests.games import Nets, batches, close


def with_penalty(nets, batch):
    losses, fake = nets(batch), nets.generator(batch[:, 2:])
    (slope,) = torch.autograd.grad(nets.discriminator(fake).sum(), fake, create_graph=True)
    return losses | {
        "discriminator": losses["discriminator"] + (slope.norm(dim=1) - 1).square().mean()
    }


@pytest.mark.parametrize("losses", [Nets.forward, with_penalty])
def test_each_player_gets_its_own_gradient(method, losses):
    nets, (batch,) = Nets(), batches(1)
    total = method(nets.groups()).game_loss(**losses(nets, batch))
    close(total, sum(losses(nets, batch).values()))
    total.backward(retain_graph=True)
    (2 * total).backward()
    for name, player in nets.named_children():
        expected = torch.autograd.grad(3 * losses(nets, batch)[name], list(player.parameters()))
        close([p.grad for p in player.parameters()], list(expected))


def test_three_players_one_of_them_frozen_and_one_in_two_groups():
    a, b, c, d = (torch.tensor(v, requires_grad=v < 5) for v in (1.0, 2.0, 3.0, 5.0))
    names = {"first": [a], "second": [b], "frozen": [d]}
    groups = [{"params": ps, "name": n} for n, ps in names.items()] + [
        {"params": [c], "name": "first"}
    ]
    opt = lib.FastRFB(groups, lr=0.1)
    opt.game_loss(first=a * b * c * d, second=a * b * b, frozen=a * d).backward()
    assert [p.grad for p in (a, b, c, d)] == [30, 4, 10, None]


def test_mistakes():
    nets, (batch,) = Nets(), batches(1)
    opt, losses = lib.FastRFB(nets.groups(), lr=0.1), nets(batch)
    with pytest.raises(ValueError, match="did you mean 'discriminator'"):
        opt.game_loss(discrim=losses["discriminator"])
    with pytest.raises(ValueError, match="take its mean"):
        opt.game_loss(generator=nets.generator(batch[:, 2:]))
    with pytest.raises(ValueError, match="remove any detach"):
        opt.game_loss(generator=nets.discriminator(batch[:, :2]).mean()).backward()
    with pytest.raises(ValueError, match="a loss per player"):
        opt.game_loss()
    with pytest.raises(ValueError, match="share parameters"):
        lib.paired_groups(nets, nets.discriminator)
    with pytest.raises(ValueError, match="no parameters"):
        lib.paired_groups(iter(()), nets.discriminator)


def test_a_parameters_hook_runs_once():
    x = torch.ones((), requires_grad=True)
    x.register_hook(lambda grad: 10 * grad)
    opt = lib.FastRFB([{"params": [x], "name": "only"}], lr=0.1)
    for total in (30, 60):
        opt.game_loss(only=3 * x).backward()
        assert x.grad == total


def own_gradients(nets, losses):
    return [
        grad
        for name, player in nets.named_children()
        for grad in torch.autograd.grad(losses[name], list(player.parameters()), retain_graph=True)
    ]


def routed(nets, losses, kind=lib.FastRFBAdam):
    nets.zero_grad()
    kind(nets.groups()).game_loss(**losses).backward()
    return [p.grad for p in nets.parameters()]


def with_reconstruction(nets, batch):
    fake = nets.generator(batch[:, 2:])
    real, score = nets.discriminator(batch[:, :2]), nets.discriminator(fake)
    g_loss = softplus(-score).mean() + (fake - batch[:, :2]).exp().mean()
    return {"generator": g_loss, "discriminator": (softplus(score) + softplus(-real)).mean()}


def checkpointed(nets, batch):
    fake = checkpoint(nets.generator, batch[:, 2:], use_reentrant=False)
    score = checkpoint(nets.discriminator, fake, use_reentrant=False)
    return {"generator": softplus(-score).mean(), "discriminator": softplus(score).mean()}


class Held:
    def __init__(self, tensor, alive):
        self.tensor = tensor.detach()
        alive.add(self)


@pytest.mark.parametrize("spectral", [False, True])
@pytest.mark.parametrize("losses", [Nets.forward, with_reconstruction, checkpointed])
def test_no_saved_tensor_outlives_the_backward(losses, spectral):
    nets, (batch,), alive = Nets(), batches(1), weakref.WeakSet()
    if spectral:
        torch.nn.utils.parametrizations.spectral_norm(nets.discriminator[0]).eval()
    expected = own_gradients(nets, losses(nets, batch))
    with torch.autograd.graph.saved_tensors_hooks(lambda t: Held(t, alive), lambda h: h.tensor):
        kept = losses(nets, batch)
    assert alive
    close(routed(nets, kept), expected)
    gc.collect()
    assert not alive


@settings(max_examples=150)
@given(st.data())
def test_any_graph_gives_each_player_its_own_gradient(data):
    params = [torch.randn(2, dtype=torch.float64, requires_grad=True) for _ in range(6)]
    nodes = list(params)
    for _ in range(data.draw(st.integers(1, 12))):
        a, b = (nodes[data.draw(st.integers(0, len(nodes) - 1))] for _ in range(2))
        nodes.append(data.draw(st.sampled_from([torch.mul, torch.add]))(a, b.flip(0)).sin())
        if data.draw(st.booleans()):
            nodes[-1].register_hook(lambda grad: 3 * grad)
    groups = [{"params": params[i::3], "name": name} for i, name in enumerate("abc")]
    losses, expected = {}, {}
    for group in groups:
        a, b = (nodes[-data.draw(st.integers(1, len(nodes)))] for _ in range(2))
        loss = (a * b).sum()
        grads = torch.autograd.grad(loss, group["params"], retain_graph=True, allow_unused=True)
        if any(grad is not None for grad in grads):
            losses[group["name"]] = loss
            expected |= dict(zip(group["params"], grads, strict=True))
    assume(losses)
    lib.GDA(groups, lr=0.1).game_loss(**losses).backward()
    close([p.grad for p in params], [expected.get(p) for p in params])


def test_hooks_and_unused_parameters_are_as_under_a_plain_backward():
    nets, (batch,), calls = Nets(), batches(1), []
    nets.generator.unused = torch.nn.Parameter(torch.ones(1))
    for name, param in nets.named_parameters():
        param.register_hook(lambda grad, name=name: calls.append(name))
        param.register_post_accumulate_grad_hook(lambda p, name=name: calls.append(f"{name} done"))
    fake = nets.generator(batch[:, 2:])
    fake.register_hook(lambda grad: calls.append("fake"))
    score = nets.discriminator(fake).mean()
    score.backward(retain_graph=True)
    plain = sorted(calls)
    calls.clear()
    routed(nets, {"generator": -score, "discriminator": score})
    assert sorted(calls) == plain
    assert nets.generator.unused.grad is None


def test_a_reentrant_checkpoint_is_refused():
    nets, (batch,) = Nets(), batches(1)
    hidden = checkpoint(nets.generator[0], batch[:, 2:].requires_grad_(), use_reentrant=True)
    score = nets.discriminator(nets.generator[1:](hidden)).mean()
    with pytest.raises(ValueError, match="use_reentrant=False"):
        routed(nets, {"generator": -score, "discriminator": score})


def test_compiled_players_whose_backward_overwrites_what_it_saved():
    """With dynamic shapes the backward is compiled ahead, on the promise that it runs once."""
    nets = Nets(torch.float32)
    compiled = torch.compile(nets.discriminator, dynamic=True)

    def losses(discriminator, noise):
        score = discriminator(nets.generator(noise))
        return {"generator": softplus(-score).mean(), "discriminator": softplus(score).mean()}

    routed(nets, {"discriminator": losses(compiled, torch.randn(8, 3))["discriminator"]})
    for noise in (torch.randn(8, 3), torch.randn(7, 3)):
        expected = own_gradients(nets, losses(nets.discriminator, noise))
        close(routed(nets, losses(compiled, noise)), expected, 1e-5)


def test_a_player_in_two_groups_with_names_of_their_own(method):
    nets, plain = Nets(), Nets()
    first, *rest = nets.generator.parameters()
    groups = [
        {"params": [first], "name": "input", "player": "generator"},
        {"params": rest, "name": "body", "player": "generator"},
        nets.groups()[1],
    ]
    opt, reference = method(groups), method(plain.groups())
    close(nets.fit(opt, batches(4)), plain.fit(reference, batches(4)))
    close(opt.velocity("generator"), reference.velocity("generator"))
    close(opt.velocity("input"), opt.parameter_metrics()["velocity"][first])


def test_a_term_added_outside_and_the_scores_own_gradient():
    nets, (batch,) = Nets(), batches(1)
    fake = nets.generator(batch[:, 2:])
    score = nets.discriminator(fake)
    g_loss, d_loss = softplus(-score).mean(), softplus(score).mean() + nets(batch)["discriminator"]
    extra = fake.square().mean()
    expected = own_gradients(nets, {"generator": g_loss + extra, "discriminator": d_loss})
    (
        lib.GDA(nets.groups(), 0.1).game_loss(generator=g_loss, discriminator=d_loss) + extra
    ).backward()
    close([p.grad for p in nets.parameters()], expected)

    score = nets.discriminator(nets.generator(batch[:, 2:]))
    score.retain_grad()
    routed(nets, {"generator": softplus(-score).mean(), "discriminator": softplus(score).mean()})
    close(score.grad, (2 * score.detach().sigmoid() - 1) / len(score))


def test_a_loss_that_reaches_only_its_own_player_takes_a_plain_backward():
    nets, (batch,) = Nets(), batches(1)
    opt, own = lib.GDA(nets.groups(), 0.1), nets.discriminator(batch[:, :2]).mean()
    assert opt.game_loss(discriminator=own).grad_fn.next_functions[0][0] is own.grad_fn
    opt.game_loss(generator=nets(batch)["generator"]).backward()
    assert [p.grad is None for p in nets.parameters()] == [False] * 4 + [True] * 4
