"""What the commands share: the parser, the device and the output folder."""

import argparse
import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch
from jsonargparse import ArgumentParser

from torch_fastrfb._checks import canonical
from torch_fastrfb.cli import config


class Parser(ArgumentParser):
    """A parser that raises, so that ``main`` can report the mistake in one line."""

    lists: frozenset[str] = frozenset()
    """The flags that take a list."""
    linked: Sequence[str] = ()
    """The flags that follow from others, which jsonargparse refuses with the right one's name."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


def add_common(parser: ArgumentParser, default_out: str) -> None:
    """Add the flags that every command has."""
    parser.add_argument("--device", type=str, default="auto", help="auto, cpu or cuda")
    parser.add_argument(
        "--out", type=str | None, help=f"output folder; {default_out}, numbered if that is taken"
    )
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    parser.add_argument("--overwrite", action="store_true", help="delete the run in --out first")


def split_config(argv: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Read the files named by ``--config``, later ones winning; also return the other flags."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config", "-c", type=Path, action="append", default=[])
    try:
        known, rest = parser.parse_known_args(argv)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    settings: dict[str, Any] = {}
    for path in known.config:
        settings = config.merge(settings, config.read(config.find(path)))
    return settings, rest


def as_flags(parser: Parser, settings: dict[str, Any], argv: Sequence[str]) -> list[str]:
    """Check all names, and put a file's settings ahead of the flags, which thereby win."""
    known = ["help", *parser.linked, *parser.get_defaults().keys()]
    sections = {name.rpartition(".")[0] for name in known}
    config.check_keys(settings, known)
    flags = {arg[2:].partition("=")[0].rstrip("+"): None for arg in argv if arg.startswith("--")}
    config.check_keys(flags, known)
    for arg in argv:
        config.check_limits(arg.partition("=")[2] if arg.startswith("--") else arg, "a flag")

    def spell(values: dict[str, Any], prefix: str) -> Iterable[str]:
        for key, value in values.items():
            name = f"{prefix}{key}"
            if name in sections and isinstance(value, dict | None):
                yield from spell(value or {}, f"{name}.")
            elif name in ("resume", "overwrite") and isinstance(value, bool):
                if value:
                    yield f"--{name}"
            else:
                if name in parser.lists and isinstance(value, str | float | int):
                    value = [value]  # as in "methods: EG"
                text = value if isinstance(value, str) else json.dumps(value, default=str)
                yield f"--{name}={text}"

    return [*spell(settings, ""), *_bracketed(argv, parser.lists)]


def _bracketed(argv: Sequence[str], lists: frozenset[str]) -> Iterable[str]:
    """Let a list's items follow its flag one by one, as a shell's wildcard gives them."""
    rest = list(argv)
    while rest:
        flag, _, value = (arg := rest.pop(0)).partition("=")
        plain = list(itertools.takewhile(lambda item: not item.startswith("-"), rest))
        items = [value, *plain] if value else plain
        takes_list = flag.startswith("--") and flag[2:] in lists
        if takes_list and items and not items[0].lstrip().startswith(("[", "-", "null")):
            del rest[: len(plain)]
            arg = f"{flag}={json.dumps(items)}"
        yield arg


def device(name: str) -> str:
    """Resolve ``--device``."""
    name = canonical("device", name, ("auto", "cpu", "cuda"))
    if name == "cuda" and not torch.cuda.is_available():
        raise ValueError("--device cuda was given, but torch sees no GPU; use --device cpu")
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return name
