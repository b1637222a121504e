"""A list of tensors treated as one vector, with in-place multi-tensor arithmetic."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_fastrfb.prox import _batched
from torch_fastrfb.prox.base import Scalar


class Vector:
    """Several tensors that an update rule sees as one.

    Coefficients are Python numbers in an ordinary step. They are 0-d tensors when they were
    computed on the device or when the step is compiled, so that new values need no new graph.
    """

    __slots__ = ("parts",)

    def __init__(self, parts: list[Tensor]) -> None:
        self.parts = parts

    def copy_(self, other: "Vector") -> "Vector":
        """self ← other."""
        torch._foreach_copy_(self.parts, other.parts)
        return self

    def add_(self, other: "Vector", scale: Scalar = 1) -> "Vector":
        """self ← self + scale·other."""
        if isinstance(scale, Tensor):
            torch._foreach_add_(self.parts, other.times(scale).parts)
        else:
            torch._foreach_add_(self.parts, other.parts, alpha=scale)
        return self

    def sub_(self, other: "Vector", scale: Scalar = 1) -> "Vector":
        """self ← self − scale·other."""
        return self.add_(other, -scale)

    def mul_(self, scale: Scalar) -> "Vector":
        """self ← scale·self."""
        torch._foreach_mul_(self.parts, self._operand(scale))
        return self

    def lerp_(self, other: "Vector", weight: Scalar) -> "Vector":
        """self ← self + weight·(other − self)."""
        if isinstance(weight, Tensor):
            return self.add_(other.minus(self), weight)
        torch._foreach_lerp_(self.parts, other.parts, weight)
        return self

    def add_square_(self, other: "Vector", scale: Scalar) -> "Vector":
        """self ← self + scale·other², coordinate by coordinate."""
        if isinstance(scale, Tensor):
            torch._foreach_addcmul_(self.parts, other.times(scale).parts, other.parts)
        else:
            torch._foreach_addcmul_(self.parts, other.parts, other.parts, scale)
        return self

    def shift_(self, amount: Scalar) -> "Vector":
        """self ← self + amount, in every coordinate."""
        operand = self._operand(amount)
        if isinstance(operand, Tensor) and not operand.is_cpu:
            torch._foreach_add_(self.parts, operand, alpha=1)  # without alpha, torch would read it
        else:
            torch._foreach_add_(self.parts, [operand] * len(self.parts))
        return self

    def weigh_(self, other: "Vector") -> "Vector":
        """self ← self·other, coordinate by coordinate."""
        torch._foreach_mul_(self.parts, other.parts)
        return self

    def invert_(self) -> "Vector":
        """self ← 1/self, coordinate by coordinate."""
        torch._foreach_reciprocal_(self.parts)
        return self

    def clone(self, dtype: torch.dtype | None = None) -> "Vector":
        """Return a copy, in ``dtype`` if that is given."""
        return Vector([torch.empty_like(part, dtype=dtype) for part in self.parts]).copy_(self)

    def norms(self, dtype: torch.dtype | None = None) -> list[Tensor]:
        """Return the Euclidean norm of each tensor, worked out in ``dtype`` if that is given."""
        return list(torch._foreach_norm(self.parts, 2, dtype=dtype))

    def sqrt(self) -> "Vector":
        """Return the square root of every coordinate, as a new vector."""
        return Vector(list(torch._foreach_sqrt(self.parts)))

    def signs(self) -> "Vector":
        """Return the sign of every coordinate, as a new vector."""
        return Vector(list(torch._foreach_sign(self.parts)))

    def minus(self, other: "Vector") -> "Vector":
        """self − other, as a new vector."""
        return Vector(list(torch._foreach_sub(self.parts, other.parts)))

    def times(self, scale: Scalar) -> "Vector":
        """scale·self, as a new vector."""
        return Vector(list(torch._foreach_mul(self.parts, self._operand(scale))))

    def over(self, other: "Vector") -> "Vector":
        """self/other, coordinate by coordinate, as a new vector."""
        return Vector(list(torch._foreach_div(self.parts, other.parts)))

    def _spread(self, values: Tensor) -> "Vector":
        """Return a vector in which all of tensor number i is ``values[i]``, to be read only."""
        return Vector(_batched.spread(values, self.parts))

    def _root_mean_squares(self) -> Tensor:
        """Return that of each tensor."""
        roots = [max(part.numel(), 1) ** 0.5 for part in self.parts]
        return torch.stack(torch._foreach_div(self.norms(), roots))

    def _plus(self, other: "Vector", scale: Scalar) -> "Vector":
        """self + scale·other, as a new vector."""
        if isinstance(scale, Tensor):
            return self._plus(other.times(scale), 1.0)
        return Vector(list(torch._foreach_add(self.parts, other.parts, alpha=scale)))

    def _product_(self, other: "Vector", scale: Scalar) -> "Vector":
        """self ← scale·other."""
        if len(self.parts) > 1 or isinstance(scale, Tensor):
            return self.copy_(other).mul_(scale)
        torch.mul(other.parts[0], scale, out=self.parts[0])  # one pass, which foreach lacks
        return self

    def _add_product_(self, a: "Vector", b: "Vector") -> "Vector":
        """self ← self + a·b, coordinate by coordinate."""
        torch._foreach_addcmul_(self.parts, a.parts, b.parts)
        return self

    def _size_up_to_(self, limit: float) -> "Vector":
        """self ← min(|self|, limit)."""
        torch._foreach_abs_(self.parts)
        torch._foreach_clamp_max_(self.parts, limit)
        return self

    def _abs_(self) -> "Vector":
        """self ← |self|."""
        torch._foreach_abs_(self.parts)
        return self

    def _clamped(self, low: "Vector", high: "Vector") -> "Vector":
        """Return the nearest vector whose entries lie between those of ``low`` and ``high``."""
        parts = torch._foreach_clamp_max(self.parts, high.parts)
        torch._foreach_clamp_min_(parts, low.parts)
        return Vector(list(parts))

    def _dots(self, other: "Vector") -> list[Tensor]:
        """Return the inner product of each tensor with that of ``other``."""
        if not _batched.worthwhile(self.parts):
            return list(map(_dot, self.parts, other.parts))
        # There is no multi-tensor sum, but Σx = 2‖max(x, 0)‖₁ − ‖x‖₁.
        products = torch._foreach_mul(self.parts, other.parts)
        sizes = torch._foreach_norm(products, 1)
        if other is self:
            return list(sizes)
        torch._foreach_clamp_min_(products, 0.0)
        positive = torch._foreach_mul(torch._foreach_norm(products, 1), 2.0)
        return list(torch._foreach_sub(positive, sizes))

    def _only(self, places: list[int]) -> "Vector":
        """Return the vector of some of these tensors."""
        return Vector([self.parts[place] for place in places])

    def _gather(self, other: "Vector") -> list[Tensor]:
        """Return whole tensors, of which ``other`` holds the same shards as this vector does."""
        return other.parts

    def _scatter(self, wholes: list[Tensor]) -> "Vector":
        """Undo :meth:`_gather`."""
        return Vector(wholes)

    def _operand(self, scale: Scalar) -> Tensor:
        """Wrap a number once; on the CPU the foreach kernels would wrap it for every tensor."""
        first = self.parts[0]
        if isinstance(scale, Tensor):
            return scale.to(first.device, first.dtype)
        if first.is_cpu and len(self.parts) > 2:
            return first.new_full((), scale)
        return scale  # type: ignore[return-value]


def assign(function: Callable[..., Tensor], *vectors: Vector, portions: int = 32) -> None:
    """Set the first vector to an elementwise ``function`` of them all, in little spare memory."""
    for columns in _batched.portions(*(vector.parts for vector in vectors), about=portions):
        Vector(columns[0]).copy_(Vector(_batched.elementwise(function, *columns)))


def assign_by_name(
    function: Callable[[dict[str, Tensor]], dict[str, Tensor]], vectors: dict[str, Vector]
) -> None:
    """Do as :func:`assign` does, for a function that returns new values for several vectors."""

    def rewrite(parts: dict[str, list[Tensor]]) -> None:
        first = next(iter(parts.values()))
        packing = _batched._Packing(first, [()] * len(first))
        found = function({name: packing.pack(column) for name, column in parts.items()})
        for name, value in found.items():
            Vector(parts[name]).copy_(Vector(packing.unpack(value)))

    for columns in _batched.portions(*(vector.parts for vector in vectors.values()), about=64):
        if _batched.worthwhile(columns[0]):
            rewrite(dict(zip(vectors, columns, strict=True)))
            continue
        for row in zip(*columns, strict=True):
            tensors = dict(zip(vectors, row, strict=True))
            for name, value in function(tensors).items():
                tensors[name].copy_(value)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim == 1:
        return torch.dot(a, b)
    if a.is_contiguous() and b.is_contiguous():
        return torch.dot(a.view(-1), b.view(-1))
    return (a * b).sum()
