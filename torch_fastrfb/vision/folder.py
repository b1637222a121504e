"""Finding the images in a folder."""

import contextlib
import importlib
import os
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from torch_fastrfb._run_files import RUN_MARKER

_NOT_PICTURES = {"BUFR", "EPS", "FITS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF"}
"""Formats that Pillow recognises, but that hold other data or need another program."""
_CLUTTER = {
    *("@eadir", "@__thumb", "@recycle", "#recycle", "#snapshot"),
    *("__macosx", "$recycle.bin", "system volume information"),
}
"""Folders in which a NAS, an archiver or a system keeps thumbnails and deleted files."""
_REMEDIES = {
    ".heic": "install pillow-heif, or convert them",
    ".heif": "install pillow-heif, or convert them",
    ".avif": "upgrade Pillow, or convert them",
    ".zip": "unpack them first",
}


class Selection(NamedTuple):
    """The suffixes to take and the folders to skip, with a name that keeps their caches apart."""

    suffixes: Collection[str] | None = None
    """By default, all that Pillow reads."""
    clutter: Collection[str] = _CLUTTER
    name: str = ""
    sound_exif_only: bool = False
    """Whether a malformed EXIF block makes a picture count as unreadable."""


@dataclass
class Found:
    """The images under ``root``, by their paths from there."""

    root: Path
    selection: Selection
    files: list[str] = field(default_factory=list)
    labels: list[int] = field(default_factory=list)
    classes: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)

    def remarks(self) -> str:
        """Return a clause that counts the skipped files and folders by kind, or "" if none."""
        remedies = {f"{suffix} files": f": {remedy}" for suffix, remedy in _REMEDIES.items()}
        counts = self.skipped.most_common()
        kinds = ", ".join(f"{kind} ({number:,}{remedies.get(kind, '')})" for kind, number in counts)
        return kinds and f"; skipped: {kinds}"


def _readable() -> set[str]:
    """Return the suffixes of the picture formats that the installed Pillow opens."""
    with contextlib.suppress(ImportError):
        importlib.import_module("pillow_heif").register_heif_opener()
    formats = Image.registered_extensions()
    return {suffix for suffix in formats if formats[suffix] in Image.OPEN.keys() - _NOT_PICTURES}


def scan(root: Path, selection: Selection | None = None) -> Found:
    """Find what Pillow reads, in the order and with the labels of torchvision's ``ImageFolder``.

    Each folder in ``root`` is a class, and the images in ``root`` itself are one more. Links are
    followed. Hidden files, thumbnail folders and the folders of runs are skipped.
    """
    selection = selection or Selection()
    suffixes, clutter = selection.suffixes or _readable(), selection.clutter
    found, by_folder = Found(root, selection), {}
    todo = [("", frozenset([root.resolve()]))]
    while todo:
        inside, ancestors = todo.pop()
        files = by_folder[inside] = list[str]()
        with os.scandir(root / inside) as entries:
            for entry in entries:
                path, suffix = os.path.join(inside, entry.name), os.path.splitext(entry.name)[1]
                if entry.name.startswith("."):
                    found.skipped["hidden"] += 1
                elif not entry.is_dir():
                    if suffix.lower() in suffixes:
                        files.append(path)
                    else:
                        found.skipped[f"{suffix.lower() or 'unsuffixed'} files"] += 1
                elif entry.name.lower() in clutter:
                    found.skipped[f"{entry.name} folders"] += 1
                elif Path(entry, RUN_MARKER).exists():
                    found.skipped["folders of runs"] += 1
                elif (real := Path(entry).resolve()) in ancestors:
                    found.skipped["links that loop"] += 1
                else:
                    todo.append((path, ancestors | {real}))
    classes: dict[str, int] = {}
    for inside in sorted(by_folder, key=lambda name: (not name, name.partition(os.sep)[0], name)):
        if files := sorted(by_folder[inside]):
            found.files += files
            label = classes.setdefault(inside.partition(os.sep)[0], len(classes))
            found.labels += [label] * len(files)
    found.classes = [name or "." for name in classes]
    if not found.files:
        raise ValueError(
            f"found no images under {root}{found.remarks()}. Check root, or name the source if "
            "these are the files of a standard data set"
        )
    return found
