"""``"auto"`` for problems with linear structure."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim.methods.restart import restart_due
from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.methods.base import BilinearMethod, Tensors
from torch_fastrfb.solvers.problems import batches
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.smooth import is_quadratic
from torch_fastrfb.solvers.problems.units import Units

_MARGIN = 0.998
_RESTARTS = {"stall": 0.8, "share": 0.2}
"""A restart also corrects the weights, so it pays to restart sooner than Fast RFB does."""
_BALANCE = 0.3
"""The exponent with which the ratio of the residuals enters the primal weight's correction."""
_LEAST_DAMPING = 0.3
"""The damping does not fall below this number divided by the iterations so far."""
_PER_PROBLEM = (
    "state",
    "anchor",
    "weight",
    "first_weight",
    "damping",
    "stall_correction",
    "restarted_at",
)
"""The attributes that have a row for each problem of a batch."""


class RestartedHalpern(BilinearMethod):
    """A primal-dual step T inside a reflected Halpern iteration, with restarts::

        z⁺ = k/(k+1)·((1 + ρ)T(z) − ρz) + z₀/(k+1)

    A quadratic term ½⟨x, Hx⟩ is the maximum over v of ⟨v, Hx⟩ − ½⟨v, Hv⟩, so z = (x, y, v) and::

        x⁺ = prox(x − τ(Hv + c + Aᵀy))
        y⁺ = prox(y + σ(A(2x⁺ − x) − b))
        v⁺ = (v + s(2x⁺ − x))/(1 + s)

    With the damping s near the inverse root of H's condition number, this is as fast as an
    accelerated gradient method. Other smooth terms take a plain gradient step.

    The steps are diagonal. They undo bad scaling without changing the problem, so residuals stay
    in the user's units. A primal weight trades τ against σ. At each restart it and s move towards
    the ratios of the distances travelled. In a batch, each problem has its own.

    Reference:
        Lu, Yang (2024), Restarted Halpern PDHG for Linear Programming, has the case without
        smooth terms.
    """

    adaptive = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.units, self.proven = Units(self.problem), self.problem.built_in
        self.inputs = ("steps", "anchor", "share", "reflection")
        if problem.batch:  # else it is a number, which only the schedule reads
            self.inputs += ("restarted_at",)
        cost, rhs = self.units.forces
        self.first_weight = self.weight = torch.where((cost > 0) & (rhs > 0), cost / rhs, 1.0)
        self.damping, self.stall_correction = (
            torch.ones_like(self.weight),
            torch.zeros_like(self.weight),
        )

    def tune(self) -> None:
        problem, units, h = self.problem, self.units, self.problem.smooth[0]
        self.H = h.H if is_quadratic(h) else None
        self.curvatures = [
            constant if diagonal is None else diagonal
            for constant, diagonal in zip(problem.curvatures, units.curvatures, strict=True)
        ]
        # T is 1/2-averaged, or 2/3-averaged if it has a gradient step; that sets ρ.
        explicit = problem.curvatures[1] or (self.H is None and problem.curvatures[0])
        self.reflection = 0.5 if explicit else 1.0
        stiffness = self.curvatures[0] * (1.0 if self.H is None else self.damping / _MARGIN)
        coupling = units.norm / _MARGIN
        self.steps = [
            1 / (stiffness + coupling * self.weight / units.scales[0] ** 2),
            1 / (self.curvatures[1] + coupling / self.weight / units.scales[1] ** 2),
        ]
        self.share = self.damping / (1 + self.damping)
        triples = zip(problem.proxes, self.steps, problem.start, strict=True)
        self.resolvents = [prox._at(step, like) for prox, step, like in triples]

    def initial(self, point: Point) -> Tensors:
        self.anchor = point if self.H is None else [*point, point[0].clone()]
        self.restarted_at: Any = torch.zeros_like(self.weight) if self.problem.batch else 0
        self.residuals = [torch.full_like(self.weight, math.inf)] * 2
        """‖T(z) − z‖ at the last restart, and when it was last looked at."""
        return {name: [part.clone() for part in self.anchor] for name in ("z", "image", "source")}

    def schedule(self) -> Sequence[float]:
        return (self.k if self.problem.batch else 1 / (self.k - self.restarted_at + 1),)

    def iterate(self, state: Tensors, *numbers: Any) -> Tensors:
        problem, (tau, sigma), z = self.problem, self.steps, state["z"]
        pull = 1 / (numbers[0] + 1 - self.restarted_at) if problem.batch else numbers[0]
        descent = problem.primal(z[0 if self.H is None else 2], z[1])
        x = self._resolve(0, torch.addcmul(z[0], tau, descent, value=-1))
        ahead = z[0].lerp(x, 2.0)
        image = [x, self._resolve(1, torch.addcmul(z[1], sigma, problem.dual(ahead, z[1])))]
        if self.H is not None:
            image.append(z[2].lerp(ahead, self.share))
        reflected = [
            ahead if index == 0 and self.reflection == 1 else old.lerp(new, 1 + self.reflection)
            for index, (old, new) in enumerate(zip(z, image, strict=True))
        ]
        pairs = zip(reflected, self.anchor, strict=True)
        return {
            "z": [new.lerp_(anchor, pull) for new, anchor in pairs],
            "image": image,
            "source": z,
        }

    def _resolve(self, index: int, u: Tensor) -> Tensor:
        if self._compiled or self._replayer:  # a graph would freeze the steps in a closure
            return self.problem.proxes[index](u, self.steps[index])
        return self.resolvents[index](u)

    def point(self, state: Tensors) -> Point:
        return state["image"][:2]

    def restart_due(self, total: int) -> Tensor:
        problem, image = self.problem, self.state["image"]
        dx, dy, *dv = (new - old for new, old in zip(image, self.state["source"], strict=True))
        cross = problem.inner(problem.A.forward(dx), dy)
        bend: Tensor | float = 0.0
        if self.H is not None:
            Hdv = self.H.forward(dv[0])
            cross, bend = cross + problem.inner(Hdv, dx), problem.inner(Hdv, dv[0])
        self._move = dx, dy, cross, bend
        now, (at_restart, previous) = self._residual(), self.residuals
        age = self.k - self.restarted_at
        self._due: Tensor = restart_due(now, at_restart, previous, age, total, **_RESTARTS)
        self.residuals = [at_restart, now]
        return self._due.any()

    def _residual(self) -> Tensor:
        """Return ‖T(z) − z‖ for the last move, in the metric in which T is averaged."""
        problem, (dx, dy, cross, bend) = self.problem, self._move
        own = problem.inner(dx / self.steps[0], dx) + problem.inner(dy / self.steps[1], dy)
        return (own + bend / self.damping - 2 * cross).clamp(min=0).sqrt()

    def restart(self, total: int, tangent: Point) -> None:
        problem, image, due = self.problem, self.state["image"], self._due
        of_weight, of_damping = self._corrections(due, tangent)
        reach = 1e18 if self.weight.dtype == torch.float64 else 1e8  # short of an overflow
        weight = self.weight * (due * of_weight / 2).exp()
        self.weight = weight.clamp(self.first_weight / reach, self.first_weight * reach)
        # With less damping than this, v would stand still for as long as the run has lasted.
        least = self.damping.clamp(max=_LEAST_DAMPING / total)
        self.damping = (self.damping * (due * of_damping / 2).exp()).clamp(min=least).clamp(max=1e3)
        self.tune()
        self.anchor = [new.where(due, old) for new, old in zip(image, self.anchor, strict=True)]
        z = [new.where(due, old) for new, old in zip(image, self.state["z"], strict=True)]
        self.state = self.state | {"z": z}
        self.restarted_at = self.restarted_at.where(~due, self.k) if problem.batch else self.k
        now = self._residual()
        self.residuals = [now.where(due, self.residuals[0]), now]

    def _corrections(self, due: Tensor, tangent: Point) -> tuple[Tensor, Tensor]:
        """Return the logarithms of the factors by which the weight and the damping seem off."""
        problem, weight, scales = self.problem, self.weight, self.units.scales
        dx, dy, *dv = (new - old for new, old in zip(self.state["image"], self.anchor, strict=True))
        moved_x, moved_y = problem.norm(dx / scales[0]), problem.norm(dy / scales[1])
        # A side that stands still gives no ratio. It gets a correction that grows while it lasts.
        side = moved_y.sign() - moved_x.sign()
        stalled = side * (2 * side * self.stall_correction).clamp(math.log(4), math.log(1e4))
        self.stall_correction = stalled.where(due, self.stall_correction)
        # Distances alone can feed on themselves, since a side with a small step travels little.
        left_x, left_y = self.units.residuals(tangent)
        balance = _BALANCE * _log_ratio(weight * left_y, left_x)
        of_weight = _log_ratio(moved_y, weight * moved_x) + stalled + balance
        if self.H is None:
            return of_weight, torch.zeros_like(of_weight)
        stiff = problem.inner(self.curvatures[0] * dx, dx).sqrt()
        soft = problem.inner(self.H.forward(dv[0]), dv[0]).clamp(min=0).sqrt()
        return of_weight, _log_ratio(soft, self.damping * stiff)

    def take(self, rows: Tensor) -> None:
        """Go on with these problems of a batch alone."""
        self.problem = self.problem.take(rows)
        self.units = self.units.take(self.problem, rows)
        for name in (*_PER_PROBLEM, "residuals"):
            setattr(self, name, batches.take(getattr(self, name), rows))
        self.tune()


def _log_ratio(a: Tensor, b: Tensor) -> Tensor:
    """log(a/b), within a factor of 100 either way, or 0 if either is zero."""
    return (a / b).clamp(1e-2, 1e2).log().where((a > 0) & (b > 0), 0.0)
