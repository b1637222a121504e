"""Run one of the public optimizers on a problem, and watch it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.optim.registry import optimizers
from torch_fastrfb.solvers._data import Point, distance
from torch_fastrfb.solvers.methods.base import UNROLL, Method, Tensors
from torch_fastrfb.solvers.methods.rules import RuleMethod
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle


class _Stepper(Method):
    """A ``torch.optim`` object, stepped as in a training loop."""

    def __init__(self, problem: Problem, build: Callable[[list[dict[str, Any]]], Any]) -> None:
        super().__init__(problem)
        self.build = build

    def initial(self, point: Point) -> Tensors:
        self.params = [part.clone() for part in point]
        proxes = [None] * len(point) if self.problem.unconstrained else self.problem.proxes
        pairs = zip(self.params, proxes, strict=True)
        self.optimizer = self.build([{"params": [p], "prox": prox} for p, prox in pairs])
        return {}

    def schedule(self) -> tuple[()]:
        return ()

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        for _ in range(self.optimizer.gradients_per_iteration):
            for param, force in zip(self.params, self.problem.operator(self.params), strict=True):
                param.grad = force
            self.optimizer.step()
        return state

    def point(self, state: Tensors) -> Point:
        with self.optimizer.at_iterate():
            return [param.clone() for param in self.params]


def start(
    problem: Problem,
    point: Point,
    method: str,
    compile: bool,
    graph: bool | None = None,
    **options: Any,
) -> Method:
    """Return a runner that iterates the optimizer named ``method`` from ``point``.

    It steps the optimizer itself. To be compiled or replayed as a graph, it instead runs the
    optimizer's update rule several iterations at a time, as ``solve`` does.
    """
    kind = optimizers()[method]
    runner: Method = _Stepper(problem, lambda groups: kind(groups, **options))
    if compile or (point[0].is_cuda if graph is None else graph):
        runner = RuleMethod(problem, kind, **options)
        runner.choose_replay(graph)
    if compile:
        runner.compile()
    runner.tune()
    runner.reset(point)
    return runner


def trace(
    problem: BilinearSaddle, runner: Method, iterations: int, label: str
) -> dict[str, list[float]]:
    """Record the papers' four quantities at about 600 iterations, dense near the start."""
    x_star, y_star = lower_bound.solution(problem)
    count("iterations", iterations, UNROLL)
    spread = np.concatenate([np.geomspace(1, iterations, 200), np.linspace(0, iterations, 500)])
    marks = np.unique(np.ceil(spread.round().clip(min=1) / UNROLL)).astype(int) * UNROLL
    rows = []
    with tqdm(total=int(marks[-1]), desc=label, leave=False, disable=None, unit_scale=True) as bar:
        for mark in marks.tolist():
            previous, (x, y) = runner.run(mark - runner.k)
            gap = lower_bound.lagrangian(problem, x, y_star)
            gap = gap - lower_bound.lagrangian(problem, x_star, y)
            value = lower_bound.objective(problem, x) - lower_bound.objective(problem, x_star)
            rows.append(
                {
                    "iteration": mark,
                    "velocity": distance([x, y], previous),
                    "tangent_residual": float(lower_bound.residuals(problem, [x, y])),
                    "primal_dual_gap": float(gap),
                    "function_value_error": abs(float(value)),
                }
            )
            bar.update(mark - bar.n)
    return {name: [row[name] for row in rows] for name in rows[0]}


def first_crossings(
    runner: Method,
    errors: Callable[[Tensor], Tensor],
    tolerances: list[float],
    max_iter: int,
    label: str,
) -> list[list[int | None]]:
    """Return, by tolerance and then by run, the first iteration whose error is within it.

    ``errors`` turns a block of the runner's observations, which are fetched from the device once
    for every 500 iterations, into shape (iterations, runs).
    """
    found: Tensor | None = None
    with tqdm(
        total=count("max_iter", max_iter), desc=label, leave=False, disable=None, unit_scale=True
    ) as bar:
        while runner.k < max_iter and (found is None or not found.all()):
            done = runner.k
            runner.run(min(500, max_iter - done))
            block = errors(torch.cat(runner.observed).cpu())
            runner.observed.clear()
            within = block <= block.new_tensor(tolerances)[:, None, None]
            first = (done + 1 + within.int().argmax(1)) * within.any(1)
            found = first if found is None else torch.where(found > 0, found, first)
            bar.update(runner.k - done)
    assert found is not None
    return [[iteration or None for iteration in row] for row in found.tolist()]
