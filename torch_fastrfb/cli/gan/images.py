"""The data of ``fastrfb gan``, described by plain values so that YAML can set them."""

import math
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from torch_fastrfb._checks import count
from torch_fastrfb.cli import earlier_runs
from torch_fastrfb.vision.data import ImageSet


class Images(LightningDataModule):
    """Images in an order that a resumed fit continues, even within an epoch.

    Args:
        source: folder if root is given, else digits; or mnist, fashion-mnist or cifar10.
        root: where the images lie.
        size: resize to this side; 64 for a folder by default.
        download: let torchvision fetch what root lacks.
        batch_size: images in a batch, on each rank.
        greyscale: train on one channel.
        flip: mirror half of the images, left to right.
        classes: serve each image with its class, which in a folder is its subfolder.
    """

    def __init__(
        self,
        source: str | None = None,
        root: str | None = None,
        size: int | None = None,
        download: bool = False,
        batch_size: int | None = 64,
        greyscale: bool = False,
        flip: bool = False,
        classes: bool = False,
    ) -> None:
        super().__init__()
        self.batch_size = count("batch_size", batch_size, 2)
        self._arguments = source or default_source(root), root, size, download, greyscale
        self.images, self.from_a_folder = ImageSet(*self._arguments), self._arguments[0] == "folder"
        self.channels, self.size = self.images.channels, self.images.side
        self.flip, self.count = flip, len(self.images)
        self.class_names = self.images.classes if classes else []
        if len(self.class_names) == 1:
            raise ValueError(f"data.classes needs two or more subfolders of images in {root}")
        self.order = {"seed": torch.initial_seed() % 2**32, "served": 0}

    def train_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        pinned = self.trainer.strategy.root_device.type == "cuda"
        return _Batches(self, self.trainer.global_rank, self.trainer.world_size, pinned)

    # The position is kept here because Lightning drops a loader's own state at an epoch's end.
    def state_dict(self) -> dict[str, Any]:
        state = {**self.order, "fingerprint": self.images.fingerprint, "classes": self.class_names}
        return state | {"batch_size": self.batch_size, "flip": self.flip, "sizes": self._sizes()}

    def _sizes(self) -> list[int]:
        """Count each class's images. The fingerprint misses a move into the next class."""
        return self.images.labels.bincount().tolist() if self.class_names else []

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a checkpoint's place in the data, or refuse if its images were others."""
        if "fingerprint" not in state_dict and self.from_a_folder:
            warnings.warn(
                "this run kept no record of its images, so make sure that they are these "
                f"{self.images.summary}",
                stacklevel=2,
            )
        wanted, images = state_dict.get("fingerprint", self.images.fingerprint), self.images
        for selection in earlier_runs.SELECTIONS:
            if wanted != images.fingerprint and self.from_a_folder:
                images = ImageSet(*self._arguments, selection)
        if wanted == images.fingerprint:
            self.images = images
        same_names = _composed(state_dict.get("classes", [])) == _composed(self.class_names)
        same_sizes = state_dict.get("sizes", self._sizes()) == self._sizes()
        if not (wanted == images.fingerprint and same_names and same_sizes):
            raise ValueError(
                f"this run trained on other images than these {self.images.summary}. Point "
                "data.root at the original ones, or start a new run"
            )
        self.order = {key: state_dict[key] for key in self.order}


def _composed(names: list[str]) -> list[str]:
    """Return names in one Unicode form, since a copy between systems may change a folder's."""
    return [unicodedata.normalize("NFC", name) for name in names]


def default_source(root: str | None) -> str:
    """Return the source to use if none is named: a folder if there is a root, or the digits."""
    return "digits" if root is None else "folder"


class _Batches:
    """One rank's shuffled batches, determined by a seed and the number served so far.

    If they are ``pinned``, the host does not wait for their upload to a GPU.
    """

    def __init__(self, data: Images, rank: int, ranks: int, pinned: bool = False) -> None:
        self.data, self.rank, self.ranks, self.pinned = data, rank, ranks, pinned

    # These tell Lightning that the loader resumes. Its position is the data module's.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass

    def __len__(self) -> int:
        return max(1, len(self.data.images) // (self.ranks * self.data.batch_size))

    def __iter__(self) -> Iterator[Any]:
        data, n = self.data, len(self.data.images)
        epoch, done = divmod(data.order["served"], len(self))
        generator = torch.Generator().manual_seed(data.order["seed"] + 7919 * epoch)
        rounds = math.ceil(self.ranks * data.batch_size / n)  # more than one for a tiny set
        shuffled = torch.cat([torch.randperm(n, generator=generator) for _ in range(rounds)])
        mirrored = torch.rand(len(shuffled), 1, 1, 1, generator=generator) < 0.5
        batches = zip(*(each.split(data.batch_size) for each in (shuffled, mirrored)), strict=True)
        for batch, mirror in list(batches)[self.rank :: self.ranks][done : len(self)]:
            data.order["served"] += 1
            images = data.images[batch]
            images = torch.where(mirror, images.flip(-1), images) if data.flip else images
            labels = data.images.labels[batch]
            if self.pinned:
                images, labels = images.pin_memory(), labels.pin_memory()
            yield (images, labels) if data.class_names else images
