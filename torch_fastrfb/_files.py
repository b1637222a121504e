"""Writing files so that a kill or a full disk costs nothing that was there before."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file beside ``path``, which replaces it if the block raises nothing."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def leftovers(path: Path) -> list[Path]:
    """Return the temporary files that :func:`replacing` left beside ``path`` when it was killed."""
    return list(path.parent.glob(f".{glob.escape(path.name)}.[0-9]*.partial"))


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Write ``content`` to ``path``, leaving either the old file or the whole new one."""
    try:
        with replacing(path) as file:
            file.write(content)
    except OSError as error:
        raise OSError(
            f"could not write {path}, which is as it was: {error.strerror or error}"
        ) from None
