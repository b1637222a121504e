"""The package's layers, and its promise that a program keeps working."""

import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_fastrfb as lib
from tests.games import Game, same

PACKAGE = Path(lib.__file__).parent


def imports():
    """Map each module to those that it imports, anywhere in its text."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                parent = getattr(node, "module", None) or alias.name
                used = f"{parent}.{alias.name}" if f"{parent}.{alias.name}" in paths else parent
                found[name] |= {used} & paths.keys()
    return found


def test_imports_point_one_way():
    allowed = {"prox": set(), "vision": set(), "cones": {"prox"}, "optim": {"prox"}}
    allowed["solvers"] = {"prox", "cones", "optim"}
    allowed["lightning"] = {"prox", "optim", "vision"}
    allowed["benchmarks"] = set(allowed)
    allowed["cli"] = set(allowed)
    allowed["_legacy"] = set(allowed)
    packages = {path.name for path in PACKAGE.iterdir() if (path / "__init__.py").exists()}
    assert packages <= allowed.keys()
    for name, used in imports().items():
        layer, *layers = (f"{each}..".split(".")[1] for each in (name, *used))
        if layer:
            assert set(layers) & allowed.keys() <= allowed.get(layer, set()) | {layer}, name


def test_no_imports_form_a_circle():
    graph = imports()
    assert "torch_fastrfb.optim.rule" in graph["torch_fastrfb.optim.base"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_package_loads_only_torch_and_the_monitor_nothing_of_the_gan_command():
    code = """
import sys, torch
by_torch = set(sys.modules)
import torch_fastrfb
print(*set(sys.modules) - by_torch)
from torch_fastrfb.lightning import ConvergenceMonitor
print(*sys.modules)
"""
    new = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    by_package, with_monitor = (line.split() for line in new.stdout.splitlines())
    loaded = {name.partition(".")[0] for name in by_package}
    assert loaded <= {"torch_fastrfb", *sys.stdlib_module_names}
    unwanted = ("torch_fastrfb.cli", "torch_fastrfb._legacy", "torch_fastrfb.vision")
    assert [name for name in with_monitor if name.startswith(unwanted)] == []


@pytest.mark.parametrize(
    "path",
    [
        "optim.fast.FastRFB",
        "optim.registry.is_method",
        "solvers.bilinear.ConeProgram",
        "solvers.loop.solve",
        "solvers.operators.Matrix",
        "solvers.problems.Saddle",
        "solvers.result.Result",
        "solvers.smooth.Quadratic",
        "lightning.gan.optimizer_class",
        "lightning.dcgan.DCGAN",
        "lightning.image_gan.ImageGAN",
        "lightning.image_data.Images",
        "optim.reflected.RFB",
        "optim.methods.reflected.FRB",
        "optim.methods.reflection.Reflection",
        "optim.methods.wrapper.Reflected",
        "optim.adam.AdamScaling",
        "optim.rule.record",
    ],
)
def test_earlier_paths_still_lead_to_their_objects(path):
    module, _, name = f"torch_fastrfb.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name).__name__ == name


def test_a_helper_overridden_under_its_earlier_name_is_still_called():
    class Watched(lib.FastRFB):
        @classmethod
        def extrapolate(cls, w, s, t):
            calls.append(t.k)
            super().extrapolate(w, s, t)

    calls, game, plain = [], Game(), Game()
    same(game.play(Watched(game.groups(), 0.1), 2), plain.play(lib.FastRFB(plain.groups(), 0.1), 2))
    assert calls == [1, 1, 2, 2]


@pytest.mark.parametrize("declared", [False, True])
def test_only_a_rule_that_declares_itself_elementwise_sees_pieces(declared):
    class Watched(lib.GDA, **{"elementwise": True} if declared else {}):
        @classmethod
        def update(cls, w, g, s, t, J):
            sizes.append(w.parts[0].numel())

    sizes, param = [], torch.ones(600_000)
    param.grad = param.clone()
    Watched([param], 0.1).step()
    assert sum(sizes) == 600_000
    assert (len(sizes) > 1) == declared
