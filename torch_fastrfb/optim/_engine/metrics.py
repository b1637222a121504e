"""Velocity and tangent residual, as one norm for each parameter."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim._engine import iterates, shards
from torch_fastrfb.optim._engine.buckets import Bucket, Group, States, merged
from torch_fastrfb.optim._engine.driver import working_dtype
from torch_fastrfb.optim._engine.keys import GRADIENT_NORM
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox import _placed
from torch_fastrfb.prox.base import as_prox

Norms = dict[Tensor, Tensor]
"""A norm for each parameter."""

VELOCITY, ESTIMATE = "velocity", "tangent_residual_estimate"


@torch.no_grad()
def last_norms(buckets: list[Bucket], *quantities: str) -> dict[str, Norms]:
    """Return ‖z_k − z_{k−1}‖, ‖F(w) + ξ‖ or both, from what the last step left behind."""
    columns: dict[str, list[Tensor]] = {quantity: [] for quantity in quantities}
    buckets = [bucket for bucket in buckets if not bucket.frozen]
    for bucket in buckets:
        w, s = iterates.as_in_training(bucket)
        t = bucket.last_step()
        if VELOCITY in columns:
            columns[VELOCITY] += bucket.rule.displacement(w, s, t).norms()
        if ESTIMATE in columns and bucket.has(GRADIENT_NORM):
            columns[ESTIMATE] += Vector([s[GRADIENT_NORM] for s in bucket.states]).clone().parts
        elif ESTIMATE in columns:
            residual = bucket.rule.scaling.undo(vars(s)["r"], s, t, bucket.proxes())
            tuner = bucket.layout.tuner
            columns[ESTIMATE] += (residual if tuner is None else tuner.undo(residual, s)).norms()
    params = [param for bucket in buckets for param in bucket.params]
    whole = shards.whole(list(columns.values()), params)
    return {
        quantity: dict(zip(params, norms, strict=True))
        for quantity, norms in zip(columns, whole, strict=True)
    }


def is_exact(group: Group) -> bool:
    """Whether :func:`residuals` gives the tangent residual itself rather than an upper bound."""
    return group.get("prox") is None or as_prox(group["prox"]).exact


@torch.no_grad()
def residuals(groups: Iterable[Group], states: States, scale: float = 1.0) -> Norms:
    """Return dist(0, M(z) + F(z)), with z in the parameters that have a gradient.

    ``scale`` is a loss scale that the gradients still carry. This also serves the groups of
    stock optimizers.
    """
    local = {
        param: torch.linalg.vector_norm(_force(group, param, states.get(param, {}), scale))
        for group in groups
        for param in group["params"]
        if param.grad is not None
    }
    return shards.whole_norms(local)


def _force(group: Group, param: Any, state: dict[str, Any], scale: float) -> Tensor:
    """Return this rank's part of the shortest element of M(z) + F(z)."""
    z = shards.local(param, param)
    if "master" in state:  # rounding to half precision would move z off a constraint's boundary
        z = merged(shards.local(state["master"], param), z)
    z = z.to(working_dtype(param))
    grad = param.grad if param.grad.layout is torch.strided else param.grad.to_dense()
    force = shards.local(grad, param).to(z.dtype) / (-scale if group.get("maximize") else scale)
    if not group.get("decoupled_weight_decay"):
        force = force + (group.get("weight_decay") or 0.0) * z
    if not is_exact(group):
        return force + (shards.local(state["xi"], param) if "xi" in state else math.inf)
    if group.get("prox") is None:
        return force
    prox = shards.localize(_placed.on(group["prox"], param.device), param)
    return force + prox.subgradient(z, -force)
