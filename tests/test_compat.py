"""Private names of torch and Lightning stay in one module, which can do without each."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torch_fastrfb
from torch_fastrfb import _compat


def test_no_other_module_uses_one():
    private = r"(torch|lightning|trainer)(\.\w+)*\._(?!_)\w+"
    for path in Path(torch_fastrfb.__file__).parent.rglob("*.py"):
        found = [
            match[0]
            for match in re.finditer(rf'(?<!")(?<!torch_fastrfb\.)\b{private}', path.read_text())
        ]
        if path.name == "vector.py":
            found = [name for name in found if not name.startswith("torch._foreach_")]
        assert path.name == "_compat.py" or not found, path


def test_fallbacks(monkeypatch):
    monkeypatch.delattr(torch._C._autograd, "_get_current_graph_task_keep_graph")
    assert _compat.backward_keeps_graph()
    trainers = (SimpleNamespace(global_step=step, log_every_n_steps=2) for step in range(4))
    assert [_compat.logs_this_step(trainer) for trainer in trainers] == [False, True] * 2
    monkeypatch.setitem(sys.modules, "torch.distributed._composable_state", None)
    with pytest.raises(RuntimeError, match=r"FSDP2 needs .* upgrade torch_fastrfb"):
        _compat.composable_modules()
