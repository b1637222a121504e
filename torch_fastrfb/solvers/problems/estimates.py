"""Norms and Lipschitz constants that the user did not give."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fastrfb._checks import number
from torch_fastrfb.solvers._data import Point, distance, dot, flatten, length, probe, unflatten

_SLACK = 0.02
"""The share by which a Lanczos estimate is assumed to fall short, and is raised."""


def top_eigenvalue(apply: Callable[[Tensor], Tensor], like: Tensor) -> float:
    """Bound the largest eigenvalue of a positive semidefinite map from above, within 2%.

    Lanczos approaches it from below. The number of steps is the one for which, by Kuczyński and
    Woźniakowski (1992), it falls more than 2% short with probability under 10⁻⁶.
    """
    steps = math.ceil((math.log(1.648e6 * math.sqrt(like.numel())) / math.sqrt(_SLACK) + 1) / 2)
    v = probe(like)
    v, previous, beta = v / length([v]), torch.zeros_like(v), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(steps):
        w = apply(v)
        diagonal.append(dot(w, v))
        w = torch.add(w, v, alpha=-diagonal[-1]).sub_(previous, alpha=beta)
        beta = length([w])
        if beta <= 10 * torch.finfo(v.dtype).eps * max(map(abs, diagonal)):
            break
        beside.append(beta)
        v, previous = w / beta, v
    lower = torch.tensor(beside[: len(diagonal) - 1], dtype=torch.float64).diag(-1)
    values = torch.linalg.eigvalsh(torch.tensor(diagonal, dtype=torch.float64).diag() + lower)
    if values[0] < -max(torch.finfo(like.dtype).eps ** 0.5, 1e-6) * values[-1].abs():
        raise ValueError(
            "H has a negative eigenvalue, so the problem is not convex; "
            "H must be positive semidefinite"
        )
    return float(values[-1]) / (1 - _SLACK)


def top_eigenvalues(H: Tensor) -> Tensor:
    """Bound the largest eigenvalue of each symmetric matrix by ‖H⁶⁴‖^(1/64), as a column."""
    bound = H.abs().amax((1, 2), keepdim=True)
    H, bound = (H / bound.where(bound > 0, 1.0)).float(), 1.001 * bound  # covers float32's errors
    for squarings in range(7):
        size = torch.linalg.matrix_norm(H, keepdim=True)
        bound, H = bound * size ** (0.5**squarings), H.div_(size.clamp(min=1e-30))
        H = H @ H if squarings < 6 else H
    return bound[:, 0]


class Lipschitz:
    """The Lipschitz constant of a non-linear map: given, or else followed along the run.

    No finite sample can prove such a constant. So it is estimated where the run is, and each
    check compares it with the slope between the last two iterates.
    """

    def __init__(self, function: Callable[[Point], Point], given: float | None) -> None:
        self.function, self.given = function, given is not None
        self.value = 0.0 if given is None else number("lipschitz", given, 0, closed=True)
        self._seen = 0.0

    def forget(self) -> None:
        """Drop what an earlier run found, so that every run from one point is the same."""
        if not self.given:
            self.value = self._seen = 0.0

    def estimate(self, point: Point) -> None:
        """Estimate the constant near ``point``, by power iteration on finite differences."""
        if self.given:
            return
        origin, base = flatten(point), flatten(self.function(point))
        radius = torch.finfo(origin.dtype).eps ** (1 / 3) * (1 + length([origin]))
        direction, steepest, transpose = probe(origin), 0.0, self._transpose(point)
        for _ in range(30):
            moved = origin + direction * (radius / length([direction]))
            direction = flatten(self.function(unflatten(moved, point))) - base
            if not 0 < (slope := length([direction]) / radius) < math.inf:
                break
            steepest = max(steepest, slope)
            if 0 < length([back := transpose(direction)]) < math.inf:
                direction = back
        # Falling slowly keeps a flat spot from inviting one enormous step.
        self.value = max(1.1 * steepest, self._seen, self.value / 16) or 1.0
        self._seen = 0.0

    def _transpose(self, point: Point) -> Callable[[Tensor], Tensor]:
        """Return v ↦ Jᵀv if autograd can see through the map, and else the identity.

        Without it, power iteration can fall short of ‖J‖. That does not happen for a gradient
        map, which autograd cannot see through here, since its J is symmetric.
        """
        with torch.enable_grad():
            leaf = flatten(point).requires_grad_()
            try:
                image = flatten(self.function(unflatten(leaf, point)))
                torch.autograd.grad(image, leaf, torch.ones_like(image), retain_graph=True)
            except RuntimeError:
                return lambda v: v
        return lambda v: torch.autograd.grad(image, leaf, v, retain_graph=True)[0]

    def holds(self, a: Point, b: Point) -> bool:
        """Whether the constant covers the slope from ``a`` to ``b``. If not, it is raised."""
        if self.given:
            return True
        run = distance(a, b)
        if run <= torch.finfo(a[0].dtype).eps ** 0.5 * length(a) < math.inf:
            return True  # rounding would dominate the slope
        slope = distance(self.function(a), self.function(b)) / run
        if slope <= self.value and run < math.inf:
            self._seen = max(self._seen, slope)
            return True
        # After a blow-up the slope belongs to a far region, so it is trusted only so far.
        self._seen = self.value = min(1.5 * slope, 8 * self.value) if slope > 0 else 8 * self.value
        return False
