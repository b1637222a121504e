import os

import pytest
import torch
from hypothesis import settings

from tests.table import METHODS

os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))


@pytest.fixture(params=METHODS, ids=str)
def method(request):
    """Every optimizer."""
    return request.param


@pytest.fixture(params=[row for row in METHODS if not row.wraps], ids=str)
def built_in(request):
    """Every optimizer whose arguments and arithmetic are all this library's."""
    return request.param


@pytest.fixture(params=[row for row in METHODS if row.kind.takes_prox], ids=str)
def proximal(request):
    """Every optimizer that takes a prox."""
    return request.param


@pytest.fixture(params=[row for row in METHODS if not row.anchored], ids=str)
def unanchored(request):
    """Every optimizer that is not pulled back to its start."""
    return request.param


@pytest.fixture(params=[row for row in METHODS if row.scaled], ids=str)
def scaled(request):
    """Every optimizer with Adam's scaling."""
    return request.param
