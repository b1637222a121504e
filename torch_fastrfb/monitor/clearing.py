"""Noticing that a loop never clears its gradients."""

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle, unserializable_hook

from torch_fastrfb import _compat
from torch_fastrfb.monitor._internals import MEASURING

_INTERVAL = 64
"""The steps between two looks at a gradient that is kept in place."""


class ClearingCheck:
    """Finds out whether a player's ``.grad`` is cleared between one step and the next.

    A gradient that is set to None comes back as a new tensor, and needs no further look. One whose
    count of in-place changes keeps growing is either zeroed in place or never cleared. To tell
    which, hooks watch one parameter for one step: was its gradient ever zero before a backward
    pass added to it?
    """

    def __init__(self) -> None:
        self._version: int | None = None
        self._steps_to_wait = 0
        self._hooks: list[RemovableHandle] = []
        self._found_leftovers: list[Tensor] = []
        self._missing: Tensor | None = None

    @property
    def missing(self) -> bool:
        """Whether the gradient was not cleared at the last look. This waits for the device."""
        return self._missing is not None and bool(self._missing)

    def at_step(self, param: Tensor) -> None:
        """Conclude a look that is under way, and start another if one is due."""
        assert param.grad is not None
        if self._found_leftovers:
            self._missing = torch.stack(self._found_leftovers).all()
        self.close()
        before, self._version = self._version, _compat.version(param.grad)
        self._steps_to_wait -= 1
        if before is None or self._version is None or self._version <= before:
            self._missing = None
        elif self._steps_to_wait <= 0 and param.requires_grad:
            self._steps_to_wait = _INTERVAL
            self._watch(param)

    def close(self) -> None:
        """Take the hooks off the parameter."""
        for hook in self._hooks:
            hook.remove()
        self._hooks, self._found_leftovers = [], []

    def _watch(self, param: Tensor) -> None:
        before: list[Tensor] = []

        def before_adding(incoming: Tensor) -> None:
            grad = param.grad
            before[:] = [param.new_zeros((), dtype=torch.bool) if grad is None else grad.any()]

        def after_adding(_: Tensor) -> None:  # which autograd.grad, unlike the other, never calls
            if not MEASURING.get():
                self._found_leftovers += before

        self._hooks = [
            param.register_hook(unserializable_hook(before_adding)),  # pickles drop it quietly
            param.register_post_accumulate_grad_hook(after_adding),
        ]
