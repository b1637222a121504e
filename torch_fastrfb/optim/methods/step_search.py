"""``FastRFB`` without an ``lr``: what it measures, and how it moves.

``step_rule`` decides from those measurements, and docs/fastrfb.md states the whole on one page.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim.methods.step_rule import DOUBTS, Scalars, Search, Sums
from torch_fastrfb.optim.numbers import clip, possibly, read, where
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import Step, point, zeros
from torch_fastrfb.optim.tuner import Kept, Player, Question, Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox import _batched
from torch_fastrfb.prox.base import Scalar


class SearchState(Scalars):
    past_point: Vector = point()
    """The last point whose gradient was accepted."""
    past_gradient: Vector = zeros(scaled=False, when=lambda options: options["prox"] is not None)
    """That gradient. Without a prox it is not kept, since ``r`` is the step times it."""


class StepSearch(Tuner[SearchState, Step]):
    """Finds a step for each player, restarts, and steps back from a point that went too far."""

    by_player = notices_writes = moves = True

    def measure(
        self, w: Vector, grad: Vector, s: Any, t: Any, scaling: Scaling, proxes: Any
    ) -> Iterator[Question]:
        """Ask for the :class:`Sums`, in an order that keeps few temporaries alive."""
        # The solvers keep no "left", since nobody writes to their points.
        move = w.minus(vars(s).get("left", w))
        yield move, move
        move = w.minus(s.past_point)
        t.from_r = proxes is None
        if t.from_r:
            change = felt = grad._plus(s.r, -t.sign / (read(s.step) * t.last_lr))
        else:
            change = Vector(_batched.along(proxes, grad.minus(s.past_gradient).parts))
            felt = move.signs().weigh_(change)
        yield from ((move, move), (felt, felt), (change, change), (move, change))
        yield from ((grad, grad), (w, w), (s.r, s.r), (s.r, s.offset), (s.offset, s.offset))

    def tune(self, players: list[Player[SearchState, Any]]) -> None:
        sums = []
        for player in players:
            written, move, felt, change, slope, gradient, size, rr, ro, oo = player.measured
            last = player.s.step * _number(player.t.last_lr)
            residual, drift = rr / last / last, clip(rr + 2 * ro + oo, low=0.0) / last / last
            if player.t.from_r:  # the last gradient was worked out from r, with a rounding error
                real = change > (2 * _eps(player)) ** 2 * gradient
                felt, change, slope = (where(real, x, 0.0) for x in (felt, change, slope))
            slope = player.t.sign * slope
            sums.append(Sums(move, felt, change, slope, residual, drift, gradient, size, written))
        eps = max(torch.finfo(each.dtype).eps for each in players)
        doubles = all(each.dtype == torch.float64 for each in players)
        tiny = 1e-250 if doubles else 1e-30
        search = Search([each.s for each in players], sums, players[0].t.c, eps, tiny)
        for player, own, orders in zip(players, sums, search.decide(), strict=True):
            player.orders = orders._asdict() | {"written": 1.0 * (own.written != 0)}

    def settings(self, s: SearchState) -> dict[str, Scalar]:
        found = {"k": clip(read(s.age), low=1.0), "stretch": read(s.step)}
        # A distributed checkpoint does not bring the correction back.
        return found | ({"c": read(s.correction)} if hasattr(s, "correction") else {})

    def move(self, w: Vector, grad: Vector, s: Any, t: Any, J: Resolvent, kept: Kept) -> None:
        """Carry out the rule's ``Orders``, which are in ``t``."""
        here = s.left if "left" in kept else w  # w itself may have followed a change of lr
        stops = possibly(t.forward == 0)
        if stops:
            # Where the host cannot know, both outcomes are worked out, so neither may hold a NaN.
            grad = Vector(_batched.elementwise(torch.nan_to_num, grad.parts)).mul_(t.accept)
            stop = here.times(1 - t.retreat).add_(s.past_point, t.retreat)
            r = s.r.times(t.rescale)
        _take(s.past_point, here, t.accept)
        if J.proxes is not None:
            _take(s.past_gradient, grad, t.accept)
        step = t.sign * t.lr * t.stretch
        if stops and J.proxes is None:
            _take(r, grad.times(step), t.accept)

        _forward(w, grad, step, s, t, J, confined="excess" in kept)

        if stops:
            _take(s.r, r, 1 - t.forward)
            _take(w, stop, 1 - t.forward)
            s.offset.mul_(t.forward)
            if "resolved" in kept:
                _take(s.resolved, stop, 1 - t.forward)
            if "excess" in kept:
                s.excess.mul_(t.forward)

    def undo(self, residual: Vector, s: SearchState) -> Vector:
        return residual.mul_(1 / s.step)

    def report(self, s: SearchState, t: Step) -> dict[str, Tensor]:
        return {"step_size": s.step * t.lr}

    def complaint(self, s: SearchState) -> str | None:
        if s.doubt.item() < DOUBTS:
            return None
        return (
            "FastRFB without lr needs the same finite gradient whenever the parameters are the "
            "same, and keeps getting another. For minibatches or dropout, use Minimax. If each "
            "player has its own optimizer, put all in one optimizer, as with paired_groups. If the "
            "loss changes at every step, pass lr. If the gradient is NaN or inf, start where it "
            "is finite"
        )


