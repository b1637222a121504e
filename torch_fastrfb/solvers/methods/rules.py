"""The optimizers' own update rules, as solver methods."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torch_fastrfb.optim import GameOptimizer, State, Vector
from torch_fastrfb.optim._bucket import scalar_dtype
from torch_fastrfb.optim._shards import total
from torch_fastrfb.optim.fast import FastRFB
from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.methods.base import MARGIN, Method, Tensors, optional_step, require
from torch_fastrfb.solvers.problems import Problem


class RuleMethod(Method):
    """Run an optimizer's rule on F. ``lr`` defaults to 0.99 of the rule's bound."""

    def __init__(
        self, problem: Problem, rule: type[GameOptimizer], lr: float | None = None, **options: Any
    ) -> None:
        super().__init__(problem)
        name = rule.__name__
        if not (rule.takes_prox or problem.unconstrained):
            raise ValueError(f"{name} takes no prox or cone; use 'fast_rfb', which does")
        for option in options.keys() & {"prox", "maximize", "fused"}:
            raise ValueError(
                f"{option} is not a solver option; the problem or compile=True sets it"
            )
        self.rule, self.given = rule, optional_step("lr", lr)
        self.options = rule([torch.zeros(())], lr=lr or 0.0, **options).defaults
        self.bound = rule.bound(self.options)
        if self.bound is None and lr is None:
            raise ValueError(f"{name} has no provably safe step; pass lr")
        self.steps_follow_constants = lr is None and self.bound != math.inf
        self.proxes = None if problem.unconstrained else problem.proxes
        self.buffers = rule.points + rule.differences + rule.extra_buffers(self.options)

    def tune(self) -> None:
        lipschitz, bound = self.problem.lipschitz, self.bound or math.inf
        cautious = max(self.problem.cautious_lipschitz, self.options.get("lipschitz") or 0)
        self.lr = self.options["lr"] = self.given or MARGIN * min(bound, 1.0) / (cautious or 1.0)
        condition = f"lr·L ≤ {bound:.4g} of {self.rule.__name__}"
        require(self.lr * lipschitz <= bound * (1 + 1e-9), condition, lr=self.lr, L=lipschitz)

    def initial(self, point: Point) -> Tensors:
        state: Tensors = {}
        for name in ("w", *self.buffers):
            copied = name == "w" or name in self.rule.points
            state[name] = [part.clone() if copied else torch.zeros_like(part) for part in point]
        for name, value in self.rule.scalars(self.options).items():
            state[name] = point[0].new_full((), value, dtype=scalar_dtype(point[0]))
        return state

    def schedule(self) -> Sequence[float]:
        return float(self.k), self.lr

    def run(self, n: int) -> tuple[Point, Point]:
        if self.k:
            return super().run(n)
        self.fresh = True  # the first iteration may branch, so it is never compiled
        ends = super().run(1)
        self.fresh = False
        return super().run(n - 1) if n > 1 else ends

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        k, lr = numbers
        rule = self.rule
        if torch.compiler.is_compiling():  # new outputs are cheaper than writing back to inputs
            state = {
                n: [p.clone() for p in v] if isinstance(v, list) else v for n, v in state.items()
            }
        s = State({n: Vector(v) if isinstance(v, list) else v for n, v in state.items()})
        for half in range(rule.gradients_per_iteration):
            t = rule.facts(self.options, k, half, lr, first=self.fresh and half == 0)
            grad = Vector(self.problem.operator(s.w.parts))
            if rule.scalars(self.options):
                vectors = rule.measure(s.w, grad, s, t)
                device = grad.parts[0].device
                rule.adapt([total(torch._foreach_norm(v.parts), device) for v in vectors], s, t)
            rule.advance(s.w, grad, s, t, self.proxes)
        return state | {name: getattr(s, name) for name in rule.scalars(self.options)}

    def point(self, state: Tensors) -> Point:
        return [part.clone() for part in state[self.rule.iterate(halfway=False) or "w"]]


class RestartedFastRFB(RuleMethod):
    """``"auto"`` without linear structure: Fast RFB with restarts, and a step that follows L."""

    adaptive = True

    def __init__(self, problem: Problem) -> None:
        # A large alpha pays off late in a run, which restarts never reach.
        super().__init__(problem, FastRFB, restart=True, alpha=3)
