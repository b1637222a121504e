"""Tasks that had no part in choosing ``Minimax``'s defaults, or only a late one."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, l1_loss, mse_loss, softplus
from torch.optim import Optimizer

from torch_fastrfb.benchmarks.ours.tuned import networks
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task, descend
from torch_fastrfb.benchmarks.ours.tuned.games import Policy, PolicyGame, mlp
from torch_fastrfb.benchmarks.ours.tuned.tasks import Paired, channels_last


class Blotto(PolicyGame):
    """Colonel Blotto between two policy networks, with exact policy gradients.

    Each player spreads its soldiers over three fields, and wins those where it has more. The
    fields' worths differ from one context to the next.
    """

    contexts, soldiers, saves_both, collapse = 32, 6, True, 0.1

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        splits = itertools.product(range(self.soldiers + 1), repeat=3)
        plans = torch.tensor([split for split in splits if sum(split) == self.soldiers])
        worths = 0.5 + torch.rand(self.contexts, 3, generator=torch.Generator().manual_seed(0))
        self.worths = (worths / worths.sum(1, keepdim=True)).to(device)
        wins = (plans[:, None] - plans).sign().to(self.worths)
        self.payoffs = torch.einsum("ijf,cf->cij", wins, self.worths)

    def players(self) -> tuple[nn.Module, nn.Module]:
        situations = (self.worths - self.worths.mean()) / self.worths.std()
        legal = torch.ones_like(self.payoffs[:, 0], dtype=torch.bool)
        return Policy(situations, legal), Policy(situations, legal)

    def _gains(self, others_log_p: Tensor) -> Tensor:
        """Return what each plan wins against a policy. The game is the same from either side."""
        return (self.payoffs @ others_log_p.detach().exp()[:, :, None])[:, :, 0]

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        assert isinstance(g, Policy)
        assert isinstance(d, Policy)
        first, second = g(), d()
        gains = (first.exp() * self._gains(second) + second.exp() * self._gains(first)).sum(1)
        descend(g_opt, (self.penalty(g, first) + self.penalty(d, second) - gains).mean())

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is what the best plan wins from a policy, on average."""
        best = [self._gains(policy()).amax(1).mean() for policy in generator.children()]
        return {"error": float(sum(best)) / 2}


