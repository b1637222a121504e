"""A Lightning module for GANs."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.optim import Optimizer

from torch_fastrfb import _compat, _moved
from torch_fastrfb._checks import count, flag, number
from torch_fastrfb.lightning._earlier_gans import upgrade_pickle
from torch_fastrfb.lightning.average import Average
from torch_fastrfb.lightning.methods import optimizer_class, stored_name
from torch_fastrfb.lightning.seeding import seeded
from torch_fastrfb.lightning.swap import IterateSwap, game_optimizers
from torch_fastrfb.lightning.turns import PLAYERS, Turns
from torch_fastrfb.optim._engine.isolation import MEASURING
from torch_fastrfb.optim.game import paired_groups


class GAN(Turns):
    """Train two networks against each other, under automatic optimization.

    Override :meth:`losses` for another game, :meth:`make_fakes` and :meth:`batch_losses` for one
    with conditions, and ``configure_optimizers`` for proxes or a scheduler.

    Evaluation and checkpoints use the iterate, ``gradient_clip_val`` applies to each
    player by itself, and the random numbers of a step depend only on the run's seed, the step
    and the rank, so that a resumed fit repeats them. No hook that Lightning leaves empty needs a
    call of ``super()``.

    Args:
        generator: maps noise of shape (batch, latent_dim) to samples.
        discriminator: maps samples to scores.
        latent_dim: the length of a noise vector, if the generator takes one.
        method: an optimizer class, or the name of one of this library's or of torch's.
        lr: its step size.
        options: its other arguments, such as ``betas``.
        average_decay: if given, sample from a moving average of the generator's iterates.
        alternating: move one player in each of the trainer's steps, rather than both.
        n_critic: with ``alternating``, the discriminator's steps before each of the generator's.
        discriminator_lr: the discriminator's own step size, if it is not ``lr``.
    """

    def __init__(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        latent_dim: int | None = None,
        method: str | type[Optimizer] = "FastRFBAdam",
        lr: float = 1e-3,
        options: dict[str, Any] | None = None,
        average_decay: float | None = None,
        *,
        alternating: bool = False,
        n_critic: int = 1,
        discriminator_lr: float | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=PLAYERS, logger=False)
        if isinstance(method, type):
            self.hparams["method"] = stored_name(method)
        self.generator, self.discriminator = generator, discriminator
        self.latent_dim = None if latent_dim is None else count("latent_dim", latent_dim)
        self.method = optimizer_class(method)
        self.lr, self.options = number("lr", lr, 0, closed=True), options or {}
        if wrong := self.options.keys() & {"params", "lr", "maximize", "prox"}:
            raise ValueError(
                f"options cannot set {min(wrong)}; use lr, or override configure_optimizers"
            )
        self.alternating = flag("alternating", alternating)
        self.n_critic = count("n_critic", n_critic)
        if n_critic > 1 and not alternating:
            raise ValueError(f"n_critic={n_critic} needs alternating=True")
        if discriminator_lr is not None:
            number("discriminator_lr", discriminator_lr, 0, closed=True)
        self.discriminator_lr = discriminator_lr
        self.average: Average | None = None
        if average_decay is not None:
            self.average = Average(generator, number("average_decay", average_decay, 0, 1))
        self._stream = {"seed": 0, "batches": 0}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Add this class's callbacks to whatever a subclass's ``configure_callbacks`` returns."""
        super().__init_subclass__(**kwargs)
        own = cls.configure_callbacks

        @functools.wraps(own)
        def configure_callbacks(self: GAN) -> list[Callback]:
            found: Any = own(self) or []
            return self._with_essentials([found] if isinstance(found, Callback) else list(found))

        if own is not GAN.configure_callbacks:
            cls.configure_callbacks = configure_callbacks  # type: ignore[method-assign]

    def losses(self, real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
        """Return the generator's loss and the discriminator's. By default, non-saturating ones.

        Detach nothing: each loss reaches only its own player.
        """
        return non_saturating(self.discriminator(real), self.discriminator(fake))

    def make_fakes(self, batch: Any) -> Any:
        """Return what the generator makes for a batch. By default, samples from noise.

        Call ``self(...)`` rather than ``self.generator(...)``, so that evaluation uses the
        average. In the discriminator's turn this runs without gradients.
        """
        return self(self.noise(len(_real(batch))))

    def batch_losses(self, batch: Any, fakes: Any) -> tuple[Tensor, Tensor]:
        """Return both losses from a whole batch. By default, :meth:`losses` of its first item."""
        return self.losses(_real(batch), fakes)

    def noise(self, n: int) -> Tensor:
        """Draw ``n`` inputs for the generator."""
        if self.latent_dim is None:
            raise ValueError("this GAN has no latent_dim; pass one, or override make_fakes")
        like = next(self.generator.parameters())
        return torch.randn(n, self.latent_dim, device=like.device, dtype=like.dtype)

    def forward(self, noise: Any, *conditions: Any, **named: Any) -> Tensor:
        """Generate samples; in eval mode, from the averaged generator if there is one."""
        network = self.generator if self.training or self.average is None else self.average
        return network(noise, *conditions, **named)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        measuring = MEASURING.get()  # the monitor repeats a step, for both players
        if not measuring:
            self._stream["batches"] += 1
        resting = None if measuring else self._resting()
        average = None if measuring or resting == "generator" else self.average
        watching = nullcontext() if average is None else average.watching(self.generator)
        with self._seeded(f"train {self._stream['batches']}"), watching:
            losses = self._play("loss", batch, detached=resting == "generator")
        return self._joined(losses, resting)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("val_loss", batch, batch_idx)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("test_loss", batch, batch_idx)

    def configure_optimizers(self) -> Any:
        own = {} if self.discriminator_lr is None else {"lr": self.discriminator_lr}
        groups = paired_groups(self.generator, self.discriminator, discriminator_options=own)
        options = dict(self.options)
        if isinstance(betas := options.get("betas"), list | tuple):  # torch refuses (0, 0.99)
            options["betas"] = tuple(float(beta) if type(beta) is int else beta for beta in betas)
        return self.method(groups, lr=self.lr, **options)

    def configure_callbacks(self) -> list[Callback]:
        return self._with_essentials([])

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if not gradient_clip_val:
            return
        by_value = gradient_clip_algorithm == "value"
        clip = nn.utils.clip_grad_value_ if by_value else nn.utils.clip_grad_norm_
        for player in (self.generator, self.discriminator):
            clip(player.parameters(), gradient_clip_val)

    def optimizer_step(
        self,
        epoch: int,
        batch_idx: int,
        optimizer: Any,
        optimizer_closure: Callable[[], Any] | None = None,
    ) -> None:
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        if self.average is not None and self._resting() != "generator":
            iterates: dict[Tensor, Tensor] = {}
            for opt in game_optimizers(self.trainer):
                iterates |= opt.iterates()
            k = 1 + self.global_step // (self.n_critic + 1 if self.alternating else 1)
            self.average.update_parameters(self.generator, iterates, k)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_pickle(self)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["noise_stream"] = dict(self._stream)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._stream.update(checkpoint.get("noise_stream", {}))

    def _with_essentials(self, own: list[Callback]) -> list[Callback]:
        present = [*own, *self.trainer.callbacks]  # type: ignore[attr-defined]
        missing = [k for k in (IterateSwap, _Upkeep) if not any(isinstance(c, k) for c in present)]
        return own + [kind() for kind in missing]

    def _play(self, tag: str, batch: Any, detached: bool = False) -> dict[str, Tensor]:
        sizes: list[int] = []

        def usable(tensor: Tensor) -> Tensor:
            sizes.extend(tensor.shape[:1])
            return tensor.clone() if tensor.is_inference() else tensor

        batch = _compat.map_tensors(usable, batch)
        with torch.set_grad_enabled(not detached):
            fakes = self.make_fakes(batch)
        if detached:  # a gradient penalty differentiates with respect to the samples
            fakes = _compat.map_tensors(_as_leaf, fakes)
        losses = dict(zip(PLAYERS, self.batch_losses(batch, fakes), strict=True))
        size = next(iter(sizes), 1)
        for name, loss in losses.items():
            self.log(f"{tag}/{name}", loss, batch_size=size, sync_dist=not self.training)
        return losses

    def _evaluate(self, tag: str, batch: Any, batch_idx: int) -> None:
        # Autograd stays on because a gradient penalty needs it.
        with self._seeded(f"{tag} {batch_idx}"), torch.inference_mode(False), torch.enable_grad():
            self._play(tag, batch)

    def _seeded(self, label: str) -> AbstractContextManager[None]:
        return seeded(f"{self._stream['seed']} {self.global_rank} {label}", self.device)


def _as_leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_(tensor.is_floating_point())


def _real(batch: Any) -> Any:
    return batch[0] if isinstance(batch, tuple | list) else batch


def non_saturating(real_score: Tensor, fake_score: Tensor) -> tuple[Tensor, Tensor]:
    """Return the generator's loss and the discriminator's, from logits."""
    d_loss = softplus(-real_score).mean() + softplus(fake_score).mean()
    return softplus(-fake_score).mean(), d_loss


class _Upkeep(Callback):
    """What a :class:`GAN` needs done in hooks that its subclasses are free to replace."""

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not isinstance(pl_module, GAN):  # the trainer has gone on to another module
            return
        average = pl_module.average
        if average is not None and next(average.parameters()).dtype.itemsize < 4:
            raise ValueError(
                "a moving average stalls in half precision; use mixed precision, or set "
                "average_decay to None"
            )
        if not pl_module._stream["batches"]:
            pl_module._stream["seed"] = trainer.strategy.broadcast(torch.initial_seed())

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if isinstance(pl_module, GAN):
            GAN.on_save_checkpoint(pl_module, checkpoint)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if isinstance(pl_module, GAN):
            GAN.on_load_checkpoint(pl_module, checkpoint)


_moved.serve(__name__)
