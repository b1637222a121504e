"""``fastrfb gan``."""

import os
import pickle
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from torch_fastrfb._checks import count
from torch_fastrfb._memory import require_memory
from torch_fastrfb.benchmarks.results import write_atomically
from torch_fastrfb.cli import config, options
from torch_fastrfb.lightning import ConvergenceMonitor, SampleGrid
from torch_fastrfb.lightning.dcgan import DCGAN, Images
from torch_fastrfb.vision import save_grid

_LOCATIONS = ("data.root", "data.download")


class _Parser(options.Parser, LightningArgumentParser):
    pass


class _CLI(LightningCLI):
    """LightningCLI with this command's config reader, flags and output folder."""

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return _Parser(prog="fastrfb gan [--config FILE]", description="Train a DCGAN.")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        options.add_common(parser, "runs/dcgan")
        parser.add_argument("--save_every", type=int, default=200, help="steps between checkpoints")
        parser.link_arguments("data.size", "model.size", apply_on="instantiate")
        parser.link_arguments("data.channels", "model.channels", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        settings, flags = options.split_config(args)
        self.config = parser.parse_args(options.as_flags(parser, settings, flags))
        self.output = options.Output(self.config, "runs/dcgan")
        if self.config.resume and (saved := self.output.path / "config.yaml").exists():
            earlier = options.as_flags(parser, config.read(saved), [])
            self.config = parser.parse_args(earlier + options.as_flags(parser, settings, flags))
            for key, value in parser.parse_args(earlier).items():
                fixed = key.startswith(("model.", "data.")) and key not in _LOCATIONS
                if fixed and self.config[key] != value:
                    raise ValueError(f"{saved} has {key} = {value}, which --resume cannot change")
        limits = self.config.trainer
        if (limits.max_steps, limits.max_epochs, limits.max_time) == (-1, None, None):
            limits.max_steps = 2000
        if self.config.device != "auto":
            self.config.trainer.accelerator = options.device(self.config.device)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        folder, every = self.output.path, count("save_every", self.config.save_every)
        self.grid = SampleGrid(every)
        saver = ModelCheckpoint(
            folder, "last", every_n_train_steps=every, enable_version_counter=False
        )
        self.trainer_defaults["callbacks"] = [ConvergenceMonitor(), self.grid, saver]
        if self.config.trainer.logger is None:
            kwargs["logger"] = TensorBoardLogger(folder, "", "tensorboard", default_hp_metric=False)
        return super().instantiate_trainer(default_root_dir=folder, **kwargs)


def main(argv: Sequence[str]) -> None:
    """Train, leaving ``last.ckpt``, ``samples.png``, ``config.yaml`` and TensorBoard events."""
    warnings.filterwarnings("ignore", ".*(`val_dataloader`|exists and is not empty|LeafSpec)")
    try:
        cli = _CLI(
            DCGAN,
            Images,
            save_config_callback=None,
            trainer_defaults={"log_every_n_steps": 20},
            seed_everything_default=0,
            auto_configure_optimizers=False,
            args=list(argv),
            run=False,
        )
    except MisconfigurationException as error:
        raise ValueError(str(error)) from None
    trainer, folder, data = cli.trainer, cli.output.path, cli.config.data
    pixels = data.batch_size * cli.datamodule.size**2
    require_memory(20 * pixels * cli.config.model.width, f"a batch of {data.batch_size}")
    last = folder / "last.ckpt"
    if trainer.is_global_zero:
        cli.output.claim()
        os.environ["FASTRFB_OUT"] = str(folder)
        write_atomically(folder / "config.yaml", _dump(cli).encode())
    resumed = _readable(last) if cli.config.resume and last.exists() else None
    try:
        trainer.fit(cli.model, cli.datamodule, ckpt_path=resumed, weights_only=True)
    except SystemExit:  # how Lightning ends on Ctrl-C
        if trainer.interrupted:
            raise KeyboardInterrupt from None
        raise
    trainer.save_checkpoint(last, weights_only=False)
    if trainer.is_global_zero:
        save_grid(cli.grid.draw(trainer, cli.model), folder / "samples.png")
        print(f"Results are in {folder}\nSee the curves with: tensorboard --logdir {folder}")


def _readable(path: Path) -> Path:
    try:
        torch.load(path, "meta", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError):
        raise ValueError(f"{path} is damaged or holds more than data; use --overwrite") from None
    return path


def _dump(cli: _CLI) -> str:
    """The settings as a config file that repeats the run in a new folder."""
    settings = cli.config.clone()
    for key in ("out", "resume", "overwrite"):
        settings.pop(key)
    return cli.parser.dump(settings, skip_none=True, skip_validation=True)
