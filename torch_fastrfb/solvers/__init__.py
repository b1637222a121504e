"""Convex saddle-point and constrained problems: state one, and call :func:`solve`."""

from torch_fastrfb.solvers.problems.base import Inclusion, Saddle
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle, Composite, ConeProgram
from torch_fastrfb.solvers.problems.operators import LinearOperator
from torch_fastrfb.solvers.problems.smooth import Quadratic, Smooth
from torch_fastrfb.solvers.result import BatchResult, Result
from torch_fastrfb.solvers.running.loop import solve

__all__ = [
    "BatchResult",
    "BilinearSaddle",
    "Composite",
    "ConeProgram",
    "Inclusion",
    "LinearOperator",
    "Quadratic",
    "Result",
    "Saddle",
    "Smooth",
    "solve",
]
