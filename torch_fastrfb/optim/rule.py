"""What an update rule is, apart from the bookkeeping of an optimizer or a solver."""

from typing import Any, ClassVar, Generic

from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import Options, S, State, Step, T, declared_types, read_settings
from torch_fastrfb.optim.tuner import Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class Rule(Generic[S, T]):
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
    tuners: ClassVar[tuple[Tuner, ...]] = ()
    """Parts that set some of its numbers as it runs. A group uses the first that is switched on."""
    gradients_per_iteration: ClassVar[int] = 1
    takes_prox: ClassVar[bool] = True
    step_bound: ClassVar[float | None] = None
    """The supremum of lr·L under which the method provably converges, if there is one."""
    elementwise: ClassVar[bool] = False
    """Whether each coordinate's update stands alone, so that a tensor may be stepped in pieces.

    Declare it as ``class Mine(GameOptimizer[...], elementwise=True)``. It is not inherited.
    """
    state_type: ClassVar[type[State]] = State
    """The first class in the brackets of ``Rule[ItsState, ItsStep]``."""
    step_type: ClassVar[type[Step]] = Step
    """The second class in those brackets."""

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
        return "offset" if "offset" in cls.state_type.declared else None

    @classmethod
    def displacement(cls, w: Vector, s: S, t: T) -> Vector:
        """Return ±(z_k − z_{k−1}) after step ``t``."""
        return vars(s)["d"]

    @classmethod
    def follow_lr(cls, s: S, ratio: Scalar) -> None:
        """Adjust what the ``scaled`` declarations do not cover, when lr changes by ``ratio``."""
