"""Pickles and deep copies of an averaged model, which are plain models without our hooks.

They have the values of that moment, except that the pickle of an attached model has the shown ones.
Each parameter pickles itself, so whatever else in the same file refers to it still does.

pickle, ``copy.copy`` and ``copy.deepcopy`` all ask a module's ``__reduce_ex__`` for its attributes,
and get them without our hooks. They part ways at the tensors, which only pickle asks in turn.
"""

import copy
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from torch_fastrfb import _compat
from torch_fastrfb.optim._averaging.hooks import Hook, override, without_overrides

_HOOK_TABLES = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_state_dict_hooks",
    "_load_state_dict_pre_hooks",
    "_load_state_dict_post_hooks",
)
ShownBuffers = Callable[[nn.Module], dict[str, Tensor]]


def prepare_module(module: nn.Module, shown_buffers: ShownBuffers) -> None:
    """Make a module's copies plain. ``shown_buffers`` says which buffers its pickle replaces."""
    override(module, "__reduce_ex__", _reduce_module, shown_buffers)
    if hasattr(type(module), "__deepcopy__"):  # any other module is copied through the above
        override(module, "__deepcopy__", _copy_module)


def prepare_parameter(param: Tensor, shown: Callable[[Tensor], Tensor]) -> None:
    """Make a parameter pickle as the method ``shown`` says, unless its class has its own way."""
    if type(param).__reduce_ex__ is nn.Parameter.__reduce_ex__:
        # Autograd holds parameters where the garbage collector cannot see it. A strong reference
        # from here to a model that keeps one of its outputs would make both immortal.
        override(param, "__reduce_ex__", _reduce_parameter, weakref.WeakMethod(shown))


def let_script(module: nn.Module) -> None:
    """Make ``torch.jit.script`` see the module without our hooks, which it cannot compile."""
    override(module, "__prepare_scriptable__", _scriptable)


def _scriptable(module: nn.Module) -> nn.Module:
    twin = object.__new__(type(module))
    with _plain(module) as attributes:
        vars(twin).update(attributes, _modules=dict(attributes["_modules"]))
    return getattr(twin, "__prepare_scriptable__", lambda: twin)()


def detach_kept_tensors(model: nn.Module, memo: dict[int, Any]) -> None:
    """Let ``deepcopy`` take a model that keeps tensors with a graph, as ``weight_norm`` does."""

    def detach(tensor: Tensor) -> Tensor:
        if not tensor.is_leaf:
            memo.setdefault(id(tensor), tensor.detach().clone())
        return tensor

    for module in model.modules():
        _compat.map_tensors(detach, vars(module))


def deep_copy(model: nn.Module) -> nn.Module:
    """Return a copy of a model that shares nothing with it."""
    memo: dict[int, Any] = {}
    detach_kept_tensors(model, memo)
    twin = copy.deepcopy(model, memo)
    for module in filter(nn.utils.parametrize.is_parametrized, twin.modules()):
        # Removing a parametrization edits the layer's class, which the original must not share.
        shared = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
    return twin


def _reduce_parameter(param: Tensor, reference: Callable[[], Any], protocol: int) -> Any:
    shown = reference() or Tensor.detach
    twin = nn.Parameter(shown(param), param.requires_grad)
    vars(twin).update(without_overrides(param))
    return twin.__reduce_ex__(protocol)


def _reduce_module(module: nn.Module, shown_buffers: ShownBuffers, protocol: int) -> Any:
    with _plain(module) as attributes:
        if isinstance(attributes["_buffers"], dict) and (shown := shown_buffers(module)):
            attributes["_buffers"] = _Buffers(attributes["_buffers"], shown)
        return module.__reduce_ex__(protocol)


def _copy_module(module: nn.Module, memo: dict[int, Any]) -> nn.Module:
    with _plain(module):
        return copy.deepcopy(module, memo)


@contextmanager
def _plain(module: nn.Module) -> Iterator[dict[str, Any]]:
    """Give a module, for a block, a ``__dict__`` with nothing of ours in it."""
    own, plain = vars(module), without_overrides(module)
    tables = {name: own[name] for name in _HOOK_TABLES if name in own}
    ours = {key for table in tables.values() for key, hook in table.items() if _is_ours(hook)}
    for name, table in tables.items():
        if not ours.isdisjoint(table):  # a user's handle refers to the table itself
            plain[name] = OrderedDict((key, hook) for key, hook in table.items() if key not in ours)
    object.__setattr__(module, "__dict__", plain)
    try:
        yield plain
    finally:
        object.__setattr__(module, "__dict__", own)


def _is_ours(hook: object) -> bool:
    return isinstance(getattr(hook, "hook", hook), Hook)  # torch wraps a load's pre-hook


class _Buffers(dict[str, Any]):
    """A module's buffers on their way into a copy. Only a pickle gets the shown ones."""

    def __init__(self, live: dict[str, Any], shown: dict[str, Tensor]) -> None:
        super().__init__(live)
        self.shown = shown

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return {name: copy.deepcopy(buffer, memo) for name, buffer in self.items()}

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        saved = dict(self) | self.shown
        return OrderedDict, (), None, None, iter(saved.items())
