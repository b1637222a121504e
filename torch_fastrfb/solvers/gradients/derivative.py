"""Giving a result its gradients, by differentiating the conditions that it satisfies."""

import dataclasses
import reprlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.solvers._data import Point, median, probe
from torch_fastrfb.solvers.gradients.adjoint import Adjoint, Linear
from torch_fastrfb.solvers.gradients.conditions import Conditions
from torch_fastrfb.solvers.problems.units import Units

_KINK = 10
"""A kink within this many residuals of the solution may lie on either side of it."""
_SAFETY = 2
"""The sensitivity comes from one random probe, and so may be too low."""
_UNSOLVED = (
    "the loss uses a solution that did not converge, and so has no gradient{}; see the result's "
    "status. Raise max_iter or tol, or leave it out of the loss, as result.x[result.converged] does"
)
_NOT_UNIQUE = (
    "a solution is not unique to within tol, so it has no derivative, and least squares stand in "
    "for one. Remove redundant constraints, add a little curvature to H, or lower tol"
)
_ONE_SIDED = (
    "a solution is at a kink to within tol, such as an active constraint with a zero multiplier. "
    "Its gradient holds on one side at best; if a lower tol does not help, the kink is real"
)


def differentiate(conditions: Conditions, units: Units, result: Any, max_iter: int) -> Any:
    """Return ``result`` with x, y and the objective joined to the graph of the problem's data."""
    solved = torch.as_tensor(result.converged, device=result.x.device)[..., None]
    point = [z.to(conditions.dtype).where(solved, 0.0) for z in (result.x, result.y)]
    forces, value = conditions.at(point)
    with torch.no_grad():
        local = _Neighbourhood(conditions, units, point, forces)
    parts = zip(point, local.steps, forces, local.jitter, strict=True)
    ahead = [z - step * force + jitter for z, step, force, jitter in parts]
    images = local.join(local.resolve(ahead))
    objective = torch.as_tensor(result.objective, dtype=result.x.dtype, device=result.x.device)
    if not images.requires_grad:
        return dataclasses.replace(result, objective=objective)
    solved = solved.view(-1, 1)
    with torch.no_grad():
        D, A_and_hessians = local.slope(), conditions.matrices()
        steps = min(max_iter, 1000 + 10 * int(torch.as_tensor(result.iterations).max()))
        system = Adjoint(*A_and_hessians, local.roots, D, local.accuracy, steps, max_iter)
        doubts = {
            _NOT_UNIQUE: solved & system.singular,
            _ONE_SIDED: solved & ~system.singular & local.kinked(system.sensitivity),
        }
    for message, members in doubts.items():
        if members.any():
            warnings.warn(message + _which(conditions, members), stacklevel=3)

    def refuse_the_unsolved(gradient: Tensor) -> None:
        used = (gradient.reshape(len(solved), -1) != 0).any(1, keepdim=True)
        if (members := used & ~solved).any():
            raise RuntimeError(_UNSOLVED.format(_which(conditions, members)))

    def pull_back(gradient: Tensor) -> Tensor:
        refuse_the_unsolved(gradient)
        return system.solve(gradient.to(conditions.dtype)).where(solved, 0.0)

    def weigh(gradient: Tensor) -> Tensor:
        refuse_the_unsolved(gradient)
        return weight * gradient

    x, y = local.split(_Joined.apply(images, local.join([result.x, result.y]), pull_back))
    value = (value + conditions.envelopes(local.ahead, local.steps)).view_as(objective)
    weight = (1 + 0 * objective).where(solved.view_as(objective), 0.0)  # NaN where it is unknown
    objective = _Joined.apply(value, objective, weigh)
    return dataclasses.replace(result, x=x.clone(), y=y.clone(), objective=objective)


def _which(conditions: Conditions, members: Tensor) -> str:
    """Name the problems of a batch that the column ``members`` marks."""
    listed = reprlib.repr(members[:, 0].nonzero()[:, 0].tolist())
    return f" (in the batch: {listed})" if conditions.problem.batch else ""


