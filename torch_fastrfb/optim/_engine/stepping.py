"""One optimizer step: decide who moves, then hand them to the driver."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fastrfb import _compat, _graphs
from torch_fastrfb._precision import full_precision
from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._averaging.keys import AVERAGE
from torch_fastrfb.optim._engine import (
    capture,
    driver,
    fused,
    halves,
    modes,
    refreshes,
    rises,
    steering,
    tallies,
    tiling,
)
from torch_fastrfb.optim._engine.bucket import (
    FROZEN_AFTER,
    TALLY,
    Bucket,
    Group,
    Layout,
    States,
)
from torch_fastrfb.optim._engine.options import learning_rate
from torch_fastrfb.optim.game import player
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar
from torch_fastrfb.prox.penalties import is_penalty

_COMPLAIN_EVERY = 50
_Given = Mapping[Tensor, Tensor] | None
Moved = dict[Tensor, Tensor | None]
"""The parameters that took a step. If only the device knows lr, a flag says whether they did."""


class _Move(NamedTuple):
    """The parameters of one group that are about to consume a gradient."""

    layout: Layout
    params: list[Tensor]
    lr: Scalar
    active: Tensor | None
    """Whether lr is above zero, if only the device knows it."""
    extrapolated: bool


def rate(group: Group, states: States) -> Scalar:
    """Return the lr of a group's next step: a number, or a tensor if the host must not read it.

    Whether a first step counts has to be known on the host, so that one reads lr in any case.
    """
    lr = group["lr"]
    if not (group.get("capturable") and isinstance(lr, Tensor)):
        return learning_rate(group)
    if lr.is_meta or _graphs.recording():
        return lr.detach().reshape(())
    stepping = [param for param in group["params"] if param.grad is not None]
    if lr.is_cpu or not all(states.get(param, {}).get("step") for param in stepping):
        return learning_rate(group | {"lr": lr.cpu()})
    return lr.detach().reshape(())


@_compat.never_compiled  # a user's torch.compile would trace this anew for every step count
@torch.no_grad()
def step(rule: type[Rule], groups: list[Group], states: States, given: _Given = None) -> Moved:
    """Consume the gradients of ``groups``, or what is ``given`` for them.

    Bad input raises before anything changes.
    """
    plan = [(Layout(rule, group), rate(group, states)) for group in groups]
    moves = [_prepare(layout, lr, states) for layout, lr in plan]
    moving = [move.layout.group for move in moves if move.params]
    simultaneous = len(set(map(_side, moving))) > 1
    turns = [moves]
    if rule.gradients_per_iteration == 2:  # those that missed the first half catch up first
        late = [m._replace(params=halves.align(m.layout, m.params, states)) for m in moves]
        turns = [late, moves]
    for turn in turns:
        blocks = [
            _Block(bucket, move, simultaneous, given)
            for move in turn
            for bucket in move.layout.buckets(move.params, states)
        ]
        driver.consume(blocks)
    players = {player(group) for group in moving}
    for move in moves:
        if player(move.layout.group) in players:
            _count_idle(move, states)
    return {param: move.active for move in moves for param in move.params}


def _side(group: Group) -> tuple[str | None, bool]:
    """Tell players apart: by name, and in any case if one maximizes."""
    return player(group), group["maximize"]


def _prepare(layout: Layout, lr: Scalar, states: States) -> _Move:
    """Create the state that a group's parameters with gradients lack."""
    group, needed = layout.group, set(layout.keys.values())
    params = [param for param in group["params"] if param.grad is not None]
    moving, capturable = isinstance(lr, Tensor) or lr > 0, group.get("capturable", False)
    for param in params:
        state = states[param]
        if not (state.get("step") and state.keys() >= needed):
            layout.complete(param, state, moving)
        if "excess" in state and "excess" not in needed:  # feasible was turned off
            excess = state.pop("excess")
            for moved in filter(torch.is_tensor, (param, state.get("left"))):
                moved.add_(excess)
        if capturable and moving and TALLY not in state:
            tallies.to_device(layout.rule, param, state)
        elif TALLY in state and not capturable:
            tallies.to_host(layout.rule, [state])
    active = lr > 0 if isinstance(lr, Tensor) else None
    return _Move(layout, params if moving else [], lr, active, group.get("extrapolated", False))


def _count_idle(move: _Move, states: States) -> None:
    """Note the parameters that sat out a step of their player."""
    everyone = move.layout.group["params"]
    if len(move.params) == len(everyone):
        return
    for param in set(everyone).difference(move.params):
        if (state := states.get(param, {})).get("step"):
            state["idle"] = min(state.get("idle", 0) + 1, FROZEN_AFTER)


