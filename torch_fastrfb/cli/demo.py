"""``fastrfb demo``."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from torch_fastrfb.benchmarks.demo import demo
from torch_fastrfb.benchmarks.results import RESULTS, Run
from torch_fastrfb.cli import options


def main(argv: Sequence[str]) -> None:
    """Run the tour, two parts at a time."""
    parser = options.Parser(prog="fastrfb demo")
    options.add_common(parser, "runs/demo")
    own = parser.add_function_arguments(demo, skip={"run"})
    args = parser.parse_args(options.as_flags(parser, {}, argv))
    device, output = options.device(args.device), options.Output(args, "runs/demo")
    arguments, workers = {key: args[key] for key in own}, min(2, os.cpu_count() or 1)
    run = Run(output.path, "demo", arguments, device, workers, prepare=output.claim)
    if args.resume and (output.path / RESULTS).exists():
        run.resume()
    demo(run, **arguments)
    run.save(complete=True)
    print(f"Pictures: {output.path / 'convergence.png'} and {output.path / 'digits.png'}")
    print(
        f"See it all with: {Path(sys.executable).with_name('tensorboard')} --logdir {output.path}"
    )
