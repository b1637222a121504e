"""What a run stored, as text. No benchmark's code runs, so any run of any release can be shown."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.harness.outputs import TABLES, markdown

_MOST_ITEMS, _MOST_CHARACTERS = 10, 200
"""Anything longer is a curve or a picture, of which only the length is shown."""


def show(folder: Path) -> str:
    """Return the tables of the run in ``folder``, or else a listing of its measurements."""
    stored = results.load(folder / results.RESULTS)
    if not stored["complete"]:
        return f"{folder} holds an unfinished run.\n\n{_measurements(stored)}"
    if "tables" in stored:
        return "\n".join(stored["tables"])
    if (folder / TABLES).is_file():  # a results.json may have its tables only beside it
        return (folder / TABLES).read_text("utf-8")
    return _measurements(stored)


def _measurements(stored: dict[str, Any]) -> str:
    """List a run's settings, its report if it has one, and each cell's arguments and result."""
    sections = {f"{stored['benchmark']}: settings": [stored["settings"]]}
    for name, row in stored.get("report", {}).items():
        sections.setdefault("report", []).append({"row": name} | row)
    for key, value in stored["cells"].items():
        function, job = results.split(key)
        sections.setdefault(function, []).append(job | {"result": value})
    tables = []
    for title, records in sections.items():
        rows = [dict(_flattened(record)) for record in records]
        if header := list(dict.fromkeys(name for row in rows for name in row)):
            cells = [[row.get(name, "") for name in header] for row in rows]
            tables.append(markdown(title, header, cells))
    return "\n".join(tables)


def _flattened(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield each value of nested mappings as text, under a name such as ``result.seconds``."""
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list):
        if len(value) > _MOST_ITEMS:
            return f"({len(value):,} values)"
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, str):
        return value if len(value) <= _MOST_CHARACTERS else f"({len(value):,} characters)"
    return f"{value:.6g}" if isinstance(value, float) else json.dumps(value)
