"""The optimizers' own update rules, as solver methods."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torch_fastrfb._checks import flag
from torch_fastrfb.cones import Free
from torch_fastrfb.optim import GameOptimizer, State, Step, Vector
from torch_fastrfb.optim._engine import driver
from torch_fastrfb.optim.methods.fast import FastRFB
from torch_fastrfb.prox.penalties import is_penalty
from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.methods.base import MARGIN, Method, Tensors, optional_step, require
from torch_fastrfb.solvers.problems.base import Problem

_QUERY = "query point"


class RuleMethod(Method):
    """Runs an optimizer's update rule on a problem's operator F.

    Args:
        problem: what to solve.
        rule: the optimizer's class.
        lr: the step; by default 0.99 of the largest that the rule's theorem allows.
        feasible: evaluate F inside the constraints, at the projection of the rule's query point.
        **options: the optimizer's own.
    """

    inputs = ("settings",)
    _unset: Any = 0.0
    """What the optimizer is given for an lr that is still to be chosen."""

    def __init__(
        self,
        problem: Problem,
        rule: type[GameOptimizer],
        lr: float | None = None,
        feasible: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(problem)
        name = rule.__name__
        if not (rule.takes_prox or problem.unconstrained):
            raise ValueError(f"{name} takes no prox or cone; use 'fast_rfb', which does")
        for option in options.keys() & {"prox", "maximize", "fused", "capturable"}:
            raise ValueError(f"{option} is not a solver option; it is for step() alone")
        self.rule, self.given = rule, optional_step("lr", lr)
        self.options = rule(
            [torch.zeros(())], lr=self._unset if lr is None else lr, **options
        ).defaults
        parts = range(len(problem.start))
        projects = flag("feasible", feasible) and driver.leaves_the_set(rule, halfway=False)
        self.projected = [
            projects and not (isinstance(prox, Free) or is_penalty(prox)) for prox in problem.proxes
        ]
        """For each part of the point, whether it is projected before F is evaluated."""
        self.tuner = driver.tuner_of(rule, self.options)
        apart = (self.tuner is not None and self.tuner.by_player) or any(self.projected)
        self.players = [[i] for i in parts] if apart else [list(parts)]
        """The parts of the point, in groups that the rule advances together."""
        self.bound = rule.bound(self.options)
        if self.bound is None and lr is None:
            raise ValueError(f"{name} has no provably safe step; pass lr")
        self.steps_follow_constants = lr is None and self.bound != math.inf
        self.proxes = None if problem.unconstrained else problem.proxes
        self.fields = driver.fields_of(rule, self.options | {"prox": self.proxes})
        self.scalars = [name for name, field in self.fields.items() if field.kind == "scalar"]
        if any(field.source for field in self.fields.values()):
            raise ValueError(f"{name} is for the layers of a network; use 'auto'")
        if self.proxes is not None and rule.iterate(halfway=False) == "offset":
            self.fields |= driver.RESOLVED
        if any(self.projected):
            self.fields |= driver.EXCESS

    def tune(self) -> None:
        lipschitz, bound = self.problem.lipschitz, self.bound or math.inf
        cautious = max(self.problem.cautious_lipschitz, self.options.get("lipschitz") or 0)
        self.lr = self.options["lr"] = self.given or MARGIN * min(bound, 1.0) / (cautious or 1.0)
        self.settings = self.rule.settings(self.options, 1.0)
        """Some of a rule's settings follow lr, and a graph holds them as constants."""
        condition = f"lr·L ≤ {bound:.4g} of {self.rule.__name__}"
        require(self.lr * lipschitz <= bound * (1 + 1e-9), condition, lr=self.lr, L=lipschitz)

    def initial(self, point: Point) -> Tensors:
        state: Tensors = {_QUERY: [part.clone() for part in point]}
        for name, field in self.fields.items():
            values = [driver.create(field, part) for part in point]
            state[name] = values[: len(self.players)] if name in self.scalars else values
        return state

    def schedule(self) -> Sequence[float]:
        return float(self.k), self.lr

    def run(self, n: int) -> tuple[Point, Point]:
        if self.k:
            return super().run(n)
        self.first = True  # the first iteration may branch, so it is never compiled
        ends = super().run(1)
        self.first = False
        return super().run(n - 1) if n > 1 else ends

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        k, lr = numbers
        rule = self.rule
        if torch.compiler.is_compiling():  # new outputs are cheaper than writing back to inputs
            state = {name: [part.clone() for part in parts] for name, parts in state.items()}
        views = [self._view(state, number) for number in range(len(self.players))]
        for half in range(rule.gradients_per_iteration):
            t = driver.step_at(rule, self.options, k, half, lr, first=self.first and half == 0)
            forces = self.problem.operator(state[_QUERY])
            driver.consume(
                [_Block(self, number, *view, t, forces) for number, view in enumerate(views)]
            )
        return state | {name: [getattr(s, name) for _, s in views] for name in self.scalars}

    def _view(self, state: Tensors, player: int) -> tuple[Vector, State]:
        """Return one player's part of the query point and of the rule's state."""
        values = {
            name: parts[player]
            if name in self.scalars
            else Vector([parts[i] for i in self.players[player]])
            for name, parts in state.items()
            if name not in driver.EXCESS or self.projected[player]
        }
        return values.pop(_QUERY), self.rule.state_type(values)

    def point(self, state: Tensors) -> Point:
        name = self.rule.iterate(halfway=False)
        if name == "offset" and self.proxes is None:
            return Vector(state[_QUERY]).minus(Vector(state[name])).parts
        return [part.clone() for part in state["resolved" if name == "offset" else name or _QUERY]]


class _Block(driver.Block):
    """One player's part of a problem's point, with F evaluated there."""

    def __init__(
        self, method: RuleMethod, player: int, w: Vector, s: State, t: Step, forces: Point
    ) -> None:
        decay = driver.decay(method.rule, method.options, t)
        plan = driver.Plan(method.tuner, driver.engines_buffers(s), decay=decay)
        t = type(t)(vars(t) | {"last_lr": t.lr})  # its own, since a tuner gives each player orders
        super().__init__(method.rule, w, s, t, plan, w.parts)
        parts, proxes = method.players[player], method.proxes
        self.player, self.grad = player, Vector([forces[i] for i in parts])
        self.proxes = None if proxes is None else [proxes[i] for i in parts]

    def gradient(self, true: bool = False) -> Vector:
        return self.grad

    def advance(self) -> None:
        driver.advance(self.rule, self.w, self.grad, self.s, self.t, self.proxes, self.plan)


class SelfSteppedFastRFB(RuleMethod):
    """``"auto"`` without linear structure: ``FastRFB`` with no lr, which finds its own steps."""

    _unset = None

    def __init__(self, problem: Problem, feasible: bool = True) -> None:
        super().__init__(problem, FastRFB, feasible=feasible)
        self.steps_follow_constants = False

    def tune(self) -> None:
        self.lr, self.settings = 1.0, {}
