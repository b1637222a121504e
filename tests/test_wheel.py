"""The built wheel works by itself, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import torch_fastrfb
from tests.processes import python_path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_the_whole_package_and_its_command_runs():
    shutil.copytree(ROOT / "torch_fastrfb", "source/torch_fastrfb")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    build = "from setuptools.build_meta import build_wheel; build_wheel('../built')"
    subprocess.run([sys.executable, "-c", build], cwd="source", check=True, capture_output=True)
    (wheel,) = Path("built").glob(f"torch_fastrfb-{torch_fastrfb.__version__}-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")
        packed = set(archive.namelist())
    files = (path for path in (ROOT / "torch_fastrfb").rglob("*") if path.is_file())
    assert {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"} <= packed

    code = f"""
import sys, torch_fastrfb
from importlib.metadata import entry_points
assert torch_fastrfb.__file__.startswith({str(Path("site").absolute())!r})
main = entry_points(group="console_scripts")["fastrfb"].load()
sys.exit(main("gan --config dcgan-digits --trainer.max_steps 2 --device cpu --out run".split()))
"""
    environment = os.environ | {"PYTHONPATH": python_path(Path("site").absolute())}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert Path("run/samples.png").exists()
