"""How many kernels a GPU would launch, and how often its host would wait. No GPU is needed."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from torch_fastrfb import FastRFB, Minimax, ReflectedAdam, _graphs
from torch_fastrfb.benchmarks.harness.launches import Launches, Syncs
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.speed.shapes import stylegan2
from torch_fastrfb.benchmarks.papers import counts, lower_bound
from torch_fastrfb.solvers import solve

OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "Adam, foreach": functools.partial(torch.optim.Adam, foreach=True),
    "FastRFB": functools.partial(FastRFB, lr=1e-3),
    "ReflectedAdam": functools.partial(ReflectedAdam, reflection=1),
    "ReflectedAdam, capturable": functools.partial(ReflectedAdam, reflection=1, capturable=True),
    "Minimax": Minimax,
    "Minimax, whiten=False": functools.partial(Minimax, whiten=False),
}
_KINDS = ("float32", "channels_last", "channels_last, bf16")
_WORK = ("tables, EG", "tables, FastRFB-10", "solve, fast_rfb", "solve, auto")


def launches(run: Run) -> None:
    """Launches and syncs that a GPU would see, counted without one.

    Args:
        run: where the results go.
    """
    rows = [
        (name, *run.map(step_launches, [{"name": name, "kind": kind} for kind in _KINDS]))
        for name in OPTIMIZERS
    ]
    run.table("Launches of a step on StyleGAN2's 148 tensors", ("optimizer", *_KINDS), rows)
    rows = []
    for work in _WORK:
        direct, graphed = run.map(
            solver_launches, [{"work": work, "graph": g} for g in (False, True)]
        )
        rows.append((work, f"{direct[0]:,}", f"{graphed[0]:,}", graphed[1]))
    header = ("work", "launches without a graph", "with one", "syncs")
    run.table("The paper's problem, iterations 501 to 1,000", header, rows)


def step_launches(device: str, name: str, kind: str) -> int:
    """Count the launches of one step on meta tensors. It renews no directions."""
    dtype = torch.bfloat16 if "bf16" in kind else torch.float32
    params = [torch.empty(shape, device="meta", dtype=dtype) for shape in stylegan2()]
    if "channels_last" in kind:
        params = [p.to(memory_format=torch.channels_last) if p.ndim == 4 else p for p in params]
    for param in params:
        param.grad = torch.empty_like(param)
    opt = OPTIMIZERS[name](params)
    for _ in range(8):
        opt.step()
    with Launches() as counted:
        opt.step()
    return counted.count


def solver_launches(device: str, work: str, graph: bool) -> tuple[int, int]:
    """Count the launches and syncs of 500 iterations on the CPU, taking a graph as one launch.

    The counts are the difference between a long run and a short one, which leaves out the set-up.
    """
    command, method = work.split(", ")

    def count(iterations: int) -> tuple[int, int]:
        kernels, syncs = Launches("cpu"), Syncs()

        def record(function: Callable[[], Any], _: torch.device) -> Callable[[], Any]:
            def replay() -> Any:
                before = kernels.count
                result = function()
                kernels.count = before + 1
                return result

            return replay

        with mock.patch.object(_graphs, "record", record), kernels, syncs:
            if command == "tables":
                counts.iterations("cpu", method, 200, 10, iterations, 0, False, graph)
            else:
                problem = lower_bound.fast_rfb_problem(200)
                options: dict[str, Any] = {} if method == "auto" else {"feasible": False}
                solve(problem, method, 0, iterations, graph=graph, **options)
        return kernels.count, syncs.count

    short, long = count(500), count(1000)
    return long[0] - short[0], long[1] - short[1]
