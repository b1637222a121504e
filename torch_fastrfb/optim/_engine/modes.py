"""Putting the iterate in the parameters, and the query point back, bit for bit.

A rule locates its iterate by a point or by an offset. A point is exchanged with the parameters.
With an offset, eval mode holds the query point in ``state["query"]``, since (w − offset) + offset
need not round back to w.
"""

import torch
from torch import Tensor

from torch_fastrfb.optim._engine.bucket import Bucket, assign, exact
from torch_fastrfb.optim.state import State
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox import _batched
from torch_fastrfb.prox.base import Indicator, as_prox


def locator(bucket: Bucket) -> tuple[str | None, bool]:
    """Name the buffer that locates the iterate, and say whether it holds w − z rather than z."""
    name = None if bucket.frozen else bucket.rule.iterate(bucket.halfway)
    from_query = bucket.halfway and name == "start" and not bucket.group["extrapolated"]
    return name, from_query or (name == "offset" and name in bucket.rule.state_type.declared)


def iterate(bucket: Bucket) -> Vector:
    """Return the iterate in either mode. The result may alias the parameters or the state."""
    name, relative = locator(bucket)
    bucket.read()
    if name is None or not bucket.group["training"]:
        return bucket.w
    buffer = bucket.buffer(name)
    return _made_exact(bucket, bucket.w.minus(buffer), buffer) if relative else buffer


def switch(bucket: Bucket, training: bool) -> None:
    """Change to train mode or to eval mode, from the other."""
    name, relative = locator(bucket)
    if name is None:
        return
    bucket.read()
    w, buffer = bucket.w, bucket.buffer(name)
    if not relative:
        held = w.clone()
        w.copy_(buffer)
        buffer.copy_(held)
    elif training:
        query = _query(bucket, buffer, in_place=True)
        if "resolved" in bucket.layout.fields:
            bucket.keep("resolved", w)
        w.copy_(query)
        for state in bucket.states:
            state.pop("query", None)
    else:
        bucket.keep("query", w)
        _made_exact(bucket, w.sub_(buffer), buffer)
    bucket.write()


def as_in_training(bucket: Bucket) -> tuple[Vector, State]:
    """Return the query point and the state as the last step left them, in either mode."""
    (name, relative), w, s = locator(bucket), bucket.w, bucket.state()
    if bucket.group["training"] or name is None:
        return w, s
    if relative:
        return _query(bucket, bucket.buffer(name), in_place=False), s
    query = getattr(s, name)
    setattr(s, name, w)
    return query, s


def _made_exact(bucket: Bucket, z: Vector, offset: Vector) -> Vector:
    """Remove from z = w − offset, in place, the rounding that takes it off its prox's output."""
    prox = bucket.group["prox"]
    if prox is not None and bucket.has("resolved"):
        assign(exact, z, offset, bucket.buffer("resolved"))
    elif prox is not None and isinstance(as_prox(prox), Indicator):
        # A distributed checkpoint does not bring "resolved" back.
        z.copy_(Vector(_batched.apply(bucket.proxes() or (), z.parts, [1.0] * len(z.parts))))
    return z


def _query(bucket: Bucket, offset: Vector, in_place: bool) -> Vector:
    """In eval mode, return the query point, moved by whatever the user has written since."""
    if not bucket.has("query"):  # nor does a distributed checkpoint bring this back
        return bucket.w.clone().add_(offset)

    def choose(query: Tensor, z: Tensor, offset: Tensor, *resolved: Tensor) -> Tensor:
        shown = exact(query - offset, offset, *resolved) if resolved else query - offset
        return torch.where(z == shown, query, z + offset)

    query = bucket.buffer("query") if in_place else bucket.buffer("query").clone()
    resolved = []
    if bucket.group["prox"] is not None:
        kept = bucket.has("resolved")
        resolved = [
            bucket.buffer("resolved") if kept else _made_exact(bucket, query.minus(offset), offset)
        ]
    assign(choose, query, bucket.w, offset, *resolved)
    return query
