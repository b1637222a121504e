"""The discriminator's scores on real and on generated data."""

from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor

_BATCHES = 64
"""The batches that are remembered."""
_MOST = 256
"""The scores that are kept of each side of a batch."""


class ScoreSummary(NamedTuple):
    """The scores of the last batches, in four numbers."""

    real: float
    """The mean on real data."""
    fake: float
    """The mean on generated data."""
    real_positive: float
    """The share of real data that scores above 0."""
    separation: float
    """How often a real sample outscores a generated one of its batch: 0.5 by chance, at most 1."""


class Scores:
    """Keeps the last batches of scores on their device, at one launch a batch."""

    def __init__(self) -> None:
        self._batches: deque[tuple[Tensor, int]] = deque(maxlen=_BATCHES)
        """Each batch's real scores followed by its generated ones, and how many are real."""

    def add(self, real: Tensor, fake: Tensor) -> None:
        """Remember a batch, or evenly spaced entries of a large one."""
        real, fake = _thinned("real", real), _thinned("fake", fake)
        self._batches.append((torch.cat([real, fake]), len(real)))

    def summary(self) -> ScoreSummary | None:
        """Summarise the remembered batches, if there are any. This waits for the device."""
        if not self._batches:
            return None
        sides = [(scores[:real], scores[real:]) for scores, real in self._fetched()]
        real, fake = (torch.cat(side) for side in zip(*sides, strict=True))
        wins = [(high[:, None] - low).sign().mean() for high, low in sides]  # a tie counts half
        positive, separation = (real > 0).float().mean(), (1 + torch.stack(wins).mean()) / 2
        return ScoreSummary(*map(float, (real.mean(), fake.mean(), positive, separation)))

    def state_dict(self) -> dict[str, Any]:
        """Return the remembered batches."""
        return {"batches": self._fetched()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Replace the remembered batches."""
        self._batches = deque(state["batches"], _BATCHES)

    def _fetched(self) -> list[tuple[Tensor, int]]:
        fetched = [(scores.to("cpu", torch.float32), real) for scores, real in self._batches]
        self._batches = deque(fetched, _BATCHES)  # so that no batch is fetched twice
        return fetched


def _thinned(name: str, scores: Tensor) -> Tensor:
    if not isinstance(scores, Tensor) or not scores.numel():
        got = "an empty one" if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(
            f"the {name} scores must be a tensor, got {got}; join several with torch.cat"
        )
    flat = scores.detach().flatten()
    return flat if len(flat) <= _MOST else flat[:: -(-len(flat) // _MOST) | 1]
