"""Numbers that a rule sets for each player, from inner products over all of its tensors."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._engine import shards
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import State, Step
from torch_fastrfb.optim.vector import Vector


class Member(Protocol):
    """Some of a player's tensors, about to take a step."""

    rule: type[Rule]
    s: State
    t: Step
    params: Sequence[Tensor]
    player: Hashable
    scalars: Sequence[str]
    seniority: int
    """The steps that they have taken."""

    def survey(self) -> list[tuple[Vector, Vector]]:
        """Return the pairs whose inner products the rule asks for."""


def steer(members: Sequence[Member]) -> None:
    """Let the rule set each player's scalars, and give those to all of the player's tensors.

    On a CPU the rule works on Python's numbers, which are far quicker than tensors of one entry.
    """
    players: dict[Hashable, list[Member]] = {}
    for member in members:
        players.setdefault(member.player, []).append(member)
    by_seniority = sorted(players.items(), key=lambda item: -max(m.seniority for m in item[1]))
    players = dict(by_seniority)
    leaders = [max(own, key=lambda member: member.seniority) for own in players.values()]
    like: Tensor = getattr(leaders[0].s, leaders[0].scalars[0])
    on_host = numbers.on_host(like)

    def number(value: Tensor) -> Any:
        return value.item() if on_host else value.to(like.device)

    rule, sums = leaders[0].rule, [_sums(own, like, on_host) for own in players.values()]
    states = [
        rule.state_type({name: number(getattr(leader.s, name)) for name in leader.scalars})
        for leader in leaders
    ]
    rule._steer(sums, states, [leader.t for leader in leaders])
    for own, state in zip(players.values(), states, strict=True):
        for member in own:
            for name, value in vars(state).items():
                if on_host:
                    getattr(member.s, name).fill_(value)
                else:
                    setattr(member.s, name, value.to(member.params[0].device, copy=True))


def warn(rule: type[Rule], s: State) -> None:
    """Pass on what a rule has to complain of. Python shows a warning from one line only once."""
    if complaint := rule._complaint(s):
        warnings.warn(complaint, RuntimeWarning, stacklevel=1)


def _sums(members: list[Member], like: Tensor, on_host: bool) -> list[Any]:
    """Return each inner product, over all of one player's tensors and all ranks."""
    by_member = [[a._dots(b) for a, b in member.survey()] for member in members]
    columns = [[dot for dots in column for dot in dots] for column in zip(*by_member, strict=True)]
    columns = shards.summed(columns, [param for member in members for param in member.params])
    if on_host:
        return [sum(dot.item() for dot in column) for column in columns]
    stacked = [torch.stack([dot.to(like.device) for dot in column]) for column in columns]
    return [column.sum(dtype=like.dtype) for column in stacked]
