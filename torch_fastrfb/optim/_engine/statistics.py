"""BatchNorm statistics and spectral-norm vectors that belong to an attached model's shown weights.

No average of the live buffers would: a variance at the mean of some weights is not the mean of
their variances. So now and then a step repeats the model's latest calls with the shown weights,
on a second set of buffers. The live ones and the random state are left as they were.

A graph's replays call no hook. So a call that is captured copies its arguments within the graph,
and is kept. A step that the device counts always measures, and weighs the result by zero unless it
was due.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim._engine.isolation import MEASURING, forked_randomness

_MOST_CALLS, _POWER_ITERATIONS, _MOST_UNSEEN = 4, 5, 50


def is_due(k: Any) -> Any:
    """Whether step k measures. One in 1 + k/250 does, as the average slows in proportion."""
    return k % (1 + k // 250) == 0


def momentum(k: Any) -> Any:
    """The weight of step k's measurement. Early on, the last one is soon out of date."""
    weight = 1 / (1 + (k - 1) / 50)
    return weight.clamp(min=0.2) if isinstance(weight, Tensor) else max(0.2, weight)


def share(momentum: float, index: int, calls: int) -> float:
    """The momentum for call number ``index``, such that all count alike and ``momentum`` in all."""
    return momentum / (calls - momentum * (calls - index))


class Hook:
    """A module's hook that does nothing in a copy of the module, which is not being trained."""

    def __init__(self, function: Callable[..., None] | None = None) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return Hook, ()

    def __call__(self, *arguments: Any) -> None:
        if self.function is not None:
            self.function(*arguments)


class _Layer:
    """A module with buffers that its forward pass maintains. Each is live or shown, as a weight."""

    def __init__(self, place: int, module: nn.Module, names: list[str]) -> None:
        self.place, self.module, self.names = place, module, names
        self.spectral_norms = list(_compat.power_iterations(module))
        self.shown: list[Tensor] | None = None
        self.live: list[Tensor] | None = None
        """Set while the module's own buffers hold something else."""

    def exists(self) -> bool:
        """A spectral norm can be removed."""
        return hasattr(self.module, self.names[0])

    def buffers(self) -> list[Tensor]:
        return [getattr(self.module, name) for name in self.names]

    def keys(self, side: str) -> list[str]:
        return [f"{side}:{self.place}:{name}" for name in self.names]

    def put(self, values: list[Tensor]) -> None:
        for buffer, value in zip(self.buffers(), values, strict=True):
            buffer.data.copy_(value)


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    with torch.inference_mode(False):
        return [tensor.detach().clone() for tensor in tensors]


def _equal(these: list[Tensor], those: list[Tensor]) -> bool:
    return all(torch.equal(a, b.to(a)) for a, b in zip(these, those, strict=True))


class _Call(NamedTuple):
    arguments: Any
    modes: list[bool] | None
    autocast: torch.dtype | None


