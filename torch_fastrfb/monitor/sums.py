"""How sums of successive gradients grow, which tells noise, pulls, cycles and bounces apart.

With S_T the sum of T successive gradients, the *growth* is R(T) = mean ‖S_T‖² / (T·mean ‖S_1‖²).
Independent noise gives 1 for every T, and a constant gradient gives T. A cycle makes R rise and
then fall, and steps that undo one another make it fall at once.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot

from torch_fastrfb.monitor.history import History

LONGEST = 256
"""The most steps in a sum. There are never more than a third of those read."""
_PIECE = 64
_ENVELOPE = 129
"""The steps over which the gradients' size is evened out."""


class Sums(NamedTuple):
    """What the growth R shows of a player's gradients."""

    growth: list[float]
    """R(T) for T = 1, 2, 4, and so on."""
    cycling: float
    """From 0 to 1: how much of what the sums gather is cancelled again later."""
    period: float
    """The cycle's length in steps. It means nothing if ``cycling`` is small."""
    tensor_cycling: float
    """How regularly the tensor that cycles most does so, from 0 to 1."""
    tensor_period: float
    """That tensor's period."""


def measure(history: History) -> Sums | None:
    """Return the statistics of the sums, or None if every gradient is zero or one is not finite."""
    steps, x = len(history), _normalised(history.gradients)
    members = one_hot(history.owners, len(history.sizes)).to(x)
    # The coordinates go in pieces that fit a cache.
    pieces = zip(x.split(_PIECE, 1), members.split(_PIECE), strict=True)
    power = sum(own.T @ _power_spectra(piece) for piece, own in pieces)
    lags = torch.arange(steps // 2 + 1, device="cpu")
    covariance = torch.fft.irfft(power)[:, : len(lags)] / (steps - lags)  # by tensor and lag
    alive = covariance[:, 0] > 0
    if not (alive.any() and covariance.isfinite().all()):
        return None
    steady = (x.mean(0).square() @ members)[alive, None]
    covariance = covariance[alive]
    correlation = covariance.sum(0) / covariance[:, 0].sum()
    growth = _growth(correlation, min(LONGEST, steps // 3))
    peak, highest = growth.max(0)
    cancelled = (1 - growth[highest:].min().clamp(min=0) / peak) * (1 - 1 / peak)
    regularity, period = _regular_cycle(correlation[None] - steady.sum() / covariance[:, 0].sum())
    if regularity < cancelled / 2:  # a cycle that soon loses its phase still turns once
        period = 2 * (1 + correlation[1 : 2 * highest + 3].argmin()[None])
    by_tensor, periods = _regular_cycle((covariance - steady) / covariance[:, :1])
    return Sums(
        [float(growth[2**power - 1]) for power in range(len(growth).bit_length())],
        float(torch.maximum(cancelled, regularity[0])),
        float(period),
        float(by_tensor.max()),
        float(periods[by_tensor.argmax()]),
    )


def _normalised(gradients: Tensor) -> Tensor:
    """Give each coordinate and each stretch of time the same weight, and so remove all units."""
    tiny = torch.finfo(gradients.dtype).tiny
    x = (gradients / torch.maximum(gradients.amax(0), -gradients.amin(0)).clamp(min=tiny)).float()
    squares = x.square()
    scale = squares.mean(0).clamp(min=1e-30).reciprocal()
    size = (squares @ scale)[None]
    envelope = avg_pool1d(size, _ENVELOPE, 1, _ENVELOPE // 2, count_include_pad=False)[0]
    evenness = envelope.clamp(min=1e-30).reciprocal()
    scale = (evenness @ squares).clamp(min=1e-30).reciprocal()
    return x.mul_(evenness.sqrt()[:, None]).mul_(scale.sqrt())


def _power_spectra(x: Tensor) -> Tensor:
    """Return each column's power spectrum, as a row that yields lags up to half of the steps."""
    length = 2 * math.ceil(0.75 * len(x))  # zeros keep the end from wrapping round to the start
    spectra = torch.fft.rfft(x.T, length)
    return (spectra * spectra.conj()).real.contiguous()


def _growth(correlation: Tensor, longest: int) -> Tensor:
    """Return R(T) = 1 + 2·Σ_{τ<T} (1 − τ/T)·ρ(τ) for T from 1 to ``longest``."""
    lengths = torch.arange(1, longest + 1, device="cpu")
    return 2 * correlation[:longest].cumsum(0).cumsum(0) / lengths - 1


def _regular_cycle(correlations: Tensor) -> tuple[Tensor, Tensor]:
    """Return how strongly each row turns negative and then comes back, and after how many steps.

    The rows are autocorrelations about the mean. Steps that merely alternate do not count.
    """
    # The runs of one sign are numbered 0, 1, 2, …: the trough is in 1, and the return in 2.
    runs = (correlations < 0).diff(prepend=torch.zeros_like(correlations[:, :1], dtype=torch.bool))
    runs = runs.cumsum(1)
    depth = torch.where(runs == 1, -correlations, 0).amax(1)
    height, period = torch.where(runs == 2, correlations, 0).max(1)
    return torch.minimum(depth, height).clamp(max=1) * (period > 2), period
