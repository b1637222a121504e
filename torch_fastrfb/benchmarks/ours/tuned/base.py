"""What every task of the benchmark provides: two players, a training loop and a score."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_fastrfb import prox


class Recipe(NamedTuple):
    """The settings of an optimizer that a practitioner tunes."""

    lr: float
    betas: tuple[float, float] | None
    """The optimizer's betas, or None for its defaults."""
    discriminator_lr: float = 1.0
    """A factor on the discriminator's lr, on top of the task's own factor."""
    decay: bool = False
    """Whether lr falls linearly to zero."""


class Task(ABC):
    """A game in which a generator makes a move, and a discriminator answers it."""

    steps = 2000
    """The number of iterations in a run."""
    lowest_lr = 1e-3
    """A small lr for this task. The search starts from four times this."""
    discriminator_lr = 1.0
    """The discriminator's lr, as a multiple of the generator's."""
    nonnegative = False
    """Whether the discriminator's parameters are multipliers of inequalities."""
    usual = Recipe(2e-4, (0.5, 0.999))
    """The settings that scripts of this kind give to Adam."""
    weight_decay = 0.0
    """Both players' weight decay, decoupled as in AdamW."""
    simultaneous = False
    """Whether :meth:`iterate` takes both players' gradients at one point."""
    one_optimizer = False
    """Whether one optimizer holds both players. :meth:`iterate` then gets it twice."""
    saves_both = False
    """Whether :meth:`score` takes both players, in a ``ModuleList``."""
    tuning_seeds = 2
    """How many seeds a promising recipe gets in the search."""
    remedies: Sequence[Mapping[str, float]] = ()
    """What this field tries when Adam does not settle. Each gives attributes new values."""
    collapse = math.inf
    """The error above which a run counts as having failed outright."""
    iteration = 0
    """The number of the present iteration, from 0. The runner sets it."""

    def __init__(self, device: torch.device, root: str | None) -> None:
        self.device = device

    @abstractmethod
    def players(self) -> tuple[nn.Module, nn.Module]:
        """Return a new generator and a new discriminator."""

    def constraint(self) -> prox.Box | None:
        """Return the set in which the discriminator's parameters must stay, if there is one."""
        return prox.NonNegative() if self.nonnegative else None

    def move(self, generator: nn.Module) -> Any:
        """Return what the generator does with a new batch.

        A task with an :meth:`iterate` of its own may leave out this and the two losses.
        """
        raise NotImplementedError

    def generator_loss(self, discriminator: nn.Module, move: Any) -> Tensor:
        """Return the loss that the generator minimises, for a result of :meth:`move`."""
        raise NotImplementedError

    def discriminator_loss(self, discriminator: nn.Module, move: Any) -> Tensor:
        """Return the loss that the discriminator minimises, for a result of :meth:`move`."""
        raise NotImplementedError

    @abstractmethod
    def score(self, generator: nn.Module) -> dict[str, float]:
        """Return ``error``, which is positive and better when lower, and any details."""

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        """Step the discriminator and then the generator. ``progress`` goes from 0 to 1."""
        move = self.move(g)
        descend(d_opt, self.discriminator_loss(d, move.detach()))
        descend(g_opt, self.generator_loss(d, move))

    def iterate_at_once(self, g: nn.Module, d: nn.Module, opt: Optimizer) -> None:
        """Take both players' gradients at one point, and then one step."""
        opt.zero_grad()
        move = self.move(g)
        self.discriminator_loss(d, move.detach()).backward(inputs=list(d.parameters()))
        self.generator_loss(d, move).backward(inputs=list(g.parameters()))
        opt.step()


def descend(opt: Optimizer, loss: Tensor) -> None:
    """Take one step on ``loss``, with gradients for this optimizer's parameters alone."""
    opt.zero_grad()
    loss.backward(inputs=[param for group in opt.param_groups for param in group["params"]])
    opt.step()
