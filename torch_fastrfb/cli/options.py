"""What the commands share: the parser, the common flags, and config files turned into flags."""

import argparse
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch
import yaml
from jsonargparse import ArgumentParser

from torch_fastrfb._checks import canonical
from torch_fastrfb.cli import config

_EXPONENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[eE]\+?\d{1,2}(?![\w.])")
_SWITCHES = ("resume", "overwrite")


class Parser(ArgumentParser):
    """A parser that raises, so that ``main`` can report the mistake in one line."""

    lists: frozenset[str] = frozenset()
    """The flags that take a list."""
    linked: Sequence[str] = ()
    """Options that are computed from others. If one is given, jsonargparse names its source."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


def add_common(parser: ArgumentParser, default_out: str) -> None:
    """Add the flags that every command has."""
    parser.add_argument("--device", type=str, default="auto", help="auto, cpu or cuda")
    parser.add_argument(
        "--out", type=str | None, help=f"output folder; {default_out}, numbered if that is taken"
    )
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")


def split_config(argv: Sequence[str]) -> tuple[list[config.Section], list[str]]:
    """Return the contents of the files that ``--config`` names, and the other arguments."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config", "-c", type=Path, action="append", default=[])
    try:
        known, rest = parser.parse_known_args(argv)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    return [config.read(config.find(path)) for path in known.config], rest


def as_flags(parser: Parser, files: Iterable[dict[str, Any]], argv: Sequence[str]) -> list[str]:
    """Turn the settings of ``files`` into flags, followed by ``argv``, so that later ones win.

    A file thereby means exactly what the same flags mean. An unknown name raises ValueError.
    """
    known = ["help", *parser.linked, *parser.get_defaults().keys()]
    sections = {name.rpartition(".")[0] for name in known}
    flags: list[str] = []
    for settings in files:
        config.check_keys(settings, known)
        flags += _spelt(settings, sections)
    given = {arg[2:].partition("=")[0].rstrip("+"): None for arg in argv if arg.startswith("--")}
    config.check_keys(given, known)
    flags = [*_joined(flags, parser.lists), *_joined(argv, parser.lists)]
    return [_with_integers(parser, flag) for flag in flags]


def _spelt(settings: dict[str, Any], sections: set[str], prefix: str = "") -> Iterator[str]:
    """Yield a flag for each setting. Values that are not text come from a stored run."""
    for key, value in settings.items():
        name = f"{prefix}{key}"
        if name in sections and isinstance(value, dict | None):
            yield from _spelt(value or {}, sections, f"{name}.")
        elif name in _SWITCHES:
            switch = yaml.SafeLoader.bool_values.get(str(value).lower())
            if switch is None:
                raise ValueError(f"{name} must be true or false, got {value!r}")
            if switch:
                yield f"--{name}"
        elif isinstance(value, config.Section):
            yield f"--{name}={value.text}"
        else:
            yield f"--{name}={value if isinstance(value, str) else json.dumps(value)}"


def _joined(argv: Sequence[str], lists: frozenset[str]) -> Iterator[str]:
    """Yield the arguments with each flag and its value as one, in the form ``--flag=value``.

    The items of a list may follow their flag one by one, as a shell's wildcard gives them.
    """
    rest = list(argv)
    while rest:
        flag, equals, value = (arg := rest.pop(0)).partition("=")
        following = list(itertools.takewhile(lambda item: not item.startswith("-"), rest))
        values = [value, *following] if equals else following
        if not (flag.startswith("--") and values) or flag == "--help":
            yield arg
            continue
        config.check_limits(values[0], "a flag")
        if values[0].startswith("#"):
            raise ValueError(
                f"{flag[2:]} is {values[0]!r}, which would be read as a comment; start a path "
                "with ./"
            )
        if flag[2:] in lists and values != ["null"]:
            del rest[: len(following)]
            yield f"{flag}={json.dumps(_items(flag, values))}"
        else:
            yield arg if equals else f"{flag}={rest.pop(0)}"


def _items(flag: str, values: list[str]) -> list[str]:
    """Return a list's items as they were typed, be they given one by one or as one YAML list."""
    if len(values) > 1 or not values[0].lstrip().startswith(("[", "- ", "&")):
        return values
    try:
        return yaml.load(values[0], yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise ValueError(f"{flag[2:]} is not a valid list: {error}") from None


def _with_integers(parser: Parser, flag: str) -> str:
    """Write out a number such as 1e6 if the flag's option takes integers alone."""

    def written_out(match: re.Match[str]) -> str:
        return str(int(number)) if (number := float(match[0])).is_integer() else match[0]

    if (integers := _EXPONENT.sub(written_out, flag)) != flag:
        try:
            parser.parse_args([flag])
        except ValueError:
            return integers
    return flag


def device(name: str) -> str:
    """Return cpu or cuda for the value of ``--device``."""
    name = canonical("device", name, ("auto", "cpu", "cuda"))
    if name == "cuda" and not torch.cuda.is_available():
        raise ValueError("--device cuda was given, but torch sees no GPU; use --device cpu")
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return name
