"""One optimizer step: decide who moves, then hand them to the driver."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_fastrfb import _compat
from torch_fastrfb.optim._engine import capture, driver, fused, halves, rises, tiling
from torch_fastrfb.optim._engine.bucket import (
    FROZEN_AFTER,
    Bucket,
    Group,
    Layout,
    States,
)
from torch_fastrfb.optim._engine.options import learning_rate
from torch_fastrfb.optim.game import player
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.penalties import is_penalty

_Given = Mapping[Tensor, Tensor] | None


@_compat.never_compiled  # a user's torch.compile would trace this anew for every step count
@torch.no_grad()
def step(
    rule: type[Rule], groups: list[Group], states: States, given: _Given = None
) -> set[Tensor]:
    """Consume the gradients of ``groups``, or what is ``given`` for them. Return who moved.

    Bad input raises before anything changes.
    """
    capture.refuse(rule)
    plan = [(Layout(rule, group), learning_rate(group)) for group in groups]
    late, moving = [], []
    for layout, lr in plan:
        params = [param for param in layout.group["params"] if param.grad is not None]
        needed = set(layout.keys.values())
        for param in params:
            state = states[param]
            if not (state.get("step") and state.keys() >= needed):
                layout.complete(param, state, moving=lr > 0)
        params, extrapolated = params if lr else [], layout.group.get("extrapolated", False)
        if rule.gradients_per_iteration == 2:
            late.append((layout, lr, halves.align(layout, params, states), extrapolated))
        moving.append((layout, lr, params, extrapolated))
    moved = [layout.group for layout, _, params, _ in moving if params]
    simultaneous = len({(player(group), group["maximize"]) for group in moved}) > 1
    for turn in (late, moving):
        blocks = [
            _Block(bucket, lr, extrapolated, simultaneous, given)
            for layout, lr, params, extrapolated in turn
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


class _Block(driver.Block):
    """A bucket that is about to take a step of length ``lr``."""

    def __init__(
        self, bucket: Bucket, lr: float, extrapolated: bool, simultaneous: bool, given: _Given
    ) -> None:
        bucket.read()
        self.given = given
        rule, layout = bucket.rule, bucket.layout
        t = bucket.step_at(bucket.count + 1, lr, simultaneous)
        # Formats 1 and 2 lack these, and a distributed checkpoint does not bring them back.
        for name in filter(bucket.has, rule._carried):
            setattr(t, f"previous_{name}", bucket.states[0][name])
        self.bucket, self.lr, self.proxes = bucket, lr, bucket.proxes()
        gathers = self.proxes or any(field.source for field in layout.fields.values())
        # The first step may take a branch of its own, and gathering shards cannot be compiled.
        self.fused = bucket.group["fused"] and not t.first and not (bucket.sharded and gathers)
        # A fused step always rescales, so that one kernel serves any schedule.
        rescales = bucket.count and (lr != bucket.lr or self.fused)
        changes = driver.Changes(
            scaled=tuple(name for name, field in layout.fields.items() if field.scaled),
            lr_ratio=lr / bucket.lr if rescales else None,
            decay=driver.decay(rule, bucket.group, t),
            extrapolated=extrapolated,
        )
        adaptive = bool(layout.scalars)
        super().__init__(rule, bucket.w, bucket.state(), t, changes, adaptive, bucket.params)
        if bucket.count and lr > bucket.lr and self.proxes and not is_penalty(bucket.group["prox"]):
            rises.follow(self, lr, bucket.lr)
            self.changes = changes._replace(lr_ratio=1.0 if self.fused else None)

    def gradient(self) -> Vector:
        return self.bucket.gradient(self.given)

    def advance(self) -> None:
        run = fused.advance if self.fused else driver.advance
        whole = self.w, self.gradient(), self.s
        tiled = self.rule.elementwise and self.proxes is None and not self.fused
        for w, grad, s in tiling.pieces(*whole) if tiled else [whole]:
            run(self.rule, w, grad, s, self.t, self.proxes, self.changes)
        self.bucket.write()
        self.bucket.store_scalars(self.s)
        carried = {name: getattr(self.t, name) for name in self.rule._carried}
        for state in self.bucket.states:
            state.update(carried, step=self.bucket.count + 1, lr=self.lr)
            state.pop("idle", None)
