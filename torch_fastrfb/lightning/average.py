"""A moving average of a generator."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torch_fastrfb import _compat
from torch_fastrfb.optim import Vector
from torch_fastrfb.optim._averaging import replay
from torch_fastrfb.optim._averaging.buffers import Layer


class Average(AveragedModel):
    """An exponential average of parameters and buffers that never waits for the device.

    Update k has a weight of at least 5/(k + 8), so that the untrained weights are soon forgotten.
    The vectors of torch's two spectral norms are not averaged, which would shrink them. They
    follow the averaged weights by power iteration. BatchNorm's statistics are measured for those
    weights, if :meth:`watching` has seen the model called.
    """

    call: tuple[Any, ...] | None = None

    def __init__(self, model: nn.Module, decay: float) -> None:
        super().__init__(model, use_buffers=True)
        self.decay = decay
        self.requires_grad_(False)

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        """Note the arguments with which ``model`` is called in a block."""

        def note(_: nn.Module, *arguments: Any) -> None:
            self.call = _compat.map_tensors(lambda tensor: tensor.detach().clone(), arguments)

        if not _batch_norms(model):
            yield
            return
        with model.register_forward_pre_hook(note, with_kwargs=True):
            yield

    @torch.no_grad()
    def update_parameters(
        self, model: nn.Module, iterates: Mapping[Tensor, Tensor] | None = None, k: int = 1
    ) -> None:
        """Take in ``model``, with ``iterates`` in place of the parameters that have one.

        ``k`` counts the updates, for the schedule on which statistics are measured.
        """
        norms = _compat.spectral_norms(self.module)
        vectors = {vector for _, own in norms for vector in own}
        twins = zip(_batch_norms(self.module), _batch_norms(model), strict=True)
        measured = [own for own, live in twins if self.call and live.training]
        vectors |= {each for norm in measured for each in (norm.running_mean, norm.running_var)}
        ours, theirs = ([*net.parameters(), *net.buffers()] for net in (self.module, model))
        pairs = [
            (average, (iterates or {}).get(live, live))
            for average, live in zip(ours, theirs, strict=True)
            if average not in vectors
        ]
        early = (5 / (self.n_averaged + 9.0)).clamp(min=1 - self.decay)
        weight = torch.where(self.n_averaged == 0, 1.0, early)
        for dtype in {average.dtype for average, _ in pairs}:
            alike = [(average, live) for average, live in pairs if average.dtype == dtype]
            target, source = (Vector(list(column)) for column in zip(*alike, strict=True))
            if dtype.is_floating_point:
                target.lerp_(source, weight)
            else:
                target.copy_(source)
        for iterate, _ in norms:
            iterate()
        self.n_averaged += 1
        if self.call and measured and replay.is_due(k):
            measure(self.module, [self.call], replay.momentum_at(k), measured)
        self.call = None


def measure(
    model: nn.Module, calls: Sequence[Any], momentum: float = 1.0, norms: Any = None
) -> None:
    """Move BatchNorm's statistics towards those of ``calls``, and change nothing else."""
    norms = norms or _batch_norms(model)
    layers = [Layer(norm) for norm in norms]
    for layer in layers:
        layer.shown = layer.buffers()
    modes = [module in norms for module in model.modules()]
    autocast = replay.autocast_dtype(replay.device_of(model))
    repeated = [replay.Call(args, kwargs, modes, autocast) for args, kwargs in calls]
    for layer, values in replay.measure(model, repeated, layers, momentum).items():
        layer.put(values)


def _batch_norms(model: nn.Module) -> list[Any]:
    return [module for module in model.modules() if getattr(module, "track_running_stats", False)]
