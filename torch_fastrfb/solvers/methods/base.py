"""What a method is, and how its iterations are run in blocks."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb._checks import flag, number
from torch_fastrfb._compile import compiled
from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.methods.replay import Outcome, Replayer
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle

UNROLL = 5
"""Iterations in one compiled call."""

MARGIN = 0.99
"""Default steps are this share of their bound."""

Tensors = dict[str, Any]
"""A method's state: tensors and lists of tensors, by name."""


class Method(ABC):
    """An iteration in two halves: :meth:`schedule` on the host, :meth:`iterate` on tensors.

    ``iterate`` gets the scheduled numbers as floats, or as 0-d tensors when it is compiled or
    replayed.
    """

    resolved = True
    """Whether :meth:`point` is an output of the proxes."""
    proven = False
    """Whether its steps are sure to be safe, as they come from the problem's own matrices."""
    adaptive = False
    """Whether the steps may follow estimated constants down as well as up."""
    steps_follow_constants = True
    """Whether the steps come from the problem's constants, rather than from the user."""
    compilable = True
    """Whether an iteration is the same tensor operations whatever the values."""
    inputs: tuple[str, ...] = ()
    """The attributes that :meth:`iterate` reads, and that may change between blocks."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.k, self.compile_seconds = problem, 0, 0.0
        self.state: Tensors = {}
        self.observer: Callable[[Point], Tensor] | None = None
        """If set, it is applied after every iteration, and the results kept in ``observed``."""
        self.observed: list[Tensor] = []
        self._compiled: Callable[..., Any] | None = None
        self._replayer: Replayer | None = None
        self._host_tables: list[Tensor] = []
        """The sources of the last block's uploads, which must outlive them."""

    def tune(self) -> None:  # noqa: B027
        """Choose the steps from the problem's constants as they now stand."""

    @abstractmethod
    def initial(self, point: Point) -> Tensors:
        """Return the state at ``point``."""

    @abstractmethod
    def schedule(self) -> Sequence[float]:
        """Return the numbers of iteration ``self.k``. It is called once for each, in order."""

    @abstractmethod
    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        """Take one iteration."""

    def point(self, state: Tensors) -> Point:
        """Return the iterate, in tensors that later iterations will not change."""
        return [state["x"], state["y"]]

    def restart_due(self, total: int) -> Tensor | None:
        """Return whether to restart after ``total`` iterations, or None if it never does."""
        return None

    def restart(self, total: int, tangent: Point) -> None:  # noqa: B027
        """Restart what the last :meth:`restart_due` flagged, given the residual vector."""

    def reset(self, point: Point) -> None:
        """Start afresh from ``point``."""
        self.k, self.state = 0, self.initial(point)

    def compile(self) -> None:
        """From now on, run whole blocks through ``torch.compile``."""
        if not self.compilable:
            raise ValueError("this method's iteration has data-dependent loops; drop compile=True")
        small = sum(part.numel() for part in self.problem.start) <= 4096
        self._compiled = compiled(Method._block, "compile", small)

    def choose_replay(self, graph: bool | None) -> None:
        """Replay whole blocks from a graph if ``graph`` says so, or by default on CUDA."""
        if graph is None:
            graph = self.compilable and self.problem.start[0].is_cuda
        if flag("graph", graph) and not self.compilable:
            raise ValueError("this method's iteration has data-dependent loops; drop graph=True")
        self._replayer = Replayer(self, self._compiled_blocks) if graph else None

    def run(self, n: int) -> tuple[Point, Point]:
        """Take ``n`` iterations, and return the last two iterates."""
        rows, self._host_tables = [], []
        for _ in range(n):
            self.k += 1
            rows.append(self.schedule())
        direct = n if self._replayer is None else n % self._replayer.length
        if direct:
            previous = self._run_directly(rows[:direct])
        if self._replayer is not None and direct < n:
            if replayed := self._replayer.run(self._table(rows[direct:])):
                previous = self._keep(*replayed)
            else:
                self._replayer = None
                previous = self._run_directly(rows[direct:])
        return previous, self.point(self.state)

    def _run_directly(self, rows: list[Sequence[float]]) -> Point:
        eager = len(rows) if self._compiled is None else len(rows) % UNROLL
        if self._compiled is not None and not self.compile_seconds:
            # The state's first tensors may alias or repeat, which would cost a second graph.
            eager = eager or UNROLL
        if eager:
            previous = self._keep(*self._block(self.state, rows[:eager]))
        if eager < len(rows):
            previous = self._keep(*self._compiled_blocks(self.state, self._table(rows[eager:])))
        return previous

    def _table(self, rows: list[Sequence[float]]) -> Tensor:
        """Put the scheduled numbers on the problem's device, with a row for each iteration."""
        like = self.problem.start[0]
        self._host_tables.append(torch.tensor(rows, dtype=like.dtype, device="cpu"))
        return self._host_tables[-1].to(like.device, non_blocking=like.is_cuda)

    def _compiled_blocks(self, state: Tensors, table: Tensor) -> Outcome:
        """Take an iteration for each row of ``table``, in compiled calls if that was asked for."""
        if self._compiled is None:
            return self._block(state, table)
        seen = []
        for numbers in table.split(UNROLL):
            began = time.perf_counter()
            state, previous, observed = self._compiled(self, state, numbers)
            self.compile_seconds = self.compile_seconds or time.perf_counter() - began
            seen.append(observed)
        return state, previous, None if self.observer is None else torch.cat(seen)

    def _block(self, state: Tensors, rows: Any) -> Outcome:
        seen, last = [], len(rows) - 1
        for index in range(len(rows)):
            if index == last:
                previous = self.point(state)
            state = self.iterate(state, *rows[index])
            if self.observer is not None:
                seen.append(self.observer(self.point(state)))
        return state, previous, torch.stack(seen) if seen else None

    def _keep(self, state: Tensors, previous: Point, seen: Tensor | None) -> Point:
        self.state = state
        if seen is not None:
            self.observed.append(seen)
        return previous