class _Tap:
    """Keeps a module's latest calls, unless a module around it does."""

    def __init__(self, owner: "Statistics", module: nn.Module, outer: list["_Tap"]) -> None:
        self.owner, self.module, self.outer = owner, module, outer
        self.layers: list[_Layer] = []
        self.calls: list[_Call] = []
        self.captured: list[_Call] = []
        """Calls whose arguments a graph keeps up to date."""
        self.called = False
        self.handle = module.register_forward_pre_hook(Hook(self._note), with_kwargs=True)

    def _note(self, module: nn.Module, *arguments: Any) -> None:
        # Compiled code keeps its one latest call at every step, so that it needs no second graph.
        compiling = torch.compiler.is_compiling()
        captured = not compiling and _graphs.recording()
        if not compiling and (self.owner.paused or MEASURING.get()):
            return
        if not (compiling or captured or self.owner.due):
            return
        if any(tap.called for tap in self.outer):
            return
        if not any(layer.module.training and layer.exists() for layer in self.layers):
            return
        device = self._device()
        enabled = torch.is_autocast_enabled(device.type)

        def kept(tensor: Tensor) -> Tensor:  # DataParallel's replicas call from other devices
            if captured:
                return _graphs.store(None, [tensor.detach()])[0]
            return tensor.detach().to(tensor.device if tensor.is_cpu else device, copy=True)

        call = _Call(
            _compat.map_tensors(kept, arguments),
            None if compiling else [each.training for each in self.module.modules()],
            torch.get_autocast_dtype(device.type) if enabled else None,
        )
        self.calls = [call] if compiling else [*self.calls, call][-_MOST_CALLS:]
        if captured:
            self.captured = [*self.captured, call][-_MOST_CALLS:]
        self.called = True

    def repeat(self, momentum: Any, due: Tensor | None) -> None:
        """Run the calls on copies of all buffers, and keep those of the layers as the shown.

        ``due`` is given if the device counts the steps. BatchNorm takes no tensor for a momentum,
        so the calls then measure afresh, and the result is blended in afterwards.
        """
        calls, modules = self.calls or self.captured, list(self.module.modules())
        self.layers, updated = [layer for layer in self.layers if layer.exists()], set()
        device = self._device()
        with on_copies(modules) as stack, forked_randomness([device]), _compat.eagerly():
            stack.enter_context(_compat.ungraphed(modules))
            for layer in self.layers:
                layer.put(layer.shown or layer.buffers())
                for norm in layer.spectral_norms:
                    stack.callback(setattr, norm, "n_power_iterations", norm.n_power_iterations)
                    norm.n_power_iterations = _POWER_ITERATIONS
            for index, call in enumerate(calls, start=1):
                for module, mode in zip(modules, call.modes or (), strict=False):
                    module.training = mode
                for layer in self.layers:
                    updated |= {layer} if layer.module.training else set()
                    if hasattr(layer.module, "momentum"):
                        blends = layer.shown and due is None
                        weight = share(momentum if blends else 1.0, index, len(calls))
                        layer.module.momentum = weight  # type: ignore[assignment]
                with torch.autocast(device.type, call.autocast, enabled=call.autocast is not None):
                    self.module(*call.arguments[0], **call.arguments[1])
            found = {layer: layer.buffers() for layer in updated}
        for layer, values in found.items():
            olds = [old.to(values[0]) for old in layer.shown or layer.buffers()]
            if due is not None and layer.shown:
                blend = due * (momentum if hasattr(layer.module, "momentum") else 1.0)
                values = [a.lerp(b, blend.to(a)) for a, b in zip(olds, values, strict=True)]
            # An overflow must not stay for ever.
            values = [b.where(b.isfinite(), a) for a, b in zip(olds, values, strict=True)]
            layer.shown = _graphs.store(layer.shown, values)
        self.owner.updated |= updated

    def _device(self) -> torch.device:
        return next(self.module.buffers()).device


@contextmanager
def on_copies(modules: list[nn.Module]) -> Iterator[ExitStack]:
    """Let modules run on copies of their buffers, and put back their modes and momenta.

    Frozen parameters are put back too: some quantisers update their codebook in ``forward``.
    """
    with ExitStack() as stack:
        for module in modules:
            for name in vars(module).keys() & {"training", "momentum"}:
                stack.callback(vars(module).update, {name: vars(module)[name]})
            for name, buffer in list(module.named_buffers(recurse=False, remove_duplicate=False)):
                stack.callback(setattr, module, name, buffer)
                setattr(module, name, buffer.detach().clone())
            for param in module.parameters(recurse=False):
                if not param.requires_grad:
                    stack.callback(lambda p, kept: p.data.copy_(kept), param, param.clone())
        yield stack


