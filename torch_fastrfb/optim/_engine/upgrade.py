"""Bringing state of an earlier format up to today's.

Formats 3 to 5 only add optional entries to format 2.

Format 1 holds points where later ones hold their offsets from the parameters, under the same keys.
Offsets need the parameters, which a user may load after the optimizer. So a group stays in its
old format until it is first used.
"""

import torch

from torch_fastrfb.optim._engine import modes
from torch_fastrfb.optim._engine.bucket import Bucket, Group, States, started
from torch_fastrfb.optim._engine.checkpoint import FORMAT
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.vector import Vector


def upgrade(rule: type[Rule], groups: list[Group], states: States) -> None:
    """Convert the state of every group that is still in an earlier format."""
    for group in groups:
        if group["format"] == 1:
            with torch.inference_mode(False), torch.no_grad():
                for bucket in started(rule, group, states):
                    _convert(bucket)
        group["format"] = FORMAT


def _convert(bucket: Bucket) -> None:
    bucket.read()
    name, relative = modes.locator(bucket)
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
            query, _ = modes.as_in_training(bucket)
            bucket.keep("start", query.minus(bucket.buffer("start")))
    if "back" not in bucket.layout.keys:
        for state in bucket.states:
            state.pop("back", None)  # OGDA's z − w, which is now −offset


def _store_offset(bucket: Bucket, name: str, query: Vector, z: Vector) -> None:
    if "resolved" in bucket.layout.fields:
        bucket.keep("resolved", z)
    bucket.keep(name, query.minus(z))
