"""``capturable=True``: what a step needs in order to be captured in a CUDA graph, or traced.

A replay runs no Python, so the step count must live on the device. A parameter's *tally* is one
tensor of its count, its last lr and its rule's carried settings. The host's entries of those names
then lag behind. Its count still tells the first step from the rest, and one half of an iteration
from the other.

The host cannot compare two tallies. So parameters share a bucket only if they are of one *cohort*,
which means that they have always stepped together.
"""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim._engine.buckets import Bucket, Group, Layout, States
from torch_fastrfb.optim._engine.driver import scalar_dtype
from torch_fastrfb.optim._engine.keys import COHORT, REFRESHED, TALLY
from torch_fastrfb.optim.options import learning_rate
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import State, Step
from torch_fastrfb.optim.vector import Vector, assign
from torch_fastrfb.prox.base import Scalar, as_prox, reads_values, uploaded

WARM_UP = "run one iteration outside the capture first"
_OVERDUE = 200
"""SOAP's directions count as forgotten when their renewal is late by so many steps."""


# Refusing what a replay would get wrong


def check(rule: type[Rule], groups: list[Group], states: States) -> None:
    """Raise RuntimeError if the replays of this step, which is being captured, would be wrong."""
    for group in groups:
        params = [param for param in group["params"] if param.grad is not None]
        if params and (reason := _obstacle(rule, group, params, states)):
            raise RuntimeError(f"{rule.__name__}.step() cannot be captured: {reason}")


def _obstacle(rule: type[Rule], group: Group, params: list[Tensor], states: States) -> str | None:
    lr = group["lr"]
    if not group.get("capturable"):
        return (
            "its step count lives on the host, so every replay would repeat this one step; pass "
            "capturable=True, or call step() outside the capture"
        )
    if isinstance(lr, Tensor) and any(param.device != lr.device for param in params):
        return f"a replay cannot read an lr that is on {lr.device}; put it with the parameters"
    if group["prox"] is not None and reads_values(as_prox(group["prox"])):
        return "its prox waits for an eigendecomposition; call step() outside the capture"
    needed = {TALLY, *Layout(rule, group).keys.values()}
    ready = all(states.get(param, {}).keys() >= needed for param in params)
    if (isinstance(lr, Tensor) or lr > 0) and (group["format"] == 1 or not ready):
        return f"every replay would create its state anew; {WARM_UP}"
    return None


def warn_if_not_refreshed(bucket: Bucket) -> None:
    """Warn if many replays have gone by without ``refresh()``."""
    state = bucket.states[0]
    done = state[REFRESHED]
    if bucket.rule.scaling._refresh_due(bucket.group, done, state["step"] - _OVERDUE):
        warnings.warn(
            f"{bucket.rule.__name__}'s directions are {state['step'] - done} steps old, since a "
            "graph does not renew them; call opt.refresh() after each replay",
            stacklevel=2,
        )


# Counting on the device


def _names(rule: type[Rule]) -> tuple[str, ...]:
    """Return the entries of the state that a tally holds, in its order."""
    return ("step", "lr", *rule.step_type.carried)


def count_on_device(rule: type[Rule], param: Tensor, state: dict[str, Any]) -> None:
    """Give a state its tally, with NaN for a setting that is not known yet."""
    numbers = [state.get(name, math.nan) for name in _names(rule)]
    state[TALLY] = uploaded(torch.tensor(numbers, dtype=scalar_dtype(param)), param.device)
    state[REFRESHED] = state["step"]


def read_counts(rule: type[Rule], states: list[dict[str, Any]]) -> None:
    """Bring the host's entries up to date. This waits for the device, once for each cohort."""
    known: dict[object, list[float]] = {}
    for state in states:
        if TALLY not in state:
            continue
        cohort = state.get(COHORT) or object()
        if cohort not in known:
            known[cohort] = state[TALLY].tolist()
        pairs = zip(_names(rule), known[cohort], strict=True)
        state.update({name: value for name, value in pairs if not math.isnan(value)})
        state["step"] = int(state["step"])


def count_on_host(rule: type[Rule], states: list[dict[str, Any]]) -> None:
    """Make states what they would be without ``capturable``."""
    read_counts(rule, states)
    for state in states:
        for name in (TALLY, COHORT, REFRESHED):
            state.pop(name, None)


def recall(bucket: Bucket, t: Step, active: Tensor | None) -> None:
    """Give ``t`` the settings that the last step carried over.

    If a graph holds half an iteration, and so would repeat that half, fail on the device.
    """
    assert bucket.tally is not None
    for name, value in zip(t.carried, bucket.tally[2:], strict=True):
        fallback = getattr(t, f"previous_{name}")
        setattr(t, f"previous_{name}", torch.where(value.isnan(), fallback, value))
    if bucket.rule.gradients_per_iteration == 2 and _compat.recording():
        agrees = bucket.tally[0] % 2 == t.half
        _compat.assert_on_device(
            agrees if active is None else agrees | ~active,
            f"{bucket.rule.__name__} takes two steps an iteration: capture both in one graph, and "
            "set lr to zero for both or for neither",
        )


def count(bucket: Bucket, t: Step) -> None:
    """Count the step ``t`` in each parameter's tally."""
    assert bucket.tally is not None
    values = [bucket.tally[0] + 1, t.lr, *(getattr(t, name) for name in t.carried)]
    tally = torch.stack([as_tensor(value, bucket.tally) for value in values])
    _graphs.copy([state[TALLY] for state in bucket.states], [tally] * len(bucket.states))
    cohort = object()
    for state in bucket.states:
        state[COHORT] = cohort


def as_tensor(value: float | Tensor, like: Tensor) -> Tensor:
    """Return a number as a 0-d tensor, without the upload that a graph could not repeat."""
    return value.to(like.dtype) if isinstance(value, Tensor) else like.new_full((), value)


# An lr that only the device knows


def rate(group: Group, states: States) -> Scalar:
    """Return a capturable group's tensor lr, or its value where the host may or must read it.

    Whether a first step counts has to be known on the host, so that one reads lr in any case.
    """
    lr = group["lr"]
    if lr.is_meta or _compat.recording():
        return lr.detach().reshape(())
    stepping = [param for param in group["params"] if param.grad is not None]
    if lr.is_cpu or not all(states.get(param, {}).get("step") for param in stepping):
        return learning_rate(group | {"lr": lr.cpu()})
    return lr.detach().reshape(())


class Undo:
    """Copies of some tensors, which are put back unless a flag on the device is set.

    A step at lr = 0 changes nothing. The host cannot skip it if only the device knows lr, so the
    step runs, and is then taken back.
    """

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        alike: dict[object, list[Tensor]] = {}
        for tensor in tensors:
            alike.setdefault((tensor.device, tensor.dtype), []).append(tensor)
        self.pairs = [(Vector(parts), Vector(parts).clone()) for parts in alike.values()]

    def unless(self, keep: Tensor) -> None:
        """Restore the tensors if ``keep`` is false."""
        for now, before in self.pairs:
            assign(lambda new, old: torch.where(keep.to(new.device), new, old), now, before)


def undo_for(bucket: Bucket, s: State) -> Undo:
    """Return copies of all that a bucket's step may change."""
    vectors = [bucket.w, *(value for value in vars(s).values() if isinstance(value, Vector))]
    keys = [TALLY, *(bucket.layout.keys[name] for name in bucket.layout.scalars)]
    scalars = [state[key] for state in bucket.states for key in keys]
    return Undo([part for vector in vectors for part in vector.parts] + scalars)
