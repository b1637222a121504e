"""The model of ``fastrfb gan``, described by plain values so that YAML can set it."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_fastrfb import Minimax, ReflectedSOAP
from torch_fastrfb._checks import canonical, number
from torch_fastrfb._memory import require_memory
from torch_fastrfb.cli import earlier_runs
from torch_fastrfb.lightning import _earlier_gans
from torch_fastrfb.lightning.gan import GAN, non_saturating
from torch_fastrfb.lightning.methods import optimizer_class
from torch_fastrfb.optim.base import is_method
from torch_fastrfb.optim.methods.look_ahead import Reflection
from torch_fastrfb.vision import Discriminator, Generator
from torch_fastrfb.vision.augmentation import augment
from torch_fastrfb.vision.plain import PlainDiscriminator, PlainGenerator


class Defaults(NamedTuple):
    """The settings that depend on the network."""

    options: dict[str, Any]
    """The options of Minimax and ReflectedSOAP. Other optimizers keep their own defaults."""
    lr: float
    average_decay: float
    """The decay of the average under one of torch's optimizers."""
    penalty: float
    batch_size: int
    steps: int
    frechet_every: int


NETWORKS = {
    "plain": Defaults({"betas": (0, 0.99)}, 2e-3, 0.998, 0.1, 32, 10_000, 2000),
    "dcgan": Defaults({}, 3e-3, 0.99, 0.0, 64, 2000, 0),
}
_SMALL_SET = 20_000
_PENALISED = 8
"""The penalty is measured on one image in this many."""


class ImageGAN(GAN):
    """A GAN for square images, with non-saturating losses.

    Args:
        size: the images' side.
        channels: the images' channels.
        width: feature maps next to the image.
        latent_dim: the length of a noise vector.
        method: an optimizer of this library or of torch.
        lr: its step size.
        options: its other arguments, such as betas.
        average_decay: the decay of the generator's average, or null for none. With auto, this
            library's optimizers average about the last eighth of the run.
        alternating: move the players in turn; on for Minimax, the reflected and torch's.
        n_critic: the discriminator's turns in a step, before the generator's.
        discriminator_lr: the discriminator's own step size.
        network: plain or dcgan.
        penalty: the weight of the discriminator's squared slope, at real and at generated images,
            as it would be at 32×32. It grows with the number of pixels.
        augment: show the discriminator changed images; by default, if there are under 20,000.
        classes: the names of the classes, if the generator is told one.
        images: how many there are to train on.
    """

    def __init__(
        self,
        size: int = 28,
        channels: int = 1,
        width: int = 32,
        latent_dim: int = 64,
        method: str = "Minimax",
        lr: float | None = None,
        options: dict[str, Any] | None = None,
        average_decay: float | Literal["auto"] | None = "auto",
        alternating: bool | None = None,
        n_critic: int = 1,
        discriminator_lr: float | None = None,
        network: str = "plain",
        penalty: float | None = None,
        augment: bool | None = None,
        classes: Sequence[str] = (),
        images: int = 0,
    ) -> None:
        network = canonical("network", network, NETWORKS)
        defaults = NETWORKS[network]
        shape = network, size, channels, width, latent_dim, len(classes)
        alternating = alternates(method, n_critic) if alternating is None else alternating
        usual = optimizer_class(method) in (Minimax, ReflectedSOAP)
        penalty = defaults.penalty if penalty is None else penalty
        self.penalty = number("penalty", penalty, 0, closed=True) * (size / 32) ** 2
        small_set = network != "dcgan" and images < _SMALL_SET
        self.augment = small_set if augment is None else augment
        self._last_loss: Tensor | None = None
        """The discriminator's loss in its last turn, which is logged again in the generator's."""
        with torch.device("meta"):
            weights = sum(p.numel() for player in players(*shape) for p in player.parameters())
        require_memory(40 * weights, f"a network of width {width} and size {size}")
        super().__init__(
            *players(*shape),
            latent_dim,
            method,
            defaults.lr if lr is None else lr,
            (defaults.options if usual else {}) | (options or {}),
            usual_decay(network, method) if average_decay == "auto" else average_decay,
            alternating=alternating,
            n_critic=n_critic,
            discriminator_lr=discriminator_lr,
        )
        self.hparams.update(options=options, average_decay=average_decay, classes=list(classes))
        self.configure_optimizers()  # bad options should fail here, not after a fit's set-up

    def make_fakes(self, batch: Any) -> Tensor:
        real, *labels = self._parts(batch)
        return self(self.noise(len(real)), *labels)

    def batch_losses(self, batch: Any, fakes: Tensor) -> tuple[Tensor, Tensor]:
        real, *labels = self._parts(batch)
        real, fakes = (augment(real), augment(fakes)) if self.augment else (real, fakes)
        if self.hparams["network"] == "dcgan":  # whose BatchNorm sees real images in either turn
            g_loss, d_loss = self.losses(real, fakes)
        elif self._resting() == "discriminator" and self.training and self._last_loss is not None:
            score = self.discriminator(fakes, *labels)
            return softplus(-score).mean(), self._last_loss
        else:
            g_loss, d_loss = self.losses(real, fakes, *labels)
        self._last_loss = d_loss.detach()
        if self.penalty:
            d_loss = d_loss + self._slopes(real, fakes, labels)
        return g_loss, d_loss

    def losses(self, real: Tensor, fake: Tensor, *labels: Tensor) -> tuple[Tensor, Tensor]:
        scores = [self.discriminator(images, *labels) for images in (real, fake)]
        return non_saturating(*scores)

    def _slopes(self, real: Tensor, fakes: Tensor, labels: list[Tensor]) -> Tensor:
        """Return the penalty on the discriminator's slope, at some real and generated images.

        These are R1 and R2 of Mescheder, Geiger and Nowozin (2018), as R3GAN joins them.
        """
        n = math.ceil(len(real) / _PENALISED)
        images = torch.cat([real[:n], fakes[:n]]).detach().requires_grad_()
        scores = self.discriminator(images, *(each[:n].repeat(2) for each in labels))
        (slope,) = torch.autograd.grad(scores.sum(), images, create_graph=True)
        return self.penalty * slope.float().square().sum() / (2 * n)

    def _parts(self, batch: Any) -> list[Tensor]:
        """Return a batch's images, and its labels if the generator takes them."""
        parts = list(batch) if isinstance(batch, tuple | list) else [batch]
        return parts[:2] if self.hparams["classes"] else parts[:1]


