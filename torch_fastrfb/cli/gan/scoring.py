"""A run's Fréchet distance."""

import math
import sys
from importlib.util import find_spec
from typing import Any

import torch
from lightning.pytorch import Trainer

from torch_fastrfb.lightning.samples import generating
from torch_fastrfb.vision.frechet import PRETRAINED, FrechetDistance, Pretrained, chunk_size

CLASSIFIER = "classifier"
"""The features of a small network that is trained on the spot."""
TAGS = "frechet_distance_pretrained", "frechet_distance"
_REAL, _SAMPLES = 5000, 2000


def check_features(name: str) -> None:
    """Refuse a name that timm does not know. It cannot tell for one with a source, as in a:b."""
    if name not in (CLASSIFIER, PRETRAINED) and ":" not in name and find_spec("timm"):
        import timm

        if not timm.is_model(name):
            raise ValueError(
                f"frechet_features is {name!r}, which is no network of timm's; name one such as "
                f"{PRETRAINED}, or {CLASSIFIER}"
            )


class Scorer:
    """Measures the distance every so many steps, in the features of the network ``features``."""

    def __init__(self, every: int, features: str, asked: bool) -> None:
        self.every, self.features, self.asked = every, features, asked
        self._distance: FrechetDistance | None = None

    def is_due(self, step: int, last: bool) -> bool:
        """A run's end is scored too, unless it is too short for a score that nobody asked for."""
        at_end = last and (self.asked or step > self.every)
        return bool(self.every) and (step % self.every == 0 or at_end)

    def __call__(self, trainer: Trainer, module: Any) -> tuple[str, float]:
        """Return the features' name and the distance, on every rank, and log it."""
        distance = math.inf
        with generating(trainer, module, _SAMPLES) as noise:
            if trainer.is_global_zero:
                measure = self._distance or self._prepare(trainer, module)
                size = min(250, chunk_size(module.hparams["size"]))
                pairs = zip(
                    noise.split(size), self._labels(trainer, module).split(size), strict=True
                )
                conditional = bool(module.hparams["classes"])
                distance = measure(module(*pair[: 1 + conditional]).float() for pair in pairs)
        self.features, distance = trainer.strategy.broadcast((self.features, distance))
        for logger in trainer.loggers:  # Lightning numbers a step by those before it
            logger.log_metrics(
                {TAGS[self.features == CLASSIFIER]: distance}, trainer.global_step - 1
            )
        return self.features, distance

    def _chosen(self, images: Any, n: int) -> torch.Tensor:
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
        return order.repeat(math.ceil(n / len(images)))[:n]

    def _labels(self, trainer: Any, module: Any) -> torch.Tensor:
        """Classes in the data's own proportions."""
        images = trainer.datamodule.images
        return images.labels[self._chosen(images, _SAMPLES)].to(module.device)

    def _prepare(self, trainer: Any, module: Any) -> FrechetDistance:
        network = None
        if self.features != CLASSIFIER:
            try:
                network = Pretrained(self.features)
            except Exception as error:  # the hub's client has many kinds of error
                missing = isinstance(error, ModuleNotFoundError)
                reason = (
                    "install the [pretrained] extra" if missing else " ".join(str(error).split())
                )
                print(
                    f"\nfastrfb: could not load {self.features} ({reason}). Scoring in the "
                    "features of a small classifier instead, which are easily fooled",
                    file=sys.stderr,
                )
                self.features = CLASSIFIER
        images = trainer.datamodule.images
        some = self._chosen(images, min(max(len(images), 4), _REAL))
        real = _Subset(images, some)
        self._distance = FrechetDistance(real, images.labels[some], network, module.device)
        return self._distance


class _Subset:
    """Some images of a set, which are decoded only as they are asked for."""

    def __init__(self, images: Any, chosen: torch.Tensor) -> None:
        self.images, self.chosen = images, chosen

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, indices: torch.Tensor) -> torch.Tensor:
        return self.images[self.chosen[indices]]
