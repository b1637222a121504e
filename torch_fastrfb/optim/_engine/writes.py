"""Writes that win: where the user has changed an entry, that value is the entry's iterate.

A rule that asks for this keeps what its last step left in the parameters, in the buffer ``left``.
Only a step acts on a write. Until then it can be undone, as by a loop that swaps weights back.
"""

from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._averaging.keys import AVERAGE
from torch_fastrfb.optim._engine.bucket import Bucket, assign
from torch_fastrfb.optim.vector import Vector


def win(state: dict[str, Any]) -> bool:
    """Whether writes win for the parameter with this state."""
    return "left" in state


def overlook(bucket: Bucket) -> None:
    """Let what was written so far shift the point, as it does under any other rule."""
    if bucket.has("left") and bucket.group["training"]:
        bucket.read()
        bucket.buffer("left").copy_(bucket.w)


def override(value: Tensor, w: Tensor, left: Tensor) -> Tensor:
    """Return ``value``, except where the user has written to ``w``."""
    return torch.where(w == left, value, w)


def average(bucket: Bucket, query: Vector) -> Vector:
    """Return the average of the iterates, with any written entry in place of its average."""
    mean = bucket.buffer(AVERAGE)
    if bucket.has("left"):
        assign(override, mean := mean.clone(), query, bucket.buffer("left"))
    return mean


def adopt(bucket: Bucket) -> None:
    """Make each written entry its own iterate and average, with nothing to look ahead to."""
    w, left = bucket.w, bucket.buffer("left")
    if numbers.on_host(w.parts[0]) and all(map(torch.equal, w.parts, left.parts)):
        return
    written = w.minus(left)._nonzero()
    for name in (*bucket.rule._forgotten_at_a_write, "excess"):
        if bucket.has(name):
            bucket.buffer(name)._clear_(written)
    if bucket.has(AVERAGE):
        bucket.buffer(AVERAGE)._take_(w, written)
    left.copy_(w)
