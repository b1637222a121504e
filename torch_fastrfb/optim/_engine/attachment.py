"""``attach``: a model whose ``state_dict()`` holds the weights to use.

Training needs the *live* weights, and a user wants the *shown* ones: an average of the iterates.
The model's file gets the shown weights, and the optimizer's gets the live ones as well.

Whenever a parameter holds something else, its live value waits in ``state["live"]``, and the
engine works on that. This is so within ``at_average()``, and after the model or the optimizer is
loaded. A parameter that turns out to hold its shown value then gets its live one back. One that
holds any other value was written to, and its average starts from there.
"""

import functools
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim._engine import capture, modes, shards, writes
from torch_fastrfb.optim._engine.bucket import TALLY, Bucket, Group, States
from torch_fastrfb.optim._engine.driver import working_dtype
from torch_fastrfb.optim._engine.statistics import Hook, Statistics
from torch_fastrfb.optim._engine.stepping import Moved
from torch_fastrfb.optim.vector import Vector

CLOCK = "attached_steps"
_RECENCY = 16
"""Iterate number k enters the average with a weight of 16/(k + 15).

The weights then grow as k¹⁵, and the average is always about k/17 steps old.
"""
_attached: weakref.WeakKeyDictionary[nn.Module, weakref.WeakSet["Attachment"]]
_attached = weakref.WeakKeyDictionary()


class Weights:
    """The live and the shown weights of one optimizer.

    Args:
        groups: returns its groups.
        states: returns its state.
        buckets: sorts those of some parameters that have taken a step.
    """

    def __init__(
        self,
        groups: Callable[[], list[Group]],
        states: Callable[[], States],
        buckets: Callable[[Iterable[Tensor]], list[Bucket]],
    ) -> None:
        self.groups, self.states, self.buckets = groups, states, buckets
        self.attachments: list[Attachment] = []
        self.resuming = False
        """Whether the optimizer was loaded since its last step."""
        self.settled = False

    def shown(self, params: Iterable[Tensor]) -> dict[Tensor, Tensor]:
        """Return what those that have taken a step show. The values may alias the state."""
        found: dict[Tensor, Tensor] = {}
        for bucket in self.buckets(params):
            pairs = zip(bucket.params, _shown(bucket).parts, strict=True)
            found |= {param: shards.join(value, param) for param, value in pairs}
        return found

    def waiting(self, params: Iterable[Tensor]) -> list[Tensor]:
        """Return those whose live value is set aside."""
        states = self.states()
        return [param for param in params if states.get(param, {}).get("live") is not None]

    @torch.no_grad()
    def settle(self, params: Iterable[Tensor], final: bool = False) -> None:
        """Give live values back where they belong. If ``final``, take the rest as written."""
        states, waiting = self.states(), self.waiting(params)
        shown = self.shown(waiting)
        for param in waiting:
            state = states[param]
            if param in shown and _equal(param, shown[param]):
                param.copy_(state["live"])
            elif param in shown and not _equal(param, state["live"]):
                if not final:
                    continue
                if state.get("average") is not None:
                    state["average"].copy_(param)
            state["live"] = None
        shards.forget_copies(waiting)

    def loaded(self) -> None:
        """Take note that the optimizer's state was replaced."""
        self.resuming, self.settled = True, False
        self.settle(list(self.states()))
        for attachment in self.attachments:
            attachment.take_over()

    def refuse_while_showing(self, action: str) -> None:
        """Raise RuntimeError within ``at_average()``."""
        if any(attachment.showing for attachment in self.attachments):
            raise RuntimeError(
                f"{action} within at_average() would be undone; leave the block first"
            )

    @_compat.never_compiled
    def before_step(self) -> None:
        """Make the parameters the live weights."""
        self.refuse_while_showing("step()")
        if self.attachments and _graphs.recording():
            self._refuse_unready()
        if self.settled:
            return
        states = self.states()
        self.settle(list(states), final=True)
        kept = {param for attachment in self.attachments for param in attachment.model.parameters()}
        for param in states.keys() - kept:
            for key in [k for k in states[param] if k in ("live", "average", CLOCK) or ":" in k]:
                del states[param][key]
        for attachment in self.attachments:
            attachment.statistics.settle(final=True)
        self.resuming, self.settled = False, True

    def _refuse_unready(self) -> None:
        """Raise RuntimeError if a graph would start an average anew at each replay."""
        states = self.states()
        for attachment in self.attachments:
            counted = [states[p] for p in attachment.params if TALLY in states.get(p, {})]
            clocked = all(isinstance(state.get(CLOCK), Tensor) for state in counted)
            begun = not attachment.average or all(s.get("average") is not None for s in counted)
            if self.waiting(attachment.params) or not (clocked and begun):
                raise RuntimeError(
                    f"the attached model is not ready for a capture; {capture.WARM_UP}"
                )

    @_compat.never_compiled
    def after_step(self, moved: Moved) -> None:
        """Update the averages."""
        for attachment in self.attachments:
            attachment.after_step(moved)

    def export(self, stored: dict[Tensor, dict[str, Any]]) -> None:
        """Add what a resumed run needs to each parameter's ``stored`` state."""
        for attachment in self.attachments:
            attachment.export(stored)


