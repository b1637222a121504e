"""Image data sets, loaded whole into memory."""

import gzip
import importlib
import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_fastrfb._checks import canonical, count
from torch_fastrfb._memory import require_memory

SOURCES = ("digits", "mnist", "fashion-mnist", "cifar10", "folder")
_DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
_TORCHVISION = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}


def load_images(
    source: str, root: str | Path | None = None, size: int | None = None, download: bool = False
) -> tuple[Tensor, Tensor]:
    """Return training images, of shape (n, channels, size, size) in [−1, 1], and their labels.

    Args:
        source: ``"digits"`` (scikit-learn's, no download), ``"mnist"``, ``"fashion-mnist"``,
            ``"cifar10"``, or ``"folder"`` for the images anywhere under ``root``.
        root: where the data lie. For the two MNISTs, either torchvision's root or a folder of
            IDX files, gzipped or not. Fashion-MNIST defaults to the files of Debian's
            ``dataset-fashion-mnist``.
        size: resize to this side. A folder's images default to 64.
        download: let torchvision fetch what ``root`` lacks.
    """
    source = canonical("image source", source, SOURCES)
    if size is not None:
        count("size", size)
    if source == "digits":
        digits = _optional("sklearn.datasets").load_digits()
        pixels, labels = torch.tensor(digits.images * (255 / 16)), torch.tensor(digits.target)
    elif source == "folder":
        pixels, labels = _read_folder(_folder(source, root, download=False), size or 64)
    else:
        pixels, labels = _read_standard(source, _folder(source, root, download), download)
    images = (pixels if pixels.ndim == 4 else pixels[:, None]).float().div_(127.5).sub_(1)
    if size is not None and images.shape[-2:] != (size, size):
        require_memory(4 * images[..., 0, 0].numel() * size**2, f"{source} at size {size}")
        images = functional.interpolate(images, (size, size), mode="bilinear", antialias=True)
    return images, labels.long()


def _folder(source: str, root: str | Path | None, download: bool) -> Path:
    if root is None and source == "fashion-mnist" and _DEBIAN_FASHION_MNIST.is_dir():
        return _DEBIAN_FASHION_MNIST
    if root is None:
        raise ValueError(f"{source} needs root, the folder that holds or will hold the images")
    folder = Path(root).expanduser()
    if not (download or folder.is_dir()):
        raise FileNotFoundError(f"the data folder {folder} does not exist; check root")
    return folder


def _read_standard(source: str, root: Path, download: bool) -> tuple[Tensor, Tensor]:
    for suffix in () if source == "cifar10" else ("", ".gz"):
        if (images := root / f"train-images-idx3-ubyte{suffix}").is_file():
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


def _read_folder(root: Path, size: int) -> tuple[Tensor, Tensor]:
    """Read every image, labelled by its folder."""
    from PIL import Image, ImageOps

    suffixes = {".bmp", ".gif", ".jpeg", ".jpg", ".png", ".ppm", ".tif", ".tiff", ".webp"}
    paths = [p for p in sorted(root.rglob("[!.]*")) if p.suffix.lower() in suffixes]
    if not paths:
        raise ValueError(f"found no images under {root}; check root")
    require_memory(18 * len(paths) * size**2, f"{len(paths)} images at size {size}")
    pixels = []
    for path in paths:
        try:
            with Image.open(path) as image:
                upright = ImageOps.exif_transpose(image).convert("RGB")
                pixels.append(np.asarray(ImageOps.fit(upright, (size, size))))
        except (OSError, SyntaxError) as error:
            raise ValueError(f"{path} is truncated or not an image; remove it ({error})") from None
    classes = {folder: index for index, folder in enumerate(sorted({p.parent for p in paths}))}
    labels = torch.tensor([classes[path.parent] for path in paths])
    return torch.from_numpy(np.stack(pixels)).permute(0, 3, 1, 2), labels


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this data set needs {error.name}: install torch_fastrfb with its [examples] extra"
        ) from None
