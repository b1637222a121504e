"""Calling a model in such a way that the script around it cannot tell."""

import collections
import copy
import functools
import itertools
import operator
import random
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat
from torch_fastrfb.optim._averaging.hooks import Hook

_TORCHS_OWN = vars(nn.Module()).keys() - {"_buffers", "_parameters"}
"""The attributes that every module has. A call changes none of them, except through its hooks."""


@contextmanager
def traceless(modules: list[nn.Module], skipped_hooks: Collection[int]) -> Iterator[ExitStack]:
    """Let modules run on copies of their attributes and buffers, and without some of their hooks.

    Parameters without a gradient are put back too: some quantisers update theirs in ``forward``.
    """
    with ExitStack() as stack:
        stack.enter_context(_compat.without_global_hooks())
        copies: dict[int, Any] = {}
        for module in modules:
            own = vars(module)
            scratch = {
                name: value if name in _TORCHS_OWN else _scratch(value, copies)
                for name, value in own.items()
            }
            for name in ("_forward_pre_hooks", "_forward_hooks"):
                scratch[name] = {k: v for k, v in own[name].items() if k not in skipped_hooks}
            stack.callback(object.__setattr__, module, "__dict__", own)
            object.__setattr__(module, "__dict__", scratch)
            for param in module.parameters(recurse=False):
                if param.grad is None:
                    stack.callback(lambda p, kept: p.data.copy_(kept), param, param.clone())
        yield stack


def scratch_copy(arguments: Any) -> Any:
    """Return a call's arguments with copies of those that it may change, such as a generator."""
    return _scratch(arguments, {})


def _scratch(value: Any, copies: dict[int, Any], inside_a_helper: bool = False) -> Any:
    """Return a copy of an attribute that ``forward`` may change, or else the attribute itself.

    Tensors, containers and sources of numbers are copied. So is a helper object of the user's, such
    as a schedule, but not the helpers within it: that way lie trainers, loggers and data sets.
    """
    if isinstance(value, int | float | str | None | nn.Parameter | nn.Module):
        return value
    if id(value) in copies:
        return copies[id(value)]
    copies[id(value)] = found = value
    if isinstance(value, Tensor):
        found = value.detach().clone()
    elif isinstance(value, torch.Generator):
        found = value.clone_state()
    elif isinstance(value, (random.Random, itertools.count, *_numpys_types())):
        found = copy.deepcopy(value)
    elif type(value) is tuple:
        found = tuple(_scratch(item, copies, inside_a_helper) for item in value)
    elif isinstance(value, list | dict | set | collections.deque):
        found = copy.copy(value)
        keys = value if isinstance(value, dict) else range(len(value) * isinstance(value, list))
        for key in keys:
            found[key] = _scratch(value[key], copies, inside_a_helper)  # type: ignore[index]
    elif not inside_a_helper and _is_a_helper(value):
        found = copy.copy(value)
        vars(found).update({k: _scratch(v, copies, True) for k, v in vars(value).items()})
    copies[id(value)] = found
    return found


def _numpys_types() -> tuple[type, ...]:
    numpy = sys.modules.get("numpy")
    return (numpy.ndarray, numpy.random.Generator, numpy.random.RandomState) if numpy else ()


def _is_a_helper(value: Any) -> bool:
    """Whether this is a plain object with attributes, of a class that no framework defines."""
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if package in ("builtins", "functools", "torch", "lightning", "torch_fastrfb"):
        return False
    owns_a_resource = hasattr(kind, "__del__") or hasattr(kind, "close")
    return hasattr(value, "__dict__") and not (owns_a_resource or isinstance(value, type))


class Observers:
    """Finds the user's hooks that only look on, such as those that log or collect features.

    They must not see a repeated call, whereas a hook that changes the result must. So each hook is
    watched during one real call.
    """

    def __init__(self) -> None:
        self.keys: set[int] = set()
        """The keys, in their modules' tables, of the hooks that changed nothing."""
        self._known: set[int] = set()
        self._watched: list[tuple[dict[int, Any], int, Callable[..., Any]]] = []

    def watch(self, modules: Iterable[nn.Module]) -> None:
        """Wrap the hooks that have not been watched yet, until :meth:`stop`."""
        self.stop()
        for table in (table for module in modules for table in _compat.forward_hooks(module)):
            for key, hook in table.items():
                if key not in self._known and is_the_users(hook):
                    self._watched.append((table, key, hook))
                    table[key] = self._spy(table, key, hook)

    def stop(self) -> None:
        """Unwrap the hooks that no call has reached."""
        while self._watched:
            table, key, hook = self._watched.pop()
            if key in table:
                table[key] = hook

    def _spy(self, table: dict[int, Any], key: int, hook: Callable[..., Any]) -> Any:
        def spy(module: nn.Module, *values: Any) -> Any:
            table[key] = hook
            before = _fingerprint(module, values)
            result = hook(module, *values)
            self._known.add(key)
            if (result is None or result is values[-1]) and _fingerprint(module, values) == before:
                self.keys.add(key)
            return result

        return _Spy(spy, hook)


class _Spy(functools.partial[Any]):
    """A wrapped hook. A copy or a pickle of the model gets the hook itself."""

    def __new__(cls, function: Callable[..., Any], hook: Callable[..., Any]) -> "_Spy":
        spy = super().__new__(cls, function)
        vars(spy)["hook"] = hook
        return spy

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ([vars(self)["hook"]], 0)


def is_the_users(hook: object) -> bool:
    """Whether a hook is neither ours nor one of torch's, such as spectral norm's or FSDP2's."""
    module = getattr(getattr(hook, "func", hook), "__module__", None) or ""
    return not (isinstance(hook, Hook) or module.startswith("torch."))


def _fingerprint(module: nn.Module, values: Any) -> list[tuple[int, int | None]]:
    """Return something that changes if a tensor of the module or of its call is set or written."""
    tensors = _compat.tensors_in((values, list(vars(module).values())))
    return [(id(tensor), _compat.version(tensor)) for tensor in tensors]
