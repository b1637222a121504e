"""``capturable=True``: step counts that live on the device, where a replay advances them.

A parameter's *tally* is one tensor of its count, its last lr and its rule's carried settings. The
host's entries of those names then lag behind. Its count still tells the first step from the rest,
and one half of an iteration from the other.

The host cannot compare two tallies. So parameters share a bucket only if they are of one *cohort*,
which means that they have always stepped together.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb import _compat, _graphs
from torch_fastrfb.optim._engine.bucket import COHORT, TALLY, Bucket
from torch_fastrfb.optim._engine.driver import scalar_dtype
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import Step
from torch_fastrfb.prox.base import uploaded

REFRESHED = "refreshed"
"""The count up to which a scaling's refreshes have been done."""


def _names(rule: type[Rule]) -> tuple[str, ...]:
    return ("step", "lr", *rule._carried)


def to_device(rule: type[Rule], param: Tensor, state: dict[str, Any]) -> None:
    """Give a state its tally, with NaN for a setting that is not known yet."""
    numbers = [state.get(name, math.nan) for name in _names(rule)]
    tally = torch.tensor(numbers, dtype=scalar_dtype(param))
    state[TALLY] = uploaded(tally, param.device)
    state[REFRESHED] = state["step"]


def read(rule: type[Rule], states: list[dict[str, Any]]) -> None:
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


def to_host(rule: type[Rule], states: list[dict[str, Any]]) -> None:
    """Make states what they would be without ``capturable``."""
    read(rule, states)
    for state in states:
        for name in (TALLY, COHORT, REFRESHED):
            state.pop(name, None)


def recall(bucket: Bucket, t: Step) -> None:
    """Give ``t`` the settings that the last step carried over."""
    assert bucket.tally is not None
    for name, value in zip(bucket.rule._carried, bucket.tally[2:], strict=True):
        fallback = getattr(t, f"previous_{name}")
        setattr(t, f"previous_{name}", torch.where(value.isnan(), fallback, value))


def check_half(bucket: Bucket, t: Step, active: Tensor | None) -> None:
    """Fail on the device if a graph holds half an iteration, and would repeat that half."""
    assert bucket.tally is not None
    agrees = bucket.tally[0] % 2 == t.half
    _compat.assert_on_device(
        agrees if active is None else agrees | ~active,
        f"{bucket.rule.__name__} takes two steps an iteration: capture both in one graph, and "
        "set lr to zero for both or for neither",
    )


def advance(bucket: Bucket, t: Step) -> None:
    """Count the step ``t``."""
    assert bucket.tally is not None
    values = [bucket.tally[0] + 1, t.lr, *(getattr(t, name) for name in bucket.rule._carried)]
    tally = torch.stack([as_tensor(value, bucket.tally) for value in values])
    _graphs.copy([state[TALLY] for state in bucket.states], [tally] * len(bucket.states))
    cohort = object()
    for state in bucket.states:
        state[COHORT] = cohort


def as_tensor(value: float | Tensor, like: Tensor) -> Tensor:
    """Return a number as a 0-d tensor, without the upload that a graph could not repeat."""
    return value.to(like.dtype) if isinstance(value, Tensor) else like.new_full((), value)
