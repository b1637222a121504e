"""Commands that the user is told to run, written so that they can be pasted into a shell."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path


def command(program: str, *arguments: str | Path) -> str:
    """Return a quoted command line for one of the programs that were installed with this library.

    The program gets its full path if the environment that holds it is not on the PATH.
    """
    if not shutil.which(program):
        program = shutil.which(program, path=Path(sys.executable).parent) or program
    words = [program, *map(_word, arguments)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _word(argument: str | Path) -> str:
    """Keep a path that starts with a hyphen from being taken for a flag."""
    if isinstance(argument, Path) and str(argument).startswith("-"):
        return os.path.join(os.curdir, argument)
    return str(argument)
