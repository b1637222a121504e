"""What a solve returns."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

Status = Literal[
    "converged",
    "max_iter",
    "time_limit",
    "stalled",
    "diverged",
    "infeasible",
    "unbounded",
    "stopped",
    "running",
]

MESSAGES: dict[Status, str] = {
    "converged": "the error reached tol",
    "max_iter": "max_iter came first. Raise it or go on from x0 and y0; a residual that has "
    "stopped falling means an infeasible or unbounded problem, or too little precision",
    "time_limit": "time_limit came first",
    "stalled": "the residual is down to the rounding errors of this dtype, which lie above tol. "
    "Raise tol, leave it out, or use float64",
    "diverged": "{} blew up. Most likely a step is too large, a given norm or Lipschitz constant "
    "too small, or the problem not convex",
    "infeasible": "the multipliers grow along a direction that proves the constraints infeasible",
    "unbounded": "x is feasible, and the objective falls without end along the certificate",
    "stopped": "the callback asked to stop",
    "running": "",
}
CROSSED = "a lower bound of this problem lies above its upper bound"


@dataclass(frozen=True)
class Result:
    """The outcome of :func:`solve`, or, in a callback, the run so far.

    Attributes:
        x: the solution; at a limit or a stall, the best point; or else the last finite one.
        y: the multipliers or the maximizer; None for an :class:`Inclusion`.
        status: why the run ended; ``"running"`` in a callback.
        message: the same in words, with the likely cause of a failure.
        iterations: those that were taken.
        residual: the tangent residual at (x, y), or an upper bound on it.
        exact: False if ``residual`` is only a bound, because a prox has no closed form.
        history: lists of at most 1,000 evenly spaced checks, under ``iteration``, ``residual``,
            ``velocity``, ``objective``, ``feasibility`` and ``complementarity``. A quantity that
            the problem does not have is NaN.
        seconds: wall time, without ``compile_seconds``.
        compile_seconds: time spent in ``torch.compile``.
        error: what ``tol`` bounds: the residual, or under a relative test its share of the data.
        objective: the objective at x, in which the constraints count as met. It is a tensor
            if the solve is differentiable.
        violation: the distance by which Ax − b misses its constraints.
        certificate: a unit vector that proves the status: shaped like y for ``"infeasible"`` and
            like x for ``"unbounded"``. Otherwise None.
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
    error: float = math.nan
    objective: Any = math.nan
    violation: float = math.nan
    certificate: Tensor | None = None

    @property
    def converged(self) -> bool:
        """Whether the error reached ``tol``."""
        return self.status == "converged"


@dataclass(frozen=True)
class BatchResult:
    """The outcome for a batch: the fields of :class:`Result`, with an entry for each problem."""

    x: Tensor
    y: Tensor
    status: list[Status]
    message: list[str] = field(repr=False)
    iterations: Tensor
    residual: Tensor
    exact: bool
    seconds: float
    error: Tensor
    objective: Tensor
    violation: Tensor
    certificate: list[Tensor | None] = field(repr=False)

    @property
    def converged(self) -> Tensor:
        """Which problems' errors reached ``tol``."""
        return torch.tensor([own == "converged" for own in self.status], device=self.x.device)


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
