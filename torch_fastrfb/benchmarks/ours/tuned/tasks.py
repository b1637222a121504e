"""Tasks in the shape of the adversarial scripts that people run today."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, l1_loss, relu
from torch.optim import Optimizer

from torch_fastrfb.benchmarks.ours.tuned import gans, networks
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task, descend
from torch_fastrfb.benchmarks.ours.tuned.gans import Hinge, Images
from torch_fastrfb.vision import load_images
from torch_fastrfb.vision.frechet import FrechetDistance, Pretrained

_UNSEEN = 5000
"""Images at the end of a data set that are kept for the score."""
_GEMS = Path("/usr/share/rubygems-integration/all/gems")


def channels_last(*players: nn.Module) -> tuple[nn.Module, nn.Module]:
    """Return two networks in the memory format in which their convolutions are quicker."""
    first, second = (player.to(memory_format=torch.channels_last) for player in players)
    return first, second


class Paired(Images):
    """A network that turns one image into another, under L1 and an adversarial term."""

    batch_size, tuning_seeds = 32, 1

    def given(self, images: Tensor) -> Tensor:
        """Return the network's input, of which ``images`` are the right output."""
        return images

    def real(self) -> Tensor:
        seen = len(self.images) - _UNSEEN
        return self.images[torch.randint(seen, (self.batch_size,), device=self.device)]

    def move(self, generator: nn.Module) -> Tensor:
        """Return outputs in the first channel, and the right ones in the second."""
        real = self.real()
        return torch.cat([generator(self.given(real)), real], 1)

    def samples(self, generator: nn.Module, n: int = _UNSEEN) -> Tensor:
        unseen = self.images[-_UNSEEN:][:n]
        return torch.cat([generator(self.given(chunk)) for chunk in unseen.split(500)])

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the Fréchet distance of the outputs for unseen images."""
        outputs = self.samples(generator)
        l1 = float(l1_loss(outputs, self.images[-_UNSEEN:]))
        return {"error": self.distance(outputs), "l1": l1}


class Autoencoder(Paired):
    """An autoencoder whose hinge discriminator joins after a quarter of the run."""

    steps, weight_decay, usual = 6000, 0.01, Recipe(2e-4, (0.8, 0.99), decay=True)
    start, adversarial = 0.25, 0.1

    def players(self) -> tuple[nn.Module, nn.Module]:
        return channels_last(networks.autoencoder(16, 8), networks.patch_critic(1, 16))

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        return l1_loss(fake, real) - self.adversarial * discriminator(fake).mean()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        return relu(1 - discriminator(real)).mean() + relu(1 + discriminator(fake)).mean()

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        if progress < self.start:
            fake, real = self.move(g).chunk(2, 1)
            descend(g_opt, l1_loss(fake, real))
        else:
            super().iterate(g, d, g_opt, d_opt, progress)


class Translation(Paired):
    """pix2pix from a silhouette to its garment. The generator steps first."""

    steps, simultaneous, l1_weight = 4000, True, 10.0

    def players(self) -> tuple[nn.Module, nn.Module]:
        return channels_last(networks.UNet(16), networks.patch_critic(2, 16))

    def given(self, images: Tensor) -> Tensor:
        return (images + 0.7).sign()

    def _miss(self, discriminator: nn.Module, output: Tensor, real: Tensor, aim: float) -> Tensor:
        return (discriminator(torch.cat([self.given(real), output], 1)) - aim).square().mean()

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        return self._miss(discriminator, fake, real, 1) + self.l1_weight * l1_loss(fake, real)

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        fake, real = move.chunk(2, 1)
        return self._miss(discriminator, real, real, 1) + self._miss(discriminator, fake, real, 0)

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        move = self.move(g)
        descend(g_opt, self.generator_loss(d, move))
        descend(d_opt, self.discriminator_loss(d, move.detach()))


class Wasserstein(Images):
    """WGAN-GP (Gulrajani et al., 2017), with five critic steps to each of the generator's."""

    steps, batch_size, usual = 2000, 32, Recipe(1e-4, (0.0, 0.9))
    critic_steps, penalty, tuning_seeds = 5, 10.0, 1

    def players(self) -> tuple[nn.Module, nn.Module]:
        generator, discriminator = super().players()
        return generator, gans.without_norm(discriminator)

    def generator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        return -discriminator(move).mean()

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        real = self.real()
        between = real.lerp(move, torch.rand_like(real[:, :, :1, :1])).requires_grad_()
        (slope,) = torch.autograd.grad(discriminator(between).sum(), between, create_graph=True)
        on_real, on_fake = discriminator(torch.cat([real, move])).chunk(2)
        penalty = (slope.flatten(1).norm(dim=1) - 1).square().mean()
        return (on_fake - on_real).mean() + self.penalty * penalty

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        for _ in range(self.critic_steps):
            with torch.no_grad():
                fake = self.move(g)
            descend(d_opt, self.discriminator_loss(d, fake))
        descend(g_opt, self.generator_loss(d, self.move(g)))


