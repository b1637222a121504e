"""The one loop that runs every method."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_fastrfb._checks import count, flag, number
from torch_fastrfb._precision import full_precision
from torch_fastrfb.optim import GameOptimizer
from torch_fastrfb.solvers import methods
from torch_fastrfb.solvers._data import Point, checked
from torch_fastrfb.solvers.gradients.conditions import Conditions
from torch_fastrfb.solvers.gradients.derivative import differentiate
from torch_fastrfb.solvers.gradients.detection import requires_gradient
from torch_fastrfb.solvers.judging import unbounded
from torch_fastrfb.solvers.judging.judge import Judge
from torch_fastrfb.solvers.methods.base import UNROLL
from torch_fastrfb.solvers.methods.halpern import RestartedHalpern
from torch_fastrfb.solvers.methods.rules import SelfSteppedFastRFB
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle
from torch_fastrfb.solvers.running.runs import BatchRun, Run


def solve(
    problem: Problem,
    method: str | type[GameOptimizer] = "auto",
    tol: float | None = None,
    max_iter: int = 100_000,
    *,
    relative: bool | None = None,
    time_limit: float | None = None,
    x0: Tensor | None = None,
    y0: Tensor | None = None,
    callback: Callable[[Any], bool | None] | None = None,
    progress: bool = False,
    check_every: int | None = None,
    compile: bool = False,
    graph: bool | None = None,
    differentiable: bool | None = None,
    **options: Any,
) -> Any:
    """Solve ``problem`` on the device and in the dtype of its data, also within autocast.

    Return a :class:`Result`, or for a batch a :class:`BatchResult`. The problem's tensors are read
    as they stand at this call.

    Args:
        problem: what to solve.
        method: ``"auto"``, an optimizer's name such as ``"fast_rfb"``, an optimizer's class, or
            the name of a primal-dual method.
        tol: stop when the tangent residual of the problem as given is at most this. By
            default the test is relative instead, at 1e-6 in float64 and 1e-4 in float32.
        max_iter: the most iterations to take.
        relative: whether ``tol`` bounds that residual as a share of the data's size, which does
            not depend on units. By default it does only if ``tol`` is left out.
        time_limit: the most seconds to take, looked at with each check.
        x0: a warm start.
        y0: a warm start for the multipliers.
        callback: called at each check; returning True stops the run.
        progress: show a progress bar.
        check_every: iterations between checks of the residual: 20, or 100 when compiled. With
            linear structure, ``"auto"`` widens them from 20 to 100 over 2,000 iterations.
        compile: run blocks of iterations through ``torch.compile``.
        graph: replay blocks of iterations from a CUDA graph, which is the default on CUDA. A
            replay runs none of the problem's Python. On other devices True replays a trace, which
            is no faster, and shows whether a problem can be captured.
        differentiable: whether x, y and the objective, which is then a tensor, have gradients
            with respect to the problem's tensors. By default they do if one of those requires a
            gradient and autograd is recording. Where a solution has no derivative, it warns.
        **options: the method's own, such as its steps. Steps that break the method's
            convergence condition are named in a warning.

    Example:
        >>> from torch_fastrfb.solvers import ConeProgram
        >>> A, b = torch.tensor([[1.0, 2.0]]).double(), torch.tensor([2.0]).double()
        >>> result = solve(ConeProgram(A, b, cones.Zero(), f=prox.L1()))
        >>> result.converged, result.x.round(decimals=4).tolist()
        (True, [0.0, 1.0])
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a problem such as ConeProgram, got {problem!r}")
    tol = None if tol is None else number("tol", tol, 0, closed=True)
    relative = tol is None if relative is None else flag("relative", relative)
    max_iter = count("max_iter", max_iter, 0)
    limit = math.inf if time_limit is None else number("time_limit", time_limit, 0, closed=True)
    block = (100 if flag("compile", compile) else 20) if check_every is None else check_every
    if count("check_every", block) % UNROLL and compile:
        raise ValueError(f"with compile=True, check_every must be a multiple of {UNROLL}")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of a Result, got {callback!r}")
    began = time.perf_counter()
    with full_precision():
        problem.reread()
        with torch.no_grad():
            start = _start(problem, x0, y0)
        conditions = _conditions(problem, start, differentiable)
    with torch.no_grad(), full_precision():
        for constant, parts in problem.constants:
            constant.forget()
            constant.estimate(start[parts])
        runner = methods.build(method, problem, options)
        automatic = isinstance(runner, RestartedHalpern) and not compile
        if problem.batch and not automatic:
            raise ValueError(
                'a batch needs method="auto" and compile=False; or loop over its problems'
            )
        judge = Judge(runner, tol, relative)
        # A named method with tol=0 is being asked for its iterate number max_iter.
        keeps_best = tol != 0 or isinstance(runner, RestartedHalpern | SelfSteppedFastRFB)
        run = (BatchRun if problem.batch else Run)(runner, judge, began, keeps_best)
        status = run.begin(start)
        units = judge.units if conditions else None  # of the whole batch, which shrinks as it goes
        if compile:
            runner.compile()
        runner.choose_replay(graph)
        sparser = automatic and check_every is None
        # Inference mode makes each operation cheaper, but a user's code may need autograd.
        closed = automatic and problem.built_in
        label = method if isinstance(method, str) else method.__name__
        with tqdm(total=max_iter, disable=not progress, unit="it", desc=label) as bar:
            while status == "running" and run.iterations < max_iter:
                n = block * _stretch(run.iterations) if sparser else block
                with torch.inference_mode() if closed else contextlib.nullcontext():
                    status = run.advance(min(n, max_iter - run.iterations))
                if progress:
                    bar.set_postfix_str(run.progress, refresh=False)
                    bar.update(run.iterations - bar.n)
                stop = callback is not None and callback(run.result("running"))
                if status == "running" and (stop or run.seconds >= limit):
                    status = "stopped" if stop else "time_limit"
        result: Any = run.result("max_iter" if status == "running" else status)

        def find_a_point(constraints: Problem) -> Any:
            left = None if time_limit is None else max(limit - run.seconds, 0)
            accuracy = torch.finfo(start[0].dtype).eps ** 0.6
            return solve(constraints, "auto", accuracy, max_iter, relative=True, time_limit=left)

        if isinstance(problem, BilinearSaddle) and problem.smooth[0] is not None:
            result = unbounded.settle(problem, result, find_a_point)
    if conditions is None or units is None:
        return result
    with full_precision():
        return differentiate(conditions, units, result, max_iter)


def _conditions(problem: Problem, start: Point, differentiable: bool | None) -> Conditions | None:
    """Return the conditions to differentiate, or None if the result is to have no gradient."""
    if differentiable is not None and not flag("differentiable", differentiable):
        return None
    return Conditions(problem) if requires_gradient(problem, start) or differentiable else None


def _stretch(iterations: int) -> int:
    """Space later checks up to five times wider, since one costs about ten iterations."""
    return min(1 + iterations // 500, 5)


def _start(problem: Problem, x0: Tensor | None, y0: Tensor | None) -> Point:
    if y0 is not None and len(problem.start) == 1:
        raise ValueError("an Inclusion has no y; give x0 alone")
    given = zip(("x0", "y0"), (x0, y0), problem.start, strict=False)
    start = [(part if z is None else checked(name, z, part)).clone() for name, z, part in given]
    problem.check(start)
    return start
