"""Projections onto convex sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torch_fastrfb import _compat
from torch_fastrfb._arrays import from_numpy
from torch_fastrfb._checks import number
from torch_fastrfb.prox._blocks import Blockwise, Dim, check_dim, soft_threshold
from torch_fastrfb.prox._bounded import best_vertex, shifted_to_sum
from torch_fastrfb.prox.base import Indicator, Scalar, rounding


def _like(bound: Scalar, x: Tensor) -> Tensor:
    return bound.to(x) if isinstance(bound, Tensor) else x.new_full((), bound)


@dataclass(eq=False)
class Box(Indicator):
    """The set lower ≤ x ≤ upper. Bounds are numbers or tensors, and may be infinite.

    Example:
        >>> Box(-1.0, 1.0)(torch.tensor([-3.0, 0.5]))
        tensor([-1.0000,  0.5000])
    """

    lower: Scalar = -math.inf
    upper: Scalar = math.inf
    separable = True
    _crossed = False
    """Whether some entry has no number between its bounds."""

    def __post_init__(self) -> None:
        self.lower, self.upper = from_numpy(self.lower), from_numpy(self.upper)
        if not isinstance(self.lower, Tensor):
            self.lower = number("lower", self.lower, closed=True)
        if not isinstance(self.upper, Tensor) and self.upper != math.inf:
            self.upper = number("upper", self.upper)
        ordered, empty = torch.as_tensor(self.lower <= self.upper), self._empty()
        self._crossed = not (ordered & ~empty).all()
        if ordered.ndim != 2 or not (ordered | empty).all():  # rows may be a batch's problems
            self._refuse_if_empty()

    def _reread(self) -> None:
        Box.__post_init__(self)

    def _empty(self) -> Tensor:
        """Return where no number lies between the bounds."""
        lower, upper = self.lower, self.upper
        return torch.as_tensor((lower > upper) | (lower == math.inf) | (upper == -math.inf))

    def _refuse_if_empty(self) -> None:
        if self._crossed:
            raise ValueError(
                f"Box needs lower <= upper, with a number between them, got {self.lower} and "
                f"{self.upper}"
            )

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        lower, upper = self._bounds(x)
        if lower.requires_grad or upper.requires_grad:  # clamp gives equal bounds no gradient
            return torch.where(x < lower, lower, torch.where(x > upper, upper, x))
        return x.clamp(lower, upper)

    def _at(self, step: Tensor, like: Tensor) -> Callable[[Tensor], Tensor]:
        if type(self).__call__ is not Box.__call__:
            return super()._at(step, like)
        lower, upper = self._bounds(like)
        return lambda x: x.clamp(lower, upper)

    def _conjugate_at(self, step: Tensor, like: Tensor) -> Callable[[Tensor], Tensor] | None:
        if type(self).__call__ is not Box.__call__:
            return None
        lower, upper = (step * bound for bound in self._bounds(like))
        return lambda y: y - y.clamp(lower, upper)

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _like(self.lower, x), _like(self.upper, x)

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        lower, upper = self._bounds(x)
        return target * torch.where(target < 0, x <= lower, x >= upper)

    def _conjugate_subgradient(self, y: Tensor, target: Tensor) -> Tensor:
        lower, upper = self._bounds(y)
        return torch.where(y == 0, self(target), torch.where(y > 0, upper, lower))


@dataclass(eq=False)
class NonNegative(Box):
    """The set x ≥ 0."""

    lower: Scalar = field(default=0.0, init=False, repr=False)
    upper: Scalar = field(default=math.inf, init=False, repr=False)


@dataclass(eq=False)
class _Ball(Blockwise, Indicator):
    radius: float = 1.0
    dim: Dim = None

    def __post_init__(self) -> None:
        self.radius = number("radius", self.radius, 0)
        self.dim = check_dim(self.dim)

    def _on_boundary(self, norm: Tensor) -> Tensor:
        return norm >= self.radius * (1 - rounding(norm))

    def _onto_simplex(self, x: Tensor) -> Tensor:
        # Shifting by the maximum keeps the sums small, and rescaling removes what error is left.
        x = x - self._max(x)
        kept = (x - self._level(x, self.radius)).clamp(min=0)
        return kept * (self.radius / self._sum(kept))

    def _onto_face(self, y: Tensor, target: Tensor) -> Tensor:
        """Project ``target`` onto the face of the simplex on which ⟨y, ·⟩ is largest."""
        below = y < self._max(y) - rounding(y) * (self._max(y.abs()) + 1)
        return self._onto_simplex(target.masked_fill(below, -math.inf))


class L2Ball(_Ball):
    """The set ‖block‖₂ ≤ radius, for the slices along ``dim`` (None: the whole tensor)."""

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return x * (self.radius / self._norm(x).clamp(min=self.radius))

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        outward = self._sum(x * target).clamp(min=0) / self.radius**2
        return x * outward * self._on_boundary(self._norm(x))

    def _conjugate_subgradient(self, y: Tensor, target: Tensor) -> Tensor:
        norm = self._norm(y)
        return torch.where(norm > 0, self.radius * y / norm, self(target))


class L1Ball(_Ball):
    """The set ‖block‖₁ ≤ radius, for the slices along ``dim`` (None: the whole tensor)."""

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        inside = self._sum(x.abs()) <= self.radius
        return torch.where(inside, x, x.sign() * self._onto_simplex(x.abs()))

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        support = x != 0
        pull = torch.where(support, target * x.sign(), target.abs())
        level = self._level(pull, 0.0, support).clamp(min=0)
        normal = torch.where(support, level * x.sign(), target - soft_threshold(target, level))
        return normal * self._on_boundary(self._sum(x.abs()))

    def _conjugate_subgradient(self, y: Tensor, target: Tensor) -> Tensor:
        face = y.sign() * self._onto_face(y.abs(), target * y.sign())
        return torch.where(self._max(y.abs()) > 0, face, self(target))


@dataclass(eq=False)
class Simplex(_Ball):
    """The set Σ block = radius, for the slices along ``dim`` (None: the whole tensor), with x ≥ 0.

    ``lower`` replaces that bound of 0, and ``upper`` adds a cap. Each is a number, or a tensor that
    broadcasts against x. The weights of CVaR at level α over n losses have ``upper=1/(α·n)``.

    Example:
        >>> Simplex()(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
        >>> Simplex(upper=0.6)(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.6000, 0.4000, 0.0000])
    """

    lower: Scalar | None = field(default=None, kw_only=True)
    upper: Scalar | None = field(default=None, kw_only=True)
    padding = -math.inf
    _flat = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._pads:
            box = Box(
                0.0 if self.lower is None else self.lower,
                math.inf if self.upper is None else self.upper,
            )
            box._refuse_if_empty()
            if not torch.as_tensor(box.lower).isfinite().all():
                raise ValueError(f"Simplex needs a finite lower bound, got {self.lower}")
            self.lower = None if self.lower is None else box.lower
            self.upper = None if self.upper is None else box.upper

    def _reread(self) -> None:
        Simplex.__post_init__(self)

    @property
    def _pads(self) -> bool:
        return self.lower is None and self.upper is None

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return finite bounds in the shape of ``x``."""
        lower = _like(0.0 if self.lower is None else self.lower, x).expand_as(x)
        most = lower + (self.radius - self._sum(lower)).clamp(min=0)
        # The implied bound is doubled, so that no point of the set lies on it.
        most = 2 * most - lower + self.radius
        return lower, most if self.upper is None else most.minimum(_like(self.upper, x))

    def _refuse_size(self, like: Tensor) -> None:
        if self._pads or like.is_meta:
            return
        lower, upper = map(self._sum, self._bounds(like))
        slack = rounding(like) * self.radius
        if (lower > self.radius + slack).any() or (upper < self.radius - slack).any():
            raise ValueError(
                f"Simplex is empty for a tensor of shape {tuple(like.shape)}: the sums of "
                f"a block's bounds must enclose the radius, {self.radius:g}"
            )

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return (
            self._onto_simplex(x) if self._pads else self._shifted(x, *self._bounds(x), self.radius)
        )

    def _shifted(self, x: Tensor, lower: Tensor, upper: Tensor, total: Scalar) -> Tensor:
        return self._on_rows(partial(shifted_to_sum, total=total), x, lower, upper)

    def _vertex(self, y: Tensor) -> Tensor:
        """Return a point of the set at which ⟨y, ·⟩ is largest."""
        return self._on_rows(partial(best_vertex, total=self.radius), y, *self._bounds(y))

    def _along(self, grad: Tensor) -> Tensor:
        return grad - self.block_mean(grad)

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        if self._pads:
            level = self._level(target, 0.0, x > 0)
            return torch.where(x > 0, level, torch.minimum(target, level))
        # Take away the nearest direction that keeps the sum and respects the bounds that x is on.
        (lower, upper), far = self._bounds(x), 2 * self._max(target.abs())
        return target - self._shifted(target, -far * (x > lower), far * (x < upper), 0.0)

    def _conjugate_subgradient(self, y: Tensor, target: Tensor) -> Tensor:
        if self._pads:
            return self._onto_face(y, target)
        # Only entries that tie with the worst one that is filled can trade weight.
        (lower, upper), vertex = self._bounds(y), self._vertex(y)
        level = -self._max(torch.where(vertex > lower + rounding(y) * self.radius, -y, -math.inf))
        tied = (y - level).abs() <= rounding(y) * (self._max(y.abs()) + 1)
        return self._shifted(
            target, lower.where(tied, vertex), upper.where(tied, vertex), self.radius
        )