class Adaptation(Task):
    """Gradient reversal (Ganin and Lempitsky, 2015), from garments to garments on photographs.

    A target image has a patch of one of scikit-learn's two photographs for its background. The
    target's labels serve only for the score.
    """

    steps, lowest_lr, usual = 6000, 2.5e-4, Recipe(1e-3, (0.9, 0.999))
    simultaneous = one_optimizer = True
    size, batch_size, features, adversarial = 16, 64, 64, 0.3

    def __init__(self, device: torch.device, root: str | None) -> None:
        from sklearn.datasets import load_sample_images

        super().__init__(device, root)
        images, labels = load_images("fashion-mnist", root, self.size)
        photographs = torch.stack([torch.tensor(each) for each in load_sample_images().images])
        patches = photographs.unfold(1, self.size, 4).unfold(2, self.size, 4).flatten(0, 2)
        source, target = images.expand(-1, 3, -1, -1).chunk(2)
        stream = torch.Generator().manual_seed(0)
        chosen = patches[torch.randint(len(patches), (len(target),), generator=stream)]
        target = torch.where(target > -0.8, target, chosen / 127.5 - 1)
        self.source, self.target = source.to(device), target.to(device)
        self.labels, self.target_labels = labels.to(device).chunk(2)

    def players(self) -> tuple[nn.Module, nn.Module]:
        judge = nn.Sequential(nn.Linear(self.features, 128), nn.ReLU(), nn.Linear(128, 1))
        return channels_last(networks.Classifier(16, self.features, 10), judge)

    def move(self, generator: nn.Module) -> tuple[Tensor, Tensor]:
        """Return the features of a source batch and of a target batch, and the label loss."""
        batch = torch.randint(len(self.target) - _UNSEEN, (self.batch_size,), device=self.device)
        features, logits = generator(torch.cat([self.source[batch], self.target[batch]]))
        return features, cross_entropy(logits[: self.batch_size], self.labels[batch])

    def generator_loss(self, discriminator: nn.Module, move: tuple[Tensor, Tensor]) -> Tensor:
        return move[1]

    def discriminator_loss(self, discriminator: nn.Module, move: Tensor) -> Tensor:
        domains = (torch.arange(len(move), device=self.device) < self.batch_size).float()
        return binary_cross_entropy_with_logits(discriminator(move)[:, 0], domains)

    def joint_loss(self, g: nn.Module, d: nn.Module, progress: float) -> Tensor:
        """Return one loss for both players, whose domain term the generator ascends."""
        move, strength = self.move(g), self.adversarial * math.tanh(5 * progress)
        reversed_ = move[0].detach().lerp(move[0], -strength)  # its gradient is times −strength
        return self.generator_loss(d, move) + self.discriminator_loss(d, reversed_)

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        descend(g_opt, self.joint_loss(g, d, progress))

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the percentage of unseen target images that get a wrong label."""
        logits = [generator(chunk)[1] for chunk in self.target[-_UNSEEN:].split(500)]
        guesses = torch.cat(logits).argmax(1)
        return {"error": 100 * float((guesses != self.target_labels[-_UNSEEN:]).float().mean())}


class Residual(Hinge):
    """A residual GAN on the emoji of Debian's ruby-gemojione, scored in ResNet-18's features."""

    steps, lowest_lr, batch_size, tuning_seeds = 8000, 5e-4, 16, 1

    def __init__(self, device: torch.device, root: str | None) -> None:
        folder = root or next(_GEMS.glob("gemojione-*/assets/png"), None)
        if folder is None:
            raise ValueError("this task needs emoji: install ruby-gemojione, or give --root")
        self.device = device
        self.images, labels = (t.to(device) for t in load_images("folder", folder, 32))
        self.distance = FrechetDistance(self.images, labels, Pretrained())

    def players(self) -> tuple[nn.Module, nn.Module]:
        return networks.residual_pair(self.latent_dim, self.width)

    def score(self, generator: nn.Module) -> dict[str, float]:
        return {"error": self.distance(self.samples(generator, 2000))}


TASKS: dict[str, type[Task]] = {
    **gans.TASKS,
    "translation": Translation,
    "wgan-gp": Wasserstein,
    "autoencoder": Autoencoder,
    "adaptation": Adaptation,
    "residual": Residual,
}
"""The core tasks, whose mean is the headline figure."""
