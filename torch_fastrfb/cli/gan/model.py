"""The model of ``fastrfb gan``, described by plain values so that YAML can set it."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_fastrfb._checks import canonical, number
from torch_fastrfb._memory import require_memory
from torch_fastrfb.cli.gan import earlier_runs
from torch_fastrfb.lightning.gan import GAN, non_saturating
from torch_fastrfb.lightning.methods import optimizer_class
from torch_fastrfb.optim.base import is_method
from torch_fastrfb.optim.methods.look_ahead import Reflection
from torch_fastrfb.vision import Discriminator, Generator
from torch_fastrfb.vision.augmentation import augment
from torch_fastrfb.vision.plain import PlainDiscriminator, PlainGenerator


class Defaults(NamedTuple):
    """The settings that depend on the network."""

    method: str
    options: dict[str, Any]
    """For that method alone."""
    lr: float
    average_decay: float
    """For an optimizer without an average of its own, and always for the DCGAN."""
    penalty: float
    batch_size: int
    iterations: int
    frechet_every: int


NETWORKS = {
    "plain": Defaults("ReflectedSOAP", {"betas": (0, 0.99)}, 2e-3, 0.998, 0.1, 32, 10_000, 2000),
    "dcgan": Defaults("ReflectedAdam", {}, 3e-3, 0.99, 0.0, 64, 2000, 0),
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
        average_decay: the decay of the generator's moving average, or null for none. With auto,
            the plain network takes the optimizer's own average.
        alternating: move one player in each step; on for Minimax, the reflected and torch's.
        n_critic: the discriminator's steps before each of the generator's.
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
        method: str | None = None,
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
        method, alternating = recipe(method, options, alternating, n_critic, network)
        usual = optimizer_class(method) is optimizer_class(defaults.method)
        self.attaches = average_decay == "auto" and own_average(network, method)
        decay = defaults.average_decay if average_decay == "auto" else average_decay
        penalty = defaults.penalty if penalty is None else penalty
        self.penalty = number("penalty", penalty, 0, closed=True) * (size / 32) ** 2
        small_set = network != "dcgan" and images < _SMALL_SET
        self.augment = small_set if augment is None else augment
        self._last_loss = torch.zeros(())
        self.scores: dict[str, Tensor] = {}
        """The discriminator's latest mean scores."""
        with torch.device("meta"):
            weights = sum(p.numel() for player in players(*shape) for p in player.parameters())
        require_memory(40 * weights, f"a network of width {width} and size {size}")
        super().__init__(
            *players(*shape),
            latent_dim,
            method,
            defaults.lr if lr is None else lr,
            (defaults.options if usual else {}) | (options or {}),
            None if self.attaches else decay,
            alternating=alternating,
            n_critic=n_critic,
            discriminator_lr=discriminator_lr,
        )
        self.hparams.update(options=options, average_decay=average_decay, classes=list(classes))
        super().configure_optimizers()  # bad options should fail here, not after a fit's set-up

    def configure_optimizers(self) -> Any:
        opt = super().configure_optimizers()
        return opt.attach(self.generator) if self.attaches else opt

    def make_fakes(self, batch: Any) -> Tensor:
        real, *labels = self._parts(batch)
        return self(self.noise(len(real)), *labels)

    def batch_losses(self, batch: Any, fakes: Tensor) -> tuple[Tensor, Tensor]:
        real, *labels = self._parts(batch)
        real, fakes = (augment(real), augment(fakes)) if self.augment else (real, fakes)
        if self.hparams["network"] == "dcgan":  # whose BatchNorm sees real images in either turn
            g_loss, d_loss = self.losses(real, fakes)
        elif self._resting() == "discriminator" and self.training and "real" in self.scores:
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
        self.scores = {"real": scores[0].detach().mean(), "fake": scores[1].detach().mean()}
        return non_saturating(*scores)

    def _slopes(self, real: Tensor, fakes: Tensor, labels: list[Tensor]) -> Tensor:
        """Return R1 and R2 of Mescheder, Geiger and Nowozin (2018), as R3GAN joins them."""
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


def own_average(network: str, method: str) -> bool:
    """Whether an ``average_decay`` of auto means the optimizer's average."""
    return network != "dcgan" and is_method(optimizer_class(method))


def recipe(
    method: str | None,
    options: dict[str, Any] | None,
    alternating: bool | None,
    n_critic: int,
    network: str = "dcgan",
) -> tuple[str, bool]:
    """Fill in the method and the order of updates, leaving settings for 0.1 their meaning."""
    if method is None:
        fast = {"alpha", "c", "restart"} & {*(options or ())}
        method = "FastRFBAdam" if fast else NETWORKS[network].method
    if alternating is None:
        kind = optimizer_class(method)
        alternating = n_critic > 1 or not is_method(kind) or issubclass(kind, Reflection)
    return method, alternating


def saved_generator(checkpoint: dict[str, Any]) -> nn.Module:
    """Return the generator that a checkpoint's run samples from, ready for use."""
    settings, weights = checkpoint["hyper_parameters"], checkpoint["state_dict"]
    shape = [settings[key] for key in ("size", "channels", "width", "latent_dim")]
    kind = canonical("network", settings.get("network", "dcgan"), NETWORKS)
    prefix = "average.module." if "average.n_averaged" in weights else "generator."
    with torch.random.fork_rng(devices=[]):
        network = players(kind, *shape, len(settings.get("classes", ())))[0]  # type: ignore[call-arg]
    network.load_state_dict({name: weights[prefix + name] for name in network.state_dict()})
    earlier_runs.mend_statistics(network, checkpoint)
    return network.eval().requires_grad_(False)
