"""Names that have left the library."""

from typing import Any

from torch_fastrfb.optim._averaging.hooks import Hook
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.scaling import Adam
from torch_fastrfb.optim.vector import Vector


class AdamScaling(GameOptimizer):
    """A mixin that users built classes on. Set ``scaling`` instead."""

    scaling = Adam()


def record(w: Vector, s: Any) -> None:
    """Make ``w`` the iterate of a rule that keeps the point ``z``, and its move ``s.d``."""
    s.d.copy_(w).sub_(s.z)  # d ← z⁺ − z
    s.z.copy_(w)


def _blend(*_: object) -> None:
    """Do nothing. A GAN that was pickled whole names this function."""


_SaveIterate = Hook
"""The hook in a module that was pickled during a fit."""
