"""A Lightning module for GANs."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.optim import Optimizer

from torch_fastrfb import _compat
from torch_fastrfb._checks import count, flag, number
from torch_fastrfb.lightning import _earlier_gans, overrides, upkeep, weights
from torch_fastrfb.lightning.methods import optimizer_class, stored_name
from torch_fastrfb.lightning.monitor import ConvergenceMonitor
from torch_fastrfb.lightning.seeding import seeded
from torch_fastrfb.lightning.swap import IterateSwap
from torch_fastrfb.lightning.turns import PLAYERS, Turns
from torch_fastrfb.monitor import GameMonitor
from torch_fastrfb.optim._isolation import MEASURING
from torch_fastrfb.optim.game import paired_groups, player


class GAN(Turns):
    """Train two networks against each other, under automatic optimization.

    Override :meth:`losses` for another game, :meth:`make_fakes` and :meth:`batch_losses` for one
    with conditions, and ``configure_optimizers`` for proxes or a scheduler.

    Evaluation, checkpoints and the module after a fit have the generator's average.
    ``gradient_clip_val`` applies to each player by itself. The random numbers of a step depend
    only on the run's seed, the step and the rank, so that a resumed fit repeats them. No hook that
    Lightning leaves empty needs a call of ``super()``.

    Args:
        generator: maps noise of shape (batch, latent_dim) to samples.
        discriminator: maps samples to scores.
        latent_dim: the length of a noise vector, if the generator takes one.
        method: an optimizer class, or the name of one of this library's or of torch's. By default
            it is ``Minimax``.
        lr: its step size.
        options: its other arguments, such as ``betas``.
        average_decay: how the generator is averaged. With ``"auto"``, this library's optimizers
            average about the last eighth of the run, and torch's do not average. A number is the
            ``decay`` of ``keep_average``, under any optimizer. None keeps no average.
        alternating: in each of the trainer's steps, move the discriminator and then the generator
            on the same batch, rather than both at once.
        n_critic: with ``alternating``, the discriminator's turns before the generator's.
        discriminator_lr: the discriminator's own step size, if it is not ``lr``.
    """

    _default_method = False
    """Whether the user named no method, so that a resumed run may keep its own."""
    _stored_average: _earlier_gans.StoredAverage | None = None
    """An average that an earlier release stored, until a fit's optimizer takes it over."""

    def __init__(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        latent_dim: int | None = None,
        method: str | type[Optimizer] | None = None,
        lr: float = 1e-3,
        options: dict[str, Any] | None = None,
        average_decay: float | Literal["auto"] | None = "auto",
        *,
        alternating: bool = False,
        n_critic: int = 1,
        discriminator_lr: float | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=PLAYERS, logger=False)
        if method is None:
            self._default_method = True
            self.hparams["method"] = method = "Minimax"
        elif isinstance(method, type):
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
        if average_decay not in ("auto", None):
            number("average_decay", average_decay, 0, 1, why='or "auto", or None')
        self.average_decay = average_decay
        self._stream = {"seed": 0, "batches": 0}
        """The run's seed, and the training batches for which noise has been drawn."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Add this class's callbacks to a subclass's own, and watch its ``losses`` for scores."""
        super().__init_subclass__(**kwargs)
        overrides.surround(cls, "configure_callbacks", GAN._with_essentials)
        overrides.surround(cls, "losses", GAN._noting_scores)

    def losses(self, real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
        """Return the generator's loss and the discriminator's. By default, non-saturating ones.

        Detach nothing: each loss reaches only its own player.
        """
        return non_saturating(self.discriminator(real), self.discriminator(fake))

    def record_scores(self, real: Tensor, fake: Tensor) -> None:
        """Hand the discriminator's scores to the trainer's ``ConvergenceMonitor``, if it has one.

        This happens by itself when :meth:`losses` passes its two arguments, as they are, to the
        discriminator. Call it if you score them in another way, such as in one joined batch.
        """
        for game in self._listening():
            game.record_scores(real, fake)

    def make_fakes(self, batch: Any) -> Any:
        """Return what the generator makes for a batch. By default, samples from noise."""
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
        """Generate samples. In eval mode they come from the average, also in mid-fit."""
        trains = self.training or overrides.is_running(self, "training_step")
        fitting = not trains and self._trainer is not None and self.trainer.training
        with weights.at_average(self.trainer) if fitting else nullcontext():
            return self.generator(noise, *conditions, **named)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if self._passes():
            return self._joined(dict.fromkeys(PLAYERS, torch.zeros((), device=self.device)))
        if not MEASURING.get():  # the monitor repeats a batch, with the same noise
            self._stream["batches"] += 1
        with self._seeded(f"train {self._stream['batches']}"):
            losses = self._play("loss", batch)
        return self._joined(losses)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val_loss", batch, batch_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test_loss", batch, batch_idx)

    def configure_optimizers(self) -> Any:
        own = {} if self.discriminator_lr is None else {"lr": self.discriminator_lr}
        groups = paired_groups(self.generator, self.discriminator, discriminator_options=own)
        options = dict(self.options)
        if isinstance(betas := options.get("betas"), list | tuple):  # torch refuses (0, 0.99)
            options["betas"] = tuple(float(beta) if type(beta) is int else beta for beta in betas)
        return self.method(groups, lr=self.lr, **options)

    def configure_callbacks(self) -> list[Callback]:
        return self._with_essentials(list)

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
        by_player: dict[str | None, list[Tensor]] = defaultdict(list)
        for group in optimizer.param_groups:
            by_player[player(group)] += [p for p in group["params"] if p.grad is not None]
        for params in filter(None, by_player.values()):
            clip(params, gradient_clip_val)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upkeep.save_progress(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upkeep.load_noise(self, checkpoint)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _earlier_gans.upgrade_pickle(self)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        _earlier_gans.upgrade_weights(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _with_essentials(self, configure_callbacks: Callable[[], Any]) -> list[Callback]:
        """Return the configured callbacks, with those that a GAN needs and the trainer lacks."""
        found = configure_callbacks() or []
        own = [found] if isinstance(found, Callback) else list(found)
        present = [*own, *self.trainer.callbacks]  # type: ignore[attr-defined]
        needed = (IterateSwap, upkeep.Upkeep)
        return own + [kind() for kind in needed if not any(isinstance(c, kind) for c in present)]

    def _listening(self) -> list[GameMonitor]:
        """Return the monitors that want the scores, which they do in a training step."""
        if self._trainer is None or not overrides.is_running(self, "training_step"):
            return []
        callbacks = self.trainer.callbacks if self.trainer.training else []  # type: ignore[attr-defined]
        games = (each.game for each in callbacks if isinstance(each, ConvergenceMonitor))
        return [game for game in games if "discriminator" in game.players]

    def _noting_scores(self, losses: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run ``losses``, and record what the discriminator says to its first two arguments."""
        if (
            len(args) < 2
            or not self._listening()
            or _compat.is_compiled_in_place(self.discriminator)
        ):
            return losses(*args, **kwargs)
        scores: dict[int, Tensor] = {}

        def note(_: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
            for side, samples in enumerate(args[:2]):
                if inputs and inputs[0] is samples and isinstance(output, Tensor):
                    scores.setdefault(side, output.detach())

        with self.discriminator.register_forward_hook(note):
            both = losses(*args, **kwargs)
        if len(scores) == 2:
            self.record_scores(scores[0], scores[1])
        return both

    def _play(self, tag: str, batch: Any) -> dict[str, Tensor]:
        """Return each player's loss on a batch, and log it under ``tag``."""
        sizes: list[int] = []

        def usable(tensor: Tensor) -> Tensor:
            sizes.extend(tensor.shape[:1])
            return tensor.clone() if tensor.is_inference() else tensor

        batch = _compat.map_tensors(usable, batch)
        fakes = self.make_fakes(batch)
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
        """Give a block the random numbers that belong to this run, this rank and ``label``."""
        return seeded(f"{self._stream['seed']} {self.global_rank} {label}", self.device)


overrides.surround(GAN, "losses", GAN._noting_scores)


def _real(batch: Any) -> Any:
    """Return the real samples of a batch, which may also hold labels."""
    return batch[0] if isinstance(batch, tuple | list) else batch


def non_saturating(real_score: Tensor, fake_score: Tensor) -> tuple[Tensor, Tensor]:
    """Return the generator's loss and the discriminator's, from logits."""
    d_loss = softplus(-real_score).mean() + softplus(fake_score).mean()
    return softplus(-fake_score).mean(), d_loss


def _blend(*_: object) -> None:
    """Do nothing. The pickle of a GAN from the first release names this function."""
