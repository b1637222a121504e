import pytest
import torch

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
