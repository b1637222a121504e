"""What an update rule is, apart from the bookkeeping of an optimizer or a solver."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Generic

from torch import Tensor

from torch_fastrfb import _moved
from torch_fastrfb.optim._earlier_rules import EarlierRule
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import (
    Field,
    Options,
    S,
    State,
    Step,
    T,
    declared_types,
    read_settings,
)
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar


class Rule(EarlierRule, Generic[S, T]):
    """The mathematics of a method: a subclass of ``Rule[ItsState, ItsStep]`` with an ``update``.

    A rule touches nothing but its arguments, so the same lines serve the ordinary step, the
    compiled step and the solvers. Three buffer names have a fixed meaning:

    - ``offset`` is w − z, from the iterate to the query point. Without it, the parameters are the
      iterate. Remembering differences rather than points lets a user write to the parameters;
    - ``r`` is γ(F(w) + ξ) for the last query point w, the source of the free residual estimate;
    - ``d`` is z_k − z_{k−1}, unless :meth:`displacement` works that out from the others.
    """

    scaling: ClassVar[Scaling] = Scaling()
    """How a gradient becomes the ``g`` of :meth:`update`."""
    gradients_per_iteration: ClassVar[int] = 1
    takes_prox: ClassVar[bool] = True
    step_bound: ClassVar[float | None] = None
    """The supremum of lr·L under which the method provably converges, if there is one."""
    elementwise: ClassVar[bool] = False
    """Whether each coordinate's update stands alone, so that a tensor may be stepped in pieces.

    Declare it as ``class Mine(GameOptimizer[...], elementwise=True)``. It is not inherited.
    """
    _carried: ClassVar[tuple[str, ...]] = ()
    """Settings in ``t`` whose values the next step sees, each as ``previous_<name>``."""
    _continues_adam: ClassVar[bool] = False
    """Whether its iterate can go on from a checkpoint of torch's Adam."""
    _always_stored: ClassVar[tuple[str, ...]] = ()
    """Options and buffers that each of its checkpoints holds, though other methods' may not."""
    state_type: ClassVar[type[State]] = State
    step_type: ClassVar[type[Step]] = Step

    def __init_subclass__(cls, elementwise: bool = False) -> None:
        cls.elementwise = elementwise
        for name, kind in declared_types(cls).items():
            setattr(cls, name, kind)
        super().__init_subclass__()
        if type(cls.scaling) is not Scaling:
            cls.step_bound = None  # the theorems are about the plain gradient
        if both := cls.scaling.state_type.declared.keys() & cls.state_type.declared.keys():
            raise TypeError(
                f"{cls.__name__} and its scaling both declare {min(both)!r}; rename one"
            )

    @classmethod
    def update(cls, w: Vector, g: Vector, s: S, t: T, J: Resolvent) -> None:
        """Move the parameters ``w`` to the next query point, given g = γF(w).

        ``g`` is a temporary that the rule may overwrite.
        """
        raise NotImplementedError

    @classmethod
    def check(cls, options: Options) -> None:
        """Raise ValueError if a group's options break the method's conditions."""

    @classmethod
    def bound(cls, options: Options) -> float | None:
        """Return :attr:`step_bound` as these options change it."""
        return cls.step_bound

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        """Return the settings in ``t`` at gradient number ``count``.

        By default they are the options that the Step class names. Floats may change without
        recompiling a fused step.
        """
        return read_settings(cls.step_type.declared, options)

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        """Name the buffer that locates the iterate, or None if the parameters are the iterate."""
        return "offset" if "offset" in cls.state_type.declared else super().iterate(halfway)

    @classmethod
    def displacement(cls, w: Vector, s: S, t: T) -> Vector:
        """Return ±(z_k − z_{k−1}) after step ``t``."""
        return vars(s)["d"]

    @classmethod
    def measure(cls, w: Vector, grad: Vector, s: S, t: T) -> list[Vector]:
        """Return the vectors whose norms, over all players, :meth:`adapt` needs."""
        return []

    @classmethod
    def adapt(cls, norms: list[Tensor], s: S, t: T) -> None:
        """Assign new values to the scalars in ``s``, ahead of :meth:`update`."""

    @classmethod
    def follow_lr(cls, s: S, ratio: Scalar) -> None:
        """Adjust what the ``scaled`` declarations do not cover, when lr changes by ``ratio``."""

    @classmethod
    def _notices_writes(cls, options: Options) -> bool:
        """Whether it keeps a copy of the parameters by which to find what the user has written.

        Without that copy a write shifts the point once, which suits a plain method with a fixed
        step. One that is anchored to a point would slowly undo the write.
        """
        fields = cls.state_type.declared.values()
        anchored = any(field.kind == "point" and field.scaled for field in fields)
        return anchored or type(cls.scaling) is not Scaling

    @classmethod
    def _steers(cls, options: Options) -> bool:
        """Whether the next two take the place of :meth:`measure` and :meth:`adapt`."""
        return False

    @classmethod
    def _survey(
        cls, w: Vector, grad: Vector, s: S, t: T, proxes: Sequence[Prox] | None
    ) -> list[tuple[Vector, Vector]]:
        """Return the pairs whose inner products, over each player, :meth:`_steer` needs."""
        raise NotImplementedError

    @classmethod
    def _steer(cls, sums: list[list[Any]], states: list[S], steps: list[T]) -> None:
        """Assign each player's scalars, which are numbers or tensors. Each list is by player."""
        raise NotImplementedError

    @classmethod
    def _adapted(cls, s: S, t: T) -> dict[str, Tensor]:
        """Return what the rule has set for itself and a user may want to watch, by name."""
        return {}

    @classmethod
    def _complaint(cls, s: S) -> str | None:
        """Say what the user should be warned of, if anything. This may wait for the device."""
        return None

    # What follows is derived from the declarations, and seldom overridden.

    @classmethod
    def fields(cls, options: Options) -> dict[str, Field]:
        """Return all the state of a group with these options."""
        own = cls.scaling.state_type._active(options).items()
        moments = {name: _unscaled(field) for name, field in own}
        return super().fields(options) | moments | cls.state_type._active(options)

    @classmethod
    def step_at(
        cls,
        options: Options,
        k: Any,
        half: int,
        lr: Scalar,
        first: bool,
        simultaneous: bool = False,
    ) -> Step:
        """Gather the ``t`` of one step.

        ``simultaneous`` says whether several players move in it. That goes to a Step class that
        declares the name, and to an option of that name that is None.
        """
        count = (k - 1) * cls.gradients_per_iteration + half + 1
        sign = -1.0 if options["maximize"] else 1.0
        common = {"k": k, "first": first, "half": half, "lr": lr, "sign": sign}
        if "simultaneous" in cls.step_type.declared:
            common["simultaneous"] = simultaneous
        if options.get("simultaneous", False) is None:
            options = options | {"simultaneous": simultaneous}
        settings = cls.scaling.settings(options, count) | cls.settings(options, count)
        return cls.step_type(common | settings)

    @classmethod
    def scale(
        cls, w: Vector, grad: Vector, s: S, t: T, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        """Return γF(w) as a new vector, and each tensor's step for its prox."""
        return cls.scaling.apply(w, grad, s, t, proxes)

    @classmethod
    def unscale(cls, s: S, t: T, proxes: Sequence[Prox] | None) -> Vector:
        """Return ``s.r`` in the gradient's units."""
        return cls.scaling.undo(vars(s)["r"], s, t, proxes)

    @classmethod
    def advance(cls, w: Vector, grad: Vector, s: S, t: T, proxes: Sequence[Prox] | None) -> None:
        """Consume one gradient."""
        g, steps = cls.scale(w, grad, s, t, proxes)
        # A two-gradient method's iterate passes through the parameters, and is kept from there.
        resolved = getattr(s, "resolved", None) if cls.gradients_per_iteration == 1 else None
        cls.update(w, g, s, t, Resolvent(proxes, steps, getattr(s, "xi", None), resolved))


@functools.cache
def _unscaled(field: Field) -> Field:
    """Return a field that does not follow lr, as a scaling's are in the gradient's units."""
    return dataclasses.replace(field, scaled=False)


_moved.serve(__name__)
