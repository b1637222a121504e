"""``fastrfb demo``."""

import os
from collections.abc import Sequence

from torch_fastrfb.cli import bench, options, shell
from torch_fastrfb.cli.tour import demo


def main(argv: Sequence[str]) -> None:
    """Run the tour, two parts at a time."""
    parser = options.Parser(prog="fastrfb demo")
    options.add_common(parser, "runs/demo")
    own = parser.add_function_arguments(demo, skip={"run"})
    args = parser.parse_args(options.as_flags(parser, [], argv))
    folder = bench.execute(demo, "demo", args, own, workers=min(2, os.cpu_count() or 1))
    print(f"Pictures in {folder}: three-methods.png, convergence.png and digits.png")
    print(f"See it all with: {shell.command('tensorboard', '--logdir', folder)}")
