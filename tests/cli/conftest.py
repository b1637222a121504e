import os
import shutil
from pathlib import Path

import pytest

from tests.cli.test_gan import TINY
from torch_fastrfb.cli import main


@pytest.fixture(autouse=True)
def _without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture(scope="session")
def _trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    assert main([*TINY, f"--out={folder}"]) == 0
    return folder


@pytest.fixture
def finished(_trained):
    """The folder ``run``, as the command ``TINY`` leaves it."""
    return shutil.copytree(_trained, Path("run"))
