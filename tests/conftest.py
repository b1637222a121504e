import gc
import os
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from tests.devices import DEVICES, seed
from tests.meta import RememberedLayouts
from tests.processes import python_path
from tests.table import METHODS, REPRESENTATIVES
from torch_fastrfb.optim._engine.fused import _kernel

torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["PYTHONPATH"] = python_path(Path(__file__).parent / "startup")
# Skip Inductor's trial builds and precompiled headers, which cost more than they save here.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")
os.environ.setdefault("TORCHINDUCTOR_CPP_CACHE_PRECOMPILE_HEADERS", "0")
if not torch.cuda.is_available():
    # Once Lightning is imported, torch would search for a driver whenever it is asked again.
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
if find_spec("hypothesis"):  # make gpu does without
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=20, database=None
    )
    settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the collector off the imported modules, which it would walk again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))


@pytest.fixture(params=DEVICES)
def device(request):
    """Every device that there is."""
    return request.param


@pytest.fixture
def default_device(device):
    """Every device, as the one on which new tensors and the games are made."""
    with torch.device(device) if device != "cpu" else nullcontext():
        yield device


@pytest.fixture
def traced_only(monkeypatch):
    """What torch.compile traces. On a CPU that is run as it is, which saves Inductor's time."""
    graphs, real = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return (
            torch._dynamo.lookup_backend("inductor")(graph, inputs) if inputs[0].is_cuda else graph
        )

    _kernel.cache_clear()
    monkeypatch.setattr(torch, "compile", lambda f, options, **kw: real(f, backend=backend, **kw))
    yield graphs
    _kernel.cache_clear()


@pytest.fixture
def quick_meta():
    with RememberedLayouts():
        yield


@pytest.fixture(params=METHODS, ids=str)
def method(request):
    """Every optimizer."""
    return request.param


@pytest.fixture(params=REPRESENTATIVES, ids=str)
def representative(request):
    """One optimizer for each way of using the engine."""
    return request.param


@pytest.fixture(
    params=[row for row in METHODS if row.kind.__module__.startswith("torch_")], ids=str
)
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
