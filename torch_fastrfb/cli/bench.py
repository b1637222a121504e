"""``fastrfb bench``."""

import difflib
import inspect
import typing
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from torch_fastrfb._checks import canonical, count
from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.show import show
from torch_fastrfb.cli import options, shell
from torch_fastrfb.cli.folder import RunFolder

BENCHMARKS = {
    "tables": "benchmarks.papers.fast_rfb:tables",
    "parameters": "benchmarks.papers.fast_rfb:parameters",
    "comparison": "benchmarks.papers.fast_rfb:comparison",
    "fast-ogda": "benchmarks.papers.fast_ogda:figures",
    "three-methods": "benchmarks.papers.three_methods:three_methods",
    "profile": "benchmarks.papers.profile:profile",
    "projected": "benchmarks.papers.projected:projected",
    "rates": "benchmarks.papers.rates:rates",
    "auto": "benchmarks.ours.automatic:automatic",
    "convex": "benchmarks.ours.convex.contest:convex",
    "tuned": "benchmarks.ours.tuned.contest:tuned",
    "fine-tuning": "benchmarks.ours.tuned.fine_tuning:fine_tuning",
    "tuned-summary": "benchmarks.ours.tuned.summary:summary",
    "pictures": "benchmarks.ours.pictures:pictures",
    "advice": "benchmarks.ours.advice.contest:advice",
    "broken-gan": "benchmarks.ours.advice.broken:broken_gan",
    "verdicts": "benchmarks.ours.advice.gallery:verdicts",
    "step-speed": "benchmarks.ours.speed.steps:step_speed",
    "monitor-cost": "benchmarks.ours.speed.monitor:monitor_cost",
    "launches": "benchmarks.ours.speed.launches:launches",
    "solver-speed": "benchmarks.ours.speed.solvers:solver_speed",
    "folder-memory": "benchmarks.ours.speed.folders:folder_memory",
    "peers": "benchmarks.ours.speed.peers:peers",
    "programs": "benchmarks.ours.speed.programs:programs",
    "layers": "benchmarks.ours.speed.layers:layers",
}


def main(argv: Sequence[str]) -> None:
    """Run the benchmark named first, or by the config's ``benchmark`` key, or else the tables."""
    files, rest = options.split_config(argv)
    name = None
    for settings in files:
        name = settings.pop("benchmark", name)
    if rest and not rest[0].startswith("-"):
        name, *rest = rest
    if name == "show":
        return _show(rest)
    if name is None and {"-h", "--help"} & set(rest):
        print(_overview())
        return
    if name is None and any(files):
        near = difflib.get_close_matches("benchmark", [key for f in files for key in f], n=1)
        hint = f"it has {near[0]!r}; did you mean 'benchmark'?" if near else "add one"
        raise ValueError(f"the config has no key that names the benchmark: {hint}")
    name = canonical("benchmark", name or "tables", BENCHMARKS)
    function = _load(name)
    parser = options.Parser(prog=f"fastrfb bench {name} [--config FILE]")
    options.add_common(parser, f"runs/{name}")
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    own = parser.add_function_arguments(function, skip={"run"})
    hints = typing.get_type_hints(function)
    parser.lists = frozenset(key for key in own if str(hints[key]).startswith("list["))
    args = parser.parse_args(options.as_flags(parser, files, rest))
    if stored := _stored_settings(args, name):
        args = parser.parse_args(options.as_flags(parser, [stored, *files], rest))
    measures_the_machine = ".speed." in BENCHMARKS[name]
    if count("workers", args.workers) > 1 and measures_the_machine:
        raise ValueError("timings need the machine to themselves; leave out --workers")

    output = execute(function, name, args, own, args.workers)
    print(f"Results are in {output}")
    if (output / "tensorboard").exists():
        print(f"See the curves with: {shell.command('tensorboard', '--logdir', output)}")


def _show(folders: Sequence[str]) -> None:
    """Print what each run stored."""
    if not folders or not all(Path(folder, results.RESULTS).is_file() for folder in folders):
        raise ValueError(f"give bench show one or more folders that hold a {results.RESULTS}")
    for folder in folders:
        print(f"\n{show(Path(folder))}")


def _stored_settings(args: Any, name: str) -> dict[str, Any]:
    """Return the settings of the run to resume, which stand wherever no others are given."""
    path = RunFolder.choose(args, f"runs/{name}").path / results.RESULTS
    if not (args.resume and path.exists()) or (stored := results.load(path))["benchmark"] != name:
        return {}
    return stored["settings"] | {"device": stored["machine"]["device"]}


def execute(
    function: Callable[..., None], name: str, args: Any, own: Sequence[str], workers: int
) -> Path:
    """Run a benchmark with its ``own`` flags, in the folder that the common ones choose."""
    device, folder = options.device(args.device), RunFolder.choose(args, f"runs/{name}")
    arguments = {key: args[key] for key in own}
    with folder.claimed():
        run = Run(folder.path, name, arguments, device, workers, folder.drop_the_earlier_run)
        if args.resume and not folder.holds_a_run:
            print(f"{folder.path} holds nothing to resume, so this run starts from the beginning")
        elif args.resume:
            run.resume()
        function(run, **arguments)
        run.save(complete=True)
    return folder.path


def _load(name: str) -> Callable[..., None]:
    module, function = BENCHMARKS[name].split(":")
    return getattr(import_module(f"torch_fastrfb.{module}"), function)


def _overview() -> str:
    summaries = {
        name: (inspect.getdoc(_load(name)) or "").partition("\n")[0] for name in BENCHMARKS
    }
    return "\n".join(
        [
            "usage: fastrfb bench [NAME] [--config FILE] [--device auto|cpu|cuda] [--out DIR] ...",
            "",
            *(f"  {name:15} {summary}" for name, summary in summaries.items()),
            "",
            "fastrfb bench show FOLDER prints the tables that a run stored.",
            "The default is tables. For a benchmark's own flags: fastrfb bench NAME --help",
        ]
    )
