"""The methods. Each moves a problem's parameters, and yields once for every gradient."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb import FastRFB, GoldenRatio
from torch_fastrfb.benchmarks.harness.timing import peer
from torch_fastrfb.benchmarks.ours.convex.problems import Problem

Steps = Iterator[Callable[[], AbstractContextManager[Any]]]
"""Each item gives a block in which the parameters hold the method's answer so far."""


def _ours(kind: Any, problem: Problem, **options: Any) -> Steps:
    opt = kind(problem.groups, **options)
    while True:
        problem.backward()
        opt.step()
        yield opt.at_iterate


def _resolve(problem: Problem, point: list[Tensor], step: float) -> list[Tensor]:
    pairs = zip(problem.groups, point, strict=True)
    return [z if group["prox"] is None else group["prox"](z, step) for group, z in pairs]


def _forces(problem: Problem, point: list[Tensor]) -> list[Tensor]:
    leaves = [z.detach().requires_grad_() for z in point]
    grads = torch.autograd.grad(problem.loss(*leaves), leaves)
    return [-g if group["maximize"] else g for group, g in zip(problem.groups, grads, strict=True)]


def _distance(these: list[Tensor], those: list[Tensor]) -> float:
    return sum(float((a - b).square().sum()) for a, b in zip(these, those, strict=True)) ** 0.5


@torch.no_grad()
def _put(problem: Problem, point: list[Tensor]) -> None:
    for param, z in zip(problem.params, point, strict=True):
        param.copy_(z)


def backtracking(problem: Problem) -> Steps:
    """Extragradient with Khobotov's test γ‖ΔF‖ ≤ 0.9‖Δz‖. γ grows by 5% or shrinks by 30%."""
    z, step = [param.detach().clone() for param in problem.params], 1.0

    def descend(forces: list[Tensor]) -> list[Tensor]:
        return _resolve(problem, [a - step * f for a, f in zip(z, forces, strict=True)], step)

    while True:
        here = _forces(problem, z)
        yield nullcontext
        while True:
            there = _forces(problem, ahead := descend(here))
            if step * _distance(here, there) <= 0.9 * _distance(z, ahead):
                break
            step *= 0.7
            yield nullcontext
        z, step = descend(there), 1.05 * step
        _put(problem, z)
        yield nullcontext


def stock(problem: Problem, name: str, lr: float) -> Steps:
    """torch's Adam or one of Cooper's extragradient optimizers, with the prox after each step."""
    kind = torch.optim.Adam if name == "Adam" else getattr(peer("cooper").optim, name)
    opt: Any = kind(problem.params, lr=lr)
    while True:
        for half in (opt.step,) if name == "Adam" else (opt.extrapolation, opt.step):
            for param, force in zip(problem.params, _forces(problem, problem.params), strict=True):
                param.grad = force
            half()
            _put(problem, _resolve(problem, [param.detach() for param in problem.params], lr))
            yield nullcontext


def _fixed(problem: Problem, lipschitz: float, **options: Any) -> Steps:
    return _ours(FastRFB, problem, lr=0.495 / lipschitz, feasible=False, **options)


OURS, TRUE_L, GOLDEN = "FastRFB", "with the true L", "GoldenRatio"
METHODS: dict[str, Callable[[Problem, float], Steps]] = {
    OURS: lambda problem, _: _ours(FastRFB, problem),
    TRUE_L: _fixed,
    "true L, restarts, α = 3": functools.partial(_fixed, restart=True, alpha=3),
    GOLDEN: lambda problem, _: _ours(GoldenRatio, problem, lr=1e-6, feasible=False),
    "backtracking": lambda problem, _: backtracking(problem),
}
"""Each takes a problem and its Lipschitz constant."""
