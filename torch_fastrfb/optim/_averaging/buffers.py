"""The live and the shown value of BatchNorm's statistics and of spectral norm's vectors."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim._averaging.machine import Event, Live, Slots
from torch_fastrfb.optim._engine import keys


class Layer:
    """A module with buffers that its forward pass maintains."""

    def __init__(self, module: nn.Module, number: int) -> None:
        self.module, self.number, self.names = module, number, _maintained(module)
        self.spectral_norms = list(_compat.power_iterations(module))
        self.shown: list[Tensor] | None = None
        """The shown values, unless they are the live ones."""
        self.live: list[Tensor] | None = None
        """The live values, while they are set aside."""
        self.left: list[Tensor] | None = None
        """The live values as the last step left them."""
        self.replaced = False
        """Whether the last load since that step brought quite other values."""

    def exists(self) -> bool:
        """Whether the buffers are still there. A spectral norm can be removed."""
        return hasattr(self.module, self.names[0])

    def buffers(self) -> list[Tensor]:
        """Return the module's own tensors."""
        return [getattr(self.module, name) for name in self.names]

    def to_show(self) -> list[Tensor] | None:
        """Return the shown values, given what has become of the live ones since the last step.

        This is the rule for writes, applied to each buffer as a whole. If a load, a write or
        further training has moved it by δ, its shown value moves along and comes closer by ‖δ‖.
        """
        if not (self.shown and self.left):
            return self.shown
        found = []
        for now, shown, left in zip(
            self.live or self.buffers(), self.shown, self.left, strict=True
        ):
            now, shown, left = (_widened(each, now) for each in (now, shown, left))
            moved, distance = (now - left).norm(), (shown - left).norm()
            rest = torch.where(distance > moved, (shown - left) * (1 - moved / distance), 0.0)
            found.append(torch.where(moved > 0, now + rest, shown))
        return found

    def keys(self, side: str) -> list[str]:
        """Return the keys under which the live or the shown values are stored."""
        return [keys.buffer(side, self.number, name) for name in self.names]

    def put(self, values: list[Tensor]) -> None:
        """Write values into the module's own tensors."""
        for buffer, value in zip(self.buffers(), values, strict=True):
            buffer.data.copy_(value)


class Buffers(Slots[Layer]):
    """The machine for the layers of one model."""

    def __init__(self) -> None:
        self.by_module: dict[nn.Module, Layer] = {}

    def find(self, model: nn.Module, trained: set[Tensor]) -> None:
        """Add the model's new layers, except those whose weights another optimizer trains."""
        for module in model.modules():
            if module in self.by_module or not _maintained(module):
                continue
            params = [param for param in module.parameters() if param.requires_grad]
            if not params or not trained.isdisjoint(params):
                self.by_module[module] = Layer(module, len(self.by_module))

    def layers(self, module: nn.Module | None = None) -> list[Layer]:
        """Return all layers, or a list with the one that is ``module``, if it is one."""
        found = self.by_module.values() if module is None else [self.by_module.get(module)]
        return [layer for layer in found if layer is not None and layer.exists()]

    def to_save(self, module: nn.Module) -> dict[str, Tensor]:
        """Return copies of a module's shown buffers by name, if it holds its live ones."""
        found = {}
        for layer in self.layers(module):
            if self.where(layer) is Live.IN_MODEL and (shown := layer.to_show()):
                for name, value in zip(layer.names, shown, strict=True):
                    found[name] = value.to(getattr(module, name), copy=True)
        return found

    def remember(self) -> None:
        """Note the live values that a step leaves, by which later changes are found."""
        layers = self.layers()
        old = [each for layer in layers for each in layer.left or ()]
        new = iter(_graphs.store(old, [each for layer in layers for each in layer.buffers()]))
        for layer in layers:
            layer.left = [next(new) for _ in layer.names]

    def note_load(self, layers: list[Layer]) -> None:
        """Note whether a load has left anything of each layer's shown values. It may be undone."""
        for layer in layers:
            in_model = self.where(layer) is Live.IN_MODEL
            layer.replaced = in_model and _equal(layer.buffers(), layer.to_show())

    def forget_replaced(self) -> None:
        """Drop the shown values that a load has replaced, now that training goes on from there."""
        for layer in self.layers():
            if layer.replaced:
                layer.shown, layer.replaced = None, False

    def keys(self) -> list[str]:
        """Return the keys of :meth:`export`."""
        return [key for layer in self.layers() for side in keys.SIDES for key in layer.keys(side)]

    def export(self) -> dict[str, Tensor]:
        """Return both values of every buffer, for the optimizer's state."""
        stored: dict[str, Tensor] = {}
        for layer in self.layers():
            live = layer.live or layer.buffers()
            for side, values in zip(keys.SIDES, (live, layer.shown or live), strict=True):
                stored.update(zip(layer.keys(side), _copies(values), strict=True))
            if layer.shown and layer.left:
                stored.update(zip(layer.keys(keys.LEFT), _copies(layer.left), strict=True))
        return stored

    def load(self, stored: dict[str, Any]) -> None:
        """Take over what :meth:`export` returned."""
        for layer in self.layers():
            live: list[Any]
            shown: list[Any]
            live, shown = ([stored.get(key) for key in layer.keys(side)] for side in keys.SIDES)
            if any(value is None for value in live + shown) or _equal(live, shown):
                layer.live = layer.shown = None
            else:
                layer.live, layer.shown = live, shown
            layer.replaced = False
            left: list[Any] = [stored.get(key) for key in layer.keys(keys.LEFT)]
            layer.left = layer.live and _copies(live if left[0] is None else left)
        self.settle(self.layers())

    def where(self, slot: Layer) -> Live:
        return Live.IN_MODEL if slot.live is None else Live.ASIDE

    def inspect(self, slots: list[Layer]) -> dict[Layer, Event]:
        found = {}
        for layer in slots:
            if _equal(layer.buffers(), layer.to_show()):
                found[layer] = Event.FOUND_SHOWN
            elif _equal(layer.buffers(), layer.live):
                found[layer] = Event.FOUND_LIVE
            else:
                found[layer] = Event.FOUND_WRITTEN
        return found

    def set_aside(self, slots: list[Layer]) -> None:
        for layer in slots:
            layer.live = _copies(layer.buffers())

    def drop_aside(self, slots: list[Layer]) -> None:
        for layer in slots:
            layer.live = None

    def put_shown(self, slots: list[Layer]) -> None:
        for layer in slots:
            if shown := layer.to_show():
                layer.put(shown)

    def put_live(self, slots: list[Layer]) -> None:
        for layer in slots:
            if layer.live and layer.exists():
                layer.put(layer.live)

    def start_from_model(self, slots: list[Layer]) -> None:
        for layer in slots:
            layer.shown = None


def _maintained(module: nn.Module) -> list[str]:
    """Return the names of the buffers that a module's forward pass updates."""
    if getattr(module, "track_running_stats", False):
        return ["running_mean", "running_var"]
    return [name for names in _compat.power_iterations(module).values() for name in names]


def _widened(tensor: Tensor, like: Tensor) -> Tensor:
    """Return a tensor on the device of another, in its precision but at least in float32."""
    return tensor.to(like.device, torch.promote_types(like.dtype, torch.float32))


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    with torch.inference_mode(False):
        return [tensor.detach().clone() for tensor in tensors]


def _equal(these: list[Tensor], those: list[Tensor] | None) -> bool:
    if those is None:
        return False
    return all(torch.equal(a, b.to(a)) for a, b in zip(these, those, strict=True))
