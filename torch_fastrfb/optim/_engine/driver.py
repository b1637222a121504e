"""The one driver of a rule. ``step()`` and ``solve`` both create state and advance it here.

:func:`consume` takes one gradient. It lets the rule's tuner set its scalars from all blocks of
tensors together, and then has each block call :func:`advance`, which ends in the rule's ``update``.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._engine import shards, writes
from torch_fastrfb.optim.resolvent import Resolvent, projected
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import Field, Options, State, Step
from torch_fastrfb.optim.tuner import Player, Question, Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

# What a rule needs, given its options

XI = {"xi": Field("filled", math.inf)}
"""Until a subgradient is known, the only valid bound on the residual is infinite."""
RESOLVED = {"resolved": Field("point")}
EXCESS = {"excess": Field("filled")}
LEFT = {"left": Field("point")}
"""These four buffers are the engine's own, and ``keys`` says what they hold."""


def tuner_of(rule: type[Rule], options: Options) -> Tuner | None:
    """Return the first of a rule's tuners that these options switch on."""
    for tuner in rule.tuners:
        value = True if tuner.when is None else options.get(tuner.when)
        if value if tuner.equals is None else value == tuner.equals:
            return tuner
    return None


def fields_of(rule: type[Rule], options: Options) -> dict[str, Field]:
    """Return the state of a rule, of its scaling and of its tuner, under these options."""
    moments = rule.scaling.state_type.active(options)
    fields = {name: _unscaled(field) for name, field in moments.items()}
    fields |= rule.state_type.active(options)
    tuner = tuner_of(rule, options)
    return fields if tuner is None else fields | tuner.state_type.active(options)


@functools.cache
def _unscaled(field: Field) -> Field:
    """Return a field that does not follow lr, as a scaling's are in the gradient's units."""
    return dataclasses.replace(field, scaled=False)


def needs_resolved(rule: type[Rule]) -> bool:
    """Whether the iterate of ``rule`` is ever known only relative to the parameters."""
    return any(rule.iterate(bool(half)) for half in range(rule.gradients_per_iteration))


def leaves_the_set(rule: type[Rule], halfway: bool) -> bool:
    """Whether the query point of ``rule`` may be no output of its prox."""
    return rule.iterate(halfway) == "offset"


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


# One gradient


def step_at(
    rule: type[Rule],
    options: Options,
    k: Any,
    half: int,
    lr: Scalar,
    first: bool,
    simultaneous: bool = False,
) -> Step:
    """Gather the ``t`` of one step.

    ``simultaneous`` says whether several players move in it. That goes to a Step class that
    declares the name, and to an option of that name that is None.
    """
    count = (k - 1) * rule.gradients_per_iteration + half + 1
    sign = -1.0 if options["maximize"] else 1.0
    common = {"k": k, "first": first, "half": half, "lr": lr, "sign": sign}
    if "simultaneous" in rule.step_type.declared:
        common["simultaneous"] = simultaneous
    if options.get("simultaneous", False) is None:
        options = options | {"simultaneous": simultaneous}
    settings = rule.scaling.settings(options, count) | rule.settings(options, count)
    return rule.step_type(common | settings)


def decay(rule: type[Rule], options: Options, t: Step) -> Scalar | None:
    """Return 1 − γλ in the last half of an iteration with decoupled decay, and else None."""
    last_half = t.half == rule.gradients_per_iteration - 1
    if last_half and options.get("decoupled_weight_decay") and options["weight_decay"]:
        return 1 - t.lr * float(options["weight_decay"])
    return None


class Plan(NamedTuple):
    """What :func:`advance` is to do around the rule's update."""

    tuner: Tuner | None = None
    buffers: tuple[str, ...] = ()
    """Which of the engine's own four buffers the state has, and the step must maintain."""
    written: tuple[str, ...] = ()
    """The differences to which the rule for writes is still to be applied."""
    scaled: tuple[tuple[str, Any], ...] = ()
    """The name and the kind of each field that is proportional to lr."""
    lr_ratio: Scalar | None = None
    """The new lr over the old one, unless the state has followed it already."""
    decay: Scalar | None = None
    """The share of the parameters that decoupled weight decay leaves."""
    extrapolated: bool = True
    """Whether ``start`` is a point between the halves of an iteration, rather than w − start."""


def engines_buffers(s: State) -> tuple[str, ...]:
    """Return :attr:`Plan.buffers` for a state."""
    return tuple([name for name in (*XI, *RESOLVED, *EXCESS, *LEFT) if hasattr(s, name)])