class _Joined(torch.autograd.Function):
    """Has the value of ``result``, and hands its gradient to ``source`` through ``pull_back``."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, result: Tensor, pull_back: Linear) -> Tensor:
        ctx.pull_back = pull_back
        return result.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("solve() has first derivatives only; leave out create_graph=True")
        return ctx.pull_back(*gradients), None, None


class _Neighbourhood:
    """Evaluates and differentiates the proxes near u = z − step·F(z), with z the solution.

    At u itself they return z.

    Attributes:
        jitter: a tiny random move, which keeps autograd off the exact zeros and the repeated
            eigenvalues at which it gives NaN.
        accuracy: each problem's residual, as a share of the size of u.
    """

    def __init__(self, conditions: Conditions, units: Units, point: Point, forces: Point) -> None:
        self.conditions, self.like = conditions, point
        self.steps = _steps(units, point)
        self.roots = self.join(self.steps).sqrt()
        self.ahead = [z - s * force for z, s, force in zip(point, self.steps, forces, strict=True)]
        u, z = (self.join(parts) / self.roots for parts in (self.ahead, point))
        least = torch.finfo(u.dtype).eps ** 0.6
        residual = _largest(self.join(self.resolve(self.ahead)) / self.roots - z)
        self.accuracy = (residual / _largest(u)).nan_to_num(0.0).clamp(min=least)
        # A loose bound or a huge cost makes some of u huge, and says nothing about the rest.
        usual = median(z.abs(), z.abs() > 0)
        smallest = u.abs().where(u.abs() > 0, torch.inf).amin(1, keepdim=True)
        usual = usual.where(usual > 0, smallest.nan_to_num(posinf=1.0))
        rounding = least * torch.maximum(u.abs(), usual)
        self._residual, self._doubt = residual, torch.maximum(residual, rounding)
        self.jitter = self.split(rounding * self._direction(0))

    def _direction(self, seed: int) -> Tensor:
        noise = probe(self.roots[0], seed)
        return self.roots * (noise.sign() + noise / 4)

    def join(self, parts: Point) -> Tensor:
        """Return x followed by y, in a row for each problem."""
        return torch.atleast_2d(torch.cat(parts, -1))

    def split(self, joined: Tensor) -> Point:
        """Undo :meth:`join`."""
        rows = joined if self.conditions.problem.batch else joined[0]
        return list(rows.split([z.shape[-1] for z in self.like], -1))

    def resolve(self, ahead: Point) -> Point:
        """Apply the proxes."""
        triples = zip(self.conditions.problem.proxes, ahead, self.steps, strict=True)
        return [prox(u, step) for prox, u, step in triples]

    def slope(self, shift: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """Return the proxes' derivative at u + ``shift``."""
        shifts = self.jitter if shift is None else self.split(shift)
        sides = enumerate(zip(self.ahead, shifts, self.steps, strict=True))
        slopes = [self.conditions.slope(i, u + by, step) for i, (u, by, step) in sides]
        return lambda v: self.join([D(z) for D, z in zip(slopes, self.split(v), strict=True)])

    def kinked(self, sensitivity: Tensor) -> Tensor:
        """Return a column that says for which problems the proxes' derivative jumps near u.

        An ill-conditioned solution is further from the true one than its residual, by about its
        ``sensitivity``. A single direction may run along a kink and miss it, so several are tried
        unless the proxes are separable.
        """
        separable = all(prox.separable for prox in self.conditions.problem.proxes)
        reach = torch.maximum(_KINK * self._doubt, _SAFETY * sensitivity * self._residual)
        jumps = []
        for seed in range(1 if separable else 4):
            shift = reach * self._direction(seed)
            v = self._direction(seed + 4) / self.roots
            jumps.append(self.slope(shift)(v) - self.slope(-shift)(v))
        return ~(_largest(torch.cat(jumps, 1)) < 0.02)


def _largest(rows: Tensor) -> Tensor:
    return rows.abs().amax(1, keepdim=True)


def _steps(units: Units, point: Point) -> Point:
    """Return steps for x and y in whose units both have one size, and F's derivative has norm 1.

    The solution is a fixed point for any steps, so the choice affects only the conditioning.
    """
    problem, norm = units.problem, units.norm
    forces = [
        torch.minimum(f, 100 * least) for f, least in zip(units.forces, units.least, strict=True)
    ]
    sizes = [
        problem.norm(z / scale) + force / norm
        for z, scale, force in zip(point, units.scales, forces[::-1], strict=True)
    ]
    weight = (sizes[1] / sizes[0]).where((sizes[0] > 0) & (sizes[1] > 0), 1.0)
    fit = (units.stiffness[0] == 0) & (units.stiffness[1] > 0)  # as in least squares: y may be 0
    weight = torch.maximum(weight, norm / units.stiffness[1]).where(fit, weight)
    sides = zip(problem.proxes, point, units.scales, units.curvatures, (1, -1), strict=True)
    return [
        1 / prox.block_mean(inverse.to(z).expand_as(z)).expand_as(z)
        for prox, z, scale, curvature, power in sides
        for inverse in [norm * weight**power / scale**2 + (0 if curvature is None else curvature)]
    ]