class Instruments(Task):
    """Regression with an instrument, against a critic of its residuals (Dikkala et al., 2020).

    A hidden confounder moves both the treatment and the outcome, so least squares is biased. The
    remedy is several steps of the critic to each of the model's, at equal gradients.
    """

    steps, lowest_lr, usual = 3000, 2.5e-4, Recipe(1e-3, (0.5, 0.999))
    batch_size, critic_steps, collapse = 256, 1, 25.0
    remedies = tuple({"critic_steps": n} for n in (3, 5))

    @staticmethod
    def effect(x: Tensor) -> Tensor:
        return (2 * x[:, :1]).sin() + x[:, 1:].abs()

    def draw(self, n: int, stream: torch.Generator | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return instruments, treatments and outcomes."""
        z = 4 * torch.rand(n, 2, generator=stream) - 2
        confounder, noise = torch.randn(n, 3, generator=stream).split([1, 2], 1)
        x = z + 0.5 * confounder + 0.1 * noise
        y = self.effect(x) + confounder
        return z.to(self.device), x.to(self.device), y.to(self.device)

    def players(self) -> tuple[nn.Module, nn.Module]:
        return mlp(2, 1, nn.SiLU), mlp(2, 1, nn.SiLU)

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        for gradient in range(2 * self.iteration, 2 * self.iteration + 2):
            z, x, y = self.draw(self.batch_size)
            test = d(z)
            value = ((y - g(x)) * test - test.square() / 2).mean()
            if gradient % (1 + self.critic_steps) < self.critic_steps:
                descend(d_opt, -value)
            else:
                descend(g_opt, value)

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the percentage of the true effect's variance that is left unexplained."""
        _, x, _ = self.draw(5000, torch.Generator().manual_seed(0))
        missed = (generator(x) - self.effect(x)).square().mean()
        return {"error": 100 * float(missed / self.effect(x).var())}


class SuperResolution(Paired):
    """Garments from 4×4 to 16×16, under L1 and ESRGAN's relativistic loss (Wang et al., 2018)."""

    steps, usual, adversarial = 3000, Recipe(1e-4, (0.9, 0.99)), 0.1

    def players(self) -> tuple[nn.Module, nn.Module]:
        return channels_last(networks.upscaler(16), networks.patch_critic(1, 16))

    def given(self, images: Tensor) -> Tensor:
        return avg_pool2d(images, 4)

    def _relativistic(self, discriminator: nn.Module, higher: Tensor, lower: Tensor) -> Tensor:
        high, low = discriminator(torch.cat([higher, lower])).chunk(2)
        return (softplus(low.mean() - high) + softplus(low - high.mean())).mean()

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        return l1_loss(fake, real) + self.adversarial * self._relativistic(
            discriminator, fake, real
        )

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        return self._relativistic(discriminator, real, fake)


class Inpainting(Paired):
    """A context encoder (Pathak et al., 2016), which fills in the middle 8×8 of a garment."""

    steps, usual, adversarial = 2000, Recipe(2e-4, (0.5, 0.999)), 0.02

    def players(self) -> tuple[nn.Module, nn.Module]:
        return channels_last(networks.Inpainter(16), networks.patch_critic(1, 16))

    def given(self, images: Tensor) -> Tensor:
        return images.masked_fill(networks.hole(images), 0.0)

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        return mse_loss(fake, real) + self.adversarial * softplus(-discriminator(fake)).mean()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        on_real, on_fake = discriminator(torch.cat([real, fake])).chunk(2)
        return softplus(-on_real).mean() + softplus(on_fake).mean()


class Distillation(Task):
    """Distribution matching (Yin et al., 2024): a diffusion model distilled into one step.

    The teacher is the exact denoiser of a mixture of Gaussians. The other player learns to denoise
    the generator's samples, and the generator follows the difference between the two.
    """

    steps, lowest_lr, usual = 3000, 2.5e-4, Recipe(1e-4, (0.9, 0.999))
    dimensions, modes, deviation, batch_size = 4, 6, 0.3, 256

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        stream = torch.Generator().manual_seed(0)
        self.centres = torch.randn(self.modes, self.dimensions, generator=stream).to(device)

    def players(self) -> tuple[nn.Module, nn.Module]:
        n = self.dimensions
        return mlp(2 * n, n, nn.SiLU), mlp(n + 1, n, nn.SiLU)

    def teacher(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Return the mean of the data, given that noise of deviation σ has made it ``noisy``."""
        variance = self.deviation**2 + sigma**2
        shares = (-torch.cdist(noisy, self.centres).square() / (2 * variance)).softmax(1)
        return (shares @ self.centres).lerp(noisy, self.deviation**2 / variance)

    def _noised(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the samples with noise, and its deviation, which lies between 0.1 and 3."""
        sigma = 0.1 * 30 ** torch.rand_like(samples[:, :1])
        return samples + sigma * torch.randn_like(samples), sigma

    def _denoised(self, critic: nn.Module, noisy: Tensor, sigma: Tensor) -> Tensor:
        spread = (1 + sigma**2).sqrt()
        correction = critic(torch.cat([noisy / spread, sigma.log()], 1))
        return noisy / spread**2 + sigma / spread * correction

    def move(self, generator: nn.Module) -> Tensor:
        return generator(torch.randn(self.batch_size, 2 * self.dimensions, device=self.device))

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        with torch.no_grad():
            noisy, sigma = self._noised(move)
            excess = self._denoised(discriminator, noisy, sigma) - self.teacher(noisy, sigma)
        return (move * excess / sigma).mean()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        noisy, sigma = self._noised(move)
        missed = self._denoised(discriminator, noisy, sigma) - move
        return (missed.square() * (1 + sigma**-2)).mean()

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the sliced Wasserstein distance to the mixture, over 64 directions."""
        n, stream = 6000, torch.Generator().manual_seed(0)
        noise, jitter, directions = (
            torch.randn(rows, columns * self.dimensions, generator=stream).to(self.device)
            for rows, columns in ((n, 2), (n, 1), (64, 1))
        )
        real = self.centres.repeat(n // self.modes, 1) + self.deviation * jitter
        directions /= directions.norm(dim=1, keepdim=True)
        ours, true = ((x @ directions.T).sort(0).values for x in (generator(noise), real))
        return {"error": float((ours - true).square().mean().sqrt())}


HELD_OUT: dict[str, type[Task]] = {
    "blotto": Blotto,
    "instruments": Instruments,
    "super-resolution": SuperResolution,
}
"""Held out until the loss on ``super-resolution`` was studied."""
UNSEEN: dict[str, type[Task]] = {"inpainting": Inpainting, "distillation": Distillation}
"""These had no part in choosing any of Minimax's defaults."""
