"""One model whose average is kept: its hooks, and the events that they send to the machine."""

import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

from torch_fastrfb import _compat
from torch_fastrfb.optim._averaging import copies, hooks
from torch_fastrfb.optim._averaging.buffers import Buffers
from torch_fastrfb.optim._averaging.hooks import Hook, Sentinels
from torch_fastrfb.optim._averaging.machine import NOTHING_NEW, Event
from torch_fastrfb.optim._averaging.parameters import Parameters, Since
from torch_fastrfb.optim._averaging.read_only import read_only_copy
from torch_fastrfb.optim._averaging.taps import Taps
from torch_fastrfb.optim._engine import iterates, keys, shards
from torch_fastrfb.optim._engine.step import Moved
from torch_fastrfb.optim.rule import Rule

Model = TypeVar("Model", bound=nn.Module)
_MOST_TURNS = 10
"""Another optimizer that steps more often than this in a row has taken the training over."""
EVERYONE: weakref.WeakKeyDictionary["Attachment", None] = weakref.WeakKeyDictionary()
"""All attachments, oldest first. Each lives as long as its model or its optimizer."""


class Settings(NamedTuple):
    """How an average is kept, and where it shows. Pickles hold these in this order."""

    average: bool = True
    """If False, the iterate takes the place of the average."""
    on_eval: bool = False
    """Whether the model holds the shown values while it is in eval mode."""
    redirects: bool = True
    """Whether the model's ``state_dict()`` and pickles give the shown values."""
    decay: float | None = None