@dataclass(eq=False)
class AffineSet(Indicator):
    """The set Ax = b, for a dense A of full row rank. The tensor x is read flattened."""

    A: Tensor
    b: Tensor
    _flat = True
    _factorised = cast(tuple[object, ...], ())
    """Identifies the values of A and b from which the projection was worked out."""

    def __post_init__(self) -> None:
        A, b = self.A, self.b = from_numpy(self.A), from_numpy(self.b)
        if not (isinstance(A, Tensor) and isinstance(b, Tensor) and A.is_floating_point()):
            raise ValueError("AffineSet needs floating-point tensors A and b")
        if A.ndim != 2 or b.shape != A.shape[:1]:
            raise ValueError(
                f"AffineSet needs A of shape (m, n) and b of shape (m,), "
                f"got {tuple(A.shape)} and {tuple(b.shape)}"
            )
        A = A.to_dense()
        if not (A.isfinite().all() and b.isfinite().all()):
            raise ValueError("AffineSet: A or b contains NaN or inf")
        rows = torch.nn.functional.normalize(A, dim=1, eps=torch.finfo(A.dtype).tiny)
        if (rank := int(torch.linalg.matrix_rank(rows))) < len(A):
            raise ValueError(
                f"AffineSet: A is rank-deficient (rank {rank}, {len(A)} rows); "
                "remove the dependent rows"
            )
        self._basis, triangle = torch.linalg.qr(A.mT)
        self._level = torch.linalg.solve_triangular(triangle.mT, b.to(A)[:, None], upper=False)
        self._factorised = self._versions()

    def _reread(self) -> None:
        AffineSet.__post_init__(self)

    def _catch_up(self) -> None:
        if self._factorised != self._versions():
            self._reread()

    def _versions(self) -> tuple[object, ...]:
        return tuple((id(each), _compat.version(each)) for each in (self.A, self.b))

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return x - self._across(x, self._level.to(x))

    def _along(self, grad: Tensor) -> Tensor:
        return grad - self._across(grad, 0.0)

    def _across(self, x: Tensor, level: Scalar) -> Tensor:
        basis = self._basis.to(x)
        with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
            return (basis @ (basis.mT @ x.reshape(-1, 1) - level)).view(x.shape)

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        return self._across(target, 0.0)

    def _conjugate_subgradient(self, y: Tensor, target: Tensor) -> Tensor:
        stray = torch.linalg.vector_norm(y - self._across(y, 0.0))
        outside = stray > rounding(y) * (torch.linalg.vector_norm(y) + 1)
        return self(target).masked_fill(outside, math.inf)
