"""Running a benchmark's cells, in parallel and resumably."""

import json
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from torch_fastrfb._memory import require_memory
from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.harness.outputs import Outputs

_WORKER_BYTES = 200 * 2**20
"""About what a process holds once it has imported torch."""


class Run(Outputs):
    """One run of a benchmark, made of cells that are each saved as soon as they finish.

    A cell is one call of a function, such as one training run, with its result.

    Nothing is written, and ``written`` is not called, before the first cell is done. So bad input
    leaves no trace, and costs no earlier run.
    """

    def __init__(
        self,
        folder: Path,
        name: str,
        settings: dict[str, Any],
        device: str = "cpu",
        workers: int = 1,
        written: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(folder, written)
        self.device, self.workers = device, workers
        self.record = results.new(name, settings, device)

    def resume(self) -> None:
        """Take over the finished cells of the run in this folder, if there is one."""
        if not (path := self.folder / results.RESULTS).exists():
            return
        stored = results.load(path)
        if stored["benchmark"] != self.record["benchmark"]:
            raise ValueError(f"{self.folder} holds {stored['benchmark']!r}; choose another --out")
        self.record["cells"] = stored["cells"]

    def map(self, function: Callable[..., Any], jobs: Iterable[dict[str, Any]]) -> list[Any]:
        """Return ``function(device=..., **job)`` for each job, as JSON would give it back."""
        cells = self.record["cells"]
        name = function.__name__
        keyed = [(results.key(name, job | {"device": self.device}), job) for job in jobs]
        todo = [(key, function, job, self.device) for key, job in keyed if key not in cells]
        done = self._compute(todo)
        for key, value in tqdm(done, name, len(todo), disable=len(todo) < 2, delay=0.5):
            cells[key] = results.jsonable(value)
            self.save()
        return [cells[key] for key, _ in keyed]

    def _compute(self, todo: list[Any]) -> Iterator[tuple[str, Any]]:
        """Yield each cell's key and value as it finishes, using at most one process a cell."""
        workers = min(self.workers, len(todo))
        if workers < 2:
            yield from map(_call, todo)
            return
        require_memory(workers * _WORKER_BYTES, f"running {workers} workers", remedy="use fewer")
        context = multiprocessing.get_context("spawn")
        with context.Pool(workers, torch.set_num_threads, (1,)) as pool:
            yield from pool.imap_unordered(_call, todo)

    def save(self, complete: bool = False) -> None:
        """Write ``results.json``, with the tables so far, which ``bench show`` prints."""
        self.record |= {"complete": complete, "tables": self._tables}
        self._write(results.RESULTS, json.dumps(self.record, allow_nan=False).encode())


def _call(task: tuple[str, Callable[..., Any], dict[str, Any], str]) -> tuple[str, Any]:
    key, function, job, device = task
    return key, function(device=device, **job)
