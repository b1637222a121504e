"""Proxes of penalties."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_fastrfb._arrays import from_numpy
from torch_fastrfb._checks import number
from torch_fastrfb.prox._blocks import Blockwise, Dim, check_dim, soft_threshold
from torch_fastrfb.prox.base import Conjugate, Prox, Scalar
from torch_fastrfb.prox.sets import Box, L2Ball


class _Shrinkage(Prox):
    l1: float
    l2: float
    separable = True

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        shrunk = soft_threshold(x, step * self.l1)
        curved = isinstance(self.l2, Tensor) or self.l2  # a tensor in a fused step
        return shrunk / (1 + step * self.l2) if curved else shrunk

    def value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self.l2 / 2 * x.square().sum()

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        at_zero = target.clamp(-self.l1, self.l1)
        return torch.where(x == 0, at_zero, self.l1 * x.sign() + self.l2 * x)

    @property
    def strong_convexity(self) -> float:
        return self.l2

    def conjugate(self) -> Prox:
        return Conjugate(self) if self.l2 else Box(-self.l1, self.l1)

    def _conjugate_subgradient(self, y: Tensor, target: Tensor) -> Tensor:
        return soft_threshold(y, self.l1) / self.l2


@dataclass(eq=False)
class ElasticNet(_Shrinkage):
    """f(x) = l1·‖x‖₁ + l2/2·‖x‖²."""

    l1: float = 1.0
    l2: float = 1.0

    def __post_init__(self) -> None:
        self.l1 = number("l1", self.l1, 0, closed=True)
        self.l2 = number("l2", self.l2, 0, closed=True)


@dataclass(eq=False)
class L1(_Shrinkage):
    """f(x) = weight·‖x‖₁.

    Example:
        >>> L1(0.5)(torch.tensor([2.0, -0.2]), step=1.0)
        tensor([1.5000, 0.0000])
    """

    weight: float = 1.0
    l2 = 0.0

    def __post_init__(self) -> None:
        self.weight = number("weight", self.weight, 0, closed=True)

    @property
    def l1(self) -> float:  # type: ignore[override]
        return self.weight


@dataclass(eq=False)
class SquaredL2(Prox):
    """f(x) = weight/2·‖x − center‖²."""

    weight: float = 1.0
    center: Scalar = 0.0
    separable = True

    def __post_init__(self) -> None:
        self.weight = number("weight", self.weight, 0, closed=True)
        self.center = from_numpy(self.center)
        if not isinstance(self.center, Tensor):
            self.center = number("center", self.center)
        elif not self.center.isfinite().all():
            raise ValueError("center contains NaN or inf")

    def _reread(self) -> None:
        SquaredL2.__post_init__(self)

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        pull = step * self.weight
        return x - pull / (1 + pull) * self._offset(x)

    def value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * self._offset(x).square().sum()

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        return self.weight * self._offset(x)

    @property
    def strong_convexity(self) -> float:
        return self.weight

    def conjugate(self) -> Prox:
        if self.weight == 0:
            return Box(0.0, 0.0)
        # f* up to a constant, which no prox sees.
        return SquaredL2(1 / self.weight, -self.weight * self.center)

    def _offset(self, x: Tensor) -> Tensor:
        return (x - self.center).to(x.dtype)


@dataclass(eq=False)
class GroupL2(Blockwise):
    """f(x) = weight·Σ‖block‖₂, over the slices along ``dim`` (None: the whole tensor)."""

    weight: float = 1.0
    dim: Dim = -1

    def __post_init__(self) -> None:
        self.weight = number("weight", self.weight, 0, closed=True)
        self.dim = check_dim(self.dim)

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        norm, amount = self._norm(x), step * self.weight
        return x * torch.where(norm > amount, 1 - amount / norm, 0)

    def value(self, x: Tensor) -> Tensor:
        return self.weight * self._norm(x).sum()

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        norm = self._norm(x)
        return torch.where(norm > 0, self.weight * x / norm, target - self(target))

    def conjugate(self) -> Prox:
        return L2Ball(self.weight, self.dim) if self.weight else Box(0.0, 0.0)


def is_penalty(prox: Prox) -> bool:
    """Whether a prox is known to move a point by an amount that vanishes with the step."""
    return isinstance(prox, _Shrinkage | SquaredL2 | GroupL2)
