"""``fastrfb export``."""

import io
from collections.abc import Sequence
from pathlib import Path

import torch

from torch_fastrfb._files import write_atomically
from torch_fastrfb.cli import options
from torch_fastrfb.cli.gan import trained


def main(argv: Sequence[str]) -> None:
    """Write a run's generator with ``torch.export``, for batches of any size."""
    summary = "Write a run's generator as a file that loads with torch alone."
    parser = options.Parser(prog="fastrfb export", description=summary)
    trained.add_arguments(parser)
    parser.add_argument("--out", type=str | None, help="generator.pt2 in the run by default")
    args = parser.parse_args(list(argv))
    generator, latent_dim, classes, folder = trained.load(args)
    out = Path(args.out or folder / "generator.pt2").expanduser()
    if out.suffix != ".pt2":
        raise ValueError(f"--out must end in .pt2, as torch.export.load expects; got {out}")
    noise = torch.zeros(2, latent_dim)
    inputs = (noise, torch.zeros(2).long()) if classes else (noise,)
    batch = tuple({0: torch.export.Dim.DYNAMIC} for _ in inputs)
    generator.to(memory_format=torch.contiguous_format)  # or saving warns
    program = torch.export.export(generator, inputs, dynamic_shapes=batch)
    torch.export.save(program, content := io.BytesIO())
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, content.getbuffer())
    print(f"Wrote {out}. It gives images in [-1, 1]:")
    labels = f", torch.randint({len(classes)}, (16,))" if classes else ""
    print(f"    torch.export.load({str(out)!r}).module()(torch.randn(16, {latent_dim}){labels})")
    if classes:
        print(f"The classes, from 0 on, are {', '.join(classes)}")
