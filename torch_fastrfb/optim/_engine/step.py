"""One optimizer step: decide which parameters move, and hand them to the driver."""

import math
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fastrfb import _compat
from torch_fastrfb._precision import full_precision
from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._engine import driver, fused, graphs, iterates, shards
from torch_fastrfb.optim._engine.buckets import (
    Bucket,
    Group,
    Layout,
    States,
    joined,
    pieces,
)
from torch_fastrfb.optim._engine.keys import AVERAGE, REFRESHED, TALLY
from torch_fastrfb.optim.game import player
from torch_fastrfb.optim.options import learning_rate
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import State, Step
from torch_fastrfb.optim.tuner import Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar

_MOST_STEPS = 30
"""Under a constraint, a rise of lr lengthens what a rule remembers to at most so many new steps."""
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


@torch.no_grad()
def take_step(rule: type[Rule], groups: list[Group], states: States, given: _Given = None) -> Moved:
    """Consume the gradients of ``groups``, or what is ``given`` for them.

    Bad input raises before anything changes.
    """
    checked = [(Layout(rule, group), rate(group, states)) for group in groups]
    moves = [_prepare(layout, lr, states) for layout, lr in checked]
    moving = [move.layout.group for move in moves if move.params]
    simultaneous = len(set(map(_side, moving))) > 1
    turns = [moves]
    if rule.gradients_per_iteration == 2:  # those that missed the first half catch up first
        late = [move._replace(params=_align_halves(move, states)) for move in moves]
        turns = [late, moves]
    for turn in turns:
        blocks = [
            _Block(bucket, move, simultaneous, given)
            for move in turn
            for bucket in move.layout.buckets(move.params, states)
        ]
        driver.consume(blocks)
    players = set(map(player, moving))
    for move in moves:
        if player(move.layout.group) in players:
            _count_idle(move, states)
    if blocks and blocks[0].plan.tuner is not None and numbers.on_host(blocks[0].params[0]):
        pass_on_complaint(blocks[0].plan.tuner, blocks[0].s)
    return {param: move.active for move in moves for param in move.params}


def rate(group: Group, states: States) -> Scalar:
    """Return the lr of a group's next step: a number, or a tensor if the host must not read it."""
    lr = group["lr"]
    if type(lr) is float and 0 <= lr < math.inf:
        return lr
    if group.get("capturable") and isinstance(lr, Tensor):
        return graphs.rate(group, states)
    return learning_rate(group)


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
        if "strength" not in needed:  # it no longer says how long the offset is
            state.pop("strength", None)
        if "excess" in state and "excess" not in needed:  # feasible was turned off
            excess = state.pop("excess")
            for moved in filter(torch.is_tensor, (param, state.get("left"))):
                moved.add_(excess)
        if capturable and moving and TALLY not in state:
            graphs.count_on_device(layout.rule, param, state)
        elif TALLY in state and not capturable:
            graphs.count_on_host(layout.rule, [state])
    active = lr > 0 if isinstance(lr, Tensor) else None
    return _Move(layout, params if moving else [], lr, active, group.get("extrapolated", False))


def _align_halves(move: _Move, states: States) -> list[Tensor]:
    """Keep a group's parameters in the same half of a two-gradient iteration.

    One that has no second gradient goes back to where the iteration began. Those that had no
    first gradient are returned: they use the second one for both halves.
    """
    layout, group = move.layout, move.layout.group
    halfway = {param for param in group["params"] if states.get(param, {}).get("step", 0) % 2}
    group["extrapolated"] = False
    if not (move.extrapolated or (halfway and move.params)):
        return []
    stranded = halfway.difference(move.params)
    for bucket in layout.buckets([p for p in group["params"] if p in stranded], states):
        iterates.take_back_first_half(bucket, move.extrapolated)
    return [param for param in move.params if param not in halfway]


def _count_idle(move: _Move, states: States) -> None:
    """Note the parameters that sat out a step of their player.

    Buckets go by this count, since only parameters that stopped together hold the same scalars.
    """
    everyone = move.layout.group["params"]
    if len(move.params) == len(everyone):
        return
    for param in set(everyone).difference(move.params):
        if (state := states.get(param, {})).get("step"):
            state["idle"] = state.get("idle", 0) + 1


