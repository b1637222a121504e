"""Tasks that use the plain alternating loop: small GANs, and a classifier under constraints."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot, relu, softplus
from torch.nn.utils.parametrizations import spectral_norm

from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task
from torch_fastrfb.vision import Discriminator, Generator, load_images
from torch_fastrfb.vision.frechet import FrechetDistance


class Sampling(Task):
    """A GAN, by default with non-saturating losses."""

    latent_dim, batch_size = 64, 64

    @abstractmethod
    def real(self) -> Tensor:
        """Draw a batch of data."""

    def move(self, generator: nn.Module) -> Tensor:
        return generator(torch.randn(self.batch_size, self.latent_dim, device=self.device))

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return softplus(-discriminator(move)).mean()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return softplus(-discriminator(self.real())).mean() + softplus(discriminator(move)).mean()

    def samples(self, generator: nn.Module, n: int = 5000) -> Tensor:
        """Generate from noise that is the same at every call."""
        noise = torch.randn(n, self.latent_dim, generator=torch.Generator().manual_seed(0))
        return torch.cat([generator(chunk) for chunk in noise.to(self.device).split(500)])


def _mlp(inputs: int, outputs: int, activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Sequential:
    hidden = [nn.Linear(inputs, 128), activation(), nn.Linear(128, 128), activation()]
    return nn.Sequential(*hidden, nn.Linear(128, outputs))


class Ring(Sampling):
    """Eight Gaussians of deviation 0.05 on a circle of radius 2."""

    steps, lowest_lr, usual = 4000, 5e-4, Recipe(1e-3, (0.5, 0.999))
    latent_dim, batch_size, sigma = 16, 256, 0.05

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        angles = torch.arange(8, device=device) * (math.pi / 4)
        self.centres = 2 * torch.stack([angles.cos(), angles.sin()], 1)

    def players(self) -> tuple[nn.Module, nn.Module]:
        return _mlp(self.latent_dim, 2), _mlp(2, 1)

    def real(self) -> Tensor:
        centres = self.centres[torch.randint(8, (self.batch_size,), device=self.device)]
        return centres + self.sigma * torch.randn_like(centres)

    def score(self, generator: nn.Module) -> dict[str, float]:
        """Return the percentage of samples that are bad or missing from a mode, and the modes.

        A good sample lies within 3σ of a centre. Each mode's good samples count up to an eighth
        of all, so that a collapse onto one mode cannot win. A mode is found if they are 2%.
        """
        samples = self.samples(generator)
        distance, nearest = torch.cdist(samples, self.centres).min(1)
        shares = nearest[distance <= 3 * self.sigma].bincount(minlength=8) / len(samples)
        return {
            "error": 100 * (1 - float(shares.clamp(max=1 / 8).sum())),
            "modes": float((shares >= 0.02).sum()),
        }


class Images(Sampling):
    """The library's DCGAN, scored by a Fréchet distance in a classifier's features."""

    source, width = "fashion-mnist", 16
    size: int | None = 16

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        self.images, labels = (t.to(device) for t in load_images(self.source, root, self.size))
        self.distance = FrechetDistance(self.images, labels)

    def players(self) -> tuple[nn.Module, nn.Module]:
        channels, size = self.images.shape[1:3]
        generator = Generator(size, channels, self.width, self.latent_dim)
        discriminator = Discriminator(size, channels, self.width)
        for network in (generator, discriminator):
            network.to(memory_format=torch.channels_last)
        return generator, discriminator

    def real(self) -> Tensor:
        return self.images[torch.randint(len(self.images), (self.batch_size,), device=self.device)]

    def score(self, generator: nn.Module) -> dict[str, float]:
        return {"error": self.distance(self.samples(generator))}


class FullSize(Images):
    """The DCGAN on Fashion-MNIST at 28×28."""

    size = None


class Digits(FullSize):
    """The DCGAN on scikit-learn's digits, which need no download."""

    source = "digits"


def without_norm(network: nn.Module) -> nn.Sequential:
    """Return a network's layers, leaving out BatchNorm."""
    return nn.Sequential(*(m for m in network.children() if not isinstance(m, nn.BatchNorm2d)))


class Plain(Images):
    """The DCGAN without normalisation."""

    batch_size = 32

    def players(self) -> tuple[nn.Module, nn.Module]:
        generator, discriminator = super().players()
        return without_norm(generator), without_norm(discriminator)

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        real, fake = discriminator(torch.cat([self.real(), move])).chunk(2)
        return softplus(-real).mean() + softplus(fake).mean()


class Hinge(Images):
    """Spectral norm in place of the discriminator's BatchNorm, and the hinge loss."""

    batch_size, usual = 32, Recipe(2e-4, (0.0, 0.9))

    def players(self) -> tuple[nn.Module, nn.Module]:
        generator, discriminator = super().players()
        layers = without_norm(discriminator.to(memory_format=torch.contiguous_format))
        normed = (spectral_norm(m) if hasattr(m, "weight") else m for m in layers)
        return generator, nn.Sequential(*normed)

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return -discriminator(move).mean()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        real, fake = discriminator(torch.cat([self.real(), move])).chunk(2)
        return relu(1 - real).mean() + relu(1 + fake).mean()


