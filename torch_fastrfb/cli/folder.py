"""The folder of a run. An earlier run there is resumed or replaced only on request."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Self

import filelock

from torch_fastrfb._files import RUN_MARKER

_LOCK = ".lock"


class RunFolder:
    """A benchmark's folder. A run that is overwritten stays until the new one has a result."""

    _PROGRESS: ClassVar[str] = "results.json"
    """The file that a run renews as it goes."""
    _SETTINGS: ClassVar[str] = "results.json"
    """The file that a run has once its settings are accepted."""
    _REPLACED: ClassVar[tuple[str, ...]] = ("*",)
    """What ``--overwrite`` deletes."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self.overwrite, self.holds_a_run = path, overwrite, _is_taken(path)
        self._outdated = self._contents() if overwrite else set()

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

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other runs. One that saves nothing leaves it as it was."""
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
        _delete(set(self.path.glob(".*.partial")))
        contents, version = self._contents(), self._version()
        try:
            yield
        finally:
            if self.overwrite and self._version() == version:
                _delete(self._contents() - contents)
            lock.release()
            Path(lock.lock_file).unlink(missing_ok=True)
            if not self.holds_a_run and not (self.path / self._SETTINGS).exists():
                self._undo_claim(created)

    def _undo_claim(self, created: list[Path]) -> None:
        """Remove the folders that were created for this run, or else its marker if that is all."""
        if created:
            shutil.rmtree(self.path)
        elif list(self.path.iterdir()) == [self.path / RUN_MARKER]:
            (self.path / RUN_MARKER).unlink()
        for parent in created[1:]:
            if not any(parent.iterdir()):
                parent.rmdir()

    def drop_the_earlier_run(self) -> None:
        """Delete what is left of the run that is being overwritten."""
        _delete(self._outdated)
        self._outdated = set()

    def keep(self, path: Path) -> None:
        """Take note that a file now belongs to the new run."""
        self._outdated.discard(path)

    def _contents(self) -> set[Path]:
        found = {path for pattern in self._REPLACED for path in self.path.glob(pattern)}
        return {path for path in found if path.name not in (RUN_MARKER, _LOCK)}

    def _version(self) -> tuple[int, int] | None:
        progress = self.path / self._PROGRESS
        return (progress.stat().st_ino, progress.stat().st_mtime_ns) if progress.exists() else None


class GanFolder(RunFolder):
    """The folder of ``fastrfb gan``, where ``--overwrite`` spares the user's own files."""

    _PROGRESS, _SETTINGS = "last.ckpt", "config.yaml"
    _REPLACED = ("tensorboard/*", "sample-*.png", "generator.pt2", "best.ckpt")

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        super().__init__(path, overwrite)
        self.checkpoint, self.config = path / self._PROGRESS, path / self._SETTINGS
        self.samples, self.best = path / "samples.png", path / "best.ckpt"

    def _contents(self) -> set[Path]:
        return set(filter(Path.is_file, super()._contents()))


def _is_taken(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and any(path.iterdir()))


def _numbered(name: str, reuse: bool) -> Path:
    """Return the first free one of name, name-2 and so on, or to ``reuse``, the one before it."""
    last, free, number = Path(name), Path(name), 1
    while _is_taken(free):
        number += 1
        last, free = free, Path(f"{name}-{number}")
    return last if reuse else free


def _delete(paths: set[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
