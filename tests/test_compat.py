"""Private names of torch and Lightning stay in one module."""

import re
from pathlib import Path

import torch_fastrfb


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
