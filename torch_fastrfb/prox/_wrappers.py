"""Proxes that a problem puts around the user's."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_fastrfb.prox.base import Prox, Scalar


@dataclass(eq=False)
class _Wrapper(Prox):
    inner: Prox

    def __post_init__(self) -> None:
        self.separable = self.inner.separable

    @property
    def exact(self) -> bool:
        return self.inner.exact

    @property
    def strong_convexity(self) -> float:
        return self.inner.strong_convexity

    def block_mean(self, scale: Tensor) -> Tensor:
        return self.inner.block_mean(scale)


@dataclass(eq=False)
class Masked(_Wrapper):
    """Hold at zero the coordinates that are not ``kept``. They must be blocks of their own."""

    kept: Tensor

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return self.inner(x, step) * self.kept

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(x)

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        return torch.where(self.kept, self.inner.subgradient(x, target), target)


class Rowwise(_Wrapper):
    """Apply a prox to each problem of a batch by itself."""

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        if isinstance(step, Tensor):
            steps = step.expand_as(x)
            uniform = not self.separable and self.inner.block_mean(steps[0]).ndim == 0
            return torch.vmap(self.inner)(x, steps[:, 0] if uniform else steps)
        return torch.vmap(lambda row: self.inner(row, step))(x)

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        return torch.vmap(self.inner.subgradient)(x, target)

    def _refuse_size(self, like: Tensor) -> None:
        self.inner._refuse_size(like[0])

    def block_mean(self, scale: Tensor) -> Tensor:
        def spread(row: Tensor) -> Tensor:
            return self.inner.block_mean(row).expand_as(row)

        return spread(scale) if scale.ndim == 1 else torch.vmap(spread)(scale)
