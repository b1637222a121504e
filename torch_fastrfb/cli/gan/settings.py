"""The flags and config files of ``fastrfb gan``, and the trainer that they describe."""

import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torch_fastrfb._checks import canonical, count, unknown
from torch_fastrfb.cli import config, earlier_runs, options
from torch_fastrfb.cli.folder import GanFolder
from torch_fastrfb.cli.gan import memory, saving, scoring, watching
from torch_fastrfb.cli.gan.images import Images, default_source
from torch_fastrfb.cli.gan.model import NETWORKS, ImageGAN, alternates, usual_decay
from torch_fastrfb.lightning import ConvergenceMonitor, SampleGrid
from torch_fastrfb.vision.data import FOLDER_SIZE, SOURCES
from torch_fastrfb.vision.frechet import PRETRAINED

_OUT = "runs/image-gan"
_LOCATIONS = ("data.root", "data.download")
"""The settings of the data that a resumed run may change."""
_LINKS = {
    "model.classes": "data.class_names",
    "model.images": "data.count",
    "model.size": "data.size",
    "model.channels": "data.channels",
}
"""The model's arguments that are read from the loaded data, and have no flag."""
_COUNTS = {"max_steps": -1, "max_epochs": None}
"""The Trainer's limits on a run's length, each with the value that means no limit."""
_TIME_UNITS = ("weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds")
_HELP = """\
usage: fastrfb gan [--data.root FOLDER] [--config FILE] [flags]
Train a GAN on a folder of images, or without one on scikit-learn's digits.

  --data.root FOLDER      the images, in any subfolders
  --data.size N           their side (64)         --data.greyscale true
  --data.classes true     a class per subfolder   --data.flip true
  --data.batch_size N     (32)                    --data.source mnist|fashion-mnist|cifar10
  --model.network NAME    plain or dcgan          --model.width N    feature maps (32)
  --model.penalty X       on the critic's slope   --model.augment true|false
  --model.method NAME     the optimizer           --model.lr X
  --trainer.max_steps N   a step moves both players (10,000)
  --config FILE           YAML of any flags, or dcgan-digits or dcgan-fashion-mnist
  --out FOLDER            runs/image-gan, numbered if that is taken
  --resume, --overwrite   go on with the run in --out, or replace it
  --save_every N          steps between checkpoints (200)
  --frechet_every N       steps between Fréchet distances (2,000), which choose best.ckpt
  --device auto|cpu|cuda

Every argument of Lightning's Trainer is a flag too: --help all lists them."""


class _Parser(options.Parser, LightningArgumentParser):
    linked = tuple(_LINKS)