def players(
    network: str, size: int, channels: int, width: int, latent_dim: int, classes: int
) -> tuple[nn.Module, nn.Module]:
    """Return a new generator and a new discriminator."""
    if network == "plain":
        generator = PlainGenerator(size, channels, width, latent_dim, classes)
        return generator, PlainDiscriminator(size, channels, width, classes)
    if classes:
        raise ValueError("the DCGAN takes no classes; use the plain network")
    return Generator(size, channels, width, latent_dim), Discriminator(size, channels, width)


def usual_decay(network: str, method: str) -> float | Literal["auto"]:
    """Return what an ``average_decay`` of auto stands for. Torch's optimizers need a number."""
    return "auto" if is_method(optimizer_class(method)) else NETWORKS[network].average_decay


def alternates(method: str, n_critic: int) -> bool:
    """Whether the players take turns by default. The papers' methods move both at once."""
    kind = optimizer_class(method)
    return n_critic > 1 or not is_method(kind) or issubclass(kind, Reflection)


def saved_generator(checkpoint: dict[str, Any]) -> nn.Module:
    """Return the generator that a checkpoint's run samples from, ready for use."""
    settings, weights = checkpoint["hyper_parameters"], dict(checkpoint["state_dict"])
    _earlier_gans.upgrade_weights(weights)
    shape = [settings[key] for key in ("size", "channels", "width", "latent_dim")]
    kind = canonical("network", settings.get("network", "dcgan"), NETWORKS)
    with torch.random.fork_rng(devices=[]):
        network = players(kind, *shape, len(settings.get("classes", ())))[0]  # type: ignore[call-arg]
    network.load_state_dict({name: weights[f"generator.{name}"] for name in network.state_dict()})
    earlier_runs.mend_statistics(network, checkpoint)
    return network.eval().requires_grad_(False)


DCGAN = ImageGAN
"""The name of that class in some stored pickles."""
