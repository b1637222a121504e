"""Running a base class's code around a hook, however a subclass overrides that hook."""

import functools
from collections.abc import Callable
from typing import Any

_RUNNING = "_running_hooks"
"""The attribute in which an object lists those of its surrounded hooks that are under way."""


def surround(cls: type, name: str, around: Callable[..., Any]) -> None:
    """Make a call of the method ``name`` run ``around(self, method, *arguments)`` in its place.

    Call this for a class and for each subclass. ``around`` runs once for each call from outside,
    whether or not an override goes on to ``super()``.
    """
    method = getattr(cls, name)
    if getattr(method, "surrounded", None) is method:  # inherited as it is
        return

    @functools.wraps(method)
    def surrounded(self: Any, *args: Any, **kwargs: Any) -> Any:
        if is_running(self, name):
            return method(self, *args, **kwargs)
        before = vars(self).get(_RUNNING, ())
        vars(self)[_RUNNING] = (*before, name)
        try:
            return around(self, functools.partial(method, self), *args, **kwargs)
        finally:
            vars(self)[_RUNNING] = before

    vars(surrounded)["surrounded"] = surrounded
    setattr(cls, name, surrounded)


def is_running(owner: object, name: str) -> bool:
    """Whether a call of the surrounded method ``name`` is under way."""
    return name in vars(owner).get(_RUNNING, ())


def without_calls(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an object's attributes for a copy of it, in which no call is under way."""
    return {name: value for name, value in attributes.items() if name != _RUNNING}
