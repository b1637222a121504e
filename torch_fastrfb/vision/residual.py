"""Residual networks without normalisation, after StyleGAN2 and R3GAN, for any even size."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, leaky_relu, pixel_shuffle

from torch_fastrfb._checks import count

_SLOPE, _MOST_DOUBLINGS = 0.2, 3


def _levels(size: int, width: int) -> list[tuple[int, int]]:
    """Return each level's side and width, from half the image down to a side of 4 to 6."""
    if count("size", size, 8) % 2:
        raise ValueError(f"size must be even, got {size}")
    sides = [size // 2]
    while sides[-1] > 6:
        sides.append(math.ceil(sides[-1] / 2))
    count("width", width)
    return [(side, width << min(level, _MOST_DOUBLINGS)) for level, side in enumerate(sides)]


def _convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2)


class _Block(nn.Module):
    """x + f(x), where f works at half of the width."""

    def __init__(self, width: int) -> None:
        super().__init__()
        inner = max(width // 2, 1)
        self.first, self.second = _convolution(width, inner, 3), _convolution(inner, width, 3)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(leaky_relu(self.first(leaky_relu(x, _SLOPE)), _SLOPE))


class _Resize(nn.Module):
    """Change the side and the width. The convolution runs where there are fewer pixels."""

    def __init__(self, side: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.side, self.mix = side, _convolution(inputs, outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        if self.side > x.shape[-1]:
            return interpolate(self.mix(x), (self.side, self.side), mode="bilinear")
        return self.mix(nn.functional.avg_pool2d(x, 2, ceil_mode=True))


class ResidualGenerator(nn.Module):
    """Map noise of shape (batch, latent_dim), and labels if it has classes, to images in [−1, 1].

    Args:
        size: the images' side.
        channels: 1 for grey, 3 for colour.
        width: feature maps next to the image; they double at each of three coarser levels.
        latent_dim: the length of a noise vector.
        classes: how many there are, or 0.
    """

    def __init__(
        self, size: int, channels: int, width: int = 32, latent_dim: int = 64, classes: int = 0
    ) -> None:
        super().__init__()
        (side, wide), *finer = reversed(_levels(size, width))
        self.labels = nn.Embedding(classes, latent_dim) if classes else None
        inputs = count("latent_dim", latent_dim) * (2 if classes else 1)
        layers: list[nn.Module] = [
            nn.Linear(inputs, wide * side * side),
            nn.Unflatten(1, (wide, side, side)),
            _Block(wide),
        ]
        for side, narrow in finer:
            layers += [_Resize(side, wide, narrow), _Block(narrow)]
            wide = narrow
        self.body = nn.Sequential(
            *layers, nn.LeakyReLU(_SLOPE), _convolution(wide, 4 * channels, 3)
        )
        self.to(memory_format=torch.channels_last)

    def forward(self, noise: Tensor, labels: Tensor | None = None) -> Tensor:
        """Without labels, the images take the classes in turn."""
        if self.labels is not None:
            if labels is None:
                labels = torch.arange(len(noise), device=noise.device) % self.labels.num_embeddings
            noise = torch.cat([noise, self.labels(labels)], 1)
        return pixel_shuffle(self.body(noise), 2).tanh()


class ResidualDiscriminator(nn.Module):
    """Map images to one logit each. A class adds its own output weights (Miyato and Koyama, 2018).

    The arguments are those of :class:`ResidualGenerator`.
    """

    def __init__(self, size: int, channels: int, width: int = 32, classes: int = 0) -> None:
        super().__init__()
        (side, wide), *coarser = _levels(size, width)
        layers: list[nn.Module] = [_convolution(channels, wide, 4, 2), _Block(wide)]
        for side, wider in coarser:
            layers += [_Resize(side, wide, wider), _Block(wider)]
            wide = wider
        head = nn.LeakyReLU(_SLOPE), nn.Flatten(), nn.Linear(wide * side * side, wide)
        self.body = nn.Sequential(*layers, *head, nn.LeakyReLU(_SLOPE))
        self.score = nn.Linear(wide, 1)
        self.labels = nn.Embedding(classes, wide) if classes else None
        if self.labels is not None:
            nn.init.zeros_(self.labels.weight)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor, labels: Tensor | None = None) -> Tensor:
        features = self.body(images)
        if self.labels is None:
            return self.score(features)
        return self.score(features) + (features * self.labels(labels)).sum(1, keepdim=True)
