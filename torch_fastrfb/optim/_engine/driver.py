"""The one driver of a rule. ``step()`` and ``solve`` both create state and advance it here."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._engine import shards, steering, writes
from torch_fastrfb.optim.resolvent import projected
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import Field, Options, State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

XI = {"xi": Field("filled", math.inf)}
"""The prox's last subgradient. Until one is known, the only valid residual bound is infinite."""
RESOLVED = {"resolved": Field("point")}
"""The prox's last output. It is the iterate, which w − offset would miss by a rounding error."""
EXCESS = {"excess": Field("filled")}
"""With ``feasible``: the rule's query point less its projection, which the parameters hold."""
LEFT = {"left": Field("point")}
"""What the last step left in the parameters; see ``writes``."""


def needs_resolved(rule: type[Rule]) -> bool:
    """Whether the iterate of ``rule`` is ever known only relative to the parameters."""
    halves = range(rule.gradients_per_iteration)
    return any(rule.iterate(bool(half)) in ("offset", "start") for half in halves)


def leaves_the_set(rule: type[Rule], halfway: bool) -> bool:
    """Whether the query point of ``rule`` may be no output of its prox."""
    return rule.iterate(halfway) not in (None, "start")


def working_dtype(param: Tensor) -> torch.dtype:
    """Return the dtype of a step. Half precision goes through a copy, ``state["master"]``."""
    return torch.float64 if param.dtype == torch.float64 else torch.float32


def scalar_dtype(param: Tensor) -> torch.dtype:
    """Return the dtype of counts and step sizes: float64, which long runs need and MPS lacks."""
    return torch.float32 if param.is_mps else torch.float64


def create(field: Field, param: Tensor) -> Tensor:
    """Return the first value of one field, given a parameter or a derived field's source."""
    if field.kind == "derived":
        return field.make(shards.full(param))
    if field.kind == "scalar":
        return torch.full((), field.initial, dtype=scalar_dtype(param), device=param.device)
    if field.kind == "point":
        return param.to(working_dtype(param), copy=True)
    return torch.full_like(param, field.initial, dtype=working_dtype(param))


class Changes(NamedTuple):
    """What a step does to the parameters and the state, apart from the rule."""

    scaled: tuple[str, ...] = ()
    """The fields that are proportional to lr."""
    written: tuple[str, ...] = ()
    """The differences to which the rule for writes is still to be applied."""
    lr_ratio: Scalar | None = None
    """The new lr over the old one."""
    decay: Scalar | None = None
    """The share of the parameters that decoupled weight decay leaves."""
    extrapolated: bool = True
    """Whether ``start`` is a point between the halves of an iteration, rather than w − start."""


def decay(rule: type[Rule], options: Options, t: Step) -> Scalar | None:
    """Return 1 − γλ in the last half of an iteration with decoupled decay, and else None."""
    last_half = t.half == rule.gradients_per_iteration - 1
    if last_half and options.get("decoupled_weight_decay") and options["weight_decay"]:
        return 1 - t.lr * float(options["weight_decay"])
    return None


class Block:
    """Tensors that a rule moves together, with all that it needs for one gradient."""

    def __init__(
        self,
        rule: type[Rule],
        w: Vector,
        s: State,
        t: Step,
        changes: Changes,
        scalars: Sequence[str],
        params: Sequence[Tensor],
        options: Options,
    ) -> None:
        self.rule, self.w, self.s, self.t, self.changes = rule, w, s, t, changes
        self.scalars, self.params, self.steers = scalars, params, rule._steers(options)
        self.player: Hashable = None
        self.seniority = 0
        self.proxes: Sequence[Prox] | None

    def gradient(self) -> Vector:
        """Return F(w), or −F(w) for a maximizing player."""
        raise NotImplementedError

    def survey(self) -> list[tuple[Vector, Vector]]:
        """Return the pairs whose inner products steer the player."""
        return self.rule._survey(self.w, self.gradient(), self.s, self.t, self.proxes)

    def follow_lr(self) -> None:
        """Do :func:`follow_lr` now, and not within :meth:`advance`."""
        follow_lr(self.rule, self.w, self.s, self.t, self.changes)
        self.changes = self.changes._replace(lr_ratio=None)

    def advance(self) -> None:
        """Call :func:`advance` in the way that suits these tensors."""
        raise NotImplementedError


