"""How ``FastRFB`` finds its steps when it is given no ``lr``.

Player i takes the step γ·sᵢ. Norms over all players are in the metric that makes those steps
equal: ‖Δw‖² = Σ‖Δwᵢ‖²/sᵢ and ‖ΔF‖² = Σsᵢ‖ΔFᵢ‖².

- **The step** stays under 0.48·‖Δw‖/‖ΔF‖ between the last two query points, which is the paper's
  bound 1/(2L) with a local L. It doubles during an *opening*, and grows slowly after it.
- **The opening** ends 30 steps after the step has met that cap and the gradients have stopped
  growing. A player that starts at rest shows its scale only once the others have moved.
- **The balance** is sᵢ = 1/‖Fᵢ‖² during the opening. At each later restart it moves, by a factor of
  4 at most, to the squared distance that the player has come from its start. Both follow a change
  of units. The distance since the last restart would starve a player whose step is small already.
  If the balance is further off than that, one player is starving, and no step is shortened.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fastrfb.optim.methods.restart import RestartState, count_or_restart
from torch_fastrfb.optim.numbers import clip, quotient, read, where
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import Step, point, scalar, zeros
from torch_fastrfb.optim.tuner import Player, Question, Tuner
from torch_fastrfb.optim.vector import Vector, assign
from torch_fastrfb.prox import _batched
from torch_fastrfb.prox.base import Prox, Scalar

_FIRST_STEP, _LARGEST_STEP, _CAP, _OPENING, _MOST_REBALANCE = 1e-10, 1e20, 0.48, 30, 4.0
_WALL = 4.0
"""The curvature, times the step, that stands in for an infinite one."""
NOISY = 1e4
"""The ``doubt`` at which gradients count as noisy."""


class SearchState(RestartState):
    """The last three scalars are the same for all players. Lengths are squared."""

    origin: Vector = point()
    past_point: Vector = point()
    past_gradient: Vector = zeros(scaled=False)
    share: Tensor = scalar(1.0)
    """The player's own factor on the step, sᵢ."""
    rescale: Tensor = scalar(1.0)
    """What the rule's memory is to be multiplied by, as the step has changed."""
    steepest: Tensor = scalar(0.0)
    """The longest gradient of the opening."""
    largest: Tensor = scalar(0.0)
    """The longest that the parameters have been."""
    farthest: Tensor = scalar(0.0)
    """The longest distance from ``origin``."""
    gamma: Tensor = scalar(_FIRST_STEP / 2)
    capped_for: Tensor = scalar(0.0)
    """The steps since γ first met its cap, or since a gradient of the opening last grew."""
    doubt: Tensor = scalar(1.0)
    """How strongly the gradients look noisy. Exact ones keep it near 1; at NOISY it warns."""


class SearchStep(Step):
    precision: float
    """The relative rounding error of the parameters."""


class _Lengths(NamedTuple):
    """One player's squared lengths."""

    move: Any
    change: Any
    residual: Any
    gradient: Any
    parameters: Any
    distance: Any


