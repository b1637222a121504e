"""What an update rule is, apart from the bookkeeping of an optimizer or a solver."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar


class Names:
    """Values reached as attributes, so that rules read like formulas."""

    def __init__(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...


class State(Names):
    """What a rule remembers: its buffers as :class:`Vector`, its scalars as 0-d tensors."""


class Step(Names):
    """The facts of one step: the rule's :meth:`~Rule.settings`, and the following.

    Attributes:
        k: the iteration, counted from 1.
        first: whether this is the first gradient.
        half: 0 for the first gradient of an iteration, 1 for the second.
        lr: the step size γ.
        sign: −1 for a maximizing player, else 1.
    """


class Resolvent:
    """J, the resolvent of γM, applied in place. Without a prox it does nothing."""

    def __init__(
        self, proxes: Sequence[Prox] | None, steps: Sequence[Scalar], xi: Vector | None
    ) -> None:
        self.proxes, self.steps, self.xi = proxes, steps, xi

    def __call__(self, x: Vector, r: Vector | None = None, scale: Scalar = 1) -> None:
        """Set x ← J(x), with the step γ·scale.

        Pass ``r`` when the result is the new iterate: r ← r + γξ, with ξ ∈ M(x) the
        subgradient that the prox found.
        """
        if self.proxes is None:
            return
        steps = [step * scale for step in self.steps]
        resolved = Vector([self.proxes[i](part, steps[i]) for i, part in enumerate(x.parts)])
        if r is not None:
            moved = x.minus(resolved)
            r.add_(moved)
            if self.xi is not None:
                self.xi.copy_(Vector([part / steps[i] for i, part in enumerate(moved.parts)]))
        x.copy_(resolved)

    def descend(self, x: Vector, g: Vector, r: Vector) -> None:
        """The forward-backward step: x ← J(x − g) and r ← g + γξ."""
        self(x.sub_(g), r.copy_(g))


class Rule:
    """The mathematics of a method. Subclasses define :meth:`update` and describe their state.

    A rule touches nothing but its arguments, so the same lines serve the ordinary step, the
    compiled step and the solvers. Three buffer names have a fixed meaning:

    - ``z`` is the iterate, unless :meth:`iterate` says otherwise;
    - ``r`` is γ(F(w) + ξ) for the last query point w, the source of the free residual estimate;
    - ``d`` is z_k − z_{k−1}, unless :meth:`displacement` works that out from the others.
    """

    points: ClassVar[tuple[str, ...]] = ("z",)
    """Buffers that start as a copy of the parameters."""
    differences: ClassVar[tuple[str, ...]] = ("r", "d")
    """Buffers that start at zero."""
    gradients_per_iteration: ClassVar[int] = 1
    takes_prox: ClassVar[bool] = True
    step_bound: ClassVar[float | None] = None
    """The supremum of lr·L under which the method provably converges, if there is one."""

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        """Move the parameters ``w`` to the next query point, given g = γF(w).

        ``g`` is a temporary that the rule may overwrite.
        """
        raise NotImplementedError

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        """Raise ValueError if a group's options break the method's conditions."""

    @classmethod
    def bound(cls, options: dict[str, Any]) -> float | None:
        """Return :attr:`step_bound` as these options change it."""
        return cls.step_bound

    @classmethod
    def settings(cls, options: dict[str, Any], count: Scalar) -> dict[str, Any]:
        """Return what :meth:`update` reads from ``t`` at gradient number ``count``.

        Floats may change without recompiling a fused step. Branch only on bools and None.
        """
        return {}

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        """Name the buffer that holds the iterate, or None if the parameters do."""
        return "z"

    @classmethod
    def displacement(cls, w: Vector, s: State, t: Step) -> Vector:
        """Return ±(z_k − z_{k−1}) after step ``t``."""
        return s.d

    @classmethod
    def scalars(cls, options: dict[str, Any]) -> dict[str, float]:
        """Return the initial values of the numbers that :meth:`adapt` maintains."""
        return {}

    @classmethod
    def measure(cls, w: Vector, grad: Vector, s: State, t: Step) -> list[Vector]:
        """Return the vectors whose norms, over all players, :meth:`adapt` needs."""
        return []

    @classmethod
    def adapt(cls, norms: list[Tensor], s: State, t: Step) -> None:
        """Assign new values to the scalars in ``s``, ahead of :meth:`update`."""

    @classmethod
    def extra_buffers(cls, options: dict[str, Any]) -> tuple[str, ...]:
        """Name the zero-initialised buffers of :meth:`scale`."""
        return ()

    @classmethod
    def scale(
        cls, w: Vector, grad: Vector, s: State, t: Step, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        """Return γF(w) as a new vector, and each tensor's step for its prox."""
        return grad.times(t.sign * t.lr), [t.lr] * len(w.parts)

    @classmethod
    def unscale(cls, s: State, t: Step, proxes: Sequence[Prox] | None) -> Vector:
        """Return ``s.r`` in the gradient's units."""
        return s.r.times(1 / t.lr)

    @classmethod
    def facts(cls, options: dict[str, Any], k: Any, half: int, lr: Scalar, first: bool) -> Step:
        """Gather the ``t`` of one step."""
        sign = -1.0 if options["maximize"] else 1.0
        settings = cls.settings(options, (k - 1) * cls.gradients_per_iteration + half + 1)
        return Step({"k": k, "first": first, "half": half, "lr": lr, "sign": sign, **settings})

    @classmethod
    def advance(
        cls, w: Vector, grad: Vector, s: State, t: Step, proxes: Sequence[Prox] | None
    ) -> None:
        """Consume one gradient."""
        g, steps = cls.scale(w, grad, s, t, proxes)
        cls.update(w, g, s, t, Resolvent(proxes, steps, getattr(s, "xi", None)))


def record(w: Vector, s: State) -> None:
    """Make ``w`` the iterate ``s.z``, and its move ``s.d``."""
    s.d.copy_(w).sub_(s.z)
    s.z.copy_(w)
