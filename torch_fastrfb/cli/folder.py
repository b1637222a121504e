"""The folder of a run. An earlier run there is resumed or replaced only on request."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

import filelock

from torch_fastrfb import _files, _run_files
from torch_fastrfb._run_files import RUN_MARKER
from torch_fastrfb.cli import earlier_runs

_LOCK = ".lock"


class RunFolder:
    """A benchmark's folder. A run that is overwritten stays until the new one has a result.

    Only files on the folder's list (see ``_run_files``) are ever deleted.
    """

    _PROGRESS: ClassVar[str] = "results.json"
    """The file that a run renews as it goes."""
    _SETTINGS: ClassVar[str] = "results.json"
    """The file that a run has once its settings are accepted."""
    _ALWAYS_WRITTEN: ClassVar[tuple[str, ...]] = ("results.json",)
    """The files of every run, which are listed from its start and replaced in place."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self.overwrite, self.holds_a_run = path, overwrite, _is_taken(path)
        self._outdated: dict[Path, object] = {}
        """The files of the run that is being overwritten, each with its :func:`_version`."""

    @classmethod
    def choose(cls, args: Any, default: str) -> Self:
        """Return the folder that ``--out``, ``--resume`` and ``--overwrite`` ask for."""
        if args.resume and args.overwrite:
            raise ValueError("give --resume or --overwrite, not both")
        # Lightning's DDP runs the command again for each rank, after rank 0 has chosen.
        if "FASTRFB_OUT" in os.environ and os.environ.get("LOCAL_RANK", "0") != "0":
            return cls(Path(os.environ["FASTRFB_OUT"]))
        if args.out is None:
            path = _numbered(default, reuse=args.resume or args.overwrite)
        else:
            path = Path(args.out).expanduser()
        if _is_taken(path) and not (path / RUN_MARKER).exists():
            raise FileExistsError(f"{path} holds other files; choose another --out")
        if _is_taken(path) and not (args.resume or args.overwrite):
            raise FileExistsError(f"{path} holds a run; add --resume or --overwrite")
        return cls(path, args.overwrite)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other runs. A run that saves nothing leaves it as it was."""
        if any(os.environ.get(rank, "0") != "0" for rank in ("RANK", "LOCAL_RANK", "NODE_RANK")):
            yield
            return
        created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / RUN_MARKER).touch()
        lock = filelock.FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise FileExistsError(
                f"another run is using {self.path}; choose another --out"
            ) from None
        os.environ["FASTRFB_OUT"] = str(self.path)  # for the ranks that Lightning starts
        try:
            with self._keeping_the_list():
                yield
        finally:
            lock.release()
            Path(lock.lock_file).unlink(missing_ok=True)
            if not self.holds_a_run and list(self.path.iterdir()) == [self.path / RUN_MARKER]:
                (self.path / RUN_MARKER).unlink()
                _remove_if_empty(created)

    @contextlib.contextmanager
    def _keeping_the_list(self) -> Iterator[None]:
        """Start the run's list of files, and delete the new ones if the run comes to nothing."""
        if not (self.path / RUN_MARKER).stat().st_size:
            _run_files.write_list(self.path, earlier_runs.written_files(self.path))
        earlier, progress = _run_files.listed(self.path), _version(self.path / self._PROGRESS)
        own = {self.path / name for name in self._ALWAYS_WRITTEN}
        _run_files.reserve(self.path, *own)
        for path in earlier | own | {self.path / RUN_MARKER}:
            for leftover in _files.leftovers(path):
                leftover.unlink()
        if self.overwrite:
            self._outdated = {path: _version(path) for path in earlier - own}
        try:
            yield
        finally:
            replaced_nothing = self.overwrite and _version(self.path / self._PROGRESS) == progress
            if replaced_nothing or not (self.path / self._SETTINGS).exists():
                self._delete(_run_files.listed(self.path) - earlier)

    def drop_the_earlier_run(self) -> None:
        """Delete those files of the run being overwritten that the new run has not replaced."""
        self._delete({path for path, then in self._outdated.items() if _version(path) == then})
        self._outdated = {}

    def keep(self, path: Path) -> None:
        """Put a file that the run has just written on its list."""
        _run_files.add(self.path, path)

    def _delete(self, paths: set[Path]) -> None:
        """Delete listed files with their entries, and the subfolders that this leaves empty."""
        for path in filter(Path.is_file, paths):
            path.unlink()
            _remove_if_empty(list(path.parents[: path.parents.index(self.path)]))
        if paths:
            _run_files.write_list(self.path, _run_files.listed(self.path) - paths)


class GanFolder(RunFolder):
    """The folder of ``fastrfb gan``."""

    _PROGRESS, _SETTINGS = "last.ckpt", "config.yaml"
    _ALWAYS_WRITTEN = (_PROGRESS, _SETTINGS, "samples.png")

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        super().__init__(path, overwrite)
        self.checkpoint, self.config = path / self._PROGRESS, path / self._SETTINGS
        self.samples, self.best = path / "samples.png", path / "best.ckpt"


def _is_taken(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and any(path.iterdir()))


def _numbered(name: str, reuse: bool) -> Path:
    """Return the first free one of name, name-2 and so on, or to ``reuse``, the one before it."""
    last, free, number = Path(name), Path(name), 1
    while _is_taken(free):
        number += 1
        last, free = free, Path(f"{name}-{number}")
    return last if reuse else free


def _version(path: Path) -> tuple[int, int] | None:
    """Return a value that changes whenever the file is written, or None if there is no file."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()
