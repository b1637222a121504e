"""Small versions of the networks that today's adversarial scripts train."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate
from torch.nn.utils.parametrizations import spectral_norm


def patch_critic(channels: int, width: int) -> nn.Module:
    """pix2pix's discriminator, which gives a logit for each patch."""
    return nn.Sequential(
        nn.Conv2d(channels, width, 4, 2, 1),
        nn.LeakyReLU(0.2),
        nn.Conv2d(width, 2 * width, 4, 2, 1, bias=False),
        nn.BatchNorm2d(2 * width),
        nn.LeakyReLU(0.2),
        nn.Conv2d(2 * width, 1, 3, 1, 1),
    )


def autoencoder(width: int, code: int) -> nn.Module:
    """Squeeze a 16×16 image through ``code`` numbers, with GroupNorm and SiLU as VQGAN has."""

    def stage(layer: nn.Module, channels: int) -> list[nn.Module]:
        return [layer, nn.GroupNorm(4, channels), nn.SiLU()]

    wide = 2 * width
    return nn.Sequential(
        *stage(nn.Conv2d(1, width, 4, 2, 1), width),
        *stage(nn.Conv2d(width, wide, 4, 2, 1), wide),
        nn.Flatten(),
        nn.Linear(16 * wide, code),
        nn.Linear(code, 16 * wide),
        nn.Unflatten(1, (wide, 4, 4)),
        *stage(nn.Conv2d(wide, wide, 3, 1, 1), wide),
        *stage(nn.ConvTranspose2d(wide, width, 4, 2, 1), width),
        nn.ConvTranspose2d(width, 1, 4, 2, 1),
        nn.Tanh(),
    )


def upscaler(width: int) -> nn.Module:
    """Enlarge an image four times by sub-pixel convolutions, without normalisation."""

    def stage(inputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, 4 * width, 3, 1, 1), nn.PixelShuffle(2), nn.LeakyReLU(0.2)]

    first = [nn.Conv2d(1, 2 * width, 3, 1, 1), nn.LeakyReLU(0.2)]
    return nn.Sequential(*first, *stage(2 * width), *stage(width), nn.Conv2d(width, 1, 3, 1, 1))


class UNet(nn.Module):
    """pix2pix's generator, with three levels."""

    def __init__(self, width: int) -> None:
        super().__init__()

        def stage(kind: Callable[..., nn.Module], inputs: int, outputs: int) -> nn.Module:
            layer = kind(inputs, outputs, 4, 2, 1, bias=False)
            return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.LeakyReLU(0.2))

        down = (1, width), (width, 2 * width), (2 * width, 2 * width)
        up = (2 * width, 2 * width), (4 * width, width)
        self.down = nn.ModuleList(stage(nn.Conv2d, *sizes) for sizes in down)
        self.up = nn.ModuleList(stage(nn.ConvTranspose2d, *sizes) for sizes in up)
        self.last = nn.ConvTranspose2d(2 * width, 1, 4, 2, 1)

    def forward(self, x: Tensor) -> Tensor:
        skips = [x := stage(x) for stage in self.down][:-1]
        for stage in self.up:
            x = torch.cat([stage(x), skips.pop()], 1)
        return self.last(x).tanh()


def hole(images: Tensor) -> Tensor:
    """Return a mask of the middle 8×8 pixels of 16×16 images."""
    mask = torch.zeros_like(images[0], dtype=torch.bool)
    mask[:, 4:12, 4:12] = True
    return mask


class Inpainter(nn.Module):
    """Fills in the :func:`hole` of an image from a code of the rest, and leaves the rest alone."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.middle = nn.Sequential(
            nn.Conv2d(1, width, 4, 2, 1),
            nn.LeakyReLU(0.2),
            nn.Conv2d(width, 2 * width, 4, 2, 1),
            nn.LeakyReLU(0.2),
            nn.Conv2d(2 * width, 4 * width, 4),
            nn.LeakyReLU(0.2),
            nn.ConvTranspose2d(4 * width, width, 4),
            nn.ReLU(),
            nn.ConvTranspose2d(width, 1, 4, 2, 1),
            nn.Tanh(),
            nn.ZeroPad2d(4),
        )

    def forward(self, images: Tensor) -> Tensor:
        return torch.where(hole(images), self.middle(images), images)


class Classifier(nn.Module):
    """Ganin and Lempitsky's feature extractor and label head, for 16×16 colour images."""

    def __init__(self, width: int, features: int, classes: int) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv2d(3, width, 4, 2, 1, bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(),
            nn.Conv2d(width, 2 * width, 4, 2, 1, bias=False),
            nn.BatchNorm2d(2 * width),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(32 * width, features, bias=False),
            nn.BatchNorm1d(features),
            nn.ReLU(),
        )
        self.head = nn.Linear(features, classes)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        features = self.features(images)
        return features, self.head(features)


class _Up(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.skip = nn.Conv2d(inputs, outputs, 1)
        self.body = nn.Sequential(
            nn.BatchNorm2d(inputs),
            nn.ReLU(),
            nn.Upsample(scale_factor=2),
            nn.Conv2d(inputs, outputs, 3, 1, 1, bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x) + interpolate(self.skip(x), scale_factor=2)


class _Down(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.skip = spectral_norm(nn.Conv2d(inputs, outputs, 1))
        layers = nn.Conv2d(inputs, outputs, 4, 2, 1), nn.Conv2d(outputs, outputs, 3, 1, 1)
        first, second = map(spectral_norm, layers)
        self.body = nn.Sequential(nn.ReLU(), first, nn.ReLU(), second)

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x) + self.skip(avg_pool2d(x, 2))


def residual_pair(latent_dim: int, width: int) -> tuple[nn.Module, nn.Module]:
    """The residual networks of Miyato et al. (2018) for 32×32 colour images, much thinner."""
    generator = nn.Sequential(
        nn.Linear(latent_dim, 64 * width),
        nn.Unflatten(1, (4 * width, 4, 4)),
        _Up(4 * width, 2 * width),
        _Up(2 * width, width),
        _Up(width, width),
        nn.BatchNorm2d(width),
        nn.ReLU(),
        nn.Conv2d(width, 3, 3, 1, 1),
        nn.Tanh(),
    )
    discriminator = nn.Sequential(
        spectral_norm(nn.Conv2d(3, width, 4, 2, 1)),
        _Down(width, 2 * width),
        _Down(2 * width, 2 * width),
        nn.ReLU(),
        nn.Flatten(),
        spectral_norm(nn.Linear(32 * width, 1)),
    )
    return generator.to(memory_format=torch.channels_last), discriminator
