"""Noticing weights that were changed after the last step, which their average would lack."""

from collections.abc import Iterable

from torch import Tensor

from torch_fastrfb import _graphs
from torch_fastrfb.optim._engine import shards
from torch_fastrfb.optim.vector import Vector


class Changes:
    """The norms that the last step left. A write to ``.data`` leaves no other sign."""

    def __init__(self) -> None:
        self.norms: dict[Tensor, Tensor] = {}
        self.valid = False

    def remember(self, params: list[Tensor], in_place: bool) -> None:
        """Take the parameters' norms. A graph needs them kept ``in_place``."""
        norms = _norms(params)
        if in_place:
            norms = _graphs.store(list(self.norms.values()), norms)
        self.norms = dict(zip(params, norms, strict=True))
        self.valid = True

    def forget(self) -> None:
        """Report no change until the next step, as after a load."""
        self.valid = False

    def among(self, params: Iterable[Tensor]) -> list[Tensor]:
        """Return those whose norm has changed, other than by a cast to another dtype."""
        known = [param for param in params if param in self.norms]
        if not (known and self.valid):
            return []
        changed = []
        for param, new in zip(known, _norms(known), strict=True):
            old = self.norms[param]
            if new.dtype == old.dtype and not new.isclose(old.to(new), atol=0, equal_nan=True):
                changed.append(param)
        return changed


def _norms(params: list[Tensor]) -> list[Tensor]:
    return Vector([shards.local(param.detach(), param) for param in params]).norms()