class Block:
    """Tensors that a rule moves together, with all that it needs for one gradient."""

    proxes: Sequence[Prox] | None
    player: Hashable = None
    seniority = 0
    """How many steps these tensors have taken."""
    sharded = False
    replaces_scalars = False
    """Whether the state's scalars may give way to new tensors, which is quicker than filling."""

    def __init__(
        self, rule: type[Rule], w: Vector, s: State, t: Step, plan: Plan, params: Sequence[Tensor]
    ) -> None:
        self.rule, self.w, self.s, self.t, self.plan, self.params = rule, w, s, t, plan, params

    def gradient(self, true: bool = False) -> Vector:
        """Return F(w), or −F(w) for a maximizing player.

        ``Reflected`` puts its inner optimizer's step in place of that, unless it must be ``true``.
        """
        raise NotImplementedError

    def samples(self) -> Iterable[tuple[Vector, Vector, State]]:
        """Return w, the true gradient and the state, in the pieces that are quickest to read."""
        return [(self.w, self.gradient(true=True), self.s)]

    def follow_lr(self) -> None:
        """Do :func:`follow_lr` now, and not within :meth:`advance`."""
        follow_lr(self.rule, self.w, self.s, self.t, self.plan)
        self.plan = self.plan._replace(lr_ratio=None)

    def advance(self) -> None:
        """Call :func:`advance` in the way that suits these tensors."""
        raise NotImplementedError


def consume(blocks: Sequence[Block]) -> None:
    """Take one gradient: tune all blocks together, and then advance each."""
    tuned: dict[Tuner, list[Block]] = {}
    for block in blocks:
        if block.plan.tuner is not None:
            tuned.setdefault(block.plan.tuner, []).append(block)
    for tuner, own in tuned.items():
        if tuner.by_player:
            _tune_players(tuner, own)  # while w is still where the gradient was taken
        for block in own:
            block.follow_lr()
        if not tuner.by_player:
            answers = _measure(tuner, [[block] for block in own])
            tuner.tune([Player(b.s, b.t, found) for b, found in zip(own, answers, strict=True)])
    for block in blocks:
        block.advance()


def advance(
    rule: type[Rule],
    w: Vector,
    grad: Vector,
    s: Any,
    t: Step,
    proxes: Sequence[Prox] | None,
    plan: Plan,
) -> None:
    """Run the rule on one block. All of this is compiled under ``fused=True``."""
    halfway, halves = t.half == 1, rule.gradients_per_iteration == 2
    confined, resolves = "excess" in plan.buffers, "resolved" in plan.buffers
    xi = s.xi if "xi" in plan.buffers else None
    if plan.tuner is not None and plan.tuner.moves:
        apply_settings(plan.tuner, s, t)
        J = Resolvent(proxes, [t.lr] * len(w.parts), xi, s.resolved if resolves else None)
        plan.tuner.move(w, grad, s, t, J, plan.buffers)
        if "left" in plan.buffers:
            s.left.copy_(w)
        return

    # Bring the parameters and the state into the form in which the rule left them.
    if plan.written:
        writes.adopt(w, s.left, [getattr(s, name) for name in plan.written])
    if confined and leaves_the_set(rule, halfway):
        w.add_(s.excess)
    if halfway and not plan.extrapolated:
        flip(s.start, w)
    if halves and resolves and rule.iterate(halfway) is None:
        s.resolved.copy_(w)  # a two-gradient method's iterate passes through the parameters
    follow_lr(rule, w, s, t, plan)
    if plan.decay is not None:
        w.mul_(plan.decay)  # w ← (1 − γλ)·w
        if halfway:
            s.start.mul_(plan.decay)

    g, steps = rule.scaling.apply(w, grad, s, t, proxes)
    J = Resolvent(proxes, steps, xi, s.resolved if resolves and not halves else None)
    if plan.tuner is not None:
        apply_settings(plan.tuner, s, t)
    rule.update(w, g, s, t, J)

    # Bring them into the form in which they wait for the next gradient.
    if halves and not halfway and not plan.extrapolated:
        flip(s.start, w)
    if confined and proxes and leaves_the_set(rule, halves and not halfway):
        s.excess.copy_(w)
        s.excess.sub_(w.copy_(projected(proxes, w)))
    if "left" in plan.buffers:
        s.left.copy_(w)


def flip(start: Vector, w: Vector) -> None:
    """Turn the point ``start`` into its offset from ``w``, or that offset into the point."""
    start.mul_(-1.0).add_(w)


def follow_lr(rule: type[Rule], w: Vector, s: Any, t: Step, plan: Plan) -> None:
    """Put what the rule remembers in the units of the new lr. The iterate stays where it is."""
    ratio = plan.lr_ratio
    if ratio is None:
        return
    if ("offset", "filled") in plan.scaled and rule.iterate(t.half == 1) == "offset":
        w.add_(s.offset, ratio - 1)  # w ← z + ρ·offset
    for name, kind in plan.scaled:
        value = getattr(s, name)
        if kind == "point":
            value.lerp_(w, 1 - numbers.clip(ratio, high=1.0))  # a rise would push it outwards
        elif kind == "scalar":
            setattr(s, name, value * ratio)
        else:
            value.mul_(ratio)
    rule.follow_lr(s, ratio)


