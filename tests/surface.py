"""Everything that a user's program may rely on: names, signatures, flags and config keys.

After adding to it on purpose, record the additions with ``python -m tests.surface``.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
from pathlib import Path
from unittest import mock

import jsonargparse

from torch_fastrfb.cli import bench, main
from torch_fastrfb.cli.gan.model import NETWORKS

RECORD = Path(__file__).parent / "surface.json"
MODULES = ("", ".prox", ".cones", ".optim", ".solvers", ".lightning", ".vision")
PARENTS = ("Rule", "GameOptimizer", "Prox", "Cone", "Smooth", "Scaling", "Callback", "Module")


def parameters(function):
    """Describe each parameter by its position, if it has one, and its default."""
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        positional = each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        default = "" if each.default is each.empty else f" = {each.default!r}"
        name = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, each.name)
        found[name] = f"{place if positional else 'named'}{re.sub(' at 0x[0-9a-f]+', '', default)}"
    return found


def members(kind):
    """Yield what a class has from this library, unless a public parent has it too."""
    names = {
        n
        for base in kind.__mro__
        if base.__module__.startswith("torch_fastrfb")
        for n in vars(base)
    }
    names |= set(getattr(kind, "__dataclass_fields__", ()))
    parents = [base for base in kind.__mro__[1:] if base.__name__ in PARENTS]
    for name in sorted(names):
        if not name.startswith("_") and not any(hasattr(base, name) for base in parents):
            yield name, getattr(kind, name, None)


def python():
    found = {}
    for module in (importlib.import_module(f"torch_fastrfb{name}") for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if callable(value) else {}
            for member, each in members(value) if isinstance(value, type) else ():
                found[f"{path}.{member}"] = parameters(each) if inspect.isroutine(each) else {}
    return found


def flags(*command):
    """Return a command's flags, which are also its config keys, with their defaults."""
    found = {}

    def record(parser, *_, **__):
        found.update(parser.get_defaults().items())
        raise KeyboardInterrupt

    stopped = mock.patch.object(jsonargparse.ArgumentParser, "parse_args", record)
    with stopped, contextlib.redirect_stderr(io.StringIO()):
        main(command)
    own = {key: value for key, value in found.items() if not key.startswith("trainer.")}
    return {key: json.dumps(value, default=str) for key, value in own.items()}


def surface():
    commands = [("gan",), ("sample",), ("export",), ("demo",)]
    commands += [("bench", name) for name in bench.BENCHMARKS]
    networks = {
        f"fastrfb gan --model.network {name}": {k: repr(v) for k, v in usual._asdict().items()}
        for name, usual in NETWORKS.items()
    }
    return python() | networks | {" ".join(("fastrfb", *each)): flags(*each) for each in commands}


def broken(recorded, now):
    """List what has disappeared or changed."""
    gone = [f"{name} is gone" for name in recorded if name not in now]
    return gone + [
        f"{name}: {key} was {value}, and is {now[name].get(key, 'gone')}"
        for name in recorded.keys() & now.keys()
        for key, value in recorded[name].items()
        if now[name].get(key) != value
    ]


if __name__ == "__main__":
    now = surface()
    if lost := broken(json.loads(RECORD.read_text()) if RECORD.exists() else {}, now):
        raise SystemExit("\n".join(lost))
    lines = (f"{json.dumps(name)}: {json.dumps(now[name])}" for name in sorted(now))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
