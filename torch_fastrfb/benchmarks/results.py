"""A benchmark's output folder: JSON, tables, plots and TensorBoard events."""

import io
import json
import math
import multiprocessing
import os
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

import torch_fastrfb

FORMAT = 1
RESULTS = "results.json"


def write_atomically(path: Path, content: bytes) -> None:
    """Leave either the old file or the whole new one."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def load(path: Path) -> dict[str, Any]:
    """Read a ``results.json`` of this or an earlier release."""
    try:
        stored = json.loads(path.read_bytes())
        version, _ = stored["format"], stored["cells"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a results file; choose another --out") from None
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format {version}, above {FORMAT}; upgrade torch_fastrfb")
    return stored


class Run:
    """One run of a benchmark, made of cells that are each saved as soon as they finish.

    Nothing is written, and ``prepare`` is not called, before the first cell is done. So bad input
    leaves no trace, and costs no earlier run.
    """

    def __init__(
        self,
        folder: Path,
        name: str,
        settings: dict[str, Any],
        device: str = "cpu",
        workers: int = 1,
        prepare: Callable[[], None] = lambda: None,
    ) -> None:
        self.folder, self.device, self.workers, self.prepare = folder, device, workers, prepare
        self.record: dict[str, Any] = {
            "format": FORMAT,
            "benchmark": name,
            "settings": settings,
            "versions": {"torch_fastrfb": torch_fastrfb.__version__, "torch": torch.__version__},
            "machine": {"cpu": platform.machine(), "cores": os.cpu_count(), "device": device},
            "complete": False,
            "cells": {},
        }
        self._tables: list[str] = []

    def resume(self) -> None:
        """Take over the finished cells of the run in this folder."""
        stored = load(self.folder / RESULTS)
        if stored["benchmark"] != self.record["benchmark"]:
            raise ValueError(f"{self.folder} holds {stored['benchmark']!r}; choose another --out")
        self.record["cells"] = stored["cells"]

    def map(self, function: Callable[..., Any], jobs: Iterable[dict[str, Any]]) -> list[Any]:
        """Return ``function(device=..., **job)`` for each job, as JSON would give it back."""
        cells = self.record["cells"]
        keyed = [(_key(function, job | {"device": self.device}), job) for job in jobs]
        todo = [(key, function, job, self.device) for key, job in keyed if key not in cells]
        done = self._compute(todo)
        for key, value in tqdm(
            done, function.__name__, len(todo), disable=len(todo) < 2, delay=0.5
        ):
            cells[key] = _jsonable(value)
            self.save()
        return [cells[key] for key, _ in keyed]

    def _compute(self, todo: list[Any]) -> Iterator[tuple[str, Any]]:
        if self.workers == 1 or len(todo) < 2:
            yield from map(_call, todo)
            return
        context = multiprocessing.get_context("spawn")
        with context.Pool(self.workers, torch.set_num_threads, (1,)) as pool:
            yield from pool.imap_unordered(_call, todo)

    def save(self, complete: bool = False) -> None:
        """Write ``results.json``."""
        self.record["complete"] = complete
        self._write(RESULTS, json.dumps(self.record, allow_nan=False).encode())

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a Markdown table, and add it to ``tables.md``."""
        cells = [[str(cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [" | ".join(map(str.ljust, row, widths)) for row in cells]
        self._tables.append(f"### {title}\n\n" + "".join(f"| {line} |\n" for line in lines))
        print(f"\n{self._tables[-1]}")
        self._write("tables.md", "\n".join(self._tables).encode())

    def figure(self, name: str, figure: Figure) -> None:
        """Save ``<name>.png``."""
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=100)
        self._write(f"{name}.png", picture.getvalue())

    def events(self, chart: str, curves: Mapping[str, Mapping[str, Sequence[Any]]]) -> None:
        """Write one TensorBoard run per curve, under shared tags so that they overlay."""
        for label, curve in curves.items():
            folder = self.folder / "tensorboard" / label
            for earlier in folder.glob(f"events.*.{chart}"):
                earlier.unlink()
            with SummaryWriter(str(folder), filename_suffix=f".{chart}") as writer:
                for quantity in sorted(curve.keys() - {"iteration"}):
                    for step, value in zip(curve["iteration"], curve[quantity], strict=True):
                        if value is not None:
                            writer.add_scalar(f"{chart}/{quantity}", value, step)

    def _write(self, name: str, content: bytes) -> None:
        self.prepare()
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / name, content)


def _key(function: Callable[..., Any], job: dict[str, Any]) -> str:
    return f"{function.__name__} {json.dumps(job, sort_keys=True)}"


def _call(task: tuple[str, Callable[..., Any], dict[str, Any], str]) -> tuple[str, Any]:
    key, function, job, device = task
    return key, function(device=device, **job)


def _jsonable(value: Any) -> Any:
    """JSON has no NaN or inf; they become null."""
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
