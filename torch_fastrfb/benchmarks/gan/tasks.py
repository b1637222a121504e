"""The two GAN tasks: their data, their networks and how samples are scored."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_fastrfb.vision import Discriminator, Generator, load_images


class Task(ABC):
    """A data set with networks to fit it."""

    latent_dim: int
    batch_size: int
    headline: str
    """The score by which lr is tuned."""
    higher_is_better: bool

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def noise(self, n: int) -> Tensor:
        return torch.randn(n, self.latent_dim, device=self.device)

    @abstractmethod
    def networks(self) -> tuple[nn.Module, nn.Module]: ...

    @abstractmethod
    def batch(self) -> Tensor: ...

    @abstractmethod
    def score(self, samples: Tensor) -> dict[str, float]: ...


class Ring(Task):
    """Eight Gaussians of deviation 0.05 on a circle of radius 2."""

    latent_dim, batch_size, sigma = 16, 256, 0.05
    headline, higher_is_better = "coverage", True

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        angles = torch.arange(8, device=device) * (math.pi / 4)
        self.centres = 2 * torch.stack([angles.cos(), angles.sin()], 1)

    def networks(self) -> tuple[nn.Module, nn.Module]:
        def mlp(inputs: int, outputs: int) -> nn.Module:
            hidden = [nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()]
            return nn.Sequential(*hidden, nn.Linear(128, outputs)).to(self.device)

        return mlp(self.latent_dim, 2), mlp(2, 1)

    def batch(self) -> Tensor:
        centres = self.centres[torch.randint(8, (self.batch_size,), device=self.device)]
        return centres + self.sigma * torch.randn_like(centres)

    def score(self, samples: Tensor) -> dict[str, float]:
        """Good samples lie within 3σ of a centre, and a mode counts if it has 2% of all as good.

        Coverage is the share of good samples with each mode capped at its eighth, so that a
        collapse onto one mode cannot win the tuning.
        """
        distance, nearest = torch.cdist(samples, self.centres).min(1)
        shares = nearest[distance <= 3 * self.sigma].bincount(minlength=8) / len(samples)
        return {
            "coverage": 100 * float(shares.clamp(max=1 / 8).sum()),
            "good": 100 * float(shares.sum()),
            "modes": float((shares >= 0.02).sum()),
        }


class Images(Task):
    """A small DCGAN, scored by a Fréchet distance in a classifier's features. This is not FID."""

    latent_dim, batch_size, width = 64, 64, 16
    headline, higher_is_better = "distance", False

    def __init__(self, device: torch.device, source: str, root: str | None) -> None:
        from torchmetrics.image.fid import FrechetInceptionDistance

        super().__init__(device)
        self.images, labels = (tensor.to(device) for tensor in load_images(source, root))
        features = _train_features(self.images, labels)
        _, channels, height, width = self.images.shape
        self.distance = FrechetInceptionDistance(
            features, reset_real_features=False, input_img_size=(channels, height, width)
        ).to(device)
        for chunk in self.images[:10_000].split(500):
            self.distance.update(chunk, real=True)

    def networks(self) -> tuple[nn.Module, nn.Module]:
        channels, size = self.images.shape[1:3]
        generator = Generator(size, channels, self.width, self.latent_dim)
        discriminator = Discriminator(size, channels, self.width)
        for network in (generator, discriminator):
            network.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        return generator, discriminator

    def batch(self) -> Tensor:
        return self.images[torch.randint(len(self.images), (self.batch_size,), device=self.device)]

    def score(self, samples: Tensor) -> dict[str, float]:
        if not samples.isfinite().all():
            return {"distance": math.inf}
        self.distance.reset()
        for chunk in samples.split(500):
            self.distance.update(chunk, real=False)
        return {"distance": float(self.distance.compute())}


def _train_features(images: Tensor, labels: Tensor) -> nn.Module:
    """Train a classifier for two epochs, and return it without its last layer."""
    torch.manual_seed(0)
    side = images.shape[-1] // 4
    features = nn.Sequential(
        nn.Conv2d(images.shape[1], 16, 4, 2, 1),
        nn.ReLU(),
        nn.Conv2d(16, 32, 4, 2, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * side * side, 64),
        nn.ReLU(),
    )
    classifier = nn.Sequential(features, nn.Linear(64, int(labels.max()) + 1)).to(images.device)
    optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
    for _ in range(2):
        for batch in torch.randperm(len(images), device=images.device).split(128):
            optimizer.zero_grad()
            functional.cross_entropy(classifier(images[batch]), labels[batch]).backward()
            optimizer.step()
    features.num_features = 64  # type: ignore[assignment]
    return features.requires_grad_(False).eval()