class _Block(driver.Block):
    """A bucket that is about to take a step."""

    def __init__(self, bucket: Bucket, move: _Move, simultaneous: bool, given: _Given) -> None:
        bucket.read(portions=4)  # fewer launches, in less memory than the step itself takes
        rule, layout, group, lr = bucket.rule, bucket.layout, bucket.group, move.lr
        counted_on_device = bucket.tally is not None
        if isinstance(lr, Tensor) and bucket.tally is not None:
            lr = lr.to(bucket.tally)
        self.bucket, self.move, self.given, self.proxes = bucket, move, given, bucket.proxes()
        self.player, self.seniority, self.sharded = _side(group), bucket.count, bucket.sharded
        t = self._settings(lr, simultaneous)

        # The first step may take a branch of its own, and gathering shards cannot be compiled.
        gathers = bucket.sharded and (self.proxes or layout.has_matrices)
        self.fused = group["fused"] and not t.first and not gathers
        # A kernel or a graph always rescales, so that one serves any schedule.
        rescales = bucket.count and (self.fused or counted_on_device or lr != bucket.lr)
        # An anchor is the only thing that its rule scales, and it does not follow a rise.
        differences, points = layout.remembered(bucket.halfway and not move.extrapolated)
        constrained = layout.constrained and not points
        self.may_rise = bool(rescales and constrained and (counted_on_device or lr > bucket.lr))

        # Writes are looked for within the step's own pass over the memory, where that can wait.
        s, notices = bucket.state(), bucket.has("left")
        urgent = notices and bool(points or layout.tuner or self.may_rise or bucket.has(AVERAGE))
        self.adopts_later = layout.tuner is not None and layout.tuner.moves
        if self.adopts_later:
            t.last_lr = bucket.lr if bucket.count else lr  # type: ignore[attr-defined]
            self.replaces_scalars = not counted_on_device and numbers.on_host(bucket.params[0])
        elif urgent:
            iterates.adopt_writes(bucket, extrapolated=move.extrapolated)
        plan = driver.Plan(
            tuner=layout.tuner,
            buffers=driver.engines_buffers(s),
            written=tuple(differences) if notices and not urgent else (),
            scaled=layout.scaled,
            lr_ratio=lr / bucket.lr if rescales else None,
            decay=driver.decay(rule, group, t),
            extrapolated=move.extrapolated,
        )
        super().__init__(rule, bucket.w, s, t, plan, bucket.params)
        self.undo = None if move.active is None else graphs.undo_for(bucket, s)

    def _settings(self, lr: Scalar, simultaneous: bool) -> Step:
        """Return ``t``, with the settings that the last step carried over."""
        bucket = self.bucket
        t = bucket.next_step(lr, simultaneous)
        if bucket.tally is not None:
            graphs.recall(bucket, t, self.move.active)
            return t
        for name in filter(bucket.has, bucket.rule.step_type.carried):
            setattr(t, f"previous_{name}", bucket.states[0][name])
        return t

    def gradient(self, true: bool = False) -> Vector:
        return self.bucket.gradient(None if true else self.given)

    def samples(self) -> Iterable[tuple[Vector, Vector, State]]:
        (whole,) = super().samples()
        if not self.adopts_later or self.sharded or self.proxes is not None:
            return [whole]
        return pieces(*whole) if len(self.params) == 1 else [joined(*whole)]

    def follow_lr(self) -> None:
        if self.adopts_later and numbers.possibly(vars(self.t)["written"] > 0):
            iterates.adopt_writes(self.bucket)
        if self.may_rise:
            self.plan = self.plan._replace(lr_ratio=self._limited_ratio())
        super().follow_lr()
        if self.may_rise and self.fused and self.plan.tuner is None:
            self.plan = self.plan._replace(lr_ratio=1.0)  # for the usual kernel
        self.may_rise = False

    def _limited_ratio(self) -> Tensor:
        """Return the ratio of lr, cut so that the memory grows to a few dozen new steps at most.

        A projection's jump, as from an infeasible start, and its rounding errors are not
        proportional to lr. A warm-up or a warm restart would magnify them without bound.
        """

        def length(vectors: list[Vector]) -> Tensor:
            columns = shards.whole([vector.norms() for vector in vectors], self.params)
            norms = [norm for column in columns for norm in column]
            return shards.total(norms, self.params[0].device)

        if type(self.rule.scaling) is Scaling:
            step = self.t.lr * length([self.gradient()])
        else:  # a scaled step is about lr in each coordinate
            step = self.t.lr * sum(param.numel() for param in self.params) ** 0.5
        memory = [getattr(self.s, name) for name, kind in self.plan.scaled if kind == "filled"]
        room = (_MOST_STEPS * step / length(memory)).nan_to_num(1.0)
        return room.clamp(min=1.0).clamp(max=self.plan.lr_ratio)

    def advance(self) -> None:
        if self.may_rise:
            self.follow_lr()
        bucket, run = self.bucket, fused.advance if self.fused else driver.advance
        whole = self.w, self.gradient(), self.s
        exact = bucket.layout.has_matrices or self.proxes is not None
        tiled = self.rule.elementwise and not (exact or self.fused)
        with full_precision() if exact else nullcontext():
            for w, grad, s in pieces(*whole) if tiled else [whole]:
                run(self.rule, w, grad, s, self.t, self.proxes, self.plan)
        bucket.store_scalars(self.s, self.replaces_scalars)
        self._count()
        if self.undo is not None and self.move.active is not None:
            self.undo.unless(self.move.active)
        bucket.write()
        if self.rule.scaling._refreshes and (bucket.tally is None or not _compat.recording()):
            refresh_if_due(bucket)

    def _count(self) -> None:
        bucket = self.bucket
        counted = {"step": bucket.count + 1}
        if bucket.tally is None:
            counted |= {name: getattr(self.t, name) for name in ("lr", *self.t.carried)}
        else:
            graphs.count(bucket, self.t)
        for state in bucket.states:
            state.update(counted)
            state.pop("idle", None)


@torch.no_grad()
def refresh_if_due(bucket: Bucket) -> None:
    """Do a scaling's occasional work, such as SOAP's new directions, if it has fallen due."""
    state, scaling = bucket.states[0], bucket.rule.scaling
    count = state["step"]
    if scaling._refresh_due(bucket.group, state.get(REFRESHED, count - 1), count):
        with full_precision():
            scaling._refresh(bucket.w, bucket.state(), bucket.group)
    if REFRESHED in state:
        for each in bucket.states:
            each[REFRESHED] = count


def pass_on_complaint(tuner: Tuner, s: State) -> None:
    """Raise RuntimeError if a tuner says that the method cannot go on."""
    if complaint := tuner.complaint(s):
        raise RuntimeError(complaint)
