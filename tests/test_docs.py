"""The manual's samples run, and what it says of the package is so."""

import doctest
import importlib
import pkgutil
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_fastrfb
from tests.cli.test_job import photos
from torch_fastrfb.benchmarks.harness import run as harness
from torch_fastrfb.cli import main
from torch_fastrfb.optim.registry import optimizers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_samples(page, monkeypatch):
    if page.name == "distributed.md":  # what torchrun sets, for one rank
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = str(free.getsockname()[1])
        rank = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        for name, value in rank.items():
            monkeypatch.setenv(name, value)
        Path("sample.py").write_text("\n".join(blocks(page, "python")))
        subprocess.run([sys.executable, "sample.py"], check=True, timeout=200)
        return
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": __name__})


COMMANDS = {
    line.partition("#")[0].strip()
    for page in PAGES
    for block in blocks(page, "sh")
    for line in block.splitlines()
    if line.startswith("fastrfb ") and "--help" not in line
}


@pytest.mark.parametrize("command", sorted(COMMANDS))
def test_commands_start(command, monkeypatch):
    """Benchmarks are stopped at their first cell, and GANs shrunk to one step."""

    def interrupt(self, todo):
        if todo:
            raise KeyboardInterrupt
        return []

    monkeypatch.setattr(harness.Run, "_compute", interrupt)
    arguments = shlex.split(command)[1:]
    tiny = ["--trainer.max_steps=1", "--model.width=2", "--data.batch_size=4", "--frechet_every=0"]
    photos("photos")
    if arguments[0] in ("sample", "export") or "--resume" in arguments:
        assert main(["gan", "--data.root=photos", "--out=runs/photos", *tiny]) == 0
    if arguments[0] == "gan":
        assert main([*arguments, *tiny, *["--data.source=digits"] * ("--config" in arguments)]) == 0
    elif arguments[0] != "bench":
        assert main(arguments) == 0
    elif arguments[1] == "show":
        assert main(["bench", "show", str(ROOT / arguments[2])]) == 0
    elif arguments[1].endswith("-summary"):
        folders = [str(path) for item in arguments[3:] for path in ROOT.glob(item)]
        assert main([*arguments[:3], *folders]) == 0
    else:
        assert main(arguments) == 130


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [each.replace(" ", "-") for each in words]


def test_docstring_examples():
    names = {"torch": torch, **vars(torch_fastrfb)}
    found = pkgutil.walk_packages(torch_fastrfb.__path__, "torch_fastrfb.")
    outcomes = [doctest.testmod(importlib.import_module(m.name), extraglobs=names) for m in found]
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) > len(optimizers())


@pytest.mark.parametrize(
    "name", ["", ".prox", ".cones", ".optim", ".monitor", ".solvers", ".lightning", ".vision"]
)
def test_the_reference_names_everything_public(name):
    text = (ROOT / "docs/api.md").read_text()
    for public in importlib.import_module(f"torch_fastrfb{name}").__all__:
        assert re.search(rf"[`.]{public}\b", text), public


@pytest.mark.parametrize("name", optimizers())
def test_the_table_of_costs(name):
    lines = (ROOT / "docs/choosing.md").read_text().splitlines()
    (row,) = [line.split("|") for line in lines if re.match(rf"\| (`\w+`, )?`{name}`", line)]
    x, calls = torch.ones(3), []
    counted = (
        {"prox": lambda x, step: calls.append(1) or x} if optimizers()[name].takes_prox else {}
    )
    opt = optimizers()[name]([x], lr=0.1, **counted)
    x.grad = torch.ones(3)
    for _ in range(2):
        calls.clear()
        for _ in range(int(row[2])):
            opt.step()
    assert int(row[2]) == opt.gradients_per_iteration
    assert row[3].strip() == str(len(calls) or "–")
    free = optimizers()[name]([x], lr=0.1)
    free.step()
    assert int(row[4]) == sum(getattr(v, "shape", 0) == x.shape for v in free.state[x].values())