class CLI(LightningCLI):
    """A LightningCLI with this command's config reader, flags and output folder.

    The folder is claimed, until ``held`` closes, as soon as it is chosen.
    """

    def __init__(self, argv: Sequence[str], held: ExitStack) -> None:
        self.held = held
        if {"-h", "--help"} & set(argv) and "all" not in argv:
            print(_HELP)
            sys.exit(0)
        super().__init__(
            ImageGAN,
            Images,
            save_config_callback=None,
            trainer_defaults={"log_every_n_steps": 20},
            seed_everything_default=0,
            auto_configure_optimizers=False,
            args=list(argv),
            run=False,
        )

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return _Parser(prog="fastrfb gan [--config FILE]", description="Train a GAN.")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        options.add_common(parser, _OUT)
        parser.add_argument("--save_every", type=int, default=200, help="steps between checkpoints")
        parser.add_argument("--frechet_every", type=int | None, help="0 for never")
        parser.add_argument(
            "--frechet_features",
            type=str | None,
            help=f"a network of timm's, such as {PRETRAINED}, or {scoring.CLASSIFIER}",
        )
        parser.set_defaults({"data.batch_size": None})
        for target, source in _LINKS.items():
            parser.link_arguments(source, target, apply_on="instantiate")

    def parse_arguments(self, parser: Any, args: Any) -> None:
        files, rest = options.split_config(args)
        flags = options.as_flags(parser, files, rest)
        self.config = parser.parse_args(flags)
        self.folder, self.first_step = GanFolder.choose(self.config, _OUT), 0
        self.trained_with: dict[str, Any] = {}
        """The settings that the checkpoint to resume has recorded."""
        self.held.enter_context(self.folder.claimed())
        root = self.config.data.root
        if self.config.resume and self.folder.config.exists():
            self._resume(parser, flags)
        elif self.config.resume:
            # A requeued job repeats its whole command, which says what to train.
            if not (files or any(flag.startswith(("--data", "--model")) for flag in flags)):
                raise ValueError(
                    f"{self.folder.path} holds no run to resume; check --out, or leave out --resume"
                )
            if self.folder.checkpoint.exists():
                raise FileNotFoundError(f"{self.folder.config} is missing; put it back to resume")
            print(f"{self.folder.path} holds no run to resume, so one starts with these settings")
        if root is not None and not root.strip():
            raise ValueError("data.root is empty; name the folder that holds the images")
        if root and _source(self.config.data) == "digits":
            raise ValueError("the digits would ignore data.root; start a run with source folder")
        _complete(self.config)
        _check(self.config)
        memory.check_before_loading(self.config)

    def _resume(self, parser: Any, flags: list[str]) -> None:
        """Apply the flags to the run's stored settings, refusing another model or other data."""
        stored = earlier_runs.complete_settings(config.read(self.folder.config))
        if any(self.config.trainer[key] != unset for key, unset in _COUNTS.items()):
            stored["trainer"] = (stored.get("trainer") or {}) | _COUNTS
        earlier = options.as_flags(parser, [stored], [])
        self.config = parser.parse_args(earlier + flags)
        wanted = _complete(self.config)
        for key, value in _complete(parser.parse_args(earlier)).items():
            fixed = key.startswith(("model.", "data.")) and key not in _LOCATIONS
            if fixed and wanted[key] != value:
                raise ValueError(
                    f"{self.folder.config} has {key} = {value}, which --resume cannot change"
                )
        if self.folder.checkpoint.exists():
            self.first_step, self.trained_with = saving.progress(self.folder.checkpoint)
        elif self.folder.samples.exists():
            raise FileNotFoundError(f"{self.folder.checkpoint} is missing; put it back to resume")
        else:
            print(f"{self.folder.path} has no checkpoint yet, so its run starts from step 0")

    def refuse_changes(self) -> None:
        """Raise ValueError if the checkpoint would override a setting, such as an edited lr."""
        now = saving.settings(self.model.hparams, self.datamodule.state_dict())
        if type(self.config.seed_everything) is not int:
            del now["seed_everything"]
        for key, value in self.trained_with.items():
            if key not in _LINKS and now.get(key, value) != value:
                raise ValueError(
                    f"{self.folder.checkpoint} was trained with {key} = {value}, which --resume "
                    f"cannot change to {now[key]}; put that back, or start a new run"
                )

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        every, given = self.config.save_every, self.config.trainer
        grid = SampleGrid(every)
        shown = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in self.config.items()
            if key.startswith(("model.", "data.", "seed"))
        }
        usual = NETWORKS[self.config.model.network].frechet_every
        score_every, features = self.config.frechet_every, self.config.frechet_features
        scorer = scoring.Scorer(score_every, features, asked=score_every != usual)
        own_bar = "ProgressBar" in str(given.callbacks)
        bar = (
            [] if own_bar or given.enable_progress_bar is False else [watching.Bar(refresh_rate=10)]
        )
        monitor = ConvergenceMonitor(sections=watching.sections(bool(score_every)))
        self.trainer_defaults["callbacks"] = [
            monitor,
            grid,
            watching.Board(shown, grid, monitor),
            *bar,
            saving.Saver(self.folder, every, self._dump(), grid, scorer),
        ]
        if given.benchmark is None and not given.deterministic:
            kwargs["benchmark"] = True  # the shapes never change, so cuDNN may time its kernels
        if given.logger is None:
            kwargs["logger"] = watching.Logger(self.folder.path, self.first_step)
        trainer = super().instantiate_trainer(default_root_dir=self.folder.path, **kwargs)
        trainer.strategy.checkpoint_io = saving.AtomicIO()
        return trainer

    def _dump(self) -> str:
        """Return the settings as a config file that repeats the run in a new folder."""
        settings = self.config.clone()
        for key in ("out", "resume", "overwrite"):
            settings.pop(key)
        plain = yaml.safe_load(self.parser.dump(settings, skip_none=True, skip_validation=True))
        plain["model"].setdefault("average_decay", None)  # left out, it would mean auto
        return yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)


def _source(data: Any) -> str:
    return canonical("image source", data.source or default_source(data.root), SOURCES)


def _complete(settings: Any) -> Any:
    """Fill in every default that depends on another setting, so that the saved config is whole."""
    model, data, trainer = settings.model, settings.data, settings.trainer
    data.source = _source(data)
    if data.size is None and data.source == "folder":
        data.size = FOLDER_SIZE
    data.root = data.root and str(Path(data.root).expanduser().absolute())
    model.network = canonical("network", model.network, NETWORKS)
    if model.alternating is None:
        model.alternating = alternates(model.method, model.n_critic)
    usual = NETWORKS[model.network]
    if model.average_decay == "auto":
        model.average_decay = usual_decay(model.network, model.method)
    features = scoring.CLASSIFIER if model.network == "dcgan" else PRETRAINED
    for key, value in {
        "model.lr": usual.lr,
        "model.penalty": usual.penalty,
        "data.batch_size": usual.batch_size,
        "frechet_every": usual.frechet_every,
        "frechet_features": features,
    }.items():
        settings[key] = value if settings[key] is None else settings[key]
    if trainer.max_time is None and all(trainer[key] == v for key, v in _COUNTS.items()):
        trainer.max_steps = usual.steps
    if settings.device != "auto":
        trainer.accelerator = options.device(settings.device)
    return settings


def _check(settings: Any) -> None:
    """Refuse settings on which Lightning would fail with a traceback, or only in mid-run."""
    count("save_every", settings.save_every)
    count("frechet_every", settings.frechet_every, 0)
    scoring.check_features(settings.frechet_features)
    count("trainer.accumulate_grad_batches", settings.trainer.accumulate_grad_batches)
    count("trainer.log_every_n_steps", settings.trainer.log_every_n_steps, 0)
    limit = settings.trainer.max_time
    if isinstance(limit, dict) and (wrong := limit.keys() - {*_TIME_UNITS}):
        raise ValueError(f"trainer.max_time: {unknown('unit', min(wrong), _TIME_UNITS)}")
    if isinstance(limit, str) and not re.fullmatch(r"\d+(:\d+){3}", limit):
        raise ValueError(f"trainer.max_time must be days:hours:minutes:seconds, got {limit!r}")
