"""The arithmetic of the average."""

import functools
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._engine import iterates, shards
from torch_fastrfb.optim._engine.buckets import Bucket
from torch_fastrfb.optim._engine.keys import AVERAGE, NONZERO
from torch_fastrfb.optim.vector import Vector, assign
from torch_fastrfb.prox.base import Indicator, Scalar, as_prox

_RECENCY = 16
_LONG_AT_ZERO = 0.05
"""An entry at zero is zero in the average too, once its other values have less than this share.

That is so when it has been zero for the last sixth of the run.
"""


def weight_at(k: Any, decay: float | None) -> Any:
    """Return the weight with which iterate number k enters the average.

    It is 16/(k + 15), but at least 1 − ``decay``. The iterates' shares then grow as k¹⁵, and the
    average is always about k/17 steps old.
    """
    weight = _RECENCY / (k + _RECENCY - 1)
    return weight if decay is None else numbers.clip(weight, low=1 - decay)


def update(buckets: list[Bucket], weight: Scalar) -> None:
    """Move the averages towards the iterates that a step has just reached, if all are finite."""
    if not buckets:
        return
    reached = [iterates.just_reached(bucket) for bucket in buckets]
    norms = [norm for z in reached for norm in z.norms()]
    finite = numbers.read(shards.total(norms, norms[0].device).isfinite())
    if finite is False:
        return
    for bucket, z in zip(buckets, reached, strict=True):
        if not bucket.has(AVERAGE):
            bucket.keep(AVERAGE, z)
        elif isinstance(finite, Tensor):  # the host must not read it
            blend = functools.partial(_blend, finite, weight)
            assign(blend, bucket.buffer(AVERAGE), z, portions=2)
        else:
            bucket.buffer(AVERAGE).lerp_(z, weight)
        if _makes_zeros(bucket):
            _keep_zeros(bucket, z, weight * finite)


def _blend(finite: Tensor, weight: Scalar, mean: Tensor, z: Tensor) -> Tensor:
    share = weight.to(mean) if isinstance(weight, Tensor) else weight
    return torch.where(finite.to(mean.device), mean.lerp(z, share), mean)


def _makes_zeros(bucket: Bucket) -> bool:
    """Whether the prox may be a penalty that holds entries at zero.

    A constraint is left out, because zeroing an entry could take the average out of its set.
    """
    prox = bucket.group["prox"]
    return prox is not None and not isinstance(as_prox(prox), Indicator)


def _keep_zeros(bucket: Bucket, z: Vector, weight: Scalar) -> None:
    """Set the average to zero where the iterate has long been zero."""
    mean = bucket.buffer(AVERAGE)
    if not bucket.has(NONZERO):
        bucket.keep(NONZERO, mean.signs()._abs_())
    share = bucket.buffer(NONZERO).lerp_(z.signs()._abs_(), weight)

    def sparse(mean: Tensor, z: Tensor, share: Tensor) -> Tensor:
        return torch.where((z == 0) & (share < _LONG_AT_ZERO), 0.0, mean)

    assign(sparse, mean, z, share, portions=2)