def averaged_copy(model: Model) -> Model:
    """Return a plain copy of a model, with the average that an optimizer keeps of it.

    The copy needs nothing of this library, so you can script, trace, export, prune or pickle it,
    while the original trains on. A model without an average is copied as it is.

    Example:
        >>> G = torch.nn.Linear(2, 3)
        >>> opt = Minimax(G.parameters()).keep_average(G)
        >>> G(torch.randn(8, 2)).mean().backward()
        >>> opt.step()
        >>> program = torch.export.export(averaged_copy(G).eval(), (torch.randn(8, 2),))
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"averaged_copy takes a torch.nn.Module, got {type(model).__name__}")
    with shown(of(model)):
        return copies.deep_copy(model)  # type: ignore[return-value]


def everyone() -> list["Attachment"]:
    """Return all attachments."""
    return list(EVERYONE)


def of(model: nn.Module) -> list["Attachment"]:
    """Return the attachments of a model and of its parts."""
    modules = set(model.modules())
    return [each for each in everyone() if not each.handles.keys().isdisjoint(modules)]


@contextmanager
def shown(attachments: Iterable["Attachment"], buffers: bool = True) -> Iterator[None]:
    """Hold the shown values in some attached models, for a ``with`` block."""
    with ExitStack() as stack:
        for attachment in attachments:
            stack.enter_context(attachment.shown(buffers))
        yield


class Attachment:
    """One model that is attached to the optimizer whose ``parameters`` are given."""

    buffers: Buffers

    def __init__(self, parameters: Parameters, model: nn.Module, settings: Settings) -> None:
        self.parameters, self.model, self.settings = parameters, model, settings
        measured: dict[str, Tensor] = {}
        for other in self._to_replace():
            if other.evaluating:
                other.settle()
            if other.parameters is parameters and other.model is model:
                measured = other.buffers.export()
            other.remove()
        self._inner = next(each for each in model.modules() if not _compat.is_wrapper(each))
        """The model within any wrappers, such as DDP's."""
        self.showing = False
        """Whether a ``with`` block holds the shown values in the model."""
        self.handles: dict[nn.Module, list[Any]] = {}
        self.buffers = Buffers()
        self._taps = Taps(self.buffers, _shown_weights, lambda: self.showing, parameters.held)
        self._until_train = Sentinels(self.follow_mode)
        self._until_training_call = Sentinels(self._resume_if_training)
        self._others_turns = 0
        self._saved: dict[Tensor, tuple[str, Callable[[], Tensor | None]]] = {}
        EVERYONE[self] = None
        _watch_other_libraries()
        parameters.attachments.append(self)
        self._look_around()
        parameters.settle(self.params)
        if not settings.average:
            for param in self.params:
                parameters.state(param).pop(keys.AVERAGE, None)
        self.take_over(measured)

    # Attaching and detaching

    def _trained(self) -> list[Tensor]:
        """Return the model's parameters that are in the optimizer."""
        trained = {param for group in self.parameters.groups() for param in group["params"]}
        return [param for param in self.model.parameters() if param in trained]

    def _to_replace(self) -> list["Attachment"]:
        """Return the attachments that this one takes the place of, or raise ValueError."""
        if not isinstance(self.model, nn.Module):
            raise ValueError(
                f"an average is kept of a torch.nn.Module, got {type(self.model).__name__}"
            )
        if not (own := set(self._trained())):
            raise ValueError(
                f"this optimizer trains no parameter of that {type(self.model).__name__}; pass "
                "the model whose parameters it was given"
            )
        if any(type(m).__name__ == "FullyShardedDataParallel" for m in self.model.modules()):
            raise ValueError("FSDP1 flattens the weights that would be averaged; use fully_shard")
        sharing = [other for other in of(self.model) if own.intersection(other.params)]
        if any(other.showing or not own.issuperset(other.params) for other in sharing):
            raise ValueError("a part of this model has an average already; detach that first")
        return sharing

    def _look_around(self) -> None:
        """Hook the parameters and modules, which a growing model may have added to."""
        self.params, self._known = self._trained(), len(self.parameters.states())
        self.trained = set(self.params)
        self._bystanders = set(map(id, self.model.parameters()))
        """The ids of parameters whose training by another optimizer is no takeover."""
        self.buffers.find(self.model, self.trained)
        self._taps.watch(self.model, self.trained, [])
        if self.settings.redirects:
            for param in self.params:
                copies.prepare_parameter(param, self._for_pickle)
        else:
            for module in self._taps.by_module:
                copies.let_script(module)
        for module in self.model.modules():
            if module not in self.handles:
                copies.prepare_module(module, _buffers_for_pickle)
                self.handles[module] = self._hook(module)
        if self.settings.on_eval:
            hooks.override(self._inner, "train", _train)

    def _hook(self, module: nn.Module) -> list[Any]:
        """Put the hooks for saving and loading on one module, and return their handles."""
        handles = [module.register_load_state_dict_post_hook(Hook(self._after_load))]
        if self.settings.redirects:
            handles.append(module.register_state_dict_post_hook(Hook(self._save)))
            handles.append(module.register_load_state_dict_pre_hook(Hook(self._before_load)))
        return handles

    def tensors(self) -> list[Tensor]:
        """Return the model's parameters and buffers that training changes."""
        return [*self.params, *self.model.buffers()]

    def take_over(self, measured: dict[str, Tensor] | None = None) -> None:
        """Go on from what the optimizer's state holds, and from any ``measured`` buffers."""
        states = [self.parameters.state(param) for param in self.params]
        clock = self.parameters.clock(self.params)
        stored: dict[str, Any] = {}
        for state in states:
            stored |= {key: state.pop(key) for key in list(state) if keys.is_buffer(key)}
            if isinstance(clock, Tensor) and state.get(keys.CLOCK) is not None:
                state[keys.CLOCK] = clock
        self.buffers.load(measured or stored)
        self._taps.expect(clock + 1, self.settings.average)
        self._create_missing_state()
        if self.evaluating:
            self._show_until_train()

    def _create_missing_state(self) -> None:
        """Add empty entries, since a distributed checkpoint fills only keys that exist."""
        states = [state for param in self.params if (state := self.parameters.state(param))]
        for state in states:
            state.setdefault(keys.LIVE, None)
            state.setdefault(keys.CLOCK, None)
            if self.settings.average:
                state.setdefault(keys.AVERAGE, None)
        if states:
            for key in self.buffers.keys():  # noqa: SIM118
                states[0].setdefault(key, None)

    def detach(self) -> None:
        """Leave the shown values in the model, and unhook it."""
        self.leave_shown()
        self.remove()

    def remove(self) -> None:
        """Take the hooks off the model."""
        del EVERYONE[self]
        self.parameters.attachments.remove(self)
        for hooked in (self._taps, self._until_train, self._until_training_call):
            hooked.remove()
        for param in self.params:
            hooks.remove_overrides(param)
        for module, handles in self.handles.items():
            for handle in handles:
                handle.remove()
            if not any(module in other.handles for other in everyone()):
                hooks.remove_overrides(module)
        self.parameters.disturb()

    # Steps

    @torch.no_grad()
    def after_step(self, moved: Moved) -> None:
        """Take the new iterate into the average."""
        if self._known != len(self.parameters.states()):
            self._look_around()
            self._create_missing_state()
        flags = {id(moved[param]): moved[param] for param in self.params if param in moved}
        if not flags:
            return
        self._others_turns = 0
        known = [flag for flag in flags.values() if flag is not None]
        active = functools.reduce(torch.logical_or, known) if len(known) == len(flags) else 1
        k = self.parameters.count_step(
            self.params, moved, active, self.settings.average, self.settings.decay
        )
        if any(keys.LIVE not in self.parameters.state(p) for p in self.params if p in moved):
            self._create_missing_state()
        self._taps.refresh(k, self.settings.average, active)
        self.buffers.remember()
        if _compat.recording():
            self.parameters.held.append([layer.left for layer in self.buffers.layers()])
        self._taps.expect(k + 1, self.settings.average)

    @torch.no_grad()
    def after_anothers_step(self) -> None:
        """Let the average count a second optimizer's step as training, and not as a write."""
        self.count_anothers_turns()
        if self._others_turns <= _MOST_TURNS and self.parameters.since is Since.NOTHING:
            for bucket in self.parameters.buckets(self.params):
                bucket.read()
                iterates.adopt_writes(bucket, average=False)
            self.buffers.remember()

    @torch.no_grad()
    def count_anothers_turns(self, turns: int = 1) -> None:
        """Count steps of another optimizer. If it has taken the training over, follow it.

        The average then starts from the weights as they are, so that none of that training is lost.
        That goes for the layers which it leaves alone too, since the others adapt to them.
        """
        before, self._others_turns = self._others_turns, self._others_turns + turns
        if before <= _MOST_TURNS < self._others_turns:
            self.parameters.restart_average(self.params)
            self.buffers.start_from_model(self.buffers.layers())

    def is_trained_by(self, stepped: set[Tensor]) -> bool:
        """Whether these include averaged parameters, or new ones of the model, such as a head."""
        if not self.trained.isdisjoint(stepped):
            return True
        unknown = {param for param in stepped if id(param) not in self._bystanders}
        if unknown and not unknown.isdisjoint(self.model.parameters()):
            return True
        self._bystanders.update(map(id, unknown))
        return False

    def settle(self, accepted: Sequence[Event] = NOTHING_NEW) -> None:
        """Give the model its live values back; see :meth:`Slots.settle`."""
        self._until_training_call.remove()
        self.parameters.settle(self.params, accepted)
        self.buffers.settle(self.buffers.layers(), accepted)

    # Showing

    def leave_shown(self) -> None:
        """Put the shown values in the model, as loading its file would."""
        self.parameters.fire(Event.SHOW, self.parameters.stepped(self.params))
        self.buffers.fire(Event.SHOW, self.buffers.layers())
        self.parameters.disturb()

    @contextmanager
    def shown(self, buffers: bool = True) -> Iterator[None]:
        """Hold the shown values in the model for the length of a ``with`` block."""
        params = self.parameters.fire(Event.SHOW, self.parameters.stepped(self.params))
        layers = self.buffers.fire(Event.SHOW, self.buffers.layers() if buffers else [])
        before, self.showing = self.showing, True
        try:
            yield
        finally:
            self.showing = before
            self.buffers.fire(Event.HIDE, layers)
            self.parameters.fire(Event.HIDE, params)
            self.follow_mode()

    @property
    def evaluating(self) -> bool:
        """Whether ``on_eval`` asks for the shown values now."""
        return self.settings.on_eval and not self._inner.training

    def follow_mode(self, *_: Any) -> None:
        """Under ``on_eval``, show or hide the average if the model's mode has changed."""
        if self.showing or self.evaluating == self._until_train.placed:
            return
        if self.evaluating:
            self._show_until_train()
        else:
            self._hide_for_training()

    @_compat.never_compiled
    def _show_until_train(self) -> None:
        """Show the average, and watch for the way back, which Lightning takes without train()."""
        self.leave_shown()
        self._until_train.place(self.model)

    @_compat.never_compiled
    def _hide_for_training(self) -> None:
        self._until_train.remove()
        self.settle()

    # Saving and loading

    def export(self, stored: dict[Tensor, dict[str, Any]]) -> None:
        """Add what a resumed run needs to the copies of the states in ``stored``."""
        params = self.params if self.showing else self._trained()
        own = {param: stored[param] for param in params if stored.get(param)}
        self.parameters.export(own, self.settings.average, live=self.settings.redirects)
        if own:
            next(iter(own.values())).update(self.buffers.export())

    @torch.no_grad()
    def _for_pickle(self, param: Tensor) -> Tensor:
        """Return the value that :meth:`detach` would leave in a parameter."""
        value = self.parameters.to_save([param]).get(param, param)
        return torch.empty_like(param).copy_(value)

    @torch.no_grad()
    def _save(self, module: nn.Module, stored: dict[str, Any], prefix: str, _: Any) -> None:
        """Put the shown values in one module's part of a ``state_dict()``."""
        if module is self.model or not prefix:  # FSDP2 may still hold its gathered copies
            shards.forget_copies(self.params if module is self.model else [*module.parameters()])
        named = dict(module.named_parameters(prefix[:-1], recurse=False, remove_duplicate=False))
        values = self.parameters.to_save(dict.fromkeys(named.values()))
        for key, param in named.items():
            if param in values and stored.get(key, param) is not param:  # keep_vars wants itself
                stored[key] = self._copy(param, values[param], stored, key)
        for name, value in self.buffers.to_save(module).items():
            buffer = getattr(module, name)
            if stored.get(prefix + name, buffer) is not buffer:
                stored[prefix + name] = read_only_copy(value, buffer)

    def _copy(self, param: Tensor, value: Tensor, stored: dict[str, Any], key: str) -> Tensor:
        """Copy a value for ``stored``. Tied weights share one, as safetensors expects."""
        first_key, first = self._saved.get(param, (key, lambda: None))
        if first_key in stored and stored[first_key] is first():
            return stored[first_key]
        copy = read_only_copy(value, param)
        self._saved[param] = key, weakref.ref(copy)
        return copy

    def _before_load(self, module: nn.Module, stored: dict[str, Any], prefix: str, *_: Any) -> None:
        """Set aside the live values that ``stored`` is about to replace in one module."""
        if self.showing:
            raise RuntimeError("loading within at_average() would be undone; leave the block first")
        if self.parameters.since is Since.HALF_A_RESUME and self.parameters.awaits_live:
            return
        self.parameters.disturb()
        named = module.named_parameters(prefix[:-1], recurse=False)
        params = [param for key, param in named if key in stored]
        counted = [p for p in params if self.parameters.state(p).get(keys.CLOCK) is not None]
        self.parameters.fire(Event.LOAD, counted)
        layers = [layer for layer in self.buffers.layers(module) if layer.shown]
        self.buffers.fire(Event.LOAD, [each for each in layers if prefix + each.names[0] in stored])

    def _after_load(self, module: nn.Module, _: Any) -> None:
        """Complete a resume whose optimizer was loaded first, or take note of other weights."""
        if self.evaluating:
            return
        params, layers = list(module.parameters(recurse=False)), self.buffers.layers(module)
        if self.parameters.since is Since.HALF_A_RESUME:
            self.parameters.settle(params)
            self.buffers.settle(layers)
        elif self.parameters.since is not Since.A_RESUME:
            self.buffers.note_load(layers)
            self.parameters.reloaded.update(params)
            self.parameters.disturb()
        else:
            # A distributed checkpoint fills a new model in place, and later loads it into itself.
            found = self.parameters.settle(params, [Event.FOUND_LIVE])
            self.buffers.settle(layers, [Event.FOUND_LIVE])
            if Event.FOUND_SHOWN in found:
                self._until_training_call.place(self.model)

    @_compat.never_compiled
    def _resume_if_training(self, module: nn.Module, _: Any) -> None:
        """Tell what a model's file was loaded again for: to be tested, or to train on."""
        if module.training and torch.is_grad_enabled() and not self.showing:
            self.settle()


