"""Reading config files. A value stays the text that was typed, for the flags' parser to read."""

import contextlib
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from torch_fastrfb._checks import unknown

SHIPPED = Path(__file__).parents[1] / "configs"
_MOST_BYTES, _MOST_LEVELS, _MOST_VALUES = 1 << 20, 20, 10_000


class Section(dict[str, Any]):
    """A mapping in a config file. Each value is a section, a text, or None if it is null or empty.

    ``text`` is the whole mapping as YAML, for an option that takes a mapping as its value.
    """

    def __init__(self, node: yaml.MappingNode) -> None:
        own = set()
        for key, _ in node.value:
            if str(key.value) in own:
                raise ValueError(f"line {key.start_mark.line + 1} sets {key.value!r} a second time")
            own.add(str(key.value))
        self.text: str = yaml.serialize(node, allow_unicode=True)
        merged = yaml.MappingNode(node.tag, list(node.value))
        yaml.SafeLoader("").flatten_mapping(merged)  # which expands the key <<
        super().__init__((str(key.value), _value(value)) for key, value in merged.value)


def _value(node: yaml.Node) -> Section | str | None:
    if not node.tag.startswith("tag:yaml.org,2002:") or "python/" in node.tag:
        raise ValueError(f"line {node.start_mark.line + 1} has the unknown tag {node.tag}")
    if isinstance(node, yaml.MappingNode):
        return Section(node)
    if isinstance(node, yaml.SequenceNode):
        return yaml.serialize(node, allow_unicode=True)
    return None if node.tag.endswith(":null") else node.value


def find(path: Path) -> Path:
    """Return ``path`` if it is a file, and else the shipped config of that name."""
    if path.is_file() or str(path.parent) not in (".", "configs"):
        return path
    shipped = {each.stem: each for each in sorted(SHIPPED.glob("*.yaml"))}
    if path.stem not in shipped and not path.exists():
        hint = unknown("shipped config", path.stem, shipped)
        raise FileNotFoundError(f"the config file {path} does not exist; {hint}")
    return shipped.get(path.stem, path)


def check_limits(text: str | bytes, source: object) -> None:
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


def read(path: Path) -> Section:
    """Return the mapping in a YAML file."""
    if not path.exists():
        raise FileNotFoundError(f"the config file {path} does not exist")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file; give --config a YAML file")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of 1 MiB for a config file")
    raw = path.read_bytes()
    check_limits(raw, path)
    try:
        node = yaml.compose(raw, yaml.SafeLoader)
        settings = node and _value(node)
    except yaml.reader.ReaderError as error:
        line = raw.count(b"\n", 0, error.position) + 1
        raise ValueError(
            f"{path}, line {line}, is not UTF-8 text ({error.reason}); save the file as UTF-8"
        ) from None
    except (yaml.YAMLError, ValueError) as error:
        fault = str(error).replace(' in "<byte string>",', " in")
        raise ValueError(f"{path} is not valid YAML{_unseen_cause(error)}: {fault}") from None
    if not isinstance(settings, Section):
        raise ValueError(f"{path} must hold 'key: value' lines")
    return settings


def _unseen_cause(error: Exception) -> str:
    """Name a character of the faulty file that looks like a space and is none to YAML."""
    text = getattr(getattr(error, "problem_mark", None), "buffer", None) or ""
    for letter, name in (("\xa0", "a no-break space"), ("\t", "a tab")):
        if letter in text:
            line = text.count("\n", 0, text.index(letter)) + 1
            return f" (line {line} has {name}; type plain spaces)"
    return ""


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
