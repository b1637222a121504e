"""A score for generated images."""

import math
from collections.abc import Iterable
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
        images: real images in [−1, 1]; the first 10,000 are the reference. It may be any object
            that has a length, and gives a batch for a tensor of indices.
        labels: their classes. If there is only one, the classifier learns to tell rotations.
        features: a network to use instead, such as :class:`Pretrained`.
        device: where the network runs; by default where the images are. They go there in chunks.
    """

    def __init__(
        self,
        images: Any,
        labels: Tensor,
        features: nn.Module | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        from torchmetrics.image.fid import FrechetInceptionDistance

        first = images[torch.tensor([0])]
        device = torch.device(first.device if device is None else device)
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            network = _train_features(images, labels, device) if features is None else features
        self.metric = FrechetInceptionDistance(
            _OnDevice(network, device), reset_real_features=False, sync_on_compute=False
        )
        for indices in torch.arange(min(len(images), 10_000)).split(chunk_size(first.shape[-1])):
            self.metric.update(images[indices], real=True)

    def __call__(self, samples: Tensor | Iterable[Tensor]) -> float:
        """Return the distance of ``samples``, whole or in chunks, or inf if any is not finite."""
        if isinstance(samples, Tensor):
            samples = samples.split(chunk_size(samples.shape[-1]))
        self.metric.reset()
        for chunk in samples:
            if not chunk.isfinite().all():
                return math.inf
            self.metric.update(chunk, real=False)
        return float(self.metric.compute())


class _OnDevice(nn.Module):
    """Runs a network on a device, and returns its features to the host, which has float64."""

    def __init__(self, network: Any, device: torch.device) -> None:
        super().__init__()
        self.network, self.device = network.to(device), device
        self.num_features = network.num_features

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images.to(self.device)).cpu()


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
        self.config, self.fixed_side = network.pretrained_cfg, None
        try:
            features = self(torch.zeros(1, 3, self.side, self.side))
        except (AssertionError, RuntimeError):  # such as a ViT, which takes one size only
            self.fixed_side = self.config["input_size"][-1]
            features = self(torch.zeros(1, 3, self.side, self.side))
        self.num_features = features.shape[1]

    def forward(self, images: Tensor) -> Tensor:
        if self.fixed_side:
            size = self.fixed_side, self.fixed_side
            images = interpolate(images, size, mode="bilinear", antialias=True)
        elif images.shape[-1] < self.side:
            images = interpolate(images, (self.side, self.side), mode="bilinear")
        mean, std = (images.new_tensor(self.config[key])[:, None, None] for key in ("mean", "std"))
        chunks = (((images + 1) / 2 - mean) / std).split(chunk_size(images.shape[-1]))
        return torch.cat([self.network.eval()(chunk) for chunk in chunks])


def chunk_size(side: int) -> int:
    """Return how many images of this side to hold at once."""
    return max(8, min(500, 500 * 64**2 // side**2))


def _train_features(images: Any, labels: Tensor, device: torch.device) -> nn.Module:
    """Train a classifier for two epochs, and return it without its last layer."""
    rotations = bool(labels.min() == labels.max())
    labels = (torch.arange(len(images)) % 4 if rotations else labels).to(device)

    def examples(batch: Tensor) -> Tensor:
        chosen = images[batch].to(device)
        if not rotations:
            return chosen
        pairs = zip(chosen, batch.tolist(), strict=True)
        return torch.stack([image.rot90(index % 4, (1, 2)) for image, index in pairs])

    _, channels, _, side = images[torch.tensor([0])].shape
    features = nn.Sequential(
        nn.Conv2d(channels, 16, 4, 2, 1),
        nn.ReLU(),
        nn.Conv2d(16, 32, 4, 2, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * (side // 4) ** 2, _FEATURES),
        nn.ReLU(),
    )
    head = nn.Linear(_FEATURES, int(labels.max()) + 1)
    classifier = nn.Sequential(features, head).to(device)
    optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
    for _ in range(2):
        for batch in torch.randperm(len(images)).split(128):
            optimizer.zero_grad()
            cross_entropy(classifier(examples(batch)), labels[batch]).backward()
            optimizer.step()
    features.num_features = _FEATURES  # type: ignore[assignment]
    return features.requires_grad_(False).eval()
