"""The occasional work of a scaling, such as SOAP's new bases. It stays outside of a graph."""

import warnings

import torch

from torch_fastrfb._precision import full_precision
from torch_fastrfb.optim._engine.bucket import Bucket
from torch_fastrfb.optim._engine.tallies import REFRESHED

_OVERDUE = 200


@torch.no_grad()
def run_if_due(bucket: Bucket) -> None:
    """Refresh if that has fallen due since it was last considered, going by the host's count."""
    state, scaling = bucket.states[0], bucket.rule.scaling
    count = state["step"]
    if scaling._refresh_due(bucket.group, state.get(REFRESHED, count - 1), count):
        with full_precision():
            scaling._refresh(bucket.w, bucket.state())
    if REFRESHED in state:
        for each in bucket.states:
            each[REFRESHED] = count


def warn_if_forgotten(bucket: Bucket) -> None:
    """Warn if many replays have gone by without ``refresh()``."""
    state = bucket.states[0]
    done = state[REFRESHED]
    if bucket.rule.scaling._refresh_due(bucket.group, done, state["step"] - _OVERDUE):
        warnings.warn(
            f"{bucket.rule.__name__}'s bases are {state['step'] - done} steps old, since a graph "
            "does not renew them; call opt.refresh() after each replay",
            stacklevel=2,
        )
