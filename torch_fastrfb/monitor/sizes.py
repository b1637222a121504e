"""How large a player's gradients and steps are, and how much of the gradients is noise."""

import dataclasses
import math

import torch
from torch import Tensor

from torch_fastrfb.monitor.history import History

RECENT = 128
"""The steps over which the signal, the noise and the net velocity are taken."""
_TINY = torch.finfo(torch.float64).tiny


def velocity(history: History, steps: int = 1) -> float:
    """Return the distance that the weights have come over the last steps, divided by the steps."""
    steps = min(steps, len(history))
    moved = history.weights[-1].double() - history.weights[-1 - steps]
    return float(norms(history, moved)) / steps


def norms(history: History, rows: Tensor) -> Tensor:
    """Estimate the norm of each whole vector of which ``rows`` holds the sampled coordinates."""
    return (rows.double().square() @ history.represented()).sqrt()


def resting_on_bounds(history: History, constrained: bool) -> Tensor:
    """Find the coordinates that a bound holds back, whether a prox or the loop's own clamp sets it.

    Such a weight keeps coming back to exactly the same value: its lowest, its highest, or the zero
    of an L1 penalty. If no weight moves at all, and they do not even share one bound, then only a
    prox (``constrained``) is taken for the cause. Otherwise the steps are too small to register.
    """
    weights = history.weights[:-1]
    low, high = weights.amin(0), weights.amax(0)
    if not constrained and bool((low == high).all()) and len(low.abs().unique()) > 1:
        return torch.zeros_like(low, dtype=torch.bool)
    thinned = weights[:: max(1, len(weights) // RECENT)]
    resting = torch.zeros_like(low, dtype=torch.bool)
    for bound in (low, high, 0):
        early, late = (thinned == bound).tensor_split(2)
        resting |= (early.sum(0) > 1) & (late.sum(0) > 1)
    return resting


def unblocked(history: History, resting: Tensor) -> History:
    """Take from each resting coordinate its mean gradient, which is what the bound pushes back.

    The mean is removed, and not the part of each gradient that points outwards: that would turn
    noise into a pull inwards.
    """
    if not resting.any():
        return history
    gradients, weights = history.gradients, history.weights[:-1]
    # Where a weight never left its bound, even the noise is blocked.
    free = weights.amin(0) < weights.amax(0)
    cleaned = torch.where(resting, (gradients - gradients.mean(0)) * free, gradients)
    return dataclasses.replace(history, gradients=cleaned)


def signal_and_noise(history: History, cleaned: History) -> tuple[float, float]:
    """Split the recent gradients' root mean square into the full gradient's and the noise's.

    Each minibatch brings new noise, so whatever earlier gradients foretell is signal. That is
    measured in two ways, which can only fall short, and the larger counts: by the inner product of
    successive gradients, and by a linear prediction, which also follows a quick turn.

    Args:
        history: the recording, whose exact norms correct the sample's scale.
        cleaned: the same after :func:`unblocked`.
    """
    rows = cleaned.gradients[-RECENT:].double() * _calibration(history).sqrt()
    products = rows @ rows.T
    total = float(products.diagonal().mean())
    if not 0 < total < math.inf:
        return total, total
    repeated = abs(float(products.diagonal(1).mean())) / total
    share = min(1.0, max(repeated, 1 - unpredictable(products, order=4)))
    return math.sqrt(total * share), math.sqrt(total * (1 - share))


def unpredictable(products: Tensor, order: int) -> float:
    """Return the share of some vectors' squared norms that a linear recurrence leaves unexplained.

    Args:
        products: the inner products of successive vectors with one another.
        order: how many earlier vectors each one is predicted from.
    """
    # lagged[i, j] = Σ_t ⟨x_{t+i}, x_{t+j}⟩, and the last of the lags is the one to predict.
    lagged = products.unfold(0, order + 1, 1).unfold(1, order + 1, 1).diagonal().sum(-1)
    if not 0 < lagged[-1, -1] < math.inf or not lagged.isfinite().all():
        return 1.0
    lagged = lagged / lagged[-1, -1]
    inverse = torch.linalg.pinv(lagged[:-1, :-1], rtol=1e-12, hermitian=True)
    return min(1.0, max(0.0, 1 - float(lagged[-1, :-1] @ inverse @ lagged[:-1, -1])))


def _calibration(history: History) -> Tensor:
    """Return factors for the squared coordinates, under which they add up to the exact norms."""
    steps = min(RECENT, len(history.squares), len(history))
    exact = history.squares[-steps:].sum(0)
    sampled = history.by_tensor(history.gradients[-steps:].double().square().sum(0))
    seen = sampled > 0
    unseen = exact.sum() / exact[seen].sum().clamp(min=_TINY) if seen.any() else 1.0
    return torch.where(seen, unseen * exact / sampled, 0.0)[history.owners]
