"""One optimizer step: decide who moves, then run the rule over them."""

from typing import Any

import torch
from torch import Tensor
from torch._compile import _disable_dynamo

from torch_fastrfb.optim import _fused, _shards
from torch_fastrfb.optim._bucket import Bucket, Group, buckets, buffer_names, complete
from torch_fastrfb.optim._options import learning_rate
from torch_fastrfb.optim.rule import Rule, State, Step

_States = dict[Tensor, dict[str, Any]]


@_disable_dynamo  # a user's torch.compile would trace this anew for every step count
@torch.no_grad()
def step(rule: type[Rule], groups: list[Group], states: _States) -> None:
    """Consume the gradients of ``groups``. Bad input raises before anything changes."""
    plan = [(group, learning_rate(group), _with_gradients(group)) for group in groups]
    for group, _, params in plan:
        names = buffer_names(rule, group)
        needed = {*names, *rule.scalars(group)}
        for param in params:
            state = states[param]
            if not (state.get("step") and state.keys() >= needed):
                complete(rule, group, names, param, state)
    moving = [(group, lr, params if lr else []) for group, lr, params in plan]
    if rule.gradients_per_iteration == 2:
        _advance(rule, [(g, lr, _align(rule, g, ps, states)) for g, lr, ps in moving], states)
    _advance(rule, moving, states)


def _with_gradients(group: Group) -> list[Tensor]:
    params = []
    for param in group["params"]:
        if (grad := param.grad) is not None:
            if grad.layout is not torch.strided:
                raise RuntimeError(
                    "sparse gradients are not supported, since every coordinate moves at every "
                    "step; build the embedding with sparse=False"
                )
            params.append(param)
    return params


def _align(rule: type[Rule], group: Group, params: list[Tensor], states: _States) -> list[Tensor]:
    """Keep a group's parameters in the same half of a two-gradient iteration.

    One that has no second gradient goes back to where the iteration began. Those that had no
    first gradient are returned: they use the second one for both halves.
    """
    halfway = {param for param in group["params"] if states.get(param, {}).get("step", 0) % 2}
    ending = group["extrapolated"] or (halfway and params)
    group["extrapolated"] = False
    if not ending:
        return []
    stranded = halfway.difference(params)
    for bucket in buckets(rule, group, [p for p in group["params"] if p in stranded], states):
        bucket.retreat()
    return [param for param in params if param not in halfway]


def _advance(
    rule: type[Rule], moving: list[tuple[Group, float, list[Tensor]]], states: _States
) -> None:
    work = []
    for group, lr, params in moving:
        for bucket in buckets(rule, group, params, states):
            bucket.read()
            work.append((bucket, bucket.state(), bucket.facts(bucket.count + 1, lr)))
    _adapt(rule, [item for item in work if rule.scalars(item[0].group)])
    for bucket, s, t in work:
        arguments = (bucket.w, bucket.gradient(), s, t, bucket.proxes())
        # The first step may take a branch of its own, and gathering shards cannot be compiled.
        if bucket.group["fused"] and not t.first and not (bucket.sharded and arguments[-1]):
            _fused.advance(rule, *arguments)
        else:
            rule.advance(*arguments)
        bucket.write()
        bucket.store_scalars(s)
        for state in bucket.states:
            state["step"], state["lr"] = bucket.count + 1, t.lr


def _adapt(rule: type[Rule], work: list[tuple[Bucket, State, Step]]) -> None:
    """Give an adaptive rule its norms, each taken over all players and ranks."""
    measured = [
        [bucket.norms(vector) for vector in rule.measure(bucket.w, bucket.gradient(), s, t)]
        for bucket, s, t in work
    ]
    totals = [
        _shards.total((norm for norms in column for norm in norms), column[0][0].device)
        for column in zip(*measured, strict=True)
    ]
    for bucket, s, t in work:
        rule.adapt([norm.to(bucket.params[0].device) for norm in totals], s, t)
