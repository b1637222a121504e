"""Small games for the tests."""

import torch
from torch import nn
from torch.nn.functional import softplus

from torch_fastrfb import paired_groups

COUPLING = torch.tensor([[0.9, -0.4, 0.2], [0.3, 0.8, -0.5]], dtype=torch.float64)


class Game:
    """min over x in R³, max over y in R², of a non-linear convex-concave function."""

    coupling = COUPLING  # for the games in the fixtures' pickles

    def __init__(self, dtype=torch.float64, device=None):
        self.x = torch.tensor([1.0, -0.7, 0.05], dtype=dtype, device=device, requires_grad=True)
        self.y = torch.tensor([0.3, -0.2], dtype=dtype, device=device, requires_grad=True)
        self.coupling = COUPLING.to(self.x.device)

    def groups(self, x_prox=None, y_prox=None):
        return paired_groups(
            self.x,
            self.y,
            zero_sum=True,
            generator_options={"prox": x_prox},
            discriminator_options={"prox": y_prox},
        )

    def loss(self):
        x, y = self.x, self.y
        return softplus(x).sum() + y @ self.coupling.to(x) @ x + y.sum() - (y**4).sum() / 4

    @staticmethod
    def operator(z):
        """The same game's F, differentiated by hand."""
        x, y = z[:3], z[3:]
        return torch.cat([x.sigmoid() + COUPLING.T @ y, y**3 - COUPLING @ x - 1])

    @property
    def point(self):
        return torch.cat([self.x, self.y]).detach()

    def backward(self):
        self.x.grad = self.y.grad = None
        self.loss().backward()

    def play(self, opt, steps):
        for _ in range(steps):
            opt.zero_grad()
            self.loss().backward()
            opt.step()
        return self.point

    def iterate(self, opt):
        with opt.at_iterate():
            return self.point


class Nets(nn.Module):
    """A tiny GAN, the same whenever it is built."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(1)
            self.generator = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2))
            self.discriminator = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 1))
        self.to(torch.get_default_device(), dtype)

    def forward(self, batch):
        real, score = batch[:, :2], self.discriminator(self.generator(batch[:, 2:]))
        d_loss = softplus(-self.discriminator(real)).mean() + softplus(score).mean()
        return {"generator": softplus(-score).mean(), "discriminator": d_loss}

    def groups(self):
        return paired_groups(self.generator, self.discriminator)

    def fit(self, opt, data):
        for batch in data:
            opt.zero_grad()
            opt.game_loss(**self(batch)).backward()
            opt.step()
        return flat(self)


def batches(n, dtype=torch.float64):
    data = torch.randn(
        n, 8, 5, generator=torch.Generator().manual_seed(2), dtype=dtype, device="cpu"
    )
    return list(data.to(torch.get_default_device()))


def flat(module):
    return torch.cat([p.detach().flatten() for p in module.parameters()])


def goes_the_same_way(start, end, old_end):
    """SOAP's step was another up to format 5. It keeps its heading, and grows no longer."""
    way, old_way = (torch.as_tensor(each) - start for each in (end, old_end))
    assert torch.cosine_similarity(way, old_way, 0) > 0.8
    assert 0.3 < way.norm() / old_way.norm() < 1.1


def same(a, b):
    torch.testing.assert_close(a, b, rtol=0, atol=0)


def close(a, b, tol=1e-11):
    torch.testing.assert_close(a, b, rtol=tol, atol=tol)
