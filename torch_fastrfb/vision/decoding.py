"""Turning image files into squares of bytes."""

import contextlib
import os
import statistics
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps
from tqdm.auto import tqdm

from torch_fastrfb.vision.folder import Found

Pixels = NDArray[np.uint8]
_BACKGROUND = (128, 128, 128, 255)
"""What shows through transparency: on grey, both black and white shapes stay visible."""
_CHUNK = 256
"""How many decoded images may wait to be taken."""
_TOLERATED = 0.1
"""The share of a folder's files that may be unreadable."""
_ORIENTATION = ExifTags.Base.Orientation


def decode_all(
    found: Found, size: int, greyscale: bool, faults: dict[int, str]
) -> Iterator[Pixels]:
    """Yield the readable images in order, and note in ``faults`` what is wrong with the others.

    After the last, raise ValueError if more than a tenth were unreadable.
    """
    root, files = found.root, found.files

    def attempt(file: str) -> Pixels | str:
        try:
            return decode(root / file, size, greyscale, found.selection.sound_exif_only)
        except Image.DecompressionBombError:
            most = 2 * (Image.MAX_IMAGE_PIXELS or 0)
            return f"{root / file} has more than the limit of {most:,} pixels"
        except _Range as error:
            return f"{root / file} {error}"
        except Exception as error:  # a decoder may raise anything at a damaged file
            return f"{root / file} is truncated or not an image ({error})"

    with (
        ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool,
        tqdm(total=len(files), desc="decoding", unit=" images", delay=1) as bar,
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
    ):
        for start in range(0, len(files), _CHUNK):
            for index, result in enumerate(pool.map(attempt, files[start : start + _CHUNK]), start):
                bar.update()
                if isinstance(result, str):
                    faults[index] = result
                else:
                    yield result
    if len(faults) > _TOLERATED * len(files):
        raise ValueError(f"remove or convert {unreadable(faults)}")


def unreadable(faults: dict[int, str]) -> str:
    """Name the files that could not be read."""
    return f"{len(faults)} unreadable file(s): {'; '.join(faults.values())}"


def decode(path: Path, size: int, greyscale: bool, sound_exif_only: bool = False) -> Pixels:
    """Return an image's centre square, upright, of shape (channels, size, size)."""
    with Image.open(path) as file:
        file.draft(None, (4 * size, 4 * size))  # a large JPEG decodes at a fraction of its size
        image = _eight_bits(_upright(file, sound_exif_only))
        if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
            ground = Image.new("RGBA", image.size, _BACKGROUND)
            image = Image.alpha_composite(ground, image.convert("RGBA"))
        square = ImageOps.fit(image.convert("L" if greyscale else "RGB"), (size, size))
    return np.atleast_3d(np.asarray(square)).transpose(2, 0, 1)


def _upright(file: Image.Image, sound_exif_only: bool) -> Image.Image:
    """Turn an image as its EXIF block says, or as far as a malformed block can be read."""
    file.load()
    try:
        return ImageOps.exif_transpose(file) or file
    except Exception:  # a parser may raise anything
        if sound_exif_only:
            raise
    image = file.copy()
    image.info = {key: value for key, value in file.info.items() if key == "transparency"}
    with contextlib.suppress(Exception):
        image.getexif()[_ORIENTATION] = file.getexif()[_ORIENTATION]
    return ImageOps.exif_transpose(image) or image


def usual_side(found: Found) -> int | None:
    """Return the median of the shorter side, over a hundred or so of the files."""
    sides = []
    for file in found.files[:: 1 + len(found.files) // 100]:
        with (
            contextlib.suppress(Exception),
            warnings.catch_warnings(action="ignore"),
            Image.open(found.root / file) as image,
        ):
            sides.append(min(image.size))
    return statistics.median_low(sides) if sides else None


class _Range(ValueError):
    """A file's values lie outside its format's usual range, so that white is not known."""


def _eight_bits(image: Image.Image) -> Image.Image:
    """Scale 16-bit and floating-point images, which Pillow would clip."""
    if not image.mode.startswith(("I", "F")):
        return image
    values, white = np.asarray(image, np.float32), 1 if image.mode == "F" else 65535
    if image.mode == "I" and values.max() <= 255:  # 32 bits that hold 8
        white = 255
    if not -0.01 * white <= values.min() <= values.max() <= 1.01 * white:
        raise _Range(f"has values from {values.min():g} to {values.max():g}, not in [0, {white}]")
    return Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