class _Block(driver.Block):
    """A bucket that is about to take a step."""

    def __init__(self, bucket: Bucket, move: _Move, simultaneous: bool, given: _Given) -> None:
        bucket.read(portions=4)  # fewer launches, in less memory than the step itself takes
        rule, layout, lr = bucket.rule, bucket.layout, move.lr
        if isinstance(lr, Tensor) and bucket.tally is not None:
            lr = lr.to(bucket.tally)
        self.bucket, self.move, self.given, self.proxes = bucket, move, given, bucket.proxes()
        t = self._settings(lr, simultaneous)
        self.multiplies = any(field.source for field in layout.fields.values())
        """Whether the scaling keeps matrices."""
        # The first step may take a branch of its own, and gathering shards cannot be compiled.
        gathers = bucket.sharded and (self.proxes or self.multiplies)
        self.fused = bucket.group["fused"] and not t.first and not gathers
        # A kernel or a graph always rescales, so that one serves any schedule.
        counted_on_device = bucket.tally is not None
        rescales = bucket.count and (self.fused or counted_on_device or lr != bucket.lr)
        # An anchor is the only thing that its rule scales, and it does not follow a rise.
        written, points = layout.remembered(bucket.halfway and not move.extrapolated)
        constrained = self.proxes and not (points or is_penalty(bucket.group["prox"]))
        self.may_rise = bool(rescales and constrained and (counted_on_device or lr > bucket.lr))
        # Writes are looked for within the step's own pass over the memory, where that can wait.
        urgent = points or layout.scalars or self.may_rise or bucket.has(AVERAGE)
        if urgent:
            modes.adopt_writes(bucket, extrapolated=move.extrapolated)
        changes = driver.Changes(
            written=tuple(written) if bucket.has("left") and not urgent else (),
            scaled=tuple(name for name, field in layout.fields.items() if field.scaled),
            lr_ratio=lr / bucket.lr if rescales else None,
            decay=driver.decay(rule, bucket.group, t),
            extrapolated=move.extrapolated,
        )
        s, group = bucket.state(), bucket.group
        super().__init__(rule, bucket.w, s, t, changes, layout.scalars, bucket.params, group)
        self.player, self.seniority = _side(group), bucket.count
        self.undo = None if move.active is None else capture.Undo(self._tensors())

    def follow_lr(self) -> None:
        if self.may_rise:
            self.changes = self.changes._replace(lr_ratio=rises.limited_ratio(self))
        super().follow_lr()
        if self.may_rise and self.fused and not self.scalars:
            self.changes = self.changes._replace(lr_ratio=1.0)  # for the usual kernel
        self.may_rise = False

    def _settings(self, lr: Scalar, simultaneous: bool) -> Step:
        bucket = self.bucket
        t = bucket.next_step(lr, simultaneous)
        if bucket.tally is None:
            # Formats 1 and 2 lack these, and a distributed checkpoint does not bring them back.
            for name in filter(bucket.has, bucket.rule._carried):
                setattr(t, f"previous_{name}", bucket.states[0][name])
            return t
        tallies.recall(bucket, t)
        if bucket.rule.gradients_per_iteration == 2 and _graphs.recording():
            tallies.check_half(bucket, t, self.move.active)
        return t

    def _tensors(self) -> list[Tensor]:
        """Return all that this step may change."""
        bucket = self.bucket
        vectors = [self.w, *(value for value in vars(self.s).values() if isinstance(value, Vector))]
        keys = [TALLY, *(bucket.layout.keys[name] for name in bucket.layout.scalars)]
        scalars = [state[key] for state in bucket.states for key in keys]
        return [part for vector in vectors for part in vector.parts] + scalars

    def gradient(self) -> Vector:
        return self.bucket.gradient(self.given)

    def survey(self) -> list[tuple[Vector, Vector]]:
        return self.rule._survey(self.w, self.bucket.gradient(), self.s, self.t, self.proxes)

    def advance(self) -> None:
        if self.may_rise:
            self.follow_lr()
        bucket, run = self.bucket, fused.advance if self.fused else driver.advance
        whole = self.w, self.gradient(), self.s
        tiled = self.rule.elementwise and self.proxes is None and not self.fused
        exact = self.multiplies or self.proxes is not None
        with full_precision() if exact else nullcontext():
            for w, grad, s in tiling.pieces(*whole) if tiled else [whole]:
                run(self.rule, w, grad, s, self.t, self.proxes, self.changes)
        bucket.store_scalars(self.s)
        self._count()
        if self.undo is not None and self.move.active is not None:
            self.undo.unless(self.move.active)
        bucket.write()
        if self.rule.scaling._refreshes and not _graphs.recording():
            refreshes.run_if_due(bucket)
        if self.steers and bucket.count % _COMPLAIN_EVERY == 0 and numbers.on_host(self.params[0]):
            steering.warn(bucket.rule, self.s)

    def _count(self) -> None:
        bucket = self.bucket
        counted = {"step": bucket.count + 1}
        if bucket.tally is None:
            counted |= {name: getattr(self.t, name) for name in ("lr", *self.rule._carried)}
        else:
            tallies.advance(bucket, self.t)
        for state in bucket.states:
            state.update(counted)
            state.pop("idle", None)
