"""The ``fastrfb`` command."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

from torch_fastrfb import __version__, _compat
from torch_fastrfb._compile import CompileError

_COMMANDS = {
    "gan": "train a GAN on your images",
    "sample": "draw images from a run of gan",
    "export": "write a run's generator as a file that loads with torch alone",
    "bench": "reproduce a paper's experiment, or measure this library",
    "demo": "a short tour, with pictures and TensorBoard logs",
}
_MISTAKES = ValueError, OSError, MemoryError, FloatingPointError, ImportError, CompileError
_RESUMABLE = ("gan", "bench", "demo")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A mistake of the user's ends it with one line and a non-zero status."""
    for stream in (sys.stdout, sys.stderr):  # a pipe on Windows has a code page without ≤ or ×
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser("fastrfb", description="Each command has its own --help.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    command = parser.parse_args(argv[:1]).command
    try:
        module = "gan.command" if command == "gan" else command
        return importlib.import_module(f"{__name__}.{module}").main(argv[1:]) or 0
    except KeyboardInterrupt:
        advice = "; add --resume to go on from what was saved" if command in _RESUMABLE else ""
        print(f"fastrfb: interrupted{advice}", file=sys.stderr)
        return 130
    except Exception as error:
        if not (isinstance(error, _MISTAKES) or _compat.is_out_of_memory(error)):
            raise
        print(f"fastrfb: error: {' '.join(str(error).split()) or repr(error)}", file=sys.stderr)
        return 2
