"""The tables and the picture of one task."""

import math
import statistics
from collections.abc import Mapping
from typing import Any

from torch_fastrfb.benchmarks.harness import strips
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe
from torch_fastrfb.benchmarks.ours.tuned.training import SAVED

_SETTINGS = ("method", "lr", "betas", "discriminator's lr", "decay")


def helped(method: str, remedy: Mapping[str, float] | None) -> str:
    """Name a method together with its remedy, if it has one."""
    return ", ".join([method, *(f"{name} {value:g}" for name, value in (remedy or {}).items())])


def errors(row: Mapping[str, Any], weights: str | None = None) -> list[float]:
    """Return each seed's error, by default for the weights that the row keeps."""
    return [error or math.inf for error in row["errors"][weights or row["weights"]]]


def task(
    run: Run,
    title: str,
    rows: dict[str, dict[str, Any]],
    tried: Mapping[tuple[str, Recipe], Mapping[int, float]],
) -> None:
    """Write a task's tables and picture, and keep in the results what the summary reads."""
    searched = [(*_settings(*key), _listed(by_seed.values())) for key, by_seed in tried.items()]
    run.table(f"{title}: the search", (*_SETTINGS, "error by seed"), searched)
    shown = [
        (
            *_settings(helped(name, row.get("remedy")), row["recipe"]),
            SAVED if row["weights"] == SAVED else f"average over {row['weights']}",
            f"{statistics.fmean(errors(row)):.3g}",
            _listed(errors(row)),
        )
        for name, row in rows.items()
    ]
    run.table(f"{title}: new seeds", (*_SETTINGS, "weights", "error", "by seed"), shown)
    pictures = {name: picture for name, row in rows.items() if (picture := row.pop("picture"))}
    run.record["report"] = rows
    if pictures:
        run.figure("samples", strips.figure(pictures))


def _settings(method: str, recipe: Recipe) -> tuple[Any, ...]:
    lr, betas, factor, decay = recipe
    return method, f"{lr:g}", betas and tuple(betas), f"×{factor:g}", "linear" if decay else "none"


def _listed(values: Any) -> str:
    return " ".join(f"{value:.3g}" for value in values)
