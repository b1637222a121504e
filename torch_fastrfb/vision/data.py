"""Image data sets."""

import gzip
import hashlib
import importlib
import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_fastrfb._checks import canonical, count
from torch_fastrfb._memory import require_memory
from torch_fastrfb.vision import cache, decoding, folder

FOLDER_SIZE = 64
_LUMA = (0.299, 0.587, 0.114)
SOURCES = ("digits", "mnist", "fashion-mnist", "cifar10", "folder")
_DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
_TORCHVISION = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}


def load_images(
    source: str,
    root: str | Path | None = None,
    size: int | None = None,
    download: bool = False,
    *,
    greyscale: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return training images, of shape (n, channels, size, size) in [−1, 1], and their labels.

    Args:
        source: ``"digits"`` (scikit-learn's, no download), ``"mnist"``, ``"fashion-mnist"``,
            ``"cifar10"``, or ``"folder"`` for the images anywhere under ``root``, labelled as
            torchvision's ``ImageFolder`` labels them.
        root: where the data lie. For the two MNISTs, either torchvision's root or a folder of
            IDX files, gzipped or not. Fashion-MNIST defaults to the files of Debian's
            ``dataset-fashion-mnist``.
        size: resize to this side. A folder's images default to 64.
        download: let torchvision fetch what ``root`` lacks.
        greyscale: return one channel.
    """
    source = canonical("image source", source, SOURCES)
    if size is not None:
        count("size", size)
    if source == "folder":
        found, size = folder.scan(_folder(source, root, download=False)), size or FOLDER_SIZE
        require_memory(18 * len(found.files) * size**2, f"{len(found.files)} images at size {size}")
        faults: dict[int, str] = {}
        decoded = list(decoding.decode_all(found, size, greyscale, faults))
        pixels, labels = torch.from_numpy(np.stack(decoded)), _labels(found, faults)
        if faults:
            warnings.warn(f"skipped {decoding.unreadable(faults)}", stacklevel=2)
    else:
        pixels, labels = _read(source, root, download)
    return _to_images(pixels, size, greyscale), labels


class ImageSet:
    """Images that become floats a batch at a time. A folder's stay on disk, in a cache.

    The arguments are those of :func:`load_images`, and of :func:`folder.scan`.
    """

    def __init__(
        self,
        source: str,
        root: str | None,
        size: int | None,
        download: bool,
        greyscale: bool,
        selection: folder.Selection | None = None,
    ) -> None:
        source = canonical("image source", source, SOURCES)
        self.size, self.greyscale = size if size is None else count("size", size), greyscale
        self.pixels: Any
        if source == "folder":
            found = folder.scan(_folder(source, root, download=False), selection)
            self.pixels = cache.Cached(found, size or FOLDER_SIZE, greyscale)
            faults, self.fingerprint = self.pixels.faults, self.pixels.fingerprint
            self.labels, self.classes = _labels(found, faults), found.classes
            origin = f"{found.root}, {'decoded now' if self.pixels.decoded else 'decoded earlier'}"
            origin += found.remarks()
            if faults:
                origin += f"; skipped {decoding.unreadable(faults)}"
            own_side = decoding.usual_side(found)
        else:
            pixels, self.labels = _read(source, root, download)
            self.pixels, origin = pixels.contiguous().numpy(), source
            own_side = min(pixels.shape[-2:])
            self.fingerprint = hashlib.sha256(self.pixels).hexdigest()
            self.classes = [str(label) for label in range(int(self.labels.max()) + 1)]
        self.channels, self.side = self[torch.tensor([0])].shape[1:3]
        shape = f"{self.side}×{self.side}, {'grey' if self.channels == 1 else 'colour'}"
        self.summary = f"{len(self):,} images ({shape}) from {origin}"
        self.enlarged_from = own_side if own_side and own_side < self.side else None
        """The side of most of the files, if that is below the images' own."""

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, indices: Tensor) -> Tensor:
        return _to_images(torch.from_numpy(self.pixels[indices.numpy()]), self.size, self.greyscale)


def _labels(found: folder.Found, faults: dict[int, str]) -> Tensor:
    return torch.tensor([label for index, label in enumerate(found.labels) if index not in faults])


def _to_images(pixels: Tensor, size: int | None, greyscale: bool) -> Tensor:
    images = pixels.float().div_(127.5).sub_(1)
    if greyscale and images.shape[1] == 3:
        images = (images * images.new_tensor(_LUMA)[:, None, None]).sum(1, keepdim=True)
    if size is not None and images.shape[-2:] != (size, size):
        require_memory(4 * images[..., 0, 0].numel() * size**2, f"the images at size {size}")
        images = functional.interpolate(images, (size, size), mode="bilinear", antialias=True)
    return images


def _read(source: str, root: str | Path | None, download: bool) -> tuple[Tensor, Tensor]:
    """Return pixels of shape (n, channels, height, width) in [0, 255], and labels."""
    if source == "digits":
        digits = _optional("sklearn.datasets").load_digits()
        pixels, labels = torch.tensor(digits.images * (255 / 16)), torch.tensor(digits.target)
    else:
        pixels, labels = _read_standard(source, _folder(source, root, download), download)
    return pixels if pixels.ndim == 4 else pixels[:, None], labels.long()


def _folder(source: str, root: str | Path | None, download: bool) -> Path:
    if root is None and source == "fashion-mnist" and _DEBIAN_FASHION_MNIST.is_dir():
        return _DEBIAN_FASHION_MNIST
    if root is None:
        raise ValueError(f"{source} needs root, the folder that holds or will hold the images")
    path = Path(root).expanduser()
    if path.is_file():
        remedy = "unpack it, and name the folder" if _is_archive(path) else "name its folder"
        raise ValueError(f"root must be a folder, but {path} is a file; {remedy}")
    if not (download or path.is_dir()):
        raise FileNotFoundError(f"the data folder {path} does not exist; check root")
    return path


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() in (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")


def _read_standard(source: str, root: Path, download: bool) -> tuple[Tensor, Tensor]:
    for suffix in ("", ".gz"):
        images = root / f"train-images-idx3-ubyte{suffix}"
        if source != "cifar10" and images.is_file():
            return _read_idx(images), _read_idx(root / f"train-labels-idx1-ubyte{suffix}")
    dataset = getattr(_optional("torchvision.datasets"), _TORCHVISION[source])
    try:
        data = dataset(root, download=download)
    except (RuntimeError, OSError) as error:
        remedy = "check the connection" if download else "check root, or set download to true"
        raise FileNotFoundError(f"found no readable {source} in {root}; {remedy}") from error
    pixels = torch.as_tensor(data.data)
    return pixels.permute(0, 3, 1, 2) if pixels.ndim == 4 else pixels, torch.as_tensor(data.targets)


def _read_idx(path: Path) -> Tensor:
    try:
        raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        magic, ndim = struct.unpack_from(">3sB", raw)
        shape = struct.unpack_from(f">{ndim}I", raw, 4)
        if magic != b"\0\0\x08" or len(raw) != 4 + 4 * ndim + math.prod(shape):
            raise EOFError
    except (EOFError, gzip.BadGzipFile, zlib.error, struct.error):
        raise ValueError(f"{path} is truncated or not an IDX file; fetch it again") from None
    return torch.tensor(np.frombuffer(raw, np.uint8, offset=4 + 4 * ndim).reshape(shape))


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this data set needs {error.name}: install torch_fastrfb with its [examples] extra"
        ) from None
