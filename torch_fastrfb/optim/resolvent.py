"""A group's prox, as a rule applies it."""

from collections.abc import Sequence

from torch import Tensor

from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox import _batched
from torch_fastrfb.prox.base import Prox, Scalar
from torch_fastrfb.prox.penalties import is_penalty


class Resolvent:
    """J, the resolvent of γM, applied in place. Without a prox it does nothing.

    Args:
        proxes: each tensor's prox.
        steps: each tensor's γ.
        xi: if given, it receives the subgradient found at each new iterate.
        resolved: if given, it receives each new iterate.
    """

    def __init__(
        self,
        proxes: Sequence[Prox] | None,
        steps: Sequence[Scalar],
        xi: Vector | None,
        resolved: Vector | None = None,
    ) -> None:
        self.proxes, self.steps, self.xi, self.resolved = proxes, steps, xi, resolved

    def __call__(self, x: Vector, r: Vector | None = None, scale: Scalar = 1) -> None:
        """Set x ← J(x), with the step γ·scale.

        Pass ``r`` when the result is the new iterate: r ← r + γξ, with ξ ∈ M(x) the
        subgradient that the prox found.
        """
        if self.proxes is None:
            return
        steps = self._steps(scale)
        result = Vector(_batched.apply(self.proxes, x.parts, steps))
        if r is not None:
            moved = x.minus(result)  # γξ = x − J(x)
            r.add_(moved)
            if self.xi is not None:
                self.xi.copy_(_divided(moved, steps))
            if self.resolved is not None:
                self.resolved.copy_(result)
        x.copy_(result)

    def descend(self, x: Vector, g: Vector, r: Vector) -> None:
        """The forward-backward step: x ← J(x − g) and r ← g + γξ."""
        self(x.sub_(g), r.copy_(g))

    def _confine(self, x: Vector) -> None:
        """Move x to the nearest point that the proxes allow. A penalty allows all."""
        if self.proxes is not None and not all(map(is_penalty, self.proxes)):
            x.copy_(projected(self.proxes, x))

    def _steps(self, scale: Scalar) -> Sequence[Scalar]:
        if not isinstance(scale, Tensor) and scale == 1:
            return self.steps
        if _batched.uniform(self.steps):
            return [self.steps[0] * scale] * len(self.steps)
        tensors = [step for step in self.steps if isinstance(step, Tensor)]
        if len(tensors) == len(self.steps):
            return Vector(tensors).times(scale).parts
        return [step * scale for step in self.steps]


def projected(proxes: Sequence[Prox], x: Vector) -> Vector:
    """Return the nearest point at which the proxes' functions are finite: J with almost no step."""
    return Vector(_batched.apply(proxes, x.parts, [1e-12] * len(x.parts)))


def _divided(x: Vector, steps: Sequence[Scalar]) -> Vector:
    if _batched.uniform(steps) and not (isinstance(steps[0], Tensor) and steps[0].ndim):
        return x.times(1 / steps[0])
    return x.over(Vector(list(steps)))  # type: ignore[arg-type]