class Penalised(Images):
    """Two MLPs with the R1 penalty of Mescheder, Geiger and Nowozin (2018), in a long run."""

    steps, lowest_lr, usual = 10_000, 2.5e-4, Recipe(2e-4, (0.0, 0.99))

    def players(self) -> tuple[nn.Module, nn.Module]:
        shape, leaky = self.images.shape[1:], functools.partial(nn.LeakyReLU, 0.2)
        generator = [*_mlp(self.latent_dim, shape.numel()), nn.Tanh(), nn.Unflatten(1, shape)]
        return nn.Sequential(*generator), nn.Sequential(
            nn.Flatten(), *_mlp(shape.numel(), 1, leaky)
        )

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        real = self.real().requires_grad_()
        score = discriminator(real)
        (slope,) = torch.autograd.grad(score.sum(), real, create_graph=True)
        penalty = slope.square().sum() / (2 * len(real))
        return softplus(-score).mean() + softplus(discriminator(move)).mean() + penalty


class Gaussian(Sampling):
    """An affine generator against a critic that is linear in the first two moments.

    The game is zero-sum, and at its equilibrium the mean and the covariance are the data's.
    """

    latent_dim, batch_size, usual = 8, 256, Recipe(1e-3, (0.5, 0.999))

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        n, stream = self.latent_dim, torch.Generator().manual_seed(0)
        self.mean = torch.randn(n, generator=stream).to(device)
        rotation = torch.linalg.qr(torch.randn(n, n, generator=stream)).Q
        self.factor = (rotation * torch.linspace(0.5, 1.5, n)).to(device)

    def players(self) -> tuple[nn.Module, nn.Module]:
        n = self.latent_dim
        return nn.Linear(n, n), nn.Linear(n + n * n, 1, bias=False)

    def real(self) -> Tensor:
        noise = torch.randn(self.batch_size, self.latent_dim, device=self.device)
        return self.mean + noise @ self.factor.T

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return -discriminator(self._moments(move)).sum()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return discriminator(self._moments(move) - self._moments(self.real())).sum()

    @staticmethod
    def _moments(x: Tensor) -> Tensor:
        mean = x.mean(0)
        return torch.cat([mean, ((x - mean).T @ (x - mean)).flatten() / (len(x) - 1)])

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the distance of the mean plus the Frobenius distance of the covariance."""
        weight, bias = generator.parameters()
        covariance = weight @ weight.T - self.factor @ self.factor.T
        return {"error": float((bias - self.mean).norm() + covariance.norm())}


class Constrained(Task):
    """A Fashion-MNIST classifier that must reach a recall of 0.75 on every class.

    The classifier draws its label from its softmax, so that rates have gradients. Its move is the
    cross-entropy followed by each class's shortfall, and the other player holds the multipliers.
    """

    lowest_lr, discriminator_lr, nonnegative = 1e-3, 3.0, True
    batch_size, recall, price = 256, 0.75, 10.0
    usual = Recipe(1e-3, (0.9, 0.999))

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        images, labels = load_images("fashion-mnist", root, 16)
        self.inputs, self.labels = images.flatten(1).to(device), labels.to(device)
        self.shares = self.labels.bincount() / len(labels)

    def players(self) -> tuple[nn.Module, nn.Module]:
        classes = len(self.shares)
        multipliers = nn.Linear(classes, 1, bias=False)
        nn.init.zeros_(multipliers.weight)
        layers = nn.Linear(self.inputs.shape[1], 64), nn.ReLU(), nn.Linear(64, classes)
        return nn.Sequential(*layers), multipliers

    def move(self, generator: nn.Module) -> Tensor:
        batch = torch.randint(len(self.inputs), (self.batch_size,), device=self.device)
        return self._measure(generator(self.inputs[batch]), self.labels[batch])

    def _measure(self, logits: Tensor, labels: Tensor) -> Tensor:
        losses = cross_entropy(logits, labels, reduction="none")
        members = one_hot(labels, len(self.shares)) / (len(labels) * self.shares)
        return torch.cat([losses.mean()[None], (self.recall - (-losses).exp()) @ members])

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return move[0] + discriminator(move[1:]).sum()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return -discriminator(move[1:]).sum()

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the loss plus a price for the summed violation, on the training set."""
        measured = self._measure(generator(self.inputs), self.labels)
        loss, violation = float(measured[0]), float(measured[1:].clamp(min=0).sum())
        return {"error": loss + self.price * violation, "loss": loss, "violation": violation}


TASKS: dict[str, type[Task]] = {
    "dcgan": Images,
    "plain": Plain,
    "hinge": Hinge,
    "r1": Penalised,
    "ring": Ring,
    "gaussian": Gaussian,
    "constrained": Constrained,
}
OWN_SIZE: dict[str, type[Task]] = {"fashion-mnist": FullSize, "digits": Digits}
"""The DCGAN on images that are not resized. These tasks have no published figures."""
