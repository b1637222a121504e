"""The two halves of a two-gradient iteration.

Between them the buffer ``start`` locates the iteration's beginning. After ``step()`` it holds
w − start, so that a write to the parameters moves both. After ``extrapolation()`` it holds the
point itself, which a write leaves alone, and the group's ``extrapolated`` says so.
"""

from torch import Tensor

from torch_fastrfb.optim._engine import modes
from torch_fastrfb.optim._engine.bucket import TALLY, Bucket, Layout, States, exact
from torch_fastrfb.optim.vector import Vector, assign


def align(layout: Layout, params: list[Tensor], states: States) -> list[Tensor]:
    """Keep a group's parameters in the same half of a two-gradient iteration.

    One that has no second gradient goes back to where the iteration began. Those that had no
    first gradient are returned: they use the second one for both halves.
    """
    group = layout.group
    halfway = {param for param in group["params"] if states.get(param, {}).get("step", 0) % 2}
    extrapolated, group["extrapolated"] = group["extrapolated"], False
    if not (extrapolated or (halfway and params)):
        return []
    stranded = halfway.difference(params)
    for bucket in layout.buckets([p for p in group["params"] if p in stranded], states):
        _retreat(bucket, extrapolated)
    return [param for param in params if param not in halfway]


def fix_start(bucket: Bucket) -> None:
    """Make ``start`` the point itself."""
    bucket.read()
    bucket.keep("start", _start(bucket, extrapolated=False))


def _start(bucket: Bucket, extrapolated: bool) -> Vector:
    stored = bucket.buffer("start")
    start = stored.clone() if extrapolated else bucket.w.minus(stored)
    if bucket.rule.iterate(halfway=True) == "start" and bucket.has("resolved"):
        assign(exact, start, bucket.w, bucket.buffer("resolved"))
    return start


def _retreat(bucket: Bucket, extrapolated: bool) -> None:
    """Take back the first half."""
    bucket.read()
    modes.adopt_writes(bucket, extrapolated=extrapolated)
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
