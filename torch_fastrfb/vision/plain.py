"""Small convolutional networks without BatchNorm, for any even size.

They have one convolution at each resolution. Residual blocks, as in R3GAN, learn much less in the
same time on a CPU, and can saturate.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from torch_fastrfb._checks import count, even

_SLOPE, _MOST_DOUBLINGS, _EPS = 0.2, 3, 1e-6
_GROUP = 4
"""The discriminator compares this many images with each other."""


def _levels(size: int, width: int) -> list[tuple[int, int]]:
    """Return each level's side and width, from half the image down to a side of 4 to 7."""
    even("size", size, 8)
    count("width", width)
    depth = size.bit_length() - 3
    return [(size >> level + 1, width << min(level, _MOST_DOUBLINGS)) for level in range(depth)]


class _Activation(nn.Module):
    """Scale each pixel's features to a mean square of 1 (Karras et al., 2018), then leaky ReLU."""

    def forward(self, x: Tensor) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        return leaky_relu(x * (x.float().square().mean(1, True) + _EPS).rsqrt().to(x), _SLOPE)


@torch.no_grad()
def _doubling(inputs: int, outputs: int, side: int) -> nn.Module:
    """Return a transposed convolution that doubles its input's side, to ``side``.

    It starts as bilinear interpolation, so that a new generator draws no chequerboard.
    """
    layer = nn.ConvTranspose2d(inputs, outputs, 4, 2, 1, output_padding=side % 2)
    taps = torch.tensor([1, 3, 3, 1]) / 4
    layer.weight.copy_(torch.randn(inputs, outputs, 1, 1) * inputs**-0.5 * taps.outer(taps))
    return layer


@torch.no_grad()
def _pixels(inputs: int, channels: int) -> nn.Module:
    """Return the last layer, which draws 2×2 pixels at each position. The four start equal."""
    layer = nn.Conv2d(inputs, 4 * channels, 3, 1, 1)
    layer.weight.copy_(layer.weight[::4].repeat_interleave(4, 0))
    nn.init.zeros_(layer.bias)  # type: ignore[arg-type]
    return nn.Sequential(layer, nn.PixelShuffle(2), nn.Tanh())


class PlainGenerator(nn.Module):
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
        inputs = count("latent_dim", latent_dim) * (2 if classes else 1)
        self.labels = nn.Embedding(classes, latent_dim) if classes else None
        layers = [nn.Linear(inputs, wide * side * side), nn.Unflatten(1, (wide, side, side))]
        for side, narrow in finer:
            layers += [_Activation(), _doubling(wide, narrow, side)]
            wide = narrow
        self.body = nn.Sequential(*layers, _Activation(), _pixels(wide, channels))
        self.to(memory_format=torch.channels_last)

    def forward(self, noise: Tensor, labels: Tensor | None = None) -> Tensor:
        """Without labels, the images take the classes in turn."""
        if self.labels is not None:
            if labels is None:
                labels = torch.arange(len(noise), device=noise.device) % self.labels.num_embeddings
            noise = torch.cat([noise, self.labels(labels)], 1)
        return self.body(noise)


class PlainDiscriminator(nn.Module):
    """Map images to one logit each. A class adds its own output weights (Miyato and Koyama, 2018).

    It is told how much neighbours in the batch differ, as StyleGAN2's is, which exposes a generator
    that repeats itself. The arguments are those of :class:`PlainGenerator`.
    """

    def __init__(self, size: int, channels: int, width: int = 32, classes: int = 0) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        levels = _levels(size, width)
        for _, wide in levels:
            layers += [nn.Conv2d(channels, wide, 4, 2, 1), nn.LeakyReLU(_SLOPE)]
            channels = wide
        self.body, self.variety = nn.Sequential(*layers[:-1]), nn.Linear(1, wide)
        self.score = nn.Linear(wide * levels[-1][0] ** 2, 1)
        self.labels = nn.Embedding(classes, self.score.in_features) if classes else None
        if self.labels is not None:
            nn.init.zeros_(self.labels.weight)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor, labels: Tensor | None = None) -> Tensor:
        x = self.body(images).flatten(2).mT
        x = leaky_relu(x + self.variety(_spread(x))[:, None], _SLOPE).flatten(1)
        if self.labels is None:
            return self.score(x)
        return self.score(x) + (x * self.labels(labels)).sum(1, keepdim=True)


def _spread(x: Tensor) -> Tensor:
    """Return, for each image, the standard deviation within its group, averaged over the features.

    A group is ``_GROUP`` neighbours in the batch. The first images fill up a short last group.
    """
    n = len(x)
    groups = x[torch.arange(n + -n % _GROUP, device=x.device) % n].unflatten(0, (-1, _GROUP))
    variances = (groups - groups.mean(1, True)).float().square().mean(1)  # var() is slow on a CPU
    return (variances + _EPS).sqrt().mean((1, 2)).repeat_interleave(_GROUP)[:n, None].to(x)
