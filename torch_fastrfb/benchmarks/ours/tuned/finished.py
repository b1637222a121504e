"""Finding the finished runs that the summary compares."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_fastrfb._checks import canonical
from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.ours.tuned.contest import TASKS
from torch_fastrfb.benchmarks.ours.tuned.methods import ADAM

_WANTED = f"a finished run of tuned with {ADAM}"


def by_task(folders: Sequence[str] | None) -> dict[str, Any]:
    """Return the stored results of each task, from ``folders`` or else from runs/tuned*.

    The tasks come in a fixed order, because the resampled intervals depend on it.
    """
    named = [Path(folder, results.RESULTS) for folder in folders or ()]
    found: dict[str, Any] = {}
    sources: dict[str, Path] = {}
    for path in named or sorted(Path("runs").glob(f"tuned*/{results.RESULTS}")):
        if not path.is_file():
            raise ValueError(f"{path.parent} holds no {path.name}; give --runs each run's folder")
        stored = results.load(path)
        if stored["benchmark"] == "tuned" and ADAM in stored.get("report", {}):
            name = canonical("task", stored["settings"]["task"], TASKS)
            if sources.setdefault(name, path) != path:
                both = f"{sources[name].parent} and {path.parent}"
                raise ValueError(f"{both} both hold {name}; name one run a task with --runs")
            found[name] = stored
            if stored["settings"].get("steps"):
                print(f"{path.parent} ran with its own steps")
        elif named:
            raise ValueError(f"{path} is not {_WANTED}; bench show prints any run")
        elif stored["benchmark"] == "tuned":
            print(f"Leaving out {path.parent}, which is not {_WANTED}")
    if not found:
        raise ValueError("found no finished run of tuned; name their folders with --runs")
    return {name: found[name] for name in TASKS if name in found}