def consume(blocks: Sequence[Block]) -> None:
    """Take one gradient: set the rule's scalars from all blocks together, then advance each."""
    adaptive = [block for block in blocks if block.scalars]
    if steered := [block for block in adaptive if block.steers]:
        steering.steer(steered)  # while w is still where the gradient was taken
    for block in adaptive:
        block.follow_lr()
    if others := [block for block in adaptive if not block.steers]:
        _adapt(others)
    for block in blocks:
        block.advance()


def _adapt(adaptive: Sequence[Block]) -> None:
    """Give ``adapt`` the norms, over all blocks and ranks, of what ``measure`` returns."""
    measured = []
    for block in adaptive:
        vectors = block.rule.measure(block.w, block.gradient(), block.s, block.t)
        measured.append([vector.norms() for vector in vectors])
    params = [param for block in adaptive for param in block.params]
    columns = [[n for norms in column for n in norms] for column in zip(*measured, strict=True)]
    totals = [shards.total(column, params[0].device) for column in shards.whole(columns, params)]
    for block in adaptive:
        block.rule.adapt([norm.to(block.params[0].device) for norm in totals], block.s, block.t)


def advance(
    rule: type[Rule],
    w: Vector,
    grad: Vector,
    s: Any,
    t: Step,
    proxes: Sequence[Prox] | None,
    changes: Changes,
) -> None:
    """Run the rule on one block. All of this is compiled under ``fused=True``."""
    halfway, halves = t.half == 1, rule.gradients_per_iteration == 2
    if changes.written:
        writes.adopt(w, s.left, [getattr(s, name) for name in changes.written])
    if hasattr(s, "excess") and leaves_the_set(rule, halfway):
        w.add_(s.excess)
    if halfway and not changes.extrapolated:
        flip(s.start, w)
    if halves and hasattr(s, "resolved") and rule.iterate(halfway) is None:
        s.resolved.copy_(w)
    follow_lr(rule, w, s, t, changes)
    if changes.decay is not None:
        w.mul_(changes.decay)  # w ← (1 − γλ)·w
        if halfway:
            s.start.mul_(changes.decay)
    rule.advance(w, grad, s, t, proxes)
    if halves and not halfway and not changes.extrapolated:
        flip(s.start, w)
    if hasattr(s, "excess") and proxes and leaves_the_set(rule, halves and not halfway):
        s.excess.copy_(w)
        s.excess.sub_(w.copy_(projected(proxes, w)))
    if hasattr(s, "left"):
        s.left.copy_(w)


def flip(start: Vector, w: Vector) -> None:
    """Turn the point ``start`` into its offset from ``w``, or that offset into the point."""
    start.mul_(-1.0).add_(w)


def follow_lr(rule: type[Rule], w: Vector, s: Any, t: Step, changes: Changes) -> None:
    """Put what the rule remembers in the units of the new lr. The iterate stays where it is."""
    ratio = changes.lr_ratio
    if ratio is None:
        return
    if "offset" in changes.scaled and rule.iterate(t.half == 1) == "offset":
        w.add_(s.offset, ratio - 1)  # w ← z + ρ·offset
    for name in changes.scaled:
        value = getattr(s, name)
        if rule.state_type.declared[name].kind == "point":
            value.lerp_(w, 1 - numbers.clip(ratio, high=1.0))  # a rise would push it outwards
        elif isinstance(value, Vector):
            value.mul_(ratio)
        else:
            setattr(s, name, value * ratio)
    rule.follow_lr(s, ratio)
