"""Bringing a state of an earlier format, or of torch's Adam, up to today's when it is loaded.

- Format 1 holds points where later ones hold their offsets from the parameters, under the same
  keys. Offsets need the parameters, which a user may load after the optimizer. So such a group
  keeps its format until it is first used, and :func:`finish_format_1` is called then.
- Formats 3 to 5 only add keys. An option that a group lacks has the value in
  ``keys.MEANT_IF_ABSENT``, and a buffer that is lacking is created by the next step.
- Up to format 4, ``FastRFB`` without lr searched for its steps by another rule. Such a state keeps
  its iterate and its step, and the next step begins an opening.
- Up to format 5, SOAP kept whole covariances and eigenbases, from which its directions are found.
  The look-ahead kept its trail apart, which the offset holds too. The count of idle steps stopped
  at 30.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb._precision import full_precision
from torch_fastrfb.optim import directions
from torch_fastrfb.optim._engine import driver, iterates
from torch_fastrfb.optim._engine.buckets import FROZEN_AFTER, Bucket, Group, States, started
from torch_fastrfb.optim._engine.keys import FORMAT, MEANT_IF_ABSENT
from torch_fastrfb.optim.methods.step_rule import Scalars
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.vector import Vector

_TORCHS_OWN = ("amsgrad", "capturable", "differentiable", "foreach", "fused")
_OFF_IF_ABSENT = ("decoupled_weight_decay", "finds_step", "reflection")


def completed(saved: Group, live: Group) -> Group:
    """Return a stored group with the options that it lacks.

    They keep the values of the ``live`` group, except those whose absence has a meaning.
    """
    kept = {key: value for key, value in live.items() if key not in _OFF_IF_ABSENT}
    if saved.get("prox") is not None:
        kept["feasible"] = False
    return kept | saved


def on_unpickling(rule: type[Rule], defaults: Group, groups: list[Group], states: States) -> None:
    """Do for a pickled optimizer what loading a ``state_dict()`` does before :func:`on_load`."""
    for name, value in rule.scaling.options().items():
        for options in (defaults, *groups):
            if name not in MEANT_IF_ABSENT:
                options.setdefault(name, value)
    for group in groups:
        for state in filter(None, map(states.get, group["params"])):
            compact(state, group)


def on_load(groups: list[Group], states: States) -> None:
    """Update groups that were just loaded or unpickled, and their states."""
    for group in groups:
        if group.get("finds_step") and group["format"] < 5:
            for state in filter(None, map(states.get, group["params"])):
                _reopen_search(state, has_prox=group["prox"] is not None)
        if group.get("reflection") == "auto" and group["format"] < 6:
            _tell_idle_apart(group, states)
        if group["format"] != 1:
            group["format"] = FORMAT


def _tell_idle_apart(group: Group, states: States) -> None:
    """Give each frozen parameter its own count of idle steps, which used to stop at that limit.

    They may have stopped at different strengths, and so must not share a bucket.
    """
    for place, param in enumerate(group["params"]):
        if states.get(param, {}).get("idle") == FROZEN_AFTER:
            states[param]["idle"] += place


def _reopen_search(state: dict[str, Any], has_prox: bool) -> None:
    """Rewrite the step search's state of format 4, in which the step was gamma times share."""
    state.pop("origin", None)
    if not has_prox:
        state.pop("past_gradient", None)
    state["share"] = state["gamma"] * state["share"]
    for name, field in Scalars.declared.items():
        if name not in ("step", "age", "correction"):  # these still describe the last step
            state[field.key or name] = torch.full_like(state["share"], field.initial)


def compact(state: dict[str, Any], group: Group) -> None:
    """Replace the buffers that format 6 does without, in one parameter's state."""
    for key in ("trail", "bases", "rotated_avg"):
        state.pop(key, None)
    covariances, variances = (state.pop(key, None) for key in ("covariances", "rotated_sq"))
    if covariances is None:
        return
    with torch.inference_mode(False), full_precision():
        shape, moving = state["exp_avg_sq"].shape, int(state["exp_avg_sq"].count_nonzero())
        share = _shortfall(variances, group["damping"], moving) ** 2
        state["exp_avg_sq"] = state["exp_avg_sq"] / share
        if group["whiten"]:
            beta = group["betas"][0]
            trace = share * moving * (1 - beta) / (1 + beta)  # ‖X‖², were it all noise
            state.update(_sketched(shape, covariances, trace, group["damping"]))


def _shortfall(variances: Tensor, damping: float, moving: int) -> float:
    """Return the length of format 5's step as a share of Adam's, which today's step has.

    A longer step would jolt a run. So its second moment is raised to make up for this share, and
    the step then grows to its new length as that moment fades. Adam's step counts only the
    ``moving`` entries, which have had a gradient.
    """
    squared = (variances / (variances + damping * variances.mean())).sum() / moving
    return float(squared.sqrt()) if 0 < squared < 1 else 1.0


