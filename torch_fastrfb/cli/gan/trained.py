"""The generator of a finished run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import NamedTuple

from torch import nn

from torch_fastrfb.cli.folder import GanFolder
from torch_fastrfb.cli.gan import saving
from torch_fastrfb.cli.gan.model import saved_generator


class Trained(NamedTuple):
    """A generator, what it takes, and its run's folder."""

    generator: nn.Module
    latent_dim: int
    classes: list[str]
    folder: Path


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments that :func:`load` reads."""
    parser.add_argument("run", type=str, help="the run's folder, or a checkpoint")
    parser.add_argument("--best", action="store_true", help="take best.ckpt, not last.ckpt")


def load(args: Namespace) -> Trained:
    """Return the generator that a run samples from."""
    run = Path(args.run).expanduser()
    folder = GanFolder(run.parent if run.is_file() else run)
    if args.best and folder.checkpoint.is_file() and not folder.best.is_file():
        raise FileNotFoundError(
            f"{folder.best} does not exist, since the run has not been scored; leave out --best, "
            "or train with a --frechet_every below the run's length"
        )
    path = run if run.is_file() else folder.checkpoint
    if args.best:
        path = folder.best
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; name the --out folder of fastrfb gan")
    stored = saving.load(path)
    try:
        generator, settings = saved_generator(stored), stored["hyper_parameters"]
    except (KeyError, TypeError, IndexError):
        raise ValueError(f"{path} is not a checkpoint of fastrfb gan") from None
    return Trained(generator, settings["latent_dim"], settings.get("classes", []), path.parent)
