"""What a solve returns."""

import math
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

Status = Literal[
    "converged",
    "max_iter",
    "time_limit",
    "diverged",
    "infeasible",
    "stopped",
    "interrupted",
    "running",
]


@dataclass(frozen=True)
class Result:
    """The outcome of :func:`solve`, or, in a callback, the run so far.

    Attributes:
        x: the solution, or the last finite point.
        y: the multipliers or the maximizer; None for an :class:`Inclusion`.
        status: why the run ended; ``"running"`` in a callback.
        message: the same in words, with the likely cause of a failure.
        iterations: those that led to this point.
        residual: the tangent residual at (x, y), or an upper bound on it.
        exact: False if ``residual`` is only a bound, because a prox has no closed form.
        history: lists of at most 1,000 evenly spaced checks, under ``iteration``, ``residual``,
            ``velocity``, ``objective``, ``feasibility`` and ``complementarity``. A quantity that
            the problem does not have is NaN.
        seconds: wall time, without ``compile_seconds``.
        compile_seconds: time spent in ``torch.compile``.
    """

    x: Tensor
    y: Tensor | None
    status: Status
    message: str
    iterations: int
    residual: float
    exact: bool
    history: dict[str, list[float]] = field(repr=False)
    seconds: float
    compile_seconds: float

    @property
    def converged(self) -> bool:
        """Whether the residual reached ``tol``."""
        return self.status == "converged"


class History:
    """Columns of bounded length: when they fill up, every other row goes."""

    _LIMIT = 1000
    _NAMES = ("iteration", "residual", "velocity", "objective", "feasibility", "complementarity")

    def __init__(self) -> None:
        self.columns: dict[str, list[float]] = {name: [] for name in self._NAMES}
        self._offered, self._stride = -1, 1

    def wants(self) -> bool:
        """Count a check, and say whether it should be recorded."""
        self._offered += 1
        return self._offered % self._stride == 0

    def add(self, **row: float) -> None:
        """Record a check."""
        if len(self.columns["iteration"]) == self._LIMIT:
            self._stride *= 2
            for column in self.columns.values():
                del column[1::2]
        for name, column in self.columns.items():
            column.append(row.get(name, math.nan))