class Attachment:
    """One model's hooks, and its average."""

    def __init__(self, weights: Weights, model: nn.Module, average: bool) -> None:
        self.weights, self.model, self.average = weights, model, average
        self.showing = False
        self._sizes: dict[Tensor, Tensor] = {}
        """The norms that the last step left. A write to ``.data`` leaves no other sign."""
        self._copies: dict[Tensor, tuple[str, Callable[[], Tensor | None]]] = {}
        for other in self._replaced():
            other.remove()
        self._handles: dict[nn.Module, list[Any]] = {}
        self.statistics = Statistics(self._shown_with_others)
        self._look_around()
        weights.attachments.append(self)
        weights.settle(self.params)
        for param in () if average else self.params:
            weights.states().get(param, {}).pop("average", None)
        self.take_over()

    def _trained(self) -> list[Tensor]:
        trained = {param for group in self.weights.groups() for param in group["params"]}
        return [param for param in self.model.parameters() if param in trained]

    def _replaced(self) -> set["Attachment"]:
        if not isinstance(self.model, nn.Module):
            raise ValueError(f"attach takes a torch.nn.Module, got {type(self.model).__name__}")
        if not (own := set(self._trained())):
            raise ValueError(
                f"this optimizer trains no parameter of that {type(self.model).__name__}; attach "
                "the model whose parameters it was given"
            )
        if any(type(m).__name__ == "FullyShardedDataParallel" for m in self.model.modules()):
            raise ValueError("FSDP1 flattens the weights that attach would save; use fully_shard")
        sharing = {other for other in of(self.model) if own.intersection(other.params)}
        if any(other.showing or not own.issuperset(other.params) for other in sharing):
            raise ValueError("a part of this model is attached already; detach that first")
        return sharing

    def _look_around(self) -> None:
        """Find the parameters and the layers, which a growing model may have added to."""
        self.params, self._known = self._trained(), len(self.weights.states())
        self.statistics.watch(self.model, set(self.params))
        for module in self.model.modules():
            if module not in self._handles:
                _attached.setdefault(module, weakref.WeakSet()).add(self)
                self._handles[module] = [
                    module.register_state_dict_post_hook(Hook(self._save)),
                    module.register_load_state_dict_pre_hook(Hook(self._before_load)),
                    module.register_load_state_dict_post_hook(Hook(self._after_load)),
                ]

    def changed(self) -> bool:
        """Whether weights were written to or taken out of the model since the last step."""
        training = all(group["training"] for group in self.weights.groups())
        if self.showing or not (self._sizes and training and self.weights.settled):
            return False
        shards.forget_copies(self.params)
        if not set(self.model.parameters()).issuperset(self._sizes):
            return True
        if any("left" in self.weights.states().get(param, ()) for param in self.params):
            return False  # what is shown follows a write
        return any(
            new.dtype == old.dtype and not new.isclose(old.to(new), atol=0, equal_nan=True)
            for new, old in zip(_norms(list(self._sizes)), self._sizes.values(), strict=True)
        )

    def remove(self) -> None:
        """Take the hooks off the model."""
        for module, handles in self._handles.items():
            _attached[module].discard(self)
            for handle in handles:
                handle.remove()
        self.statistics.remove()
        self.weights.attachments.remove(self)
        self.weights.settled = False

    def take_over(self) -> None:
        """Go on from what the optimizer's state holds about this model."""
        states = [self.weights.states().get(param, {}) for param in self.params]
        self.statistics.load({k: s.pop(k) for s in states for k in list(s) if ":" in k})
        clock = _clock(states)
        if isinstance(clock, Tensor):
            for state in states:
                if state.get(CLOCK) is not None:
                    state[CLOCK] = clock
        self.statistics.expect(clock + 1, self.average)
        self._reserve()

    def _reserve(self) -> None:
        """A flattened distributed checkpoint brings back only the keys that the state has."""
        states = self.weights.states()
        present = [states[param] for param in self.params if states.get(param)]
        for state in present:
            for key in ("live", CLOCK, "average")[: 2 + self.average]:
                state.setdefault(key, None)
        for key in self.statistics.keys() if present else ():
            present[0].setdefault(key, None)

    @torch.no_grad()
    def after_step(self, moved: Moved) -> None:
        """Take the new iterate into the average."""
        if self._known != len(self.weights.states()):
            self._look_around()
            self._reserve()
        sizes = _norms(self.params)
        if any(TALLY in self.weights.states().get(param, ()) for param in moved):
            sizes = _graphs.store(list(self._sizes.values()), sizes)
        self._sizes = dict(zip(self.params, sizes, strict=True))
        flags = {id(moved[param]): moved[param] for param in self.params if param in moved}
        if not flags:
            return
        known = [flag for flag in flags.values() if flag is not None]
        active = functools.reduce(torch.logical_or, known) if len(known) == len(flags) else 1
        buckets = self.weights.buckets(self.params)
        k = _clock([state for bucket in buckets for state in bucket.states])
        k += active  # in place, if it is on the device
        for bucket in buckets:
            if self.average and bucket.has("average"):
                weight = _RECENCY / (k + _RECENCY - 1) * active
                bucket.buffer("average").lerp_(modes.just_reached(bucket), weight)
            elif self.average:
                bucket.keep("average", modes.iterate(bucket))
            for state in bucket.states:
                state[CLOCK] = k
        if any("live" not in bucket.states[0] for bucket in buckets):
            self._reserve()
        self.statistics.refresh(k, self.average, active)
        self.statistics.expect(k + 1, self.average)

    def export(self, stored: dict[Tensor, dict[str, Any]]) -> None:
        """See :meth:`Weights.export`. Every key is there from the first, as torch requires."""
        params = [param for param in self._trained() if stored.get(param)]
        shown = self.weights.shown(p for p in params if stored[p].get("average") is None)
        counts: dict[int, int] = {}
        for param in params:
            state = stored[param]
            clock = state.get(CLOCK)
            if id(clock) not in counts:  # reading a tensor waits for its device
                counts[id(clock)] = 0 if clock is None else int(clock)
            state[CLOCK] = counts[id(clock)]
            if state.get("live") is None:
                state["live"] = param.detach().clone()
            if self.average and state.get("average") is None:
                value = shown.get(param, param).detach()
                state["average"] = value.to(working_dtype(param), copy=True)
        for param in params[:1]:
            stored[param].update(self.statistics.export())

    def show(self) -> list[Tensor]:
        """Put the shown weights in the parameters, and return those that held live ones."""
        waiting, displaced = set(self.weights.waiting(self.params)), []
        with torch.inference_mode(False), torch.no_grad():
            for bucket in self.weights.buckets(p for p in self.params if p not in waiting):
                shown = _shown(bucket)
                for param, state in zip(bucket.params, bucket.states, strict=True):
                    state["live"] = torch.empty_like(param)
                bucket.buffer("live").copy_(bucket.visible)
                _unversioned(bucket).copy_(shown)
                displaced += bucket.params
        shards.forget_copies(displaced)
        return displaced

    def leave_shown(self) -> None:
        """Put all that is shown in the model, as loading its file would."""
        self.show()
        self.statistics.show()
        self.weights.settled = False

    @contextmanager
    def shown(self, buffers: bool = True) -> Iterator[None]:
        """Hold the shown weights in the model for the length of a ``with`` block."""
        before, displaced = self.showing, self.show()
        layers = self.statistics.show() if buffers else []
        self.showing = self.statistics.paused = True
        try:
            yield
        finally:
            self.showing = self.statistics.paused = before
            self.statistics.restore(layers)
            with torch.inference_mode(False), torch.no_grad():
                for bucket in self.weights.buckets(displaced):
                    _unversioned(bucket).copy_(bucket.visible)
                    for state in bucket.states:
                        state["live"] = None
            shards.forget_copies(displaced)

    def _shown_with_others(self, module: nn.Module) -> ExitStack:
        """Other optimizers may train the rest of a module."""
        with ExitStack() as stack:
            for attachment in of(module):
                stack.enter_context(attachment.shown(buffers=False))
            return stack.pop_all()

    @torch.no_grad()
    def _save(self, module: nn.Module, stored: dict[str, Any], prefix: str, _: Any) -> None:
        if (module is self.model or not prefix) and self.changed():
            warnings.warn(
                f"{type(self.model).__name__} was changed after the optimizer's last step, and "
                "state_dict() gives the weights of attach(), which lack that change; call "
                "opt.detach(model) before you change it",
                stacklevel=3,
            )
        named = dict(module.named_parameters(prefix[:-1], recurse=False, remove_duplicate=False))
        waiting = set(self.weights.waiting(named.values()))
        shown = self.weights.shown(param for param in named.values() if param not in waiting)
        for key, param in named.items():
            if param in shown and stored.get(key, param) is not param:  # keep_vars wants it itself
                stored[key] = self._copy(param, shown[param], stored, key)
        self.statistics.save(module, stored, prefix)

    def _copy(self, param: Tensor, value: Tensor, stored: dict[str, Any], key: str) -> Tensor:
        """Tied weights share one copy, by which safetensors knows them."""
        first_key, first = self._copies.get(param, (key, lambda: None))
        if first_key in stored and stored[first_key] is first():
            return stored[first_key]
        copy = value.to(param.device, param.dtype, copy=True)
        self._copies[param] = key, weakref.ref(copy)
        return copy

    def _before_load(self, module: nn.Module, stored: dict[str, Any], prefix: str, *_: Any) -> None:
        self.weights.refuse_while_showing("loading")
        self.weights.settled = False
        for key, param in module.named_parameters(prefix[:-1], recurse=False):
            state = self.weights.states().get(param, {})
            if key in stored and state.get(CLOCK) is not None and state.get("live") is None:
                with torch.inference_mode(False):
                    state["live"] = param.detach().clone()
        self.statistics.before_load(module, stored, prefix)

    def _after_load(self, module: nn.Module, _: Any) -> None:
        if self.weights.resuming:
            self.weights.settle(list(module.parameters(recurse=False)))
            self.statistics.settle(module)


