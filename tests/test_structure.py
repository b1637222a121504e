"""The package's layers, and the few files that a step enters."""

import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_fastrfb as lib
from tests.games import Game
from torch_fastrfb import prox
from torch_fastrfb.optim._averaging import attachment
from torch_fastrfb.optim._engine import keys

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
    allowed["monitor"] = {"prox", "optim"}
    allowed["lightning"] = {"prox", "optim", "monitor", "vision"}
    allowed["benchmarks"] = set(allowed)
    allowed["cli"] = set(allowed)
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
    unwanted = ("torch_fastrfb.cli", "torch_fastrfb.vision")
    assert [name for name in with_monitor if name.startswith(unwanted)] == []


def test_the_engine_does_not_import_the_average():
    engine = {name: used for name, used in imports().items() if "._engine." in name}
    assert len(engine) == 12
    assert not [each for used in engine.values() for each in used if "._averaging" in each]


def test_a_plain_step_enters_few_files_and_none_for_shards_graphs_or_migrations(monkeypatch):
    monkeypatch.setattr(attachment, "EVERYONE", {})  # other tests' averages may still be alive
    game, entered = Game(), set()
    game.play(opt := lib.FastRFB(game.groups(), 0.1), 2)
    sys.setprofile(lambda frame, *_: entered.add(Path(frame.f_code.co_filename)))
    try:
        lib.FastRFB.step.__wrapped__(opt)  # without the hooks that other tests have left in torch
    finally:
        sys.setprofile(None)
    names = {path.stem for path in entered if path.is_relative_to(PACKAGE)}
    assert "driver" in names
    assert len(names) <= 12
    assert names.isdisjoint({"shards", "graphs", "_graphs", "migrations"})


def test_every_key_of_the_state_is_explained(method):
    explained = {key for table in vars(keys).values() if isinstance(table, dict) for key in table}
    model = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.BatchNorm1d(3)).bfloat16()
    groups = [{"params": list(layer.parameters())} for layer in model]
    if method.kind.takes_prox:
        groups[1]["prox"] = lambda x, step: prox.Box(-1.0, 1.0)(x)
    opt = method(groups).attach(model)
    model(torch.randn(4, 3).bfloat16()).exp().sum().backward()
    opt.step(), opt.step(), opt.eval()
    for state in opt.state_dict()["state"].values():
        own = state["reflection"] if method.wraps else state
        assert {"".join(key.partition(":")[:2]) for key in own} <= explained


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("optim.fast.FastRFB", "FastRFB"),
        ("optim.reflected.RFB", "RFB"),
        ("optim.methods.reflected.FRB", "FRB"),
        ("optim.methods.wrapper.Reflected", "Reflected"),
        ("solvers.bilinear.ConeProgram", "ConeProgram"),
        ("solvers.operators.Matrix", "Matrix"),
        ("solvers.problems.Saddle", "Saddle"),
        ("solvers.result.Result", "Result"),
        ("solvers.smooth.Quadratic", "Quadratic"),
        ("lightning.dcgan.DCGAN", "ImageGAN"),
        ("lightning.image_gan.ImageGAN", "ImageGAN"),
        ("lightning.image_data.Images", "Images"),
        ("lightning.gan._blend", "_blend"),
        ("lightning.swap._SaveIterate", "Hook"),
    ],
)
def test_the_paths_that_pickles_name_lead_to_their_objects(path, name):
    module, _, attribute = f"torch_fastrfb.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), attribute).__name__ == name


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