def _forward(
    w: Vector, grad: Vector, step: Scalar, s: Any, t: Any, J: Resolvent, confined: bool
) -> None:
    """Take Fast RFB's step, with its memory rescaled to the new step or dropped."""
    momentum, correction = t.k / (t.k + t.alpha), t.c / (t.k + t.alpha)
    rho = t.remember * t.rescale
    if confined:
        w.add_(s.excess, t.remember)
    w.sub_(s.offset, t.remember)  # z
    s.offset.add_(s.r)  # u/ρ, where u = ρ·(o + r) is the memory
    s.r._product_(grad, step)  # γF(w), which is r⁺ without a prox
    if J.proxes is None:
        # Here z⁺ − z = u − r⁺, which is used without being formed, to save two passes.
        s.offset.mul_(momentum * rho).sub_(s.r, momentum + correction)  # o⁺
        w.add_(s.offset, 1 + 1 / momentum).add_(s.r, correction / momentum)  # w⁺ = z⁺ + o⁺
        return
    g, ahead = s.r.clone(), w.add_(s.offset.mul_(rho)).clone()
    J(w.sub_(g), s.r, t.stretch)  # z⁺ = J(z + u − γF(w)), and r⁺ = γF(w) + γξ
    # Where the prox has acted, that sum would lose its digits to a very slack constraint.
    acted = s.r.minus(g).signs()._abs_()
    s.r.sub_(s.r.clone().weigh_(acted)).add_(ahead.sub_(w).weigh_(acted))  # r⁺ = z + u − z⁺
    s.offset.mul_(t.look_ahead * momentum).sub_(s.r, t.look_ahead * (momentum + correction))  # o⁺
    w.add_(s.offset)  # w⁺ = z⁺ + o⁺
    if confined:
        s.excess.copy_(w)
        J._confine(w)
        s.excess.sub_(w)


def _take(target: Vector, source: Vector, flag: Scalar) -> None:
    """Copy ``source`` into ``target`` if ``flag`` is 1, and not if it is 0."""
    if isinstance(flag, Tensor):
        target.mul_(1 - flag).add_(source, flag)
    elif flag:
        target.copy_(source)


def _eps(player: Player[Any, Any]) -> float:
    """Return the relative rounding error of a player's state, which is at least float32."""
    return torch.finfo(torch.promote_types(player.dtype, torch.float32)).eps


def _number(value: Scalar) -> Any:
    return read(value) if isinstance(value, Tensor) else value