class BilinearMethod(Method):
    """A method that treats x and y in turn, with a step for each."""

    problem: BilinearSaddle

    def __init__(self, problem: Problem, tau: float | None = None, sigma: float | None = None):
        if not isinstance(problem, BilinearSaddle):
            raise ValueError(
                "it needs a BilinearSaddle, Composite or ConeProgram; try 'auto' or 'fast_rfb'"
            )
        super().__init__(problem)
        self.given = optional_step("tau", tau), optional_step("sigma", sigma)
        self.steps_follow_constants = None in self.given


def balance(
    tau: float | None, sigma: float | None, floor_x: float, floor_y: float, coupling: float
) -> tuple[float, float]:
    """Fill in missing steps, so that (1/τ − floor_x)(1/σ − floor_y) = coupling²."""
    coupling = coupling or 1.0
    if tau is None:
        room = coupling if sigma is None else 1 / sigma - floor_y
        tau = 1 / (floor_x + (coupling**2 / room if room > 0 else coupling))
    if sigma is None:
        room = 1 / tau - floor_x
        sigma = 1 / (floor_y + (coupling**2 / room if room > 0 else coupling))
    return tau, sigma


def optional_step(name: str, value: float | None) -> float | None:
    """Check a step that the user may have left to the method."""
    return None if value is None else number(name, value, 0)


def require(holds: bool, condition: str, **values: float) -> None:
    """Warn, quoting ``condition`` and the values, unless a theorem's condition ``holds``."""
    if not holds:
        given = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        message = f"the convergence condition {condition} does not hold with {given}"
        warnings.warn(message, stacklevel=2)


def strong_convexity(problem: Problem, regime: str, *indices: int) -> list[float]:
    """Return the moduli of f and g; raise if one that ``regime`` needs is zero."""
    moduli = [prox.strong_convexity for prox in problem.proxes]
    for index in indices:
        if moduli[index] <= 0:
            raise ValueError(
                f"the {regime} regime needs a strongly convex prox on {'xy'[index]}, such as "
                "prox.SquaredL2 or prox.ElasticNet"
            )
    return moduli
