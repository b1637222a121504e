"""Reading YAML files as people save them."""

import codecs
import contextlib
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from torch_fastrfb._checks import unknown

SHIPPED = Path(__file__).parents[1] / "configs"
_MOST_BYTES, _MOST_LEVELS, _MOST_VALUES = 1 << 20, 20, 10_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Loader(yaml.SafeLoader):
    """The safe loader, but 1e-3 is a number, 1:00:00 is not, and a repeated key is an error."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise ValueError(f"line {key.start_mark.line + 1} sets {key.value!r} a second time")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_exponent(self, node: yaml.ScalarNode) -> float:
        value = float(node.value)
        return int(value) if value.is_integer() else value  # so that max_iter: 1e6 works


_Loader.add_constructor("!exponent", _Loader.construct_exponent)
_FIRST = [
    ("!exponent", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")),
    ("tag:yaml.org,2002:str", re.compile(r"\d+(:\d+)+$")),
]
_Loader.yaml_implicit_resolvers = {
    first: [*_FIRST, *resolvers]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def find(path: Path) -> Path:
    """Return ``path`` if it is a file, and else the shipped config of that name."""
    if path.is_file() or str(path.parent) not in (".", "configs"):
        return path
    shipped = {each.stem: each for each in sorted(SHIPPED.glob("*.yaml"))}
    if path.stem not in shipped and not path.exists():
        hint = unknown("shipped config", path.stem, shipped)
        raise FileNotFoundError(f"the config file {path} does not exist; {hint}")
    return shipped.get(path.stem, path)


def check_limits(text: str, source: object) -> None:
    """Refuse YAML that is too deep or, with its aliases expanded, too large to be settings."""
    anchors: dict[str, tuple[float, float]] = {}
    # For each open collection: its anchor, and the values and the levels within it so far.
    stack: list[list[Any]] = [[None, 0, 0]]
    with contextlib.suppress(yaml.YAMLError):  # which the loader reports better
        for event in yaml.parse(text):
            anchor, values, levels = getattr(event, "anchor", None), 1.0, 0.0
            if isinstance(event, yaml.CollectionStartEvent):
                anchors[anchor or ""] = math.inf, math.inf  # in case it contains itself
                stack.append([anchor, 0, 0])
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, values, levels = stack.pop()
                anchors[anchor or ""] = values, levels = values + 1, levels + 1
            elif isinstance(event, yaml.AliasEvent):
                values, levels = anchors.get(anchor or "", (1, 0))
            stack[-1][1:] = stack[-1][1] + values, max(stack[-1][2], levels)
            if len(stack) - 1 + stack[-1][2] > _MOST_LEVELS:
                raise ValueError(f"{source} nests deeper than the limit of {_MOST_LEVELS} levels")
            if stack[-1][1] > _MOST_VALUES:
                raise ValueError(
                    f"{source} holds more than the limit of {_MOST_VALUES:,} values and aliases"
                )


def read(path: Path) -> dict[str, Any]:
    """Return the mapping in a YAML file."""
    if not path.exists():
        raise FileNotFoundError(f"the config file {path} does not exist")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file; give --config a YAML file")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of 1 MiB for a config file")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}, is not UTF-8; save the file as UTF-8") from None
    check_limits(text, path)
    try:
        settings = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold 'key: value' lines")
    return settings


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Lay ``changes`` over ``base``, section by section."""
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both else value
    return merged


def check_keys(settings: dict[str, Any], known: Iterable[str], prefix: str = "") -> None:
    """Refuse a key that is neither among the dotted names ``known`` nor a section of them."""
    known = list(known)
    for key, value in settings.items():
        name = f"{prefix}{key}"
        section = any(option.startswith(f"{name}.") for option in known)
        if section and isinstance(value, dict):
            check_keys(value, known, f"{name}.")
        elif not (section or any(f"{name}.".startswith(f"{option}.") for option in known)):
            depth = name.count(".") + 1
            peers = {".".join(option.split(".")[:depth]): None for option in known}
            nearby = [option for option in peers if option.startswith(prefix)]
            raise ValueError(unknown("key", name, nearby))
