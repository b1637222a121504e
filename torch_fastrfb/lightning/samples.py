"""Pictures of a generator's progress."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torch_fastrfb._checks import count
from torch_fastrfb.lightning.weights import as_saved


@contextmanager
def generating(trainer: Trainer, pl_module: LightningModule, n: int) -> Iterator[Tensor]:
    """Hold the module as it is saved and in eval mode, and yield noise that is always the same."""
    latent_dim: Any = pl_module.latent_dim
    noise = torch.randn(n, latent_dim, generator=torch.Generator().manual_seed(0))
    modes = {module: module.training for module in pl_module.modules()}
    try:
        with as_saved(trainer), torch.no_grad():
            yield noise.to(next(pl_module.eval().parameters()))
    finally:
        for module, training in modes.items():
            module.training = training


class SampleGrid(Callback):
    """Log images from fixed noise to TensorBoard as ``samples``, with the weights that are saved.

    The module must map noise to images in [−1, 1] and have a ``latent_dim``, as :class:`GAN` does.

    Args:
        every_n_steps: the interval. The last step is logged too.
        n: images in the grid.
    """

    def __init__(self, every_n_steps: int = 500, n: int = 64) -> None:
        self.every_n_steps, self.n = count("every_n_steps", every_n_steps), count("n", n)
        self._logged = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        from_noise = type(self).draw is SampleGrid.draw and tensorboards(trainer)
        if from_noise and getattr(pl_module, "latent_dim", None) is None:
            raise ValueError(
                "SampleGrid draws from noise, and this module has no latent_dim; give it one, or "
                "override SampleGrid.draw"
            )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if _steps(trainer) % self.every_n_steps == 0:
            self._log(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log(trainer, pl_module)

    def draw(self, trainer: Trainer, pl_module: LightningModule) -> Tensor:
        """Return the grid as it is now, of shape (channels, height, width) in [0, 1]."""
        from torch_fastrfb.vision import tile  # so that the other callbacks load no image code

        with generating(trainer, pl_module, self.n) as noise:
            return tile(pl_module(noise))

    def _log(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (boards := tensorboards(trainer)) and _steps(trainer) != self._logged:
            self._logged, grid = _steps(trainer), self.draw(trainer, pl_module)
            for board in boards:
                board.experiment.add_image("samples", grid, self._logged)


def _steps(trainer: Trainer) -> int:
    """Return the steps so far, as Lightning counts them for the scalars that it logs.

    Under manual optimization that is one for each batch, and ``global_step`` is not.
    """
    automatic = trainer.lightning_module.automatic_optimization
    return trainer.global_step if automatic else trainer.fit_loop.total_batch_idx + 1


def tensorboards(trainer: Trainer) -> list[TensorBoardLogger]:
    """Return those of the trainer's loggers that can show images."""
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
