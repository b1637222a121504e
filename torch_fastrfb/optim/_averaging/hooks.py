"""What ``attach`` puts on a model, marked so that a copy of the model can leave it out."""

import functools
from collections.abc import Callable
from typing import Any

from torch import nn

from torch_fastrfb import _compat


class Hook:
    """A module's hook. If it does reach a copy of the module, it does nothing there."""

    def __init__(self, function: Callable[..., None] | None = None) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return Hook, ()

    def __call__(self, *arguments: Any) -> None:
        if self.function is not None:
            self.function(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name == "__name__":  # the first thing that torch.jit.script asks of a hook
            raise AttributeError("an attached model cannot be scripted; use averaged_copy(model)")
        raise AttributeError(name)


class Sentinels:
    """Hooks that call a function before any part of a model runs, while they are placed."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function, self.placed = function, False
        self._handles: list[Any] = []

    def place(self, model: nn.Module) -> None:
        """Put them on, unless they are."""
        if not self.placed:
            for module in model.modules():
                table = _compat.forward_hooks(module)[0]
                earlier = list(table)
                self._handles.append(module.register_forward_pre_hook(Hook(self.function)))
                for key in earlier:  # prepend=True would break a compiled model under torch 2.8
                    table[key] = table.pop(key)
        self.placed = True

    def remove(self) -> None:
        """Take them off."""
        while self._handles:
            self._handles.pop().remove()
        self.placed = False


class Override(functools.partial[Any]):
    """A function that takes the place of one object's method, in that object's ``__dict__``."""


def override(target: object, method: str, function: Callable[..., Any], *arguments: Any) -> None:
    """Make ``target.method(...)`` call ``function(target, *arguments, ...)``."""
    vars(target)[method] = Override(function, target, *arguments)


def without_overrides(target: object) -> dict[str, Any]:
    """Return a copy of an object's ``__dict__`` as it would be without our overrides."""
    return {name: value for name, value in vars(target).items() if not isinstance(value, Override)}


def remove_overrides(target: object) -> None:
    """Give an object its own methods back."""
    for name in vars(target).keys() - without_overrides(target).keys():
        del vars(target)[name]