class StepSearch(Tuner[SearchState, SearchStep]):
    """Finds a step for each player, and restarts the rule, as the top of this file describes."""

    by_player = True

    def measure(
        self,
        w: Vector,
        grad: Vector,
        s: Any,
        t: SearchStep,
        scaling: Scaling,
        proxes: Sequence[Prox] | None,
    ) -> list[Question]:
        """Ask for the :class:`_Lengths`, and remember this point and its gradient."""
        t.precision = torch.finfo(w.parts[0].dtype).eps
        if t.first:
            s.past_gradient.copy_(grad)
        elif proxes is not None:
            grad = _walled(grad, w, s, t)
        move, change = w.minus(s.past_point), grad.minus(s.past_gradient)
        s.past_point.copy_(w)
        s.past_gradient.copy_(grad)
        useful = grad if proxes is None else Vector(_batched.along(proxes, grad.parts))
        return [(each, each) for each in (move, change, s.r, useful, w, w.minus(s.origin))]

    def tune(self, players: list[Player[SearchState, SearchStep]]) -> None:
        _set_steps([(each.s, _Lengths(*each.measured)) for each in players], players[0].t)

    def settings(self, s: SearchState) -> dict[str, Scalar]:
        return {"k": read(s.age), "stretch": read(s.gamma) * read(s.share)}

    def apply(self, w: Vector, g: Vector, s: Any, t: Any, J: Resolvent) -> None:
        """Put ``g`` and the rule's memory in the units of the step that was found."""
        if t.first:  # the jump into a constraint is no motion
            J._confine(w)
            s.origin.copy_(w)
        rescale = read(s.rescale)
        w.add_(s.offset, rescale - 1)  # w ← z + ρ·offset
        s.offset.mul_(rescale)
        s.r.mul_(rescale)
        if J.proxes is not None:  # measure() has made that gradient finite
            g.copy_(s.past_gradient).mul_(t.sign * t.lr)
        g.mul_(t.stretch)

    def undo(self, residual: Vector, s: SearchState) -> Vector:
        return residual.mul_(1 / (s.gamma * s.share))

    def report(self, s: SearchState, t: SearchStep) -> dict[str, Tensor]:
        return {"step_size": s.gamma * s.share * t.lr}

    def complaint(self, s: SearchState) -> str | None:
        if s.doubt.item() < NOISY:
            return None
        return (
            "FastRFB's step has shrunk to almost nothing, because its gradients change even where "
            "the parameters hardly do. Without lr it needs exact gradients of a smooth loss: for "
            "minibatches or dropout use Minimax, and put a kink such as an L1 term in a prox"
        )


def _walled(grad: Vector, w: Vector, s: SearchState, t: SearchStep) -> Vector:
    """Replace a gradient that is not finite by that of a steep wall, which turns the step back.

    An entropy has such a gradient on the edge of its simplex, where a projection may well land.
    """
    steepness = t.sign * _WALL / (s.gamma * s.share * t.lr)

    def walled(grad: Tensor, past: Tensor, w: Tensor, before: Tensor) -> Tensor:
        return torch.where(grad.isfinite(), grad, past + steepness.to(w) * (w - before))

    assign(walled, grad := grad.clone(), s.past_gradient, w, s.past_point, portions=1)
    return grad


def _set_steps(players: list[tuple[Any, _Lengths]], t: SearchStep) -> None:
    """Set γ, each player's share, and the age of the run."""
    states = [s for s, _ in players]
    lead = states[0]
    steps_before = [s.gamma * s.share for s in states]
    opening = lead.capped_for < _OPENING
    for s, own in players:
        growing = opening & (own.gradient > s.steepest)
        lead.capped_for = where(growing, clip(lead.capped_for, high=1.0), lead.capped_for)
    _note_sizes(players, opening)

    def residual() -> Any:
        pairs = zip(players, steps_before, strict=True)
        return sum(s.share * own.residual / step**2 for (s, own), step in pairs) ** 0.5

    gamma, capped_for, doubt = _next_gamma(players, residual() / t.lr, t.precision, opening)
    restarted = count_or_restart(lead, residual(), t.k)
    _rebalance(states, where(opening, False, restarted))
    lead.previous_residual = residual()  # in the new metric
    lead.restart_residual = where(restarted, lead.previous_residual, lead.restart_residual)
    for s, before in zip(states, steps_before, strict=True):
        s.gamma, s.capped_for, s.doubt, s.age = gamma, capped_for, doubt, lead.age
        s.restart_residual, s.previous_residual = lead.restart_residual, lead.previous_residual
        # A doubling step would also double the rounding errors of the tiny first ones.
        change = gamma * s.share / before
        s.rescale = where(opening, clip(change, high=1.0), change)


