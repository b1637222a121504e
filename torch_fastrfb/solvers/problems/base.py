"""What every problem offers the solvers, and the two problems with no linear structure."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb._precision import full_precision
from torch_fastrfb.cones import Free
from torch_fastrfb.prox.base import Prox, ProxLike, as_prox, check_fits, is_built_in, tensors_of
from torch_fastrfb.prox.penalties import is_penalty
from torch_fastrfb.solvers._data import Point, checked
from torch_fastrfb.solvers.problems.estimates import Lipschitz
from torch_fastrfb.solvers.problems.smooth import check_scalar, gradients


class Problem(ABC):
    """Find z with 0 ∈ M(z) + F(z), where z is [x] or [x, y] and M has one prox per part."""

    batch: int | None = None
    """The number of problems, if every vector has a leading dimension for them."""

    given_proxes: tuple[tuple[str, ProxLike | None], ...] = ()
    """The user's own proxes, by name. A problem without them has nothing to read again: it was
    derived from another, or unpickled with only its converted data."""

    def __init__(self, start: Point, **proxes: ProxLike | None) -> None:
        self.start, self.given_proxes = start, tuple(proxes.items())
        self._place_proxes(**self._reread_proxes())
        self.constants: list[tuple[Lipschitz, slice]] = []
        """The Lipschitz constants in use, each with the parts of z that it is about."""

    def reread(self) -> None:
        """Check the user's data again, and redo all that was computed from them.

        Every solve starts with this. Tensors' version counters would not tell when it is needed,
        since they miss a write through ``.data`` or through NumPy.
        """
        if self.given_proxes:
            self._place_proxes(**self._reread_proxes())

    def _reread_proxes(self) -> dict[str, Prox | None]:
        """Return the user's proxes by name, each brought up to date with its tensors."""
        proxes = {name: None if p is None else as_prox(p, name) for name, p in self.given_proxes}
        for prox in proxes.values():
            if prox is not None:
                prox._reread()
        return proxes

    def _place_proxes(self, **proxes: Prox | None) -> None:
        """Set ``proxes``: one for each part of the point, on its device and checked against it."""
        self.proxes: list[Prox] = []
        for part, (name, prox) in zip(self.start, proxes.items(), strict=True):
            self.proxes.append(Free() if prox is None else prox.to(part.device))
            check_fits(self.proxes[-1], part, name, batch=bool(self.batch))

    def inputs(self, point: Point) -> list[Any]:
        """Return values through which autograd reaches every tensor that the problem depends on.

        The tensors inside a user's function are reached through its value at ``point``, whose
        parts may be set to require a gradient.
        """
        held = [value for prox in self.proxes for value in tensors_of(prox)]
        pairs = zip(self.proxes, point, strict=True)
        return held + [prox(z, 1.0) for prox, z in pairs if not is_built_in(prox)]

    @abstractmethod
    def operator(self, point: Point) -> Point:
        """Return F(z)."""

    def check(self, point: Point) -> None:
        """Raise ValueError unless a run can start from ``point``."""
        for value, part in zip(self.operator(point), point, strict=True):
            checked("F at the starting point", value, part)

    def part(self, index: int, point: Point) -> Tensor:
        """Return one part of F(z)."""
        return self.operator(point)[index]

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant of F."""
        return self.constants[0][0].value

    @property
    def cautious_lipschitz(self) -> float:
        """The constant from which the optimizers' default steps are taken."""
        return self.lipschitz

    @property
    def unconstrained(self) -> bool:
        """Whether M is zero."""
        return all(isinstance(prox, Free) for prox in self.proxes)

    def project(self, point: Point) -> Point:
        """Return the nearest point within the constraints: each prox with almost no step."""
        pairs = zip(self.proxes, point, strict=True)
        return [z if is_penalty(prox) else prox(z, 1e-12) for prox, z in pairs]

    def total(self, terms: Tensor) -> Tensor:
        """Sum each problem's terms. For a batch, this and the other reductions give a column."""
        return terms.flatten(1).sum(1, keepdim=True) if self.batch else terms.sum()

    def _largest(self, sizes: Tensor) -> Tensor:
        """Return each problem's largest entry, or 0 if it has none."""
        if not sizes.numel():
            return self.total(sizes)
        return sizes.amax(-1, keepdim=True) if self.batch else sizes.amax()

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """Return each problem's inner product."""
        return torch.dot(a, b) if a.ndim == 1 else self.total(a * b)

    def norm(self, part: Tensor) -> Tensor:
        """Return each problem's Euclidean norm."""
        return torch.linalg.vector_norm(
            part, dim=1 if self.batch else None, keepdim=bool(self.batch)
        )

    def length(self, point: Point) -> Tensor:
        """Return each problem's norm over all parts."""
        return functools.reduce(torch.hypot, map(self.norm, point))

    @property
    def built_in(self) -> bool:
        """Whether only this library's code is needed to evaluate the problem."""
        return False

    def measures(self, point: Point) -> dict[str, Tensor]:
        """Return those of objective, feasibility and complementarity that have a meaning."""
        return {}

    def tangent(self, point: Point) -> Point:
        """Return the shortest vector in M(z) + F(z). Every prox must have a closed form."""
        pairs = zip(self.proxes, point, self.operator(point), strict=True)
        return [f if isinstance(p, Free) else f + p.subgradient(z, -f) for p, z, f in pairs]

    def certify(
        self, point: Point, resolved: bool, hasty: bool = False
    ) -> tuple[Point, Point, Tensor]:
        """Return a point to report, its tangent residual or a longer vector, and that one's length.

        If ``point`` came out of the proxes, as ``resolved`` says, it is reported itself. In three
        cases one forward-backward step supplies a nearby point and a subgradient there instead:

        - ``point`` is not resolved. An average or a projection of the proxes' outputs has lost
          their exact zeros, and so has a large residual however near the solution it is.
        - A prox has no closed form for its subgradient.
        - Rounding has left ``point`` outside a set. Finding that out waits for the device, so with
          ``hasty`` the residual is returned as inf.
        """
        exact = all(prox.exact for prox in self.proxes)
        if self.unconstrained or (resolved and exact):
            residual = self.length(tangent := self.tangent(point))
            if self.unconstrained or hasty or (residual < math.inf).all():
                return point, tangent, residual
        step = 1 / (self.lipschitz or 1.0)
        ahead = [z - step * f for z, f in zip(point, self.operator(point), strict=True)]
        near = [prox(u, step) for prox, u in zip(self.proxes, ahead, strict=True)]
        triples = zip(self.operator(near), ahead, near, strict=True)
        tangent = [f + (u - z) / step for f, u, z in triples]
        if exact:
            known = self.length(shortest := self.tangent(near)) < math.inf
            tangent = [a.where(known, b) for a, b in zip(shortest, tangent, strict=True)]
        return near, tangent, self.length(tangent)


