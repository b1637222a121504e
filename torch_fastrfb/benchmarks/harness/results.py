"""The format of ``results.json``."""

import json
import math
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import torch_fastrfb

FORMAT = 1
RESULTS = "results.json"


def new(name: str, settings: dict[str, Any], device: str) -> dict[str, Any]:
    """Return the record of a run that has no cells yet."""
    return {
        "format": FORMAT,
        "benchmark": name,
        "settings": settings,
        "versions": {"torch_fastrfb": torch_fastrfb.__version__, "torch": torch.__version__},
        "machine": {"cpu": platform.machine(), "cores": os.cpu_count(), "device": device},
        "complete": False,
        "cells": {},
    }


def load(path: Path) -> dict[str, Any]:
    """Read a ``results.json`` of any format up to ``FORMAT``."""
    try:
        stored = json.loads(path.read_bytes())
        version, _ = stored["format"], stored["cells"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a results file; choose another --out") from None
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format {version}, above {FORMAT}; upgrade torch_fastrfb")
    return stored


def key(function: Callable[..., Any], job: dict[str, Any]) -> str:
    """Name a cell by its function and its arguments."""
    return f"{function.__name__} {json.dumps(job, sort_keys=True)}"


def jsonable(value: Any) -> Any:
    """Return ``value`` with None for each NaN and inf, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
