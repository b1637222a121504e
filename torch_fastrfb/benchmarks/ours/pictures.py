"""``fastrfb gan`` as a user runs it, for a fixed time on a small colour set."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from torch_fastrfb._checks import canonical, number
from torch_fastrfb.benchmarks.harness import strips
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.lightning.samples import generating
from torch_fastrfb.vision import cache, load_images
from torch_fastrfb.vision.frechet import FrechetDistance, Pretrained

SETS = {
    "emoji": ["rubygems-integration/all/gems/gemojione-*/assets/png"],
    "icons": ["icons/Mint-Y/apps/48", "icons/Obsidian/apps/48", "icons/oxygen/base/48x48"],
}
"""Folders under /usr/share, from ruby-gemojione and the three icon themes."""
ARMS = {
    "default": ["--model.method=Minimax"],
    "ReflectedSOAP": [
        "--model.method=ReflectedSOAP",
        "--model.options={betas: [0, 0.99], reflection: 1}",
    ],
    "averaged Adam": [
        "--model.method=Adam",
        "--model.options={betas: [0, 0.99]}",
        "--model.lr=1e-3",
    ],
    "DCGAN": [
        "--model.method=ReflectedAdam",
        "--model.options={reflection: 1}",
        "--model.average_decay=0.99",
        "--model.network=dcgan",
    ],
}
"""The flags of each run. All name their optimizer, so that a stored cell says what it measured."""
_SAMPLES, _LOOKS = 2000, 5
_CURVES = ("tangent_residual_estimate/total", "velocity/total")


def pictures(
    run: Run,
    images: str = "emoji",
    arms: list[str] | None = None,
    minutes: float = 30,
    size: int = 32,
    lrs: list[float] | None = None,
) -> None:
    """The Fréchet distance that fastrfb gan reaches in equal CPU time, on one thread.

    Args:
        run: where the results go.
        images: emoji or icons, from Debian's packages, or a folder.
        arms: some of default, ReflectedSOAP, averaged Adam and DCGAN; all by default.
        minutes: of training, for each.
        size: the images' side.
        lrs: rates to try with each arm, in place of its own.
    """
    names = [canonical("arm", name, ARMS) for name in arms or ARMS]
    job = {"images": images, "seconds": 60 * number("minutes", minutes, 0), "size": size}
    flags = {name: ARMS[name] for name in names}
    if lrs:
        flags = {f"{n}, lr {lr}": [*ARMS[n], f"--model.lr={lr}"] for n in names for lr in lrs}
    found = run.map(train, [job | {"flags": each} for each in flags.values()])
    cells = dict(zip(flags, found, strict=True))
    rows = [
        (
            name,
            f"{c['looks'][-1]['step']:,}",
            f"{c['distance']:.3g}",
            f"{c['nearest']:.2f}",
            f"{c['copies']:.1%}",
        )
        for name, c in cells.items()
    ]
    header = ("run", "steps", "Fréchet distance", "distance to a training image", "copies")
    run.table(f"{images} at {size}×{size}, {minutes:g} minutes", header, rows)
    looks = [
        (name, f"{look['step']:,}", *(f"{look[key]:.3g}" for key in ("distance", *_CURVES)))
        for name, cell in cells.items()
        for look in cell["looks"]
    ]
    run.table("Along the way", ("run", "step", "Fréchet distance", "residual", "velocity"), looks)
    shown = {name: cell["picture"] for name, cell in cells.items()}
    shown[f"the training images nearest to those of {next(iter(cells))}"] = found[0]["neighbours"]
    run.figure("samples", strips.figure(shown))


def train(device: str, images: str, flags: list[str], seconds: float, size: int) -> Any:
    """Run the command, and score the generator in its checkpoint."""
    with tempfile.TemporaryDirectory() as scratch:
        root, out, looks = (Path(scratch, name) for name in ("images", "run", "looks.json"))
        root.mkdir()
        for index, folder in enumerate(_folders(images)):
            (root / str(index)).symlink_to(folder)
        arguments = {"seconds": seconds, "file": str(looks)}
        clock = {"class_path": f"{__name__}.Clock", "init_args": arguments}
        common = {"data.root": root, "data.size": size, "out": out, "device": device}
        common |= {"frechet_every": 0, "save_every": 10**9, "trainer.max_steps": 10**9}
        common |= {"trainer.callbacks": json.dumps([clock]), "trainer.enable_progress_bar": "false"}
        _fastrfb(scratch, "gan", *flags, *(f"--{name}={value}" for name, value in common.items()))
        _fastrfb(scratch, "export", str(out))
        generator = torch.export.load(out / "generator.pt2").module()
        latent_dim = torch.load(out / "last.ckpt", "cpu")["hyper_parameters"]["latent_dim"]
        real, labels = load_images("folder", root, size)
        found = {"looks": json.loads(looks.read_text())}
    noise = torch.randn(_SAMPLES, latent_dim, generator=torch.Generator().manual_seed(1))
    with torch.no_grad():
        samples = torch.cat([generator(chunk) for chunk in noise.split(250)])
    distance = FrechetDistance(real, labels, Pretrained())(samples)
    return (
        found
        | _novelty(samples, real)
        | {"distance": distance, "picture": strips.encode(samples[:32], 16)}
    )


def _fastrfb(scratch: str, *arguments: str) -> None:
    """Run the command in a process of one thread, with its cache of images in ``scratch``."""
    models = {"HF_HOME": str(cache.location().with_name("huggingface"))}  # stay where they are
    environment = models | os.environ | {"OMP_NUM_THREADS": "1", "XDG_CACHE_HOME": scratch}
    command = [sys.executable, "-m", "torch_fastrfb.cli", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, errors="replace")
    if done.returncode:
        raise ValueError(f"fastrfb {arguments[0]} failed: {done.stderr[-500:]}")


def _folders(images: str) -> list[Path]:
    """Return the folders of a named set, or else ``images`` as a folder."""
    if images not in SETS:
        return [Path(images).absolute()]
    found = [next(Path("/usr/share").glob(pattern), None) for pattern in SETS[images]]
    if None in found:
        raise ValueError(
            "this benchmark needs Debian's ruby-gemojione, mint-y-icons, obsidian-icon-theme and "
            "oxygen-icon-theme; install them, or give --images a folder"
        )
    return [folder for folder in found if folder]


def _novelty(samples: Tensor, real: Tensor) -> dict[str, Any]:
    """Measure how far samples are from the training set, as shares of its own spacing.

    A sample within a third of that counts as a copy. Duplicates in the set count once.
    """
    distinct = real.unique(dim=0)
    pixels = distinct.flatten(1)
    usual = torch.cdist(pixels, pixels).fill_diagonal_(torch.inf).amin(1).median()
    nearest, which = torch.cdist(samples.flatten(1), pixels).min(1)
    return {
        "nearest": float(nearest.median() / usual),
        "copies": float((nearest < usual / 3).float().mean()),
        "neighbours": strips.encode(distinct[which[:32]], 16),
    }


class Clock(Callback):
    """Ends a run after ``seconds`` of CPU time, and writes its progress to ``file`` five times.

    The time that it takes to score the generator is not counted.
    """

    def __init__(self, seconds: float, file: str) -> None:
        self.seconds, self.file = seconds, Path(file)
        self.looks: list[dict[str, float]] = []
        self.curves: dict[str, list[float]] = defaultdict(list)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        images = trainer.datamodule.images
        real = images[torch.arange(len(images))].to(pl_module.device)
        self.distance = FrechetDistance(real, images.labels, Pretrained())
        self.began = time.process_time()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        for name in trainer.callback_metrics.keys() & _CURVES:
            self.curves[name].append(float(trainer.callback_metrics[name]))
        spent = time.process_time() - self.began
        if spent < self.seconds * (len(self.looks) + 1) / _LOOKS or not self.curves:
            return
        with generating(trainer, pl_module, _SAMPLES) as noise:
            distance = self.distance(torch.cat([pl_module(chunk) for chunk in noise.split(250)]))
        medians = {name: statistics.median(values) for name, values in self.curves.items()}
        moves = trainer.global_step * (pl_module.n_critic + 1)  # the tables count each player's
        self.looks.append({"step": moves, "distance": distance, **medians})
        self.file.write_text(json.dumps(self.looks))
        self.curves.clear()
        self.began = time.process_time() - spent
        trainer.should_stop = len(self.looks) == _LOOKS
