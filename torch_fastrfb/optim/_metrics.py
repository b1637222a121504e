"""Velocity and tangent residual, as one norm per tensor."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim import _shards
from torch_fastrfb.optim._bucket import Bucket, Group, States, working_dtype
from torch_fastrfb.optim.rule import State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import as_prox


def velocity(bucket: Bucket) -> list[Tensor]:
    """Return ‖z_k − z_{k−1}‖."""
    return bucket.norms(bucket.rule.displacement(*_last_step(bucket)))


def estimate(bucket: Bucket) -> list[Tensor]:
    """Return ‖F(w) + ξ‖."""
    _, s, t = _last_step(bucket)
    return bucket.norms(bucket.rule.unscale(s, t, bucket.proxes()))


def is_exact(group: Group) -> bool:
    """Whether :func:`residual` is the tangent residual itself rather than an upper bound."""
    return group.get("prox") is None or as_prox(group["prox"]).exact


@torch.no_grad()
def residual(group: Group, param: Tensor, states: States, scale: float = 1.0) -> Tensor:
    """Return dist(0, M(z) + F(z)), with z in ``param`` and its gradient in ``.grad``.

    ``scale`` is a loss scale that the gradient still carries. This also serves the groups of
    stock optimizers.
    """
    state: dict[str, Any] = states.get(param, {})
    grad: Any = param.grad
    z = _shards.local(param, param).to(working_dtype(param))
    if "master" in state:  # rounding to half precision would move z off a constraint's boundary
        master = _shards.local(state["master"], param)
        z = torch.where(master.to(param.dtype) == z, master, z)
    force = _shards.local(grad.to_dense() if grad.is_sparse else grad, param).to(z.dtype)
    force = force / (-scale if group.get("maximize") else scale)
    if not group.get("decoupled_weight_decay"):
        force = force + (group.get("weight_decay") or 0.0) * z
    if not is_exact(group):
        force = force + (_shards.local(state["xi"], param) if "xi" in state else math.inf)
    elif group.get("prox") is not None:
        force = force + _shards.localize(group["prox"], param).subgradient(z, -force)
    return _shards.norms([force], [param])[0]


def _last_step(bucket: Bucket) -> tuple[Vector, State, Step]:
    """Return what the last step left behind, looking through the swap of eval mode."""
    w, s = bucket.w, bucket.state()
    if not bucket.group["training"] and bucket.iterate is not None:
        query = getattr(s, bucket.iterate)
        setattr(s, bucket.iterate, w)
        w = query
    return w, s, bucket.facts(bucket.count, bucket.states[0]["lr"])
