"""Finding the finished runs that a summary compares."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from torch_fastrfb._checks import canonical
from torch_fastrfb.benchmarks.harness import results


def by_task(
    benchmark: str, folders: Sequence[str] | None, tasks: Collection[str], methods: Sequence[str]
) -> dict[str, Any]:
    """Return each task's results in the order of ``tasks``, on which the resampling depends.

    Without ``folders``, take those that match runs/<benchmark>* and report on all of ``methods``.
    """
    wanted = f"a finished run of {benchmark} with {' and '.join(methods)}"
    named = [Path(folder, results.RESULTS) for folder in folders or ()]
    found: dict[str, Any] = {}
    sources: dict[str, Path] = {}
    for path in named or sorted(Path("runs").glob(f"{benchmark}*/{results.RESULTS}")):
        if not path.is_file():
            raise ValueError(f"{path.parent} holds no {path.name}; give --runs each run's folder")
        stored = results.load(path)
        if stored["benchmark"] == benchmark and {*methods} <= stored.get("report", {}).keys():
            name = canonical("task", stored["settings"]["task"], tasks)
            if sources.setdefault(name, path) != path:
                both = f"{sources[name].parent} and {path.parent}"
                raise ValueError(f"{both} both hold {name}; name one run a task with --runs")
            found[name] = stored
            if own := [key for key in ("steps", "lrs", "options") if stored["settings"].get(key)]:
                print(f"{path.parent} ran with its own {' and '.join(own)}")
        elif named:
            raise ValueError(f"{path} is not {wanted}")
        elif stored["benchmark"] == benchmark:
            print(f"Leaving out {path.parent}, which is not {wanted}")
    if not found:
        raise ValueError(f"found no finished run of {benchmark}; name their folders with --runs")
    return {name: found[name] for name in tasks if name in found}