class Inclusion(Problem):
    """Find x with 0 ∈ M(x) + F(x), for a monotone F.

    Args:
        F: maps a tensor to one of the same shape.
        x0: the starting point.
        prox: the resolvent of M.
        lipschitz: that of F. If left out it is estimated as the run goes.
    """

    @full_precision()
    def __init__(
        self,
        F: Callable[[Tensor], Tensor],
        x0: Tensor,
        prox: ProxLike | None = None,
        lipschitz: float | None = None,
    ) -> None:
        super().__init__([checked("x0", x0)], prox=prox)
        self.F = F
        self.constants = [(Lipschitz(self.operator, lipschitz), slice(None))]
        self.check(self.start)

    def operator(self, point: Point) -> Point:
        (x,) = point
        with torch.enable_grad():  # F may use autograd itself
            return [self.F(x) if x.requires_grad else self.F(x.detach()).detach()]

    def inputs(self, point: Point) -> list[Any]:
        return [*super().inputs(point), self.F(*point)]


class Saddle(Problem):
    """min_x max_y f(x) + Φ(x, y) − g(y), for a smooth convex-concave Φ.

    Args:
        coupling: Φ, a torch function of two tensors.
        x0: the minimizer's starting point.
        y0: the maximizer's.
        f: a prox.
        g: a prox.
        lipschitz: that of (∇ₓΦ, −∇ᵧΦ). If left out it is estimated as the run goes.
    """

    @full_precision()
    def __init__(
        self,
        coupling: Callable[[Tensor, Tensor], Tensor],
        x0: Tensor,
        y0: Tensor,
        f: ProxLike | None = None,
        g: ProxLike | None = None,
        lipschitz: float | None = None,
    ) -> None:
        x0, y0 = checked("x0", x0), checked("y0", y0)
        super().__init__([x0, checked("y0", y0, x0.new_empty(y0.shape))], f=f, g=g)
        self.coupling = coupling
        # The gradient has the same constant as F, and a symmetric Jacobian.
        constant = Lipschitz(lambda point: gradients(coupling, point, [0, 1]), lipschitz)
        self.constants = [(constant, slice(None))]
        check_scalar("coupling", coupling, self.start)
        self.check(self.start)

    def operator(self, point: Point) -> Point:
        descent, ascent = gradients(self.coupling, point, [0, 1])
        return [descent, -ascent]

    def inputs(self, point: Point) -> list[Any]:
        return [*super().inputs(point), self.coupling(*(z.requires_grad_() for z in point))]

    def part(self, index: int, point: Point) -> Tensor:
        (gradient,) = gradients(self.coupling, point, [index])
        return -gradient if index else gradient

    def measures(self, point: Point) -> dict[str, Tensor]:
        (f, g), (x, y) = self.proxes, point
        return {"objective": f.value(x) + self.coupling(x, y) - g.value(y)}
