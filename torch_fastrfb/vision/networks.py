"""A DCGAN (Radford, Metz and Chintala, 2016) for square images."""

import warnings

from torch import nn

from torch_fastrfb._checks import count, even


class Generator(nn.Sequential):
    """Map noise of shape (batch, latent_dim) to images in [−1, 1].

    Args:
        size: the images' side.
        channels: 1 for grey, 3 for colour.
        width: feature maps next to the image; they double at each coarser level.
        latent_dim: the length of a noise vector.
    """

    def __init__(self, size: int = 28, channels: int = 1, width: int = 32, latent_dim: int = 64):
        side, widths = _levels(size, width)
        layers: list[nn.Module] = [
            nn.Linear(count("latent_dim", latent_dim), widths[-1] * side * side, bias=False),
            nn.Unflatten(1, (widths[-1], side, side)),
        ]
        for wide in reversed(widths):
            last = wide == width
            upsample = nn.ConvTranspose2d(wide, channels if last else wide // 2, 4, 2, 1, bias=last)
            layers += [nn.BatchNorm2d(wide), nn.ReLU(), upsample]
        super().__init__(*layers, nn.Tanh())


class Discriminator(nn.Sequential):
    """Map images to one logit each. The arguments are those of :class:`Generator`."""

    def __init__(self, size: int = 28, channels: int = 1, width: int = 32):
        side, widths = _levels(size, width)
        layers: list[nn.Module] = [nn.Conv2d(channels, width, 4, 2, 1), nn.LeakyReLU(0.2)]
        for wide in widths[1:]:
            layers += [nn.Conv2d(wide // 2, wide, 4, 2, 1, bias=False), nn.BatchNorm2d(wide)]
            layers += [nn.LeakyReLU(0.2)]
        super().__init__(*layers, nn.Flatten(), nn.Linear(widths[-1] * side * side, 1))


def _levels(size: int, width: int) -> tuple[int, list[int]]:
    """Halve the side while it is even and at least 8; return what is left, and the widths."""
    even("size", size, 8)
    widths: list[int] = []
    while size % 2 == 0 and size >= 8:
        widths.append(count("width", width) << len(widths))
        size //= 2
    if size > 12:
        warnings.warn(
            f"a DCGAN halves its images only while their side is even, which leaves {size}×{size} "
            f"after {len(widths)} convolution(s) and makes it shallow and large; choose a size "
            "such as 64, 96 or 128, or the plain network",
            stacklevel=3,
        )
    return size, widths
