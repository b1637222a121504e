"""A run's Fréchet distance."""

import math
import sys
from importlib.util import find_spec
from typing import Any

import torch
from lightning.pytorch import Trainer
from tqdm.auto import tqdm

from torch_fastrfb.lightning.samples import generating
from torch_fastrfb.vision.frechet import PRETRAINED, FrechetDistance, Pretrained, chunk_size

CLASSIFIER = "classifier"
"""The features of a small network that is trained on the spot."""
PRETRAINED_TAG, CLASSIFIER_TAG = "frechet_distance_pretrained", "frechet_distance"
_REAL, _SAMPLES = 5000, 2000


def check_features(name: str) -> None:
    """Refuse a name that timm does not know. One with a source, as in hf-hub:name, passes."""
    if name not in (CLASSIFIER, PRETRAINED) and ":" not in name and find_spec("timm"):
        import timm

        if not timm.is_model(name):
            raise ValueError(
                f"frechet_features is {name!r}, which is no network of timm's; name one such as "
                f"{PRETRAINED}, or {CLASSIFIER}"
            )


class Scorer:
    """Measures the distance every so many steps, in the features of the network ``features``.

    ``asked`` says that the user chose the interval, so that even a shorter run is scored.
    """

    def __init__(self, every: int, features: str, asked: bool) -> None:
        self.every, self.features, self.asked = every, features, asked
        self._distance: FrechetDistance | None = None
        self._floor = math.nan
        """The distance of as many real images, which is what a perfect generator would score."""

    def is_due(self, step: int, last: bool) -> bool:
        """Whether to score this step. The last is scored too, unless the run is very short."""
        at_end = last and (self.asked or step > self.every)
        return bool(self.every) and (step % self.every == 0 or at_end)

    def __call__(self, trainer: Trainer, module: Any) -> tuple[str, float]:
        """Return the features' name and the distance, on every rank, and log it."""
        distance = math.inf
        with generating(trainer, module, _SAMPLES) as noise:
            if trainer.is_global_zero:
                measure = self._distance or self._prepare(trainer, module)
                size = min(250, chunk_size(module.hparams["size"]))
                inputs = [noise.split(size)]
                if module.hparams["classes"]:
                    inputs.append(self._labels(trainer, module).split(size))
                distance = measure(module(*chunk).float() for chunk in zip(*inputs, strict=True))
                tqdm.write(
                    f"Step {trainer.global_step:,}: Fréchet distance {distance:.3g}, where real "
                    f"images score {self._floor:.3g} ({self.features})"
                )
        self.features, distance = trainer.strategy.broadcast((self.features, distance))
        tag = CLASSIFIER_TAG if self.features == CLASSIFIER else PRETRAINED_TAG
        for logger in trainer.loggers:  # Lightning numbers a step by those before it
            logger.log_metrics({tag: distance}, trainer.global_step - 1)
        return self.features, distance

    def _chosen(self, images: Any, n: int) -> torch.Tensor:
        """Return the indices of ``n`` images, always the same, and repeated if there are fewer."""
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
        return order.repeat(math.ceil(n / len(images)))[:n]

    def _labels(self, trainer: Any, module: Any) -> torch.Tensor:
        """Return classes in the data's own proportions."""
        images = trainer.datamodule.images
        return images.labels[self._chosen(images, _SAMPLES)].to(module.device)

    def _prepare(self, trainer: Any, module: Any) -> FrechetDistance:
        """Load the network, and measure the real images' features, once for the run."""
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
        drawn = torch.randint(len(images), (_SAMPLES,), generator=torch.Generator().manual_seed(1))
        self._floor = self._distance(images[each] for each in drawn.split(chunk_size(images.side)))
        return self._distance


class _Subset:
    """Some images of a set, which are decoded only as they are asked for."""

    def __init__(self, images: Any, chosen: torch.Tensor) -> None:
        self.images, self.chosen = images, chosen

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, indices: torch.Tensor) -> torch.Tensor:
        return self.images[self.chosen[indices]]
