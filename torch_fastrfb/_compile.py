"""``torch.compile`` with a private cache per use and an error that says what to do."""

import types
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torch_fastrfb import _compat

R = TypeVar("R")


class CompileError(RuntimeError):
    """``torch.compile`` failed, and the message says what to do."""


class RecompiledTooOften(CompileError):
    """Something that ``torch.compile`` takes for a constant keeps changing."""


def compiled(function: Callable[..., R], switch: str, small: bool = False) -> Callable[..., R]:
    """Compile ``function`` for static shapes. ``switch`` names the option that asked for it.

    For ``small`` tensors, plain C++ loops build sooner than Inductor's vector code and run faster.
    """
    # Dynamo limits the graphs kept per code object, and many unrelated uses share one function.
    source: Any = function
    private = types.FunctionType(
        source.__code__.replace(), source.__globals__, source.__name__, None, source.__closure__
    )
    options: Any = {"cpp.simdlen": 1} if small else None
    kernel = torch.compile(private, dynamic=False, fullgraph=True, options=options)
    failure, churn = _compat.compile_errors()

    def call(*arguments: Any) -> R:
        if _compat.is_tracing():  # make_fx cannot see into a kernel, but can trace its source
            return function(*arguments)
        try:
            result: R = kernel(*arguments)
        except churn as error:
            raise RecompiledTooOften(
                f"{switch}=True compiles anew at every call, because a Python value in a prox or "
                f"an operator keeps changing. Hold it in a tensor, or pass {switch}=False"
            ) from error
        except failure as error:
            cause = str(error).strip().splitlines()[0]
            raise CompileError(
                f"{switch}=True failed to compile ({cause}). It needs a C++ compiler for the CPU "
                "(install g++ or clang++, or point CXX at one), Triton for CUDA, and proxes and "
                f"operators that torch.compile can trace. {switch}=False needs none of these."
            ) from error
        return result

    return call
