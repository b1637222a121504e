"""A player's history, reduced to the numbers that its curves and its verdict rest on."""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fastrfb.monitor import sizes, sums
from torch_fastrfb.monitor.history import History
from torch_fastrfb.monitor.track import SNAPSHOT

FEWEST_STEPS = 16
"""The steps that it takes before there are any statistics."""
_ROUNDING = 3e-5
"""Below this share of their peak, rounding can make exact gradients look noisy."""


class Reading(NamedTuple):
    """What a player's recent steps show. Only the first three numbers have units."""

    signal: float
    """The size of the gradient without its minibatch noise."""
    noise: float
    """The size of that noise."""
    net_velocity: float
    """The distance between the weights now and some steps ago, divided by those steps."""
    steps: int
    """How many steps were read."""
    finite: bool
    """Whether the latest gradients and weights are."""
    stuck: bool
    """Whether its weights stand still, though there are gradients that nothing blocks."""
    share_of_peak: float
    """The gradient's present size, as a share of its largest in the run."""
    gradient_growth: float
    """The gradient's present size, as a multiple of its largest in the first half of the steps."""
    weight_growth: float
    """The same for the weights."""
    roughness: float
    """The share of the gradient that its predecessors do not foretell: near 0 if it is exact."""
    spikiness: float
    """The typical factor by which the gradient's size changes from one step to the next."""
    growth: list[float]
    """This and the next four are those of :class:`~torch_fastrfb.monitor.sums.Sums`."""
    cycling: float
    period: float
    tensor_cycling: float
    tensor_period: float


def read(history: History, constrained: bool = False) -> Reading:
    """Reduce a history of at least ``FEWEST_STEPS`` steps. ``constrained`` says it has a prox."""
    cleaned = sizes.unblocked(history, sizes.resting_on_bounds(history, constrained))
    steps = len(history)
    # Each size is the median over a few steps, so that one unlucky batch does not count.
    recent = sizes.norms(history, cleaned.gradients[-sizes.RECENT :])
    now = float(recent[-max(SNAPSHOT, min(steps // 8, 64)) :].median())
    past = sizes.norms(history, history.snapshots).median(1).values
    peak = max([now, *past[past.isfinite()].tolist()])
    earlier = slice(0, steps // 2, 1 + steps // sizes.RECENT)
    changes = (recent[1:] / recent[:-1]).log().abs().nan_to_num(0, math.inf)
    late_weights = history.weights[-sizes.RECENT :]
    return Reading(
        *sizes.signal_and_noise(history, cleaned),
        sizes.velocity(history, sizes.RECENT),
        steps,
        finite(history),
        now > 0 and bool((late_weights == late_weights[-1]).all()),
        _ratio(now, peak),
        _ratio(now, _largest(history, history.gradients[earlier])),
        _ratio(_largest(history, late_weights[-16:]), _largest(history, history.weights[earlier])),
        _roughness(history, peak),
        float(changes.median().exp()),
        *(sums.measure(cleaned) or sums.Sums([], 0.0, 0.0, 0.0, 0.0)),
    )


def finite(history: History) -> bool:
    """Whether the last gradient and the present weights are finite."""
    return bool(history.squares[-1].isfinite().all() and history.weights[-1].isfinite().all())


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else 0.0


def _largest(history: History, rows: Tensor) -> float:
    return float(sizes.norms(history, rows).max())


def _roughness(history: History, peak: float) -> float:
    """Return the unpredictable share of the last gradients that stood clear of rounding."""
    runs = torch.cat([history.snapshots, history.gradients[None, -SNAPSHOT:]]).double()
    clear = runs[sizes.norms(history, runs).amax(1) > _ROUNDING * peak][-3:]
    shares = [sizes.unpredictable(run @ run.T, order=3) for run in clear]
    return statistics.median(shares) if shares else 1.0
