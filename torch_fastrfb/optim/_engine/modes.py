"""Putting the iterate in the parameters, and the query point back, bit for bit.

A rule locates its iterate by a point or by an offset. A point is exchanged with the parameters.
With an offset, eval mode holds the query point in ``state["query"]``, since (w − offset) + offset
need not round back to w.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fastrfb.optim._engine import writes
from torch_fastrfb.optim._engine.bucket import Bucket, assign, exact
from torch_fastrfb.optim.resolvent import projected
from torch_fastrfb.optim.state import State
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Indicator, Prox, as_prox


def locator(bucket: Bucket) -> tuple[str | None, bool]:
    """Name the buffer that locates the iterate, and say whether it holds w − z rather than z."""
    name = None if bucket.frozen else bucket.rule.iterate(bucket.halfway)
    if name == "start":
        return name, bucket.halfway and not bucket.group["extrapolated"]
    return name, name == "offset" and name in bucket.rule.state_type.declared


def iterate(bucket: Bucket) -> Vector:
    """Return the iterate in either mode. The result may alias the parameters or the state."""
    name, relative = locator(bucket)
    bucket.read()
    if name is None or not bucket.group["training"]:
        return bucket.w
    if not relative:
        return bucket.buffer(name)
    return _Offset(bucket, name).step_back(bucket.w.clone())


def just_reached(bucket: Bucket) -> Vector:
    """Return the iterate right after a step, when nothing can have been written."""
    if locator(bucket) != ("offset", True) or bucket.group["prox"] is not None:
        return iterate(bucket)
    return bucket.w.minus(bucket.buffer("offset"))


def switch(bucket: Bucket, training: bool) -> None:
    """Change to train mode or to eval mode, from the other."""
    name, relative = locator(bucket)
    if name is None:
        return
    bucket.read()
    w = bucket.w
    if not relative:
        held, buffer = w.clone(), bucket.buffer(name)
        w.copy_(buffer)
        buffer.copy_(held)
    elif training:
        query = _Offset(bucket, name).query(in_place=True)
        if "resolved" in bucket.layout.fields:
            bucket.keep("resolved", w)
        w.copy_(query)
        for state in bucket.states:
            state.pop("query", None)
    else:
        bucket.keep("query", w)
        _Offset(bucket, name).step_back(w)
    bucket.write()


def come_to_rest(bucket: Bucket) -> None:
    """Make the parameters the iterate, and forget the motion that led elsewhere."""
    bucket.read()
    name, relative = locator(bucket)
    for each, field in bucket.layout.fields.items():
        if not bucket.has(each) or field.kind == "scalar":
            continue
        if field.scaled or each == "excess" or (each == name and relative):
            buffer = bucket.buffer(each)
            buffer.copy_(Vector([torch.zeros_like(part) for part in buffer.parts]))
        elif field.kind == "point" or each == name:
            bucket.buffer(each).copy_(bucket.w)


def as_in_training(bucket: Bucket) -> tuple[Vector, State]:
    """Return the query point and the state as the last step left them, in either mode."""
    name, relative = locator(bucket)
    w, s = bucket.w, bucket.state()
    if bucket.group["training"] or name is None:
        return w, s
    if relative:
        return _Offset(bucket, name).query(in_place=False), s
    query = getattr(s, name)
    setattr(s, name, w)
    return query, s


class _Offset:
    """The way between the query point and the iterate, for a rule that keeps their difference."""

    def __init__(self, bucket: Bucket, name: str) -> None:
        self.bucket, prox = bucket, bucket.group["prox"]
        self.buffers = {"offset": bucket.buffer(name)}
        if prox is not None and bucket.has("resolved"):
            self.buffers["resolved"] = bucket.buffer("resolved")
        if name == "offset" and bucket.has("excess"):
            self.buffers["excess"] = bucket.buffer("excess")
        if bucket.has("left"):
            self.buffers["left"] = bucket.buffer("left")
        # A write may have put the iterate outside a box. Other projections would add rounding,
        # and so stand in only for a "resolved" that a distributed checkpoint did not bring back.
        is_set = prox is not None and isinstance(as_prox(prox), Indicator)
        self.projects = is_set and (prox.separable or "resolved" not in self.buffers)

    def step_back(self, w: Vector) -> Vector:
        """Turn the query point ``w`` into the iterate, in place."""
        if len(self.buffers) == 1:
            w.sub_(self.buffers["offset"])
        else:
            assign(lambda w, *rest: _iterate(w, **self._named(rest)), w, *self.buffers.values())
        if self.projects:
            _project_(self.bucket.proxes() or (), w)
        return w

    def query(self, in_place: bool) -> Vector:
        """In eval mode, return the query point, moved by whatever the user has written since."""
        bucket, buffers = self.bucket, self.buffers
        stored = next(filter(bucket.has, ("query", "left")), None)
        if stored is None:  # a distributed checkpoint does not bring "query" back
            query = bucket.w.clone().add_(buffers["offset"])
            return query.sub_(buffers["excess"]) if "excess" in buffers else query
        query = bucket.buffer(stored)
        query = query if in_place and stored == "query" else query.clone()
        if self.projects and "resolved" not in buffers:
            buffers["resolved"] = self.step_back(query.clone())

        def choose(query: Tensor, z: Tensor, *rest: Tensor) -> Tensor:
            known = self._named(rest)
            moved = z if "left" in known else z + known["offset"] - known.get("excess", 0)
            return torch.where(z == _iterate(query, **known), query, moved)

        assign(choose, query, bucket.w, *buffers.values())
        return query

    def _named(self, tensors: Sequence[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.buffers, tensors, strict=True))


def _iterate(
    w: Tensor,
    offset: Tensor,
    resolved: Tensor | None = None,
    excess: Tensor | None = None,
    left: Tensor | None = None,
) -> Tensor:
    """Return z = w + excess − offset, without rounding if that is the prox's last output."""
    z = w - offset if excess is None else w + excess - offset
    if resolved is not None:
        z = exact(z, offset if excess is None else offset.abs() + excess.abs(), resolved)
    return z if left is None else writes.override(z, w, left)


def _project_(proxes: Sequence[Prox], x: Vector) -> None:
    """Project ``x`` in place, and in portions if its prox is the same for every entry."""
    prox = proxes[0]
    if prox.separable and not any(isinstance(value, Tensor) for value in vars(prox).values()):
        assign(prox, x)
    else:
        x.copy_(projected(proxes, x))
