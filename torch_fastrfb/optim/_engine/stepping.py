"""One optimizer step: decide who moves, then hand them to the driver."""

import functools
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from torch_fastrfb import _compat
from torch_fastrfb.optim._engine import driver, fused, shards
from torch_fastrfb.optim._engine.bucket import (
    CPU_BUCKET,
    FROZEN_AFTER,
    Bucket,
    Group,
    Layout,
    States,
)
from torch_fastrfb.optim._engine.options import learning_rate
from torch_fastrfb.optim.game import player
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import State
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.penalties import is_penalty

_Given = Mapping[Tensor, Tensor] | None
_MOST_STEPS = 30


@_compat.never_compiled  # a user's torch.compile would trace this anew for every step count
@torch.no_grad()
def step(
    rule: type[Rule], groups: list[Group], states: States, given: _Given = None
) -> set[Tensor]:
    """Consume the gradients of ``groups``, or what is ``given`` for them. Return who moved.

    Bad input raises before anything changes.
    """
    refuse_capture(rule)
    plan = [(Layout(rule, group), learning_rate(group)) for group in groups]
    late, moving = [], []
    for layout, lr in plan:
        params = [param for param in layout.group["params"] if param.grad is not None]
        needed = set(layout.keys.values())
        for param in params:
            state = states[param]
            if not (state.get("step") and state.keys() >= needed):
                layout.complete(param, state, moving=lr > 0)
        params, pinned = params if lr else [], layout.group.get("extrapolated", False)
        if rule.gradients_per_iteration == 2:
            late.append((layout, lr, _align(layout, params, states), pinned))
        moving.append((layout, lr, params, pinned))
    moved = [layout.group for layout, _, params, _ in moving if params]
    simultaneous = len({(player(group), group["maximize"]) for group in moved}) > 1
    for turn in (late, moving):
        blocks = [
            _Block(bucket, lr, pinned, simultaneous, given)
            for layout, lr, params, pinned in turn
            for bucket in layout.buckets(params, states)
        ]
        driver.consume(blocks)
    players = {player(group) for group in moved}
    for layout, _, params, _ in moving:
        if player(layout.group) in players and len(params) < len(layout.group["params"]):
            for param in set(layout.group["params"]).difference(params):
                if (state := states.get(param, {})).get("step"):
                    state["idle"] = min(state.get("idle", 0) + 1, FROZEN_AFTER)
    return {param for _, _, params, _ in moving for param in params}


def refuse_capture(rule: type[Rule]) -> None:
    """Raise RuntimeError while a CUDA graph is being captured."""
    accelerator = torch.accelerator.current_accelerator()
    module = accelerator and torch.get_device_module(accelerator)
    capturing = getattr(module, "is_current_stream_capturing", None)
    if capturing is not None and _has_driver(capturing) and capturing():
        raise RuntimeError(
            f"{rule.__name__}.step() cannot be captured in a CUDA graph: its step count lives on "
            "the host, so every replay would repeat this one step. Call step() outside the "
            "capture; fused=True cuts its launch overhead"
        )


@functools.cache
def _has_driver(query: Callable[[], bool]) -> bool:
    """Without a driver every query, ``is_available`` included, searches for one anew."""
    try:
        query()
    except RuntimeError:
        return False
    return True


def _align(layout: Layout, params: list[Tensor], states: States) -> list[Tensor]:
    """Keep a group's parameters in the same half of a two-gradient iteration.

    One that has no second gradient goes back to where the iteration began. Those that had no
    first gradient are returned: they use the second one for both halves.
    """
    group = layout.group
    halfway = {param for param in group["params"] if states.get(param, {}).get("step", 0) % 2}
    pinned, group["extrapolated"] = group["extrapolated"], False
    if not (pinned or (halfway and params)):
        return []
    stranded = halfway.difference(params)
    for bucket in layout.buckets([p for p in group["params"] if p in stranded], states):
        bucket.retreat(pinned)
    return [param for param in params if param not in halfway]


