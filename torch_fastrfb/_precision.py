"""Matrix products in their tensors' own precision, whatever the user has chosen for a network."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast, TF32 and bfloat16 products off for a block, or as a decorator for a call."""
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        # torch has a switch for each backend and an older one for all, which also sets those.
        backends = [each for each in _backends() if hasattr(each, "fp32_precision")]
        chosen = [backend.fp32_precision for backend in backends]
        overall = _overall_precision()
        if overall != "highest" or not set(chosen) <= {"none", "ieee"}:
            for backend, precision in zip(backends, _own_choices(backends), strict=True):
                stack.callback(setattr, backend, "fp32_precision", precision)
            stack.callback(torch.set_float32_matmul_precision, overall)
            torch.set_float32_matmul_precision("highest")
        yield


def _backends() -> list[Any]:
    return [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]


def _own_choices(backends: list[Any]) -> list[str]:
    """Return what each backend's switch was itself set to.

    One that is not set reads as the broader switch that it follows. Putting that value back would
    pin it, so the broader ones are cleared while it is read.
    """
    with ExitStack() as stack:
        for broader in (torch.backends, torch.backends.cudnn) if backends else ():
            stack.callback(setattr, broader, "fp32_precision", broader.fp32_precision)
            broader.fp32_precision = "none"  # type: ignore[attr-defined]
        return [backend.fp32_precision for backend in backends]


def _overall_precision() -> str:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # torch does not answer once a backend's switch disagrees
        return "high" if _allows_tf32() else "highest"


def _allows_tf32() -> bool:
    try:
        return torch.backends.cuda.matmul.allow_tf32
    except RuntimeError:
        return False
