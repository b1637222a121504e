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

from torch_fastrfb._files import replacing, write_atomically
from torch_fastrfb.vision import decoding
from torch_fastrfb.vision.folder import Found

_VERSION = 4
"""Raise it when decoding changes, so that old caches are not used."""


def location() -> Path:
    """Return the folder of the caches. Any file in it may be deleted."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch_fastrfb")


class Cached:
    """The readable images of ``found``, indexed as an array.

    ``path`` holds the bare pixels. A JSON file beside it holds their hash, and what is wrong with
    each unreadable file. Both are named by two hashes: one of the folder and the images' shape, and
    one of each file's name, size and time of change. So a changed folder misses its cache.
    """

    def __init__(self, found: Found, size: int, greyscale: bool) -> None:
        image = 1 if greyscale else 3, size, size
        variant = found.selection.name
        family = hashlib.sha256(os.fsencode(f"{found.root.resolve()} {image}{variant}")).hexdigest()
        self.path = location() / f"{family[:16]}-{_listing(found)[:16]}.bin"
        _make_private_folder()
        self.decoded = False
        """Whether the images had to be decoded, because no whole cache held them."""
        try:
            self._open(len(found.files), image)
        except (OSError, ValueError):
            self._make_room(family[:16], len(found.files) * math.prod(image))
            self._decode(found, size, greyscale)
            self._open(len(found.files), image)
            self.decoded = True

    def _open(self, files: int, image: tuple[int, ...]) -> None:
        """Map the pixels. NumPy raises ValueError if their file is too short."""
        self.fingerprint, faults = json.loads(self.path.with_suffix(".json").read_bytes())
        self.faults: dict[int, str] = dict(faults)
        self.shape = files - len(faults), *image
        self._pixels = np.memmap(self.path, np.uint8, "r", shape=self.shape)

    def _decode(self, found: Found, size: int, greyscale: bool) -> None:
        digest, faults = hashlib.sha256(), dict[int, str]()
        with replacing(self.path) as file:
            for image in decoding.decode_all(found, size, greyscale, faults):
                digest.update(pixels := image.tobytes())
                file.write(pixels)
        self.path.chmod(0o600)
        note = json.dumps([digest.hexdigest(), list(faults.items())])
        write_atomically(self.path.with_suffix(".json"), note.encode())
        self.path.with_suffix(".json").chmod(0o600)

    def _make_room(self, family: str, length: int) -> None:
        """Delete this folder's outdated caches and what a kill left, and check the free space."""
        partial = location().glob(f".{family}-*.partial")
        abandoned = [path for path in partial if not psutil.pid_exists(int(path.suffixes[-2][1:]))]
        outdated = [path for path in location().glob(f"{family}-*") if path.stem != self.path.stem]
        for path in outdated + abandoned:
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


def _make_private_folder() -> None:
    """Make the caches' folder, and close it and the caches that it holds to all but their owner."""
    location().mkdir(0o700, parents=True, exist_ok=True)
    try:
        location().chmod(0o700)
        for path in location().glob("*.bin"):
            with contextlib.suppress(FileNotFoundError):  # another run found it outdated
                path.chmod(0o600)
    except PermissionError:
        raise PermissionError(
            f"cannot close {location()} to other users, and it would hold copies of your images; "
            "set XDG_CACHE_HOME to a folder of your own"
        ) from None


def _listing(found: Found) -> str:
    """Return a hash of each file's name, size and time of change."""
    digest = hashlib.sha256(str(_VERSION).encode())
    for file in found.files:
        with contextlib.suppress(OSError):  # decoding names a broken link, with all other faults
            stat = os.stat(os.path.join(found.root, file))
            digest.update(os.fsencode(f"{file} {stat.st_size} {stat.st_mtime_ns}\n"))
    return digest.hexdigest()