class _Block(driver.Block):
    """A bucket that is about to take a step of length ``lr``."""

    def __init__(
        self, bucket: Bucket, lr: float, pinned: bool, simultaneous: bool, given: _Given
    ) -> None:
        bucket.read()
        self.given = given
        rule, layout = bucket.rule, bucket.layout
        t = bucket.step_at(bucket.count + 1, lr, simultaneous)
        # Formats 1 and 2 lack these, and a distributed checkpoint does not bring them back.
        for name in filter(bucket.has, rule.carried):
            setattr(t, f"previous_{name}", bucket.states[0][name])
        self.bucket, self.lr, self.proxes = bucket, lr, bucket.proxes()
        self.coupled = any(field.kind == "derived" for field in layout.fields.values())
        gathers = self.proxes or self.coupled
        # The first step may take a branch of its own, and gathering shards cannot be compiled.
        self.fused = bucket.group["fused"] and not t.first and not (bucket.sharded and gathers)
        # A fused step always rescales, so that one kernel serves any schedule.
        rescales = bucket.count and (lr != bucket.lr or self.fused)
        changes = driver.Changes(
            scaled=tuple(name for name, field in layout.fields.items() if field.scaled),
            lr_ratio=lr / bucket.lr if rescales else None,
            decay=driver.decay(rule, bucket.group, t),
            pinned=pinned,
        )
        adaptive = bool(layout.scalars)
        super().__init__(rule, bucket.w, bucket.state(), t, changes, adaptive, bucket.params)
        if bucket.count and lr > bucket.lr and self.proxes and not is_penalty(bucket.group["prox"]):
            self._follow_a_rise()

    def _follow_a_rise(self) -> None:
        """Under a constraint, scale the memory up only as far as a few dozen of the new steps.

        A projection's jump, as from an infeasible start, and its rounding errors are not
        proportional to lr. A warm-up or a warm restart would magnify them without bound.
        """
        scaled = [getattr(self.s, name) for name in self.changes.scaled]
        norms = [norm for value in scaled if isinstance(value, Vector) for norm in value.norms()]
        device, size = self.params[0].device, sum(part.numel() for part in self.w.parts)
        plain = type(self.rule.scaling) is Scaling  # else a step is about lr in each coordinate
        step = self.lr * (shards.total(self.gradient().norms(), device) if plain else size**0.5)
        room = (_MOST_STEPS * step / shards.total(norms, device)).nan_to_num(1.0)
        ratio = room.clamp(1.0, self.lr / self.bucket.lr)
        driver.follow_lr(self.rule, self.w, self.s, self.t, self.changes._replace(lr_ratio=ratio))
        self.changes = self.changes._replace(lr_ratio=1.0 if self.fused else None)

    def gradient(self) -> Vector:
        return self.bucket.gradient(self.given)

    def advance(self) -> None:
        run = fused.advance if self.fused else driver.advance
        for w, grad, s in self._pieces():
            run(self.rule, w, grad, s, self.t, self.proxes, self.changes)
        self.bucket.write()
        self.bucket.store_scalars(self.s)
        carried = {name: getattr(self.t, name) for name in self.rule.carried}
        for state in self.bucket.states:
            state.update(carried, step=self.bucket.count + 1, lr=self.lr)
            state.pop("idle", None)

    def _pieces(self) -> Iterator[tuple[Vector, Vector, State]]:
        """On a CPU, cut a large tensor so that the rule's later passes find it in the cache."""
        w, grad, values = self.w, self.gradient(), vars(self.s)
        first = w.parts[0]
        large = first.is_cpu and first.numel() > CPU_BUCKET and len(w.parts) == 1
        # A prox may couple coordinates, and so may a user's rule or scaling.
        own = self.rule.__module__.startswith("torch_fastrfb.")
        buffers = {name: value for name, value in values.items() if isinstance(value, Vector)}
        if large and own and self.proxes is None and not (self.fused or self.coupled):
            order = sorted(range(first.ndim), key=first.stride().__getitem__, reverse=True)
            views = [vector.parts[0].permute(order) for vector in (w, grad, *buffers.values())]
            if all(view.is_contiguous() for view in views):
                for pieces in zip(
                    *(view.view(-1).split(CPU_BUCKET) for view in views), strict=True
                ):
                    w, grad, *rest = (Vector([piece]) for piece in pieces)
                    yield w, grad, type(self.s)(values | dict(zip(buffers, rest, strict=True)))
                return
        yield w, grad, self.s