# Tuning


def apply_settings(tuner: Tuner, s: State, t: Step) -> None:
    """Put in ``t`` what the tuner has found."""
    for name, value in tuner.settings(s).items():
        setattr(t, name, value)


def _tune_players(tuner: Tuner, blocks: list[Block]) -> None:
    """Let the tuner set each player's scalars, and give those to all of the player's tensors.

    On a CPU it works on Python's numbers, which are far quicker than tensors of one entry.
    """
    by_player: dict[Hashable, list[Block]] = {}
    for block in blocks:
        vars(block.t).update(tuner.recall(block.s))
        by_player.setdefault(block.player, []).append(block)
    teams = sorted(by_player.values(), key=lambda team: -max(block.seniority for block in team))
    leaders = [max(team, key=lambda block: block.seniority) for team in teams]
    names = [name for name, field in tuner.state_type.declared.items() if field.kind == "scalar"]
    device = leaders[0].params[0].device
    on_host = numbers.on_host(leaders[0].w.parts[0])
    players: list[Player[Any, Any]] = []
    for leader, measured in zip(leaders, _measure(tuner, teams), strict=True):
        scalars = {name: getattr(leader.s, name) for name in names}
        values = {n: value.item() if on_host else value.to(device) for n, value in scalars.items()}
        players.append(Player(tuner.state_type(values), leader.t, measured, leader.params[0].dtype))
    tuner.tune(players)
    for team, player in zip(teams, players, strict=True):
        found = vars(player.s)
        if on_host and all(block.replaces_scalars for block in team):
            tensors = torch.tensor(list(found.values()), dtype=torch.float64, device="cpu")
            found = dict(zip(found, tensors.unbind(), strict=True))
        for block in team:
            here = block.params[0].device
            for name, value in found.items():
                if not isinstance(value, Tensor):
                    getattr(block.s, name).fill_(value)
                else:
                    setattr(block.s, name, value if on_host else value.to(here, copy=True))
            for name, value in player.orders.items():
                setattr(block.t, name, value if on_host else value.to(here))


def _measure(tuner: Tuner, teams: list[list[Block]]) -> list[list[Any]]:
    """Answer the tuner's questions for each team of blocks, summing over tensors and ranks."""
    norms: dict[int, list[Tensor]] = {}
    products: list[dict[int, list[Tensor]]] = [{} for _ in teams]
    for team, own in zip(teams, products, strict=True):
        for block in team:
            last: Question | None = None
            for number, question in _ask(tuner, block):
                if isinstance(question, Vector):
                    norms.setdefault(number, []).extend(question.norms())
                    continue
                if question != last:  # the same pair may be asked for twice running
                    last, dots = question, question[0]._dots(question[1])
                own.setdefault(number, []).extend(dots)
    blocks = [block for team in teams for block in team]
    like = blocks[0].w.parts[0]
    whole = _over_ranks(shards.whole, norms, blocks)
    totals = {number: shards.total(column, like.device) for number, column in whole.items()}
    answers = []
    for team, own in zip(teams, products, strict=True):
        found: dict[int, Any] = {n: norm.to(team[0].params[0].device) for n, norm in totals.items()}
        for number, column in _over_ranks(shards.summed, own, team).items():
            found[number] = _sum(column, like)
        answers.append([found[number] for number in sorted(found)])
    return answers


def _ask(tuner: Tuner, block: Block) -> Iterable[tuple[int, Question]]:
    """Yield the tuner's questions about a block, each with its place in the list."""
    for w, grad, s in block.samples():
        yield from enumerate(tuner.measure(w, grad, s, block.t, block.rule.scaling, block.proxes))


def _over_ranks(
    combine: Any, columns: dict[int, list[Tensor]], blocks: list[Block]
) -> dict[int, list[Tensor]]:
    """Turn numbers about this rank's parts of some tensors into numbers about the whole ones."""
    if not any(block.sharded for block in blocks):
        return columns
    params = [param for block in blocks for param in block.params]
    return dict(zip(columns, combine(list(columns.values()), params), strict=True))


def _sum(terms: list[Tensor], like: Tensor) -> Any:
    """Add up 0-d tensors: to a number if that costs no wait, and else on the device of ``like``."""
    if numbers.on_host(like):
        return sum(term.item() for term in terms)
    return torch.stack([term.to(like.device) for term in terms]).sum(dtype=scalar_dtype(like))
