"""Closed convex cones for :class:`~torch_fastrfb.solvers.ConeProgram`.

A cone is also the prox that projects onto it, so it can constrain a parameter group.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_fastrfb import prox
from torch_fastrfb._checks import count
from torch_fastrfb.prox.base import Indicator, Scalar, rounding

__all__ = ["Cone", "NonNegative", "PositiveSemidefinite", "Product", "SecondOrder", "Zero"]


class Cone(Indicator):
    """A closed convex cone K. Calling it projects onto K."""

    @abstractmethod
    def dual(self) -> "Cone":
        """Return K* = {y : ⟨y, x⟩ ≥ 0 for all x in K}, where the multipliers live."""


@dataclass(eq=False)
class Zero(Cone):
    """K = {0}, which makes the constraint Ax = b."""

    separable = True

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return torch.zeros_like(x)

    def dual(self) -> Cone:
        return Free()

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        return target


@dataclass(eq=False)
class Free(Cone):
    """The whole space: the dual of :class:`Zero`, and the prox that does nothing."""

    separable = True

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return x

    def dual(self) -> Cone:
        return Zero()

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        return torch.zeros_like(target)


class NonNegative(prox.NonNegative, Cone):
    """K = {x ≥ 0}, which makes the constraint Ax ≤ b."""

    def dual(self) -> Cone:
        return self


@dataclass(eq=False)
class SecondOrder(Cone):
    """K = {(t, u) : ‖u‖₂ ≤ t}, with t the first entry along the last dimension."""

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        t, u, norm = self._split(x)
        height = ((t + norm) / 2).clamp(min=0)
        edge = torch.cat([height, u * torch.where(norm > 0, height / norm, 0)], -1)
        return torch.where(norm <= t, x, edge)

    def dual(self) -> Cone:
        return self

    def block_mean(self, scale: Tensor) -> Tensor:
        return scale.mean(-1, keepdim=True)

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        t, u, norm = self._split(x)
        ray = torch.cat([-t, u], -1)
        along = (ray * target).sum(-1, keepdim=True).clamp(min=0) / (t**2 + norm**2)
        on_edge = norm >= t * (1 - rounding(x))
        return torch.where(t > 0, ray * along * on_edge, -self(-target))

    @staticmethod
    def _split(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return x[..., :1], x[..., 1:], torch.linalg.vector_norm(x[..., 1:], dim=-1, keepdim=True)


@dataclass(eq=False)
class PositiveSemidefinite(Cone):
    """The symmetric positive semidefinite matrices, given as n×n or as n² entries row by row."""

    _reads_values = True

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        values, vectors = self._spectrum(x)
        return ((vectors * values.clamp(min=0)) @ vectors.mT).reshape(x.shape)

    def dual(self) -> Cone:
        return _SemidefiniteDual()

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        return self._symmetric_normal(x, target) + self._skew(target)

    def _symmetric_normal(self, x: Tensor, target: Tensor) -> Tensor:
        values, vectors = self._spectrum(x)
        scale = torch.linalg.vector_norm(x)
        kernel = (vectors * (values <= rounding(x) * scale)) @ vectors.mT
        inside = kernel @ self._matrix(target) @ kernel
        return -PositiveSemidefinite()(-inside).reshape(x.shape)

    def _spectrum(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # eigh raises on NaN; a diverged run should reach the solver's own check instead.
        matrix = self._matrix(x)
        values, vectors = torch.linalg.eigh(((matrix + matrix.mT) / 2).nan_to_num(0, 0, 0))
        return values + 0 * matrix.sum(), vectors

    def _skew(self, x: Tensor) -> Tensor:
        matrix = self._matrix(x)
        return ((matrix - matrix.mT) / 2).reshape(x.shape)

    @staticmethod
    def _matrix(x: Tensor) -> Tensor:
        n = math.isqrt(x.numel())
        if x.shape not in ((n * n,), (n, n)):
            raise ValueError(
                f"PositiveSemidefinite needs shape (n, n) or (n²,), got {tuple(x.shape)}"
            )
        return x.reshape(n, n)


class _SemidefiniteDual(PositiveSemidefinite):
    """Among all square matrices, the dual constrains the symmetric part alone."""

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return super().__call__(x) + self._skew(x)

    def dual(self) -> Cone:
        return PositiveSemidefinite()

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        return self._symmetric_normal(x, target)


class Product(Cone):
    """Cones side by side along a vector, each given with its number of entries, which may be 0.

    Example:
        >>> cone = Product((Zero(), 1), (NonNegative(), 2))
        >>> cone(torch.tensor([5.0, -1.0, 2.0]))
        tensor([0., 0., 2.])
    """

    def __init__(self, *parts: tuple[Cone, int]) -> None:
        for part in parts or (None,):
            if not (isinstance(part, tuple) and len(part) == 2 and isinstance(part[0], Cone)):
                raise ValueError(f"Product takes pairs such as (cones.Zero(), 3), got {part!r}")
        filled = [part for part in parts if count("a cone's size", part[1], 0)] or [(Zero(), 0)]
        self.cones, self.sizes = [cone for cone, _ in filled], [int(size) for _, size in filled]

    def __repr__(self) -> str:
        return f"Product{tuple(zip(self.cones, self.sizes, strict=True))}"

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return torch.cat([cone(part) for cone, part in self._parts(x)])

    def dual(self) -> Cone:
        return Product(*((c.dual(), size) for c, size in zip(self.cones, self.sizes, strict=True)))

    def block_mean(self, scale: Tensor) -> Tensor:
        means = [cone.block_mean(part).expand_as(part) for cone, part in self._parts(scale)]
        return torch.cat(means)

    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        pairs = zip(self._parts(x), target.split(self.sizes), strict=True)
        return torch.cat([cone._normal(part, aim) for (cone, part), aim in pairs])

    def _parts(self, x: Tensor) -> list[tuple[Cone, Tensor]]:
        if x.shape != (sum(self.sizes),):
            raise ValueError(
                f"the cones' sizes add up to {sum(self.sizes)}, "
                f"but the constraint has shape {tuple(x.shape)}"
            )
        return list(zip(self.cones, x.split(self.sizes), strict=True))