class Statistics:
    """The shown buffers of one model.

    Args:
        shown_weights: gives a block in which a module holds its shown weights.
    """

    def __init__(self, shown_weights: Callable[[nn.Module], AbstractContextManager[Any]]) -> None:
        self.shown_weights = shown_weights
        self.layers: dict[nn.Module, _Layer] = {}
        self.taps: dict[nn.Module, _Tap] = {}
        self.due = self.paused = self.warned = False
        self.updated: set[_Layer] = set()
        self.unseen = 0
        """The measurements in a row for which no call was seen."""

    def watch(self, model: nn.Module, trained: set[Tensor]) -> None:
        """Find the layers, and tap each module that holds both one of them and trained weights."""
        for module in model.modules():
            params = [param for param in module.parameters() if param.requires_grad]
            ours = not params or not trained.isdisjoint(params)
            if ours and module not in self.layers and (names := _maintained(module)):
                self.layers[module] = _Layer(len(self.layers), module, names)

        def tap(module: nn.Module, outer: list[_Tap]) -> None:
            layers = [self.layers[each] for each in module.modules() if each in self.layers]
            if not layers or trained.isdisjoint(module.parameters()):
                return
            if not _compat.is_wrapper(module):
                if module not in self.taps:
                    self.taps[module] = _Tap(self, module, outer)
                self.taps[module].layers, outer = layers, [*outer, self.taps[module]]
            for child in module.children():
                tap(child, outer)

        tap(model, [])

    def remove(self) -> None:
        """Take the taps off."""
        for tap in self.taps.values():
            tap.handle.remove()

    def expect(self, k: int | Tensor, averaged: bool) -> None:
        """Get ready for step ``k``."""
        self.due = not averaged or isinstance(k, Tensor) or is_due(k)
        for tap in self.taps.values():
            tap.calls, tap.called = [], False

    def refresh(self, k: int | Tensor, averaged: bool, active: Any) -> None:
        """Bring the shown buffers up to the shown weights of step ``k``, if that is due."""
        if not self.due:
            return
        self.updated, due = set(), None
        if isinstance(k, Tensor) and self.taps:
            due = (is_due(k) | (not averaged)) * active
        seen = any(tap.calls for tap in self.taps.values())
        taps = [tap for tap in self.taps.values() if (tap.calls if seen else tap.captured)]
        training = any(layer.module.training for layer in self._layers())
        self.unseen = self.unseen + 1 if self.taps and training and not taps else 0
        if self.unseen == _MOST_UNSEEN:
            self._warn("the model's calls go unseen", "attach it before you capture a graph of it")
        for tap in taps:
            if tap.outer and getattr(tap.module, "track_running_stats", False):
                around = type(tap.outer[-1].module).__name__
                self._warn(f"BatchNorm was called from outside {around}", "call it as model(x)")
            try:
                with self.shown_weights(tap.module):
                    tap.repeat(momentum(k), due)
            except Exception as error:  # a user's forward may raise anything
                tap.handle.remove()
                tap.captured = []
                self._warn(
                    f"{type(tap.module).__name__} could not be called again under no_grad "
                    f"({error!r}), and its parts are called one by one",
                    "attach the network inside it instead",
                )
        for layer in self.layers.values():
            if layer not in self.updated and not layer.module.training:
                layer.shown = None  # the weights are being trained to fit the frozen statistics

    def _warn(self, cause: str, remedy: str) -> None:
        if not self.warned:
            self.warned = True
            message = f"{cause}, so the saved statistics may not fit the saved weights; {remedy}"
            warnings.warn(message, stacklevel=2)

    def show(self) -> list[_Layer]:
        """Put the shown buffers in the model, and return the layers that held live ones."""
        layers = [layer for layer in self._layers() if layer.live is None]
        for layer in layers:
            layer.live = _copies(layer.buffers())
            layer.put(layer.shown or layer.live)
        return layers

    def restore(self, layers: list[_Layer]) -> None:
        """Undo :meth:`show`."""
        for layer in filter(_Layer.exists, layers):
            layer.put(layer.live or layer.buffers())
            layer.live = None

    def settle(self, module: nn.Module | None = None, final: bool = False) -> None:
        """Do for the buffers of ``module``, or for all, what is done for the weights."""
        for layer in self._layers(module):
            if layer.live is None:
                continue
            if layer.shown and _equal(layer.buffers(), layer.shown):
                layer.put(layer.live)
            elif not _equal(layer.buffers(), layer.live):
                if not final:
                    continue
                layer.shown = None
            layer.live = None

    def save(self, module: nn.Module, stored: dict[str, Any], prefix: str) -> None:
        """Put the shown buffers in a module's ``state_dict``."""
        for layer in self._layers(module):
            values = layer.shown if layer.shown and layer.live is None else ()
            for name, buffer, value in zip(layer.names, layer.buffers(), values, strict=False):
                if stored.get(prefix + name, buffer) is not buffer:
                    stored[prefix + name] = value.to(buffer, copy=True)

    def before_load(self, module: nn.Module, stored: dict[str, Any], prefix: str) -> None:
        """Set aside the live buffers that ``stored`` is about to replace."""
        for layer in self._layers(module):
            if layer.shown and layer.live is None and prefix + layer.names[0] in stored:
                layer.live = _copies(layer.buffers())

    def keys(self) -> list[str]:
        """Name the entries of :meth:`export`."""
        sides = ("live", "shown")
        return [key for layer in self._layers() for side in sides for key in layer.keys(side)]

    def export(self) -> dict[str, Tensor]:
        """Return both sets of buffers, for the optimizer's state."""
        stored: dict[str, Tensor] = {}
        for layer in self._layers():
            live = layer.live or layer.buffers()
            for side, values in (("live", live), ("shown", layer.shown or live)):
                stored |= zip(layer.keys(side), _copies(values), strict=True)
        return stored

    def load(self, stored: dict[str, Any]) -> None:
        """Undo :meth:`export`."""
        for layer in self._layers():
            live, shown = ([stored.get(k) for k in layer.keys(side)] for side in ("live", "shown"))
            found: Any = all(value is not None for value in live + shown) and (live, shown)
            layer.live, layer.shown = found if found and not _equal(*found) else (None, None)
        self.settle()

    def _layers(self, module: nn.Module | None = None) -> list[_Layer]:
        """Return the layer that is ``module``, if there is one, or else all."""
        found = self.layers.values() if module is None else [self.layers.get(module)]
        return [layer for layer in found if layer is not None and layer.exists()]


def _maintained(module: nn.Module) -> list[str]:
    if getattr(module, "track_running_stats", False):
        return ["running_mean", "running_var"]
    return [name for names in _compat.power_iterations(module).values() for name in names]
