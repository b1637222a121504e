"""Reading YAML files as people save them."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from torch_fastrfb._checks import unknown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Loader(yaml.SafeLoader):
    """The safe loader, except that 1e-3 is a number and a repeated key is an error."""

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
_Loader.yaml_implicit_resolvers = {
    first: [("!exponent", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")), *resolvers]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def read(path: Path) -> dict[str, Any]:
    """Return the mapping in a YAML file."""
    if not path.is_file():
        raise FileNotFoundError(f"the config file {path} does not exist")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        settings = yaml.load(raw.decode(encoding), _Loader)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}, is not UTF-8; save the file as UTF-8") from None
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
