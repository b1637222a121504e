"""A player's history, reduced to the numbers that its curves and its verdict rest on."""

import math
import statistics
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from torch_fastrfb.monitor import sizes, sums
from torch_fastrfb.monitor.history import History
from torch_fastrfb.monitor.track import SNAPSHOT

FEWEST_STEPS = 12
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
    stuck: bool
    """Whether its weights stand still, though there are gradients that nothing blocks."""
    blocked: bool
    """Whether bounds hold back all of its weights."""
    share_of_peak: float
    """The gradient's present size, as a share of its largest in the run."""
    rise: float
    """The gradient's present size, as a multiple of that in the first steps of the run."""
    jolt: float
    """The factor, 1 or more, by which the gradient's size changed within the run's first steps."""
    gradient_growth: float
    """The gradient's present size, as a multiple of its largest in the first half of the steps."""
    weight_growth: float
    """The same for the weights."""
    roughness: float
    """The share of the gradient that its predecessors do not foretell: near 0 if it is exact."""
    growth: list[float]
    """This and the next four are those of :class:`~torch_fastrfb.monitor.sums.Sums`."""
    cycling: float
    period: float
    tensor_cycling: float
    tensor_period: float


def read(history: History, constrained: bool = False) -> Reading:
    """Reduce a history of at least ``FEWEST_STEPS`` steps. ``constrained`` says it has a prox."""
    resting = sizes.resting_on_bounds(history, constrained)
    cleaned = sizes.unblocked(history, resting)
    steps = len(history)
    # Each size is the median over a few steps, so that one unlucky batch does not count.
    recent = cleaned.gradients[-max(SNAPSHOT, min(steps // 8, 64)) :]
    now = float(sizes.norms(history, recent).median())
    past = sizes.norms(history, history.snapshots).median(1).values
    first = sizes.norms(history, history.snapshots[:1, 0])
    peak = max([now, *(size for size in (*first.tolist(), *past.tolist()) if size < math.inf)])
    earlier = slice(0, steps // 2, 1 + steps // sizes.RECENT)
    late_weights = history.weights[-sizes.RECENT :]
    signal, noise = sizes.signal_and_noise(history, cleaned)
    return Reading(
        signal=signal,
        noise=noise,
        net_velocity=sizes.velocity(history, sizes.RECENT),
        steps=steps,
        stuck=now > 0 and bool((late_weights == late_weights[-1]).all()),
        blocked=bool(resting.all()) and (constrained or bool(history.squares[-1].any())),
        share_of_peak=_ratio(now, peak),
        rise=_ratio(now, float(past[:1].sum())),
        jolt=_jolt(float(first.sum()), float(past[:1].sum())),
        gradient_growth=_ratio(now, _largest(history, history.gradients[earlier])),
        weight_growth=_ratio(
            _largest(history, late_weights[-SNAPSHOT:]), _largest(history, history.weights[earlier])
        ),
        roughness=_roughness(history, peak),
        **(sums.measure(cleaned) or sums.Sums([], 0.0, 0.0, 0.0, 0.0))._asdict(),
    )


def finite(history: History) -> bool:
    """Whether the last gradient and the present weights are finite."""
    return bool(history.squares[-1].isfinite().all() and history.weights[-1].isfinite().all())


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else 0.0


def _jolt(first: float, soon_after: float) -> float:
    """Compare two sizes. A first gradient of zero, as weights of zero give, counts as no change."""
    if not first:
        return 1.0
    return max(first / soon_after, soon_after / first) if soon_after else math.inf


def _largest(history: History, rows: Tensor) -> float:
    return float(sizes.norms(history, rows).max())


def _roughness(history: History, peak: float) -> float:
    """Return the unpredictable share of the last gradients that stood clear of rounding."""
    runs = [run.double() for run in (*history.snapshots, history.gradients[-SNAPSHOT:])]
    clear = (run for run in reversed(runs) if _largest(history, run) > _ROUNDING * peak)
    shares = [_noise_share(run) for run in islice(clear, 3)]
    return statistics.median(shares) if shares else 1.0


def _noise_share(run: Tensor) -> float:
    """Return the share of a few successive gradients that is noise.

    A recurrence foretells exact gradients only roughly if they turn at several speeds at once. But
    it then explains most of their variation, which it cannot do for noise.
    """
    unexplained = sizes.unpredictable(run @ run.T, order=len(run) // 3)
    variation = float(run.var(0, correction=0).sum() / run.square().mean(0).sum())
    return unexplained if unexplained > variation / 6 else 0.0
