"""The folder of a run of ``fastrfb gan``."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from torch_fastrfb._files import RUN_MARKER

_MADE = ("tensorboard/*", "sample-*.png", "generator.pt2", "best.ckpt")
"""What belongs to a run, beside the files that its successor writes anew."""


class RunFolder:
    """A run that is overwritten stays in place until the new one has its first checkpoint."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self.overwrite = path, overwrite
        self.checkpoint, self.config = path / "last.ckpt", path / "config.yaml"
        self.samples, self.best = path / "samples.png", path / "best.ckpt"
        self._outdated = self._made() if overwrite else set()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other runs. One that saves nothing leaves it as it was."""
        if any(os.environ.get(rank, "0") != "0" for rank in ("RANK", "LOCAL_RANK", "NODE_RANK")):
            yield
            return
        new = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / RUN_MARKER).touch()
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise FileExistsError(
                f"another run is using {self.path}; choose another --out"
            ) from None
        os.environ["FASTRFB_OUT"] = str(self.path)  # for the ranks that Lightning starts
        for leftover in self.path.glob(".*.partial"):
            leftover.unlink()
        made, saved = self._made(), self._version()
        try:
            yield
        finally:
            if self.overwrite and self._version() == saved:
                self._delete(self._made() - made)
            lock.release()
            Path(lock.lock_file).unlink(missing_ok=True)
            if new and not self.config.exists():
                shutil.rmtree(self.path)
                for parent in (folder for folder in new[1:] if not any(folder.iterdir())):
                    parent.rmdir()

    def drop_the_earlier_run(self) -> None:
        """Delete what is left of a run whose checkpoint has been replaced."""
        self._delete(self._outdated)
        self._outdated = set()

    def _made(self) -> set[Path]:
        return {path for pattern in _MADE for path in self.path.glob(pattern) if path.is_file()}

    def _version(self) -> tuple[int, int] | None:
        stat = self.checkpoint.stat() if self.checkpoint.exists() else None
        return stat and (stat.st_ino, stat.st_mtime_ns)

    @staticmethod
    def _delete(paths: set[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)
