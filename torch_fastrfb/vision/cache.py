"""A folder's images, decoded once into a file of bytes that is mapped into memory."""

import contextlib
import hashlib
import json
import math
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from torch_fastrfb._files import replacing
from torch_fastrfb.vision import decoding
from torch_fastrfb.vision.folder import Found

_VERSION = 3
"""Raise it when decoding changes, so that old caches are not used."""
_LENGTH = 4


def location() -> Path:
    """Return the folder of the caches. Any file in it may be deleted."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch_fastrfb")


class Cached:
    """The readable images of ``found``, indexed as an array.

    The file holds them, then their hash and the faults of the others as JSON, then that text's
    length. It is named after the folder, and after each image's name, size and time of change.
    """

    def __init__(self, found: Found, size: int, greyscale: bool) -> None:
        image = 1 if greyscale else 3, size, size
        variant = found.selection.name
        family = hashlib.sha256(os.fsencode(f"{found.root.resolve()} {image}{variant}")).hexdigest()
        self.path = location() / f"{family[:16]}-{_listing(found)[:16]}.bin"
        self.decoded = not self._open(len(found.files), image)
        if self.decoded:
            self._prepare(family[:16], len(found.files) * math.prod(image))
            with replacing(self.path) as file:
                digest, faults = hashlib.sha256(), dict[int, str]()
                for each in decoding.decode_all(found, size, greyscale, faults):
                    digest.update(pixels := each.tobytes())
                    file.write(pixels)
                note = json.dumps([digest.hexdigest(), list(faults.items())]).encode()
                file.write(note + len(note).to_bytes(_LENGTH))
            self._open(len(found.files), image)

    def _open(self, files: int, image: tuple[int, ...]) -> bool:
        """Map the file, and return whether it is there and whole."""
        try:
            with self.path.open("rb") as file:
                file.seek(-_LENGTH, os.SEEK_END)
                length = int.from_bytes(file.read())
                pixels = file.seek(-_LENGTH - length, os.SEEK_END)
                self.fingerprint, faults = json.loads(file.read(length))
        except (OSError, ValueError, TypeError):
            return False
        self.faults: dict[int, str] = dict(faults)
        self.shape = files - len(faults), *image
        if whole := pixels == math.prod(self.shape):
            self._pixels = np.memmap(self.path, np.uint8, "r", shape=self.shape)
        return whole

    def _prepare(self, family: str, length: int) -> None:
        """Delete this folder's outdated caches and what a kill left, and check for room."""
        location().mkdir(parents=True, exist_ok=True)
        partial = location().glob(f".{family}-*.partial")
        abandoned = [path for path in partial if not psutil.pid_exists(int(path.suffixes[-2][1:]))]
        for path in {*location().glob(f"{family}-*.bin"), *abandoned} - {self.path}:
            with contextlib.suppress(OSError):
                path.unlink()
        if length > (free := shutil.disk_usage(location()).free):
            raise OSError(
                f"the decoded images need {length / 2**30:,.1f} GiB, and {location()} has "
                f"{free / 2**30:.1f} GiB free; choose a smaller size, or set XDG_CACHE_HOME"
            )

    def __getitem__(self, indices: Any) -> decoding.Pixels:
        return np.array(self._pixels[indices])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pixels"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._pixels = np.memmap(self.path, np.uint8, "r", shape=self.shape)


def _listing(found: Found) -> str:
    digest = hashlib.sha256(str(_VERSION).encode())
    for file in found.files:
        with contextlib.suppress(OSError):  # decoding names a broken link, with all other faults
            stat = os.stat(os.path.join(found.root, file))
            digest.update(os.fsencode(f"{file} {stat.st_size} {stat.st_mtime_ns}\n"))
    return digest.hexdigest()
