"""Keeping a model's latest calls, and repeating them with the shown weights after a step.

A graph's replays call no hook. So a call that is captured copies its arguments within the graph,
and is kept. A step that the device counts always measures, and weighs the result by zero unless it
was due.
"""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim._averaging import replay
from torch_fastrfb.optim._averaging.buffers import Buffers, Layer
from torch_fastrfb.optim._averaging.hooks import Hook
from torch_fastrfb.optim._averaging.replay import Call
from torch_fastrfb.optim._averaging.traces import Observers, is_the_users
from torch_fastrfb.optim._isolation import MEASURING

_MOST_CALLS, _MOST_UNSEEN = 4, 50
_MOST_FAILURES = 3
"""A module whose call fails so often in a row, and not for lack of memory, cannot be repeated."""


class _Tap:
    """Keeps a module's latest calls, unless a module around it does."""

    def __init__(self, owner: "Taps", module: nn.Module, outer: list["_Tap"]) -> None:
        self.owner, self.module, self.outer = owner, module, outer
        self.layers: list[Layer] = []
        self.calls: list[Call] = []
        self.captured: list[Call] = []
        """Calls whose arguments a graph keeps up to date."""
        self.read_by_a_graph: list[Call] = []
        """Calls from outside a graph that its step repeats. Later calls are copied into them."""
        self.called, self.failures = False, 0
        self.handle = module.register_forward_pre_hook(Hook(self._note), with_kwargs=True)

    def _note(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        # Compiled code keeps its one latest call at every step, so that it needs no second graph.
        compiling = torch.compiler.is_compiling()
        captured = not compiling and _compat.recording()
        if torch.compiler.is_exporting() or torch.jit.is_tracing():  # type: ignore[attr-defined]
            return
        if not compiling and (self.owner.paused() or MEASURING.get()):
            return
        if not (compiling or captured or self.owner.due):
            return
        if any(tap.called for tap in self.outer):
            return
        if not any(layer.module.training and layer.exists() for layer in self.layers):
            return
        device = replay.device_of(self.module)

        def kept(tensor: Tensor) -> Tensor:  # DataParallel's replicas call from other devices
            if captured:
                return _graphs.store(None, [tensor.detach()])[0]
            return tensor.detach().to(tensor.device if tensor.is_cpu else device, copy=True)

        args, kwargs = _compat.map_tensors(kept, (args, kwargs))
        if not (compiling or captured):
            self._hand_to_the_graph(args, kwargs)
            self.owner.observers.watch(self.module.modules())
        modes = None if compiling else [each.training for each in self.module.modules()]
        call = Call(args, kwargs, modes, replay.autocast_dtype(device))
        self.calls = [call] if compiling else [*self.calls, call][-_MOST_CALLS:]
        if captured:
            self.owner.held.append(call)
            self.captured = [*self.captured, call][-_MOST_CALLS:]
        self.called = True

    def _hand_to_the_graph(self, args: Any, kwargs: Any) -> None:
        """Overwrite the oldest of the calls that a captured step repeats, if there are any."""
        if self.read_by_a_graph:
            self.read_by_a_graph.append(oldest := self.read_by_a_graph.pop(0))
            kept = _compat.tensors_in((oldest.args, oldest.kwargs))
            _graphs.store(kept, _compat.tensors_in((args, kwargs)))

    def run_last(self) -> None:
        """Move this hook behind the module's others, to see the arguments that ``forward`` gets."""
        table = _compat.forward_hooks(self.module)[0]
        if self.handle.id in table and next(reversed(table)) != self.handle.id:
            table[self.handle.id] = table.pop(self.handle.id)

    def repeat(self, momentum: Any, gate: Tensor | None) -> set[Layer]:
        """Update the shown buffers from the kept calls, and return the layers that were measured.

        If the device counts the steps, ``gate`` is 1 on those that are due and else 0. BatchNorm
        takes no tensor for a momentum, so the calls then measure afresh, to be blended in here.
        """
        layers = [layer for layer in self.layers if layer.exists()]
        calls = self.calls or self.captured
        self.owner.observers.watch(self.module.modules())  # a compiled call has not watched them
        # The kept arguments have been through the module's own pre-hooks already.
        before = _compat.forward_hooks(self.module)[0]
        skipped = self.owner.observers.keys | {k for k in before if is_the_users(before[k])}
        share = momentum if gate is None else 1.0
        found = replay.measure(self.module, calls, layers, share, skipped)
        for layer, values in found.items():
            olds = [old.to(values[0]) for old in layer.shown or layer.buffers()]
            if gate is not None and layer.shown:
                blend = gate * (momentum if hasattr(layer.module, "momentum") else 1.0)
                values = [a.lerp(b, blend.to(a)) for a, b in zip(olds, values, strict=True)]
            # An overflow must not stay for ever.
            values = [b.where(b.isfinite(), a) for a, b in zip(olds, values, strict=True)]
            layer.shown = _graphs.store(layer.shown, values)
        if _compat.recording():
            self.owner.held += [calls, [layer.shown for layer in layers]]
            self.read_by_a_graph = [] if self.captured else list(calls)
        return set(found)


class Taps:
    """The taps of one model, which keep its shown buffers up to date.

    Args:
        buffers: the model's layers.
        shown_weights: gives a block in which a module holds its shown weights.
        paused: says whether calls are to be ignored for now.
        held: takes whatever must stay alive because a captured graph uses its memory.
    """

    def __init__(
        self,
        buffers: Buffers,
        shown_weights: Callable[[nn.Module], AbstractContextManager[Any]],
        paused: Callable[[], bool],
        held: list[object],
    ) -> None:
        self.buffers, self.shown_weights, self.paused = buffers, shown_weights, paused
        self.held, self.observers = held, Observers()
        self.by_module: dict[nn.Module, _Tap] = {}
        self.due = False
        """Whether the coming step measures."""
        self._unseen = 0
        """The measurements in a row for which no call was seen."""
        self._warned = False

    def watch(self, module: nn.Module, trained: set[Tensor], outer: list[_Tap]) -> None:
        """Tap a module and its parts, if they hold both a layer and trained weights."""
        known = self.buffers.by_module
        layers = [known[each] for each in module.modules() if each in known]
        if not layers or trained.isdisjoint(module.parameters()):
            return
        if not _compat.is_wrapper(module):
            if module not in self.by_module:
                self.by_module[module] = _Tap(self, module, outer)
            self.by_module[module].layers = layers
            outer = [*outer, self.by_module[module]]
        for child in module.children():
            self.watch(child, trained, outer)

    def remove(self) -> None:
        """Take the taps off."""
        self.observers.stop()
        for tap in self.by_module.values():
            tap.handle.remove()

    def expect(self, k: int | Tensor, averaged: bool) -> None:
        """Get ready for step ``k``."""
        self.due = not averaged or isinstance(k, Tensor) or replay.is_due(k)
        for tap in self.by_module.values():
            tap.calls, tap.called = [], False
            tap.run_last()

    def refresh(self, k: int | Tensor, averaged: bool, active: Any) -> None:
        """Bring the shown buffers up to the shown weights of step ``k``, if that is due."""
        self.observers.stop()
        if not (self.due and self.by_module):
            return
        gate = None
        if isinstance(k, Tensor):
            gate = active * (replay.is_due(k) if averaged else torch.ones_like(k, dtype=torch.bool))
        taps = [tap for tap in self.by_module.values() if tap.calls]
        if not taps:
            taps = [tap for tap in self.by_module.values() if tap.captured]
        training = any(layer.module.training for layer in self.buffers.layers())
        self._unseen = self._unseen + 1 if training and not taps else 0
        if self._unseen == _MOST_UNSEEN:
            self._warn("the model's calls go unseen", "keep its average before you capture it")
        measured: set[Layer] = set()
        for tap in taps:
            measured |= self._repeat(tap, replay.momentum_at(k), gate)
        self.observers.stop()
        for layer in self.buffers.layers():
            if layer not in measured and not layer.module.training:
                layer.shown = None  # the weights are being trained to fit the frozen statistics

    def _repeat(self, tap: _Tap, momentum: Any, gate: Tensor | None) -> set[Layer]:
        """Do :meth:`_Tap.repeat` with the shown weights, and give up a tap that keeps failing."""
        if tap.outer and getattr(tap.module, "track_running_stats", False):
            around = type(tap.outer[-1].module).__name__
            self._warn(f"BatchNorm was called from outside {around}", "call it as model(x)")
        try:
            with self.shown_weights(tap.module):
                measured = tap.repeat(momentum, gate)
        except Exception as error:  # a user's forward may raise anything
            tap.failures += not _compat.is_out_of_memory(error)
            if tap.failures < _MOST_FAILURES:
                return set()
            tap.handle.remove()
            tap.captured = []
            self._warn(
                f"{type(tap.module).__name__} could not be called again under no_grad "
                f"({error!r}), and its parts are called one by one",
                "keep the average of the network inside it instead",
            )
            return set()
        tap.failures = 0
        return measured

    def _warn(self, cause: str, remedy: str) -> None:
        if not self._warned:
            self._warned = True
            message = f"{cause}, so the average's statistics may not fit its weights; {remedy}"
            warnings.warn(message, stacklevel=2)
