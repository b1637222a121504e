"""The list of the files that a run has written, which are the only ones that it may delete.

The list is the file ``.fastrfb`` in the run's folder: a heading, and then one relative path a line.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_fastrfb._files import write_atomically

RUN_MARKER = ".fastrfb"
"""The name of the list. A folder that holds such a file is the folder of a run."""
_HEADING = "# The files that this run wrote. --overwrite deletes these and no others."


def listed(folder: Path) -> set[Path]:
    """Return the files on a folder's list. An entry that points out of the folder is ignored."""
    if not (folder / RUN_MARKER).exists():
        return set()
    names = map(Path, (folder / RUN_MARKER).read_text("utf-8").splitlines()[1:])
    return {folder / name for name in names if not name.anchor and ".." not in name.parts}


def write_list(folder: Path, paths: Iterable[Path]) -> None:
    """Make ``paths`` the whole of a folder's list."""
    write_atomically(folder / RUN_MARKER, f"{_HEADING}\n".encode() + _lines(folder, paths))


def add(folder: Path, *paths: Path) -> None:
    """Put files on the list, if the folder has one. Several processes may do so at once."""
    if (folder / RUN_MARKER).exists() and (new := set(paths) - listed(folder)):
        with (folder / RUN_MARKER).open("ab") as file:
            file.write(_lines(folder, new))


def reserve(folder: Path, *paths: Path) -> None:
    """List files that the run is about to write, unless that would replace one of the user's."""
    for path in sorted(set(paths) - listed(folder)):
        if path.exists() and (folder / RUN_MARKER).exists():
            raise FileExistsError(
                f"{path} would be replaced, and no run wrote it; move it, or choose another --out"
            )
    add(folder, *paths)


@contextmanager
def adding_events(folder: Path, directory: Path) -> Iterator[None]:
    """List the event file that the block opens in ``directory``, whose name TensorBoard chooses."""
    before = set(directory.glob("events.*"))
    try:
        yield
    finally:
        add(folder, *(set(directory.glob("events.*")) - before))


def _lines(folder: Path, paths: Iterable[Path]) -> bytes:
    return "".join(f"{path.relative_to(folder).as_posix()}\n" for path in sorted(paths)).encode()
