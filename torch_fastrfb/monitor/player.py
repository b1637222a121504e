"""A player as a whole: its recorders, under however many optimizers, read together."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_fastrfb.monitor.history import History, joined
from torch_fastrfb.monitor.recorder import Recorder


class Recording(NamedTuple):
    """A player's history, and the parameter that each of its tensors is."""

    history: History
    params: list[Tensor]


def fetch(recorders: Sequence[Recorder], steps: int) -> Recording | None:
    """Bring a player's last steps to the CPU, or return None if it has taken none."""
    tracks = [track for recorder in recorders for track in recorder.tracks if track.steps]
    if not tracks:
        return None
    history = joined([track.history(steps) for track in tracks])
    params = [param for track in tracks for param in track.params]
    return Recording(history, params) if len(history) and len(history.squares) else None
