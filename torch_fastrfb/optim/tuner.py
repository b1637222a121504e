"""The protocol of a part that tunes a method as it runs, such as restarts or a step search."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic

import torch
from torch import Tensor

from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import S, State, T, declared_types
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

Question = Vector | tuple[Vector, Vector]
"""A vector asks for its norm over all players, and a pair for its inner product over one player."""
Kept = tuple[str, ...]
"""Which of the engine's own buffers a state has: "left", "resolved", "excess" and "xi"."""


@dataclass
class Player(Generic[S, T]):
    """What a tuner is told about one player."""

    s: S
    """The scalars of its state. The tuner assigns new values to them."""
    t: T
    measured: list[Any]
    """The answers to :meth:`Tuner.measure`'s questions."""
    dtype: torch.dtype = torch.float64
    """That of its parameters."""
    orders: dict[str, Any] = field(default_factory=dict)
    """Numbers for this step alone, which a tuner ``by_player`` wants put in ``t``."""


@dataclass(frozen=True)
class Tuner(Generic[S, T]):
    """A part that maintains some scalars of a method, from norms and inner products.

    A method lists its ``tuners``, and a group uses the first that its options switch on. Before
    each update the engine asks :meth:`measure` what it needs to know, sums that over tensors and
    ranks, and calls :meth:`tune`. The rule then reads the outcome from ``t``.

    A subclass of ``Tuner[ItsState, ItsStep]`` declares its state as a rule does. A scalar may be a
    number or a 0-d tensor, so branch on none: ``optim/numbers.py`` has arithmetic for both.

    Args:
        when: the option that switches it on. Without one it is always on.
        equals: the value at which that option does so, if not any true one.
    """

    when: str | None = None
    equals: Any = None

    state_type: ClassVar[type[State]] = State
    by_player: ClassVar[bool] = False
    """Whether all tensors of a player share the scalars, which :meth:`measure` then sets from the
    point at which the gradient was taken.

    If not, tensors that have taken different numbers of steps count as different players, and the
    state is measured once it has followed a change of lr.
    """
    notices_writes: ClassVar[bool] = False
    """Whether the method is to follow the rule for writes even if it has no scaling."""
    moves: ClassVar[bool] = False
    """Whether :meth:`move` takes the place of the rule's update, so that it can refuse a gradient.

    Such a tuner measures the state before it follows a write or a change of lr, whose last value
    is ``t.last_lr``. It says in the order ``written`` whether there is a write to follow.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.state_type = declared_types(cls).get("state_type", cls.state_type)

    def measure(
        self, w: Vector, grad: Vector, s: S, t: T, scaling: Scaling, proxes: Sequence[Prox] | None
    ) -> Iterable[Question]:
        """Return what :meth:`tune` needs to know about some of a player's tensors."""
        return []

    def recall(self, s: S) -> dict[str, Scalar]:
        """Return the settings in ``t`` that come from some tensors' scalars before they are tuned.

        This is for a tuner ``by_player``. Tensors that sat out a step still hold older scalars than
        the rest of their player.
        """
        return {}

    def tune(self, players: list[Player[S, T]]) -> None:
        """Assign the scalars of every player. The one that has taken the most steps comes first."""
        raise NotImplementedError

    def settings(self, s: S) -> dict[str, Scalar]:
        """Return the settings in ``t`` that the scalars take the place of."""
        raise NotImplementedError

    def move(self, w: Vector, grad: Vector, s: S, t: T, J: Resolvent, kept: Kept) -> None:
        """Put the next point at which a gradient is needed in ``w``; see :attr:`moves`."""
        raise NotImplementedError

    def undo(self, residual: Vector, s: S) -> Vector:
        """Return a residual in the gradient's units, if the tuner has changed those of g."""
        return residual

    def report(self, s: S, t: T) -> dict[str, Tensor]:
        """Return what a user may want to watch, by name; see ``GameOptimizer.adapted``."""
        return {}

    def complaint(self, s: S) -> str | None:
        """Say why the method cannot go on, if it cannot. This may wait for the device."""
        return None