def of(model: nn.Module) -> list[Attachment]:
    """Return the attachments of a model and of its parts."""
    found = (each for module in model.modules() for each in _attached.get(module, ()))
    return list(dict.fromkeys(found))


def _shown(bucket: Bucket) -> Vector:
    if not bucket.has("average"):
        return modes.iterate(bucket)
    bucket.read()
    return writes.average(bucket, modes.as_in_training(bucket)[0])


def _clock(states: list[dict[str, Any]]) -> Any:
    """Return the steps since a model was attached: a tensor if the device counts them."""
    counts = [state[CLOCK] for state in states if state.get(CLOCK) is not None]
    tensors = [count for count in counts if isinstance(count, Tensor)]
    tally = next((state[TALLY] for state in states if TALLY in state), None)
    if tally is None:
        return int(tensors[0]) if tensors else max(counts, default=0)
    return tensors[0] if tensors else tally.new_full((), max(counts, default=0))


def _equal(param: Tensor, value: Tensor) -> bool:
    return torch.equal(shards.local(param, param), shards.local(value, param).to(param.dtype))


def _norms(params: list[Tensor]) -> list[Tensor]:
    return Vector([shards.local(param.detach(), param) for param in params]).norms()


def _unversioned(bucket: Bucket) -> Vector:
    """A swap that is undone exactly must not spoil a graph that the loop still holds."""
    return Vector([part.data for part in bucket.vector(bucket.params).parts])
