"""``fastrfb sample``."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_fastrfb._checks import canonical, count
from torch_fastrfb._memory import require_memory
from torch_fastrfb.cli import options
from torch_fastrfb.cli.gan import trained
from torch_fastrfb.vision import save_grid, tile

_FORMATS = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")


def main(argv: Sequence[str]) -> None:
    """Draw a grid of images, or a file for each."""
    parser = options.Parser(prog="fastrfb sample", description="Draw images from a run of gan.")
    trained.add_arguments(parser)
    parser.add_argument(
        "--n", type=int, default=64, help="how many, rounded up to whole rows of --interpolate"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument("--class", type=str, default="", help="the one to draw; by default, all")
    parser.add_argument(
        "--interpolate",
        type=int | None,
        help="draw rows of this many images, each turning from one sample into another",
    )
    parser.add_argument(
        "--out",
        type=str | None,
        help="an image file for a grid, or a folder for one file each; sample-SEED.png in the run",
    )
    args = parser.parse_args(list(argv))
    generator, latent_dim, classes, folder = trained.load(args)
    n, out = count("n", args.n), Path(args.out or folder / f"sample-{args.seed}.png").expanduser()
    grid = out.suffix[1:].isalpha() and not out.is_dir()
    if grid and out.suffix.lower() not in _FORMATS:
        raise ValueError(f"--out must be a folder, or end in one of {', '.join(_FORMATS)}")
    frames = 1 if args.interpolate is None else count("interpolate", args.interpolate, 2)
    n = math.ceil(n / frames) * frames
    require_memory(n * 20 * generator(torch.zeros(1, latent_dim)).numel(), f"drawing {n} images")
    noise = torch.randn(n, latent_dim, generator=torch.Generator().manual_seed(args.seed))
    inputs = [noise if frames == 1 else _arcs(noise, frames)]
    if name := args["class"]:
        if not classes:
            raise ValueError("this run has no classes; train one with --data.classes true")
        if name not in classes:
            name = canonical("class", name, classes)
        inputs.append(torch.full((n,), classes.index(name)))
    elif classes:
        inputs.append(torch.arange(n) // frames % len(classes))
    chunks = zip(*(each.split(256) for each in inputs), strict=True)
    images = torch.cat([generator(*chunk) for chunk in chunks])
    (out.parent if grid else out).mkdir(parents=True, exist_ok=True)
    if grid:
        save_grid(tile(images, args.interpolate), out)
    else:
        for index, image in enumerate(images):
            label = f"-{_in_a_file_name(classes[inputs[1][index]])}" if classes else ""
            save_grid((image + 1) / 2, out / f"{args.seed}-{index:05}{label}.png")
    print(f"Wrote {n} images to {out}")


def _in_a_file_name(name: str) -> str:
    """Return a class's name with a hyphen for anything but letters and digits."""
    return re.sub(r"\W", "-", unicodedata.normalize("NFC", name))


def _arcs(noise: Tensor, frames: int) -> Tensor:
    """Make each row of ``frames`` noise vectors turn from its first vector into its last.

    The path is a quarter of a circle, on which noise stays standard normal.
    """
    rows, angles = noise.unflatten(0, (-1, frames)), torch.linspace(0, math.pi / 2, frames)[:, None]
    return (rows[:, :1] * angles.cos() + rows[:, -1:] * angles.sin()).flatten(0, 1)