@functools.cache
def _watch_other_libraries() -> None:
    """From now on, tell each attachment when an optimizer such as torch's Adam steps its model."""

    @_compat.never_compiled
    def after_step(optimizer: Optimizer, *_: Any) -> None:
        if EVERYONE and not isinstance(optimizer, Rule):
            groups = optimizer.param_groups
            stepped = {p for group in groups for p in group["params"] if p.grad is not None}
            # One step of LBFGS is a whole run, and so a takeover by itself.
            turns = _MOST_TURNS + 1 if isinstance(optimizer, LBFGS) else 1
            for each in everyone():
                if each.is_trained_by(stepped):
                    each.count_anothers_turns(turns)

    register_optimizer_step_post_hook(after_step)


def _shown_weights(module: nn.Module) -> Any:
    """Give a block with a module's shown parameters, of which other optimizers may train some."""
    return shown(of(module), buffers=False)


def _buffers_for_pickle(module: nn.Module) -> dict[str, Tensor]:
    found: dict[str, Tensor] = {}
    for attachment in everyone():
        if attachment.settings.redirects:
            found |= attachment.buffers.to_save(module)
    return found


def _train(model: nn.Module, *args: Any, **kwargs: Any) -> nn.Module:
    """Take the place of ``model.train``, which ``model.eval`` calls too."""
    result = type(model).train(model, *args, **kwargs)
    for attachment in of(model):
        attachment.follow_mode()
    return result
