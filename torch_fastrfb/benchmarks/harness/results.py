"""The format of ``results.json``."""

import json
import math
import os
import platform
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
        version, _, benchmark = stored["format"], stored["cells"], stored["benchmark"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a results file; choose another --out") from None
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format {version}, above {FORMAT}; upgrade torch_fastrfb")
    if benchmark == "pictures":
        _name_the_optimizers(stored)
    return stored


def _name_the_optimizers(stored: dict[str, Any]) -> None:
    """Migrate a run of ``pictures`` whose arms left the optimizer to ``fastrfb gan``.

    Its cells get the flags that state what they measured, so that a resumed run finds them.
    """
    soap = ["--model.method=ReflectedSOAP", "--model.options={betas: [0, 0.99], reflection: 1}"]
    adam = ["--model.method=ReflectedAdam", "--model.options={reflection: 1}"]
    cells = {}
    for name, cell in stored["cells"].items():
        function, job = split(name)
        if not any(flag.startswith("--model.method") for flag in job["flags"]):
            dcgan = "--model.network=dcgan" in job["flags"]
            job["flags"][:0] = [*adam, "--model.average_decay=0.99"] if dcgan else soap
        cells[key(function, job)] = cell
    if cells.keys() != stored["cells"].keys():
        arms = stored["settings"]["arms"] or ["default", "averaged Adam", "DCGAN"]
        renamed = ["ReflectedSOAP" if arm.lower() == "default" else arm for arm in arms]
        stored["settings"]["arms"], stored["cells"] = renamed, cells


def key(function: str, job: dict[str, Any]) -> str:
    """Name a cell by its function's name and its arguments."""
    return f"{function} {json.dumps(job, sort_keys=True)}"


def split(name: str) -> tuple[str, dict[str, Any]]:
    """Return the function's name and the arguments from which :func:`key` made a cell's name."""
    function, _, job = name.partition(" ")
    return function, json.loads(job)


def jsonable(value: Any) -> Any:
    """Return ``value`` with None for each NaN and inf, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