def _note_sizes(players: list[tuple[Any, _Lengths]], opening: Any) -> None:
    """Keep the longest lengths. A player without a gradient so far takes the smallest share."""
    learns = [opening | (s.steepest == 0) for s, _ in players]
    steepest: Any = 0.0
    for (s, own), learning in zip(players, learns, strict=True):
        s.steepest = where(learning, clip(own.gradient, low=s.steepest), s.steepest)
        s.largest = clip(own.parameters, low=s.largest)
        s.farthest = clip(own.distance, low=s.farthest)
        steepest = clip(s.steepest, low=steepest)
    for (s, _), learning in zip(players, learns, strict=True):
        s.share = where(learning, quotient(1, s.steepest, quotient(1, steepest, 1.0)), s.share)


def _next_gamma(
    players: list[tuple[Any, _Lengths]], residual: Any, eps: float, opening: Any
) -> tuple[Any, ...]:
    """Return the new ``gamma``, ``capped_for`` and ``doubt``."""
    lead = players[0][0]
    move = sum(own.move / s.share for s, own in players) ** 0.5
    size = sum(s.largest / s.share for s, _ in players) ** 0.5
    change = sum(own.change * s.share for s, own in players) ** 0.5
    force = sum(s.steepest * s.share for s, _ in players) ** 0.5
    # Differences within rounding say nothing about the curvature.
    cap = quotient(_CAP * (move + eps * size), clip(change - 4 * eps * force, low=0.0), math.inf)
    # Without curvature, the step stops before it swamps the parameters' digits.
    crossing = where(size > 0, quotient(size, force, math.inf), math.inf)
    cap = clip(clip(cap, high=crossing / eps**0.5), high=_LARGEST_STEP)
    wanted = lead.gamma * where(
        opening, 2.0, 1 + 1 / clip(lead.capped_for - _OPENING + 10, low=1.0)
    )
    gamma, capped = clip(clip(wanted, high=cap), low=1e-100), wanted >= cap
    stuck = (lead.capped_for > 0) & (gamma * force < 100 * eps * size)
    # An exact gradient barely changes over a step that is about as short as the first one.
    rough = (gamma < 1e3 * _FIRST_STEP) & (change > 0.2 * residual)
    rough = rough & (residual > 0.1 * force) & (change > 100 * eps * (force + size / lead.gamma))
    fall = clip(lead.gamma / gamma, 0.9, 1.35)
    fall = where(stuck, 1.35, where(rough, clip(fall, low=1.05), fall))
    doubt = where(opening | (lead.doubt >= NOISY), lead.doubt, clip(lead.doubt * fall, low=1.0))
    counting = capped | (lead.capped_for > 0)
    return gamma, where(counting, lead.capped_for + 1, lead.capped_for), doubt


def _rebalance(states: Sequence[Any], due: Any) -> None:
    """Move the shares of the players that have moved towards their distances."""
    if len(states) == 1 or due is False:
        return
    moved = [due & (s.farthest > 0) for s in states]
    count = clip(
        sum(where(own, 1 + 0 * s.share, 0.0) for s, own in zip(states, moved, strict=True)), low=1.0
    )

    def relative(factors: list[Any]) -> list[Any]:
        pairs = list(zip(factors, moved, strict=True))
        mean: Any = 1.0
        for factor, own in pairs:
            mean = mean * where(own, factor, 1.0) ** (1 / count)
        return [where(own, factor / mean, 1.0) for factor, own in pairs]

    wanted = relative([s.farthest / s.share for s in states])
    allowed = relative([clip(factor, 1 / _MOST_REBALANCE, _MOST_REBALANCE) for factor in wanted])
    most: Any = 1.0
    least: Any = 1.0
    for wish, factor in zip(wanted, allowed, strict=True):
        most, least = clip(wish, low=most), clip(factor, high=least)
    lift = where(most > _MOST_REBALANCE, 1 / least, 1.0)
    for s, factor, own in zip(states, allowed, moved, strict=True):
        s.share = s.share * where(own, factor * lift, 1.0)
