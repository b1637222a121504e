"""What a large folder of images costs in memory and in time."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import torch
from PIL import Image

from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.vision.data import ImageSet

_PER_FOLDER = 1000


def folder_memory(run: Run, counts: list[int] | None = None, size: int = 64) -> None:
    """Memory and time to open a folder of images and serve an epoch, first and on a resume.

    Args:
        run: where the results go.
        counts: numbers of images; 20,000 and 200,000 by default.
        size: their side.
    """
    jobs = [{"n": count("counts", n), "size": size} for n in counts or (20_000, 200_000)]
    cells, rows = run.map(opened, jobs), []
    for job, cell in zip(jobs, cells, strict=True):
        for start, one in cell.items():
            memory = f"{one['bytes'] / 2**20:.0f}", f"{one['bytes'] / cells[0][start]['bytes']:.3f}"
            rows.append((f"{job['n']:,}", start, one["decoded"], f"{one['seconds']:.1f}", *memory))
    header = ("images", "start", "decoded", "seconds to open", "own MiB", "ratio")
    run.table(f"A folder of JPEG files at size {size}", header, rows)


def opened(device: str, n: int, size: int) -> dict[str, Any]:
    """Make a folder of ``n`` images, and measure it in two new processes, one after the other.

    Only a thousand files are written. The rest are hard links to those.
    """
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch, "images")
        for index in range(n):
            folder, name = divmod(index, _PER_FOLDER)
            path = root / str(folder) / f"{name}.jpg"
            path.parent.mkdir(parents=True, exist_ok=True)
            if folder:
                os.link(root / "0" / path.name, path)
            else:
                Image.effect_noise((size, size), 50).convert("RGB").save(path)
        found = {}
        for start in ("first", "resumed"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found[start] = pool.submit(_epoch, scratch, size).result()
    return found


def _epoch(scratch: str, size: int) -> dict[str, Any]:
    """Time opening the folder, and find the most memory held while each image is read once."""
    os.environ["XDG_CACHE_HOME"] = scratch
    began = time.perf_counter()
    images = ImageSet("folder", str(Path(scratch, "images")), size, download=False, greyscale=False)
    seconds, most = time.perf_counter() - began, 0
    for batch in torch.randperm(len(images)).split(64):
        images[batch]
        # The pages of mapped files are left out: the system takes them back as it needs.
        memory = psutil.Process().memory_info()
        most = max(most, memory.rss - getattr(memory, "shared", 0))
    return {
        "seconds": seconds,
        "bytes": most,
        "decoded": "all" if images.pixels.decoded else "none",
    }
