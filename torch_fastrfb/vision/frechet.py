"""A score for generated images."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

PRETRAINED = "resnet18.a1_in1k"
_FEATURES = 64


class FrechetDistance:
    """The Fréchet distance to real images, in the features of a classifier trained on them.

    This is not FID, and its values compare only within one data set and image size.

    Args:
        images: real images in [−1, 1]; the first 10,000 are the reference.
        labels: their classes. If there is only one, the classifier learns to tell rotations.
        features: a network to use instead, such as :class:`Pretrained`.
    """

    def __init__(self, images: Tensor, labels: Tensor, features: nn.Module | None = None) -> None:
        from torchmetrics.image.fid import FrechetInceptionDistance

        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            network = _train_features(images, labels) if features is None else features
        self.metric = FrechetInceptionDistance(
            _ToHost(network.to(images.device)), reset_real_features=False, sync_on_compute=False
        )
        for chunk in images[:10_000].split(_chunk(images)):
            self.metric.update(chunk, real=True)

    def __call__(self, samples: Tensor) -> float:
        """Return the distance of ``samples``, or inf if they are not finite."""
        if not samples.isfinite().all():
            return math.inf
        self.metric.reset()
        for chunk in samples.split(_chunk(samples)):
            self.metric.update(chunk, real=False)
        return float(self.metric.compute())


class _ToHost(nn.Module):
    """The statistics are in float64, which not every device has."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network, self.num_features = network, network.num_features

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images).cpu()


class Pretrained(nn.Module):
    """The pooled features of one of timm's networks, for images in [−1, 1].

    Args:
        name: the network, as timm knows it. Its weights are downloaded once.
    """

    side = 64
    """Smaller images are enlarged to this, or a ResNet's last layers would see only padding."""

    def __init__(self, name: str = PRETRAINED) -> None:
        import timm

        super().__init__()
        with torch.random.fork_rng(devices=[]):
            network: Any = timm.create_model(name, pretrained=True, num_classes=0)
        self.network = network.requires_grad_(False).to(memory_format=torch.channels_last)
        self.num_features, self.config = network.num_features, network.pretrained_cfg

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[-1] < self.side:
            images = interpolate(images, (self.side, self.side), mode="bilinear")
        mean, std = (images.new_tensor(self.config[key])[:, None, None] for key in ("mean", "std"))
        return self.network.eval()(((images + 1) / 2 - mean) / std)


def _chunk(images: Tensor) -> int:
    return max(8, min(500, 500 * 64**2 // images.shape[-1] ** 2))


def _train_features(images: Tensor, labels: Tensor) -> nn.Module:
    """Train a classifier for two epochs, and return it without its last layer."""
    if labels.min() == labels.max():
        labels = torch.arange(len(images), device=images.device) % 4
        images = torch.stack([x.rot90(index % 4, (1, 2)) for index, x in enumerate(images)])
    side = images.shape[-1] // 4
    features = nn.Sequential(
        nn.Conv2d(images.shape[1], 16, 4, 2, 1),
        nn.ReLU(),
        nn.Conv2d(16, 32, 4, 2, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * side * side, _FEATURES),
        nn.ReLU(),
    )
    head = nn.Linear(_FEATURES, int(labels.max()) + 1)
    classifier = nn.Sequential(features, head).to(images.device)
    optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
    for _ in range(2):
        for batch in torch.randperm(len(images)).split(128):
            optimizer.zero_grad()
            cross_entropy(classifier(images[batch]), labels[batch]).backward()
            optimizer.step()
    features.num_features = _FEATURES  # type: ignore[assignment]
    return features.requires_grad_(False).eval()