def _sketched(
    shape: torch.Size, covariances: Tensor, trace: float, damping: float
) -> dict[str, Tensor]:
    """Return the directions, the sketches and the traces that stand for whole covariances."""
    own = directions.first_directions(covariances.new_empty(shape))
    sketches, traces = torch.zeros_like(own), own.new_full((2,), trace)
    if own.numel():
        rows, *others = _correlations(shape, covariances)
        for _ in range(4):
            left, right = own.split_with_sizes(directions.sides(shape))
            images = _times([rows], left) / len(left), _times(others, right) / len(right)
            sketches = trace * torch.cat(images)
            directions.renew(shape, own[None], sketches[None], traces[None], damping)
    return {"directions": own, "sketches": sketches, "traces": traces}


def _correlations(shape: torch.Size, covariances: Tensor) -> list[Tensor | int]:
    """Return the correlations of a weight's outputs, inputs and kernel, or else their lengths.

    Format 5 laid their covariances end to end, leaving out the long sides. Adam's step has about
    the correlations of the gradient, and no variance of its own to speak of.
    """
    found: list[Tensor | int] = []
    for n in (n for n in (*shape[:2], math.prod(shape[2:])) if n > 1):
        if n > 2048 or n * n > 4 * math.prod(shape):
            found.append(n)
            continue
        own, covariances = covariances[: n * n].view(n, n), covariances[n * n :]
        deviations = own.diagonal().sqrt()
        found.append((own / deviations / deviations[:, None]).nan_to_num(0.0, 0.0, 0.0))
    return found


def _times(factors: list[Tensor | int], columns: Tensor) -> Tensor:
    """Multiply by the Kronecker product of some matrices, in which a length is an identity."""
    lengths = [factor if isinstance(factor, int) else len(factor) for factor in factors]
    product = columns.reshape(*lengths, -1)
    for dim, factor in enumerate(factors):
        if isinstance(factor, Tensor):
            product = torch.tensordot(factor, product, ([1], [dim])).movedim(0, dim)
    return product.reshape(columns.shape)


def continues_adam(rule: type[Rule], stored: dict[str, Any]) -> bool:
    """Whether this is a state of torch's Adam or AdamW, from which the method can go on."""
    groups = stored["param_groups"]
    is_adams = all("method" not in each and {"betas", "amsgrad"} <= each.keys() for each in groups)
    return is_adams and getattr(rule, "_continues_adam", False)


def from_adam(rule: type[Rule], stored: dict[str, Any], live_groups: list[Group]) -> dict[str, Any]:
    """Rewrite Adam's or AdamW's state as that of a rule with its moments and no other memory."""
    groups, states = list(stored["param_groups"]), {}
    for place, (saved, live) in enumerate(zip(groups, live_groups, strict=False)):
        if saved["amsgrad"]:
            raise ValueError("it uses amsgrad; load it into Reflected(torch.optim.Adam(...))")
        group = live | {key: value for key, value in saved.items() if key not in _TORCHS_OWN}
        groups[place] = group = group | {"training": True, "format": FORMAT}
        group["maximize"] = bool(group["maximize"])
        fields = {
            n: field for n, field in driver.fields_of(rule, group).items() if not field.source
        }
        for index, param in zip(saved["params"], live["params"], strict=False):
            if moments := stored["state"].get(index):
                state = {name: driver.create(each, param.detach()) for name, each in fields.items()}
                state |= {name: moments[name] for name in moments.keys() & {"step", *fields}}
                states[index] = state | {"lr": float(group["lr"]) or 1.0}  # there is none to scale
    return {"state": states, "param_groups": groups}


def finish_format_1(rule: type[Rule], group: Group, states: States) -> None:
    """Turn the points in a group's state into offsets from the parameters."""
    with torch.inference_mode(False), torch.no_grad():
        for bucket in started(rule, group, states):
            _convert(bucket)
    group["format"] = FORMAT


def _convert(bucket: Bucket) -> None:
    bucket.read()
    name, relative = iterates.locator(bucket)
    if name is not None and relative:
        query, z = bucket.w, bucket.buffer(name)
        if not bucket.group["training"]:
            query, z = z, query
            bucket.keep("query", query)
        _store_offset(bucket, name, query, z)
    elif bucket.halfway:
        if bucket.layout.keys.get("offset") == "z":  # it belongs to where the iteration began
            _store_offset(bucket, "offset", bucket.buffer("start"), bucket.buffer("offset"))
        if not bucket.group["extrapolated"]:
            query, _ = iterates.as_in_training(bucket)
            bucket.keep("start", query.minus(bucket.buffer("start")))
    if "back" not in bucket.layout.keys:
        for state in bucket.states:
            state.pop("back", None)  # OGDA's z − w, which is now −offset


def _store_offset(bucket: Bucket, name: str, query: Vector, z: Vector) -> None:
    if "resolved" in bucket.layout.fields:
        bucket.keep("resolved", z)
    bucket.keep(name, query.minus(z))
