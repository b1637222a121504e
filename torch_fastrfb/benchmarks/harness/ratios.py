"""The geometric mean of a ratio of errors over tasks, with an interval from resampled seeds."""

import math
from collections.abc import Sequence

import numpy as np

Pair = tuple[Sequence[float], Sequence[float]]
"""One task's errors by seed, for a method and for its rival."""


def estimate(pairs: Sequence[Pair]) -> tuple[float, float, float]:
    """Return the ratio and the ends of its 95% interval, or NaN if a run was not finite."""
    stream, logs = np.random.default_rng(0), []
    for pair in pairs:
        errors = np.array(pair, float)
        if not np.isfinite(errors).all():
            return math.nan, math.nan, math.nan
        seeds = stream.integers(errors.shape[1], size=(2000, errors.shape[1]))
        means = np.column_stack([errors.mean(1), errors[:, seeds].mean(2)])
        logs.append(np.log(means[0] / means[1]))
    ratio, *resampled = np.exp(np.mean(logs, 0))
    low, high = np.percentile(resampled, (2.5, 97.5))
    return ratio, low, high


def shown(pairs: Sequence[Pair]) -> str:
    """Return :func:`estimate` as a table's cell."""
    ratio, low, high = estimate(pairs)
    return "a run diverged" if math.isnan(ratio) else f"{ratio:.2f} ({low:.2f}–{high:.2f})"
