"""Finding the iterate, putting it in the parameters, and putting the query point back, bit for bit.

A rule locates its iterate by a point or by an offset. A point is exchanged with the parameters.
With an offset, eval mode holds the query point in ``state["query"]``, since (w − offset) + offset
need not round back to w.

Between the halves of a two-gradient iteration the buffer ``start`` locates its beginning. After
``step()`` it holds w − start, so that a write to the parameters moves both. After
``extrapolation()`` it holds the point itself, which a write leaves alone, and the group's
``extrapolated`` says so.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fastrfb.optim import numbers
from torch_fastrfb.optim._engine import writes
from torch_fastrfb.optim._engine.buckets import Bucket, exact
from torch_fastrfb.optim._engine.keys import AVERAGE, TALLY
from torch_fastrfb.optim.resolvent import projected
from torch_fastrfb.optim.state import State
from torch_fastrfb.optim.vector import Vector, assign, assign_by_name
from torch_fastrfb.prox.base import Indicator, Prox, as_prox


def locator(bucket: Bucket) -> tuple[str | None, bool]:
    """Name the buffer that locates the iterate, and say whether it holds w − z rather than z."""
    name = None if bucket.frozen else bucket.rule.iterate(bucket.halfway)
    if name == "start":
        return name, bucket.halfway and not bucket.group["extrapolated"]
    return name, name == "offset"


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
        query = _Offset(bucket, name).query_after_writes()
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
        is_difference = field.scaled and field.kind == "filled"
        if is_difference or each == "excess" or (each == name and relative):
            buffer = bucket.buffer(each)
            buffer.copy_(Vector([torch.zeros_like(part) for part in buffer.parts]))
        elif field.kind == "point" or each == name:
            bucket.buffer(each).copy_(bucket.w)
    if bucket.has("left"):
        bucket.buffer("left").copy_(bucket.w)


def adopt_writes(bucket: Bucket, average: bool = True, extrapolated: bool | None = None) -> None:
    """In train mode, apply the rule for writes to the state, and to the ``average`` if wanted.

    The bucket must have been read.
    """
    if not (bucket.has("left") and bucket.group["training"]):
        return
    differences, points = _remembered(bucket, extrapolated)
    if not average:
        points.pop(AVERAGE, None)
    left = bucket.buffer("left")
    writes.adopt(bucket.w, left, list(differences.values()), list(points.values()))
    left.copy_(bucket.w)


def _remembered(
    bucket: Bucket, extrapolated: bool | None = None
) -> tuple[dict[str, Vector], dict[str, Vector]]:
    """Return the differences and the points that follow a write, by name."""
    if extrapolated is None:
        extrapolated = bucket.group.get("extrapolated", False)
    differences, points = bucket.layout.remembered(bucket.halfway and not extrapolated)
    points.append("past_point")  # or the step search could go back to before the write
    return (
        {name: bucket.buffer(name) for name in differences if bucket.has(name)},
        {name: bucket.buffer(name) for name in (*points, AVERAGE) if bucket.has(name)},
    )


def average(bucket: Bucket) -> Vector:
    """Return the average in either mode, as the writes since the last step will leave it."""
    mean = bucket.buffer(AVERAGE)
    if not bucket.has("left"):
        return mean
    bucket.read()
    query, _ = as_in_training(bucket)
    moves = [(query, bucket.buffer("left"))]
    name, relative = locator(bucket)
    if name is not None and relative and not bucket.group["training"]:
        moves.append((bucket.w, _Offset(bucket, name).step_back(query.clone())))
    for now, before in moves:
        if not writes.none_in(now, before):
            assign(writes.carried, mean := mean.clone(), now, before)
    return mean


def as_in_training(bucket: Bucket) -> tuple[Vector, State]:
    """Return the query point and the state as the last step left them, in either mode."""
    name, relative = locator(bucket)
    w, s = bucket.w, bucket.state()
    if bucket.group["training"] or name is None:
        return w, s
    if relative:
        return _Offset(bucket, name).query(), s
    query = getattr(s, name)
    setattr(s, name, w)
    return query, s


def fix_start(bucket: Bucket) -> None:
    """Halfway through an iteration, make ``start`` the point itself."""
    bucket.read()
    bucket.keep("start", _start(bucket, extrapolated=False))


def take_back_first_half(bucket: Bucket, extrapolated: bool) -> None:
    """Return to where the iteration began, for parameters that got no second gradient."""
    bucket.read()
    adopt_writes(bucket, extrapolated=extrapolated)
    bucket.w.copy_(_start(bucket, extrapolated))
    if bucket.has("excess"):
        bucket.w.sub_(bucket.buffer("excess"))
    if bucket.has("left"):
        bucket.buffer("left").copy_(bucket.w)
    bucket.write()
    for state in bucket.states:
        state["step"] -= 1
        if TALLY in state:
            state[TALLY][0] -= 1


def _start(bucket: Bucket, extrapolated: bool) -> Vector:
    stored = bucket.buffer("start")
    start = stored.clone() if extrapolated else bucket.w.minus(stored)
    if bucket.rule.iterate(halfway=True) == "start" and bucket.has("resolved"):
        assign(exact, start, bucket.w, bucket.buffer("resolved"))
    return start


class _Offset:
    """The way between the query point and the iterate, for a rule that keeps their difference."""

    def __init__(self, bucket: Bucket, name: str) -> None:
        self.bucket, self.name, prox = bucket, name, bucket.group["prox"]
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
        buffers = dict(self.buffers)
        if "left" in buffers and writes.none_in(w, buffers["left"]):
            del buffers["left"]

        def find(w: Tensor, *rest: Tensor) -> Tensor:
            return _iterate(w, **dict(zip(buffers, rest, strict=True)))

        if len(buffers) == 1:
            w.sub_(buffers["offset"])
        else:
            assign(find, w, *buffers.values())
        if self.projects:
            _project_(self.bucket.proxes() or (), w)
        return w

    def query(self) -> Vector:
        """In eval mode, return the query point that was set aside. It may alias the state."""
        bucket, buffers = self.bucket, self.buffers
        if bucket.has("query"):
            return bucket.buffer("query")
        # A distributed checkpoint does not bring "query" back.
        if bucket.has("left"):
            return bucket.buffer("left").clone()
        query = bucket.w.clone().add_(buffers["offset"])
        return query.sub_(buffers["excess"]) if "excess" in buffers else query

    def query_after_writes(self) -> Vector:
        """Return :meth:`query`, once the state has followed what was written in eval mode."""
        bucket, buffers, query = self.bucket, self.buffers, self.query()
        if not (bucket.has("query") or bucket.has("left")):
            return query  # it was worked out from the parameters as they are
        if numbers.on_host(query.parts[0]) and writes.none_in(
            bucket.w, self.step_back(query.clone())
        ):
            return query
        if self.projects and "resolved" not in buffers:
            buffers["resolved"] = self.step_back(query.clone())
        differences, points = _remembered(bucket) if bucket.has("left") else ({}, {})
        differences.pop(self.name, None)  # it is among the buffers, as "offset"

        def follow(old: dict[str, Tensor]) -> dict[str, Tensor]:
            z, expected = old["z"], _iterate(old["query"], **{name: old[name] for name in buffers})
            untouched, new = z == expected, {}
            if "left" in old:
                # What was written before eval() is taken up too, since "left" is about to change.
                amount = writes.size(z, expected) + writes.size(old["query"], old["left"])
                for name in {"offset", *differences}:
                    new[name] = writes.shrunk(old[name], amount)
                for name in points:
                    point = writes.carried(old[name], old["query"], old["left"])
                    new[name] = writes.carried(point, z, expected)
            offset, excess = ((old | new).get(name) for name in ("offset", "excess"))
            new["query"] = z + offset - (excess if "excess" in buffers else 0)  # type: ignore[operator]
            if "left" in old:
                new["left"] = new["query"]
            for name in new:
                new[name] = torch.where(untouched, old[name], new[name])
            return new

        assign_by_name(follow, {"z": bucket.w, "query": query} | differences | points | buffers)
        return query


def _iterate(
    w: Tensor,
    offset: Tensor,
    resolved: Tensor | None = None,
    excess: Tensor | None = None,
    left: Tensor | None = None,
) -> Tensor:
    """Return z = w + excess − offset, without rounding if that is the prox's last output."""
    if left is not None:
        amount = writes.size(w, left)
        offset = writes.shrunk(offset, amount)
        excess = None if excess is None else writes.shrunk(excess, amount)
    z = w - offset if excess is None else w + excess - offset
    if resolved is None:
        return z
    found = exact(z, offset if excess is None else offset.abs() + excess.abs(), resolved)
    return found if left is None else torch.where(amount > 0, z, found)


def _project_(proxes: Sequence[Prox], x: Vector) -> None:
    """Project ``x`` in place, and in portions if its prox is the same for every entry."""
    prox = proxes[0]
    if prox.separable and not any(isinstance(value, Tensor) for value in vars(prox).values()):
        assign(prox, x)
    else:
        x.copy_(projected(proxes, x))
