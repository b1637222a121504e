"""The rule by which ``FastRFB`` finds its steps: from a few sums for each player, what to do next.

docs/fastrfb.md states the rule on one page, in the order of this file. No vector appears here;
``step_search`` takes the sums and carries out the :class:`Orders`.

Each value is a number on a CPU and a 0-d tensor elsewhere, where reading it would wait. So every
case is worked out under a flag, and ``where`` keeps the one that applies.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torch_fastrfb.optim.numbers import clip, finite, negated, possibly, quotient, where
from torch_fastrfb.optim.state import State, scalar

CAP = 0.48
"""The most that the step times the curvature may be. The paper's bound is 1/2."""
LEAP = 10.0
"""In the opening a step changes by this factor, or by its square once a curvature shows."""
SURPRISE = 5.0
"""A point is given up if it shows a curvature of so many times the cap."""
GROWTH = 3.0
"""Below the cap, steps grow by the share GROWTH/(age + LEAP)."""
MOMENTUM = 6.0
"""What c gains where the gradient changes along the move, as it does when nothing rotates."""
RESTART = 0.2
"""A restart is due at this share of the last restart's residual, or after this share of the run."""
SHORTEST = 4.0
"""The fewest steps before a restart that the residual has not earned."""
BALANCE, MOST_BALANCE, STARVED = 2 / 3, 4.0, 50.0
"""A restart corrects a step by this power of its slack, up to this factor. Slack beyond STARVED is
corrected in full."""
ROUNDING = 10.0
"""A length within so many rounding errors counts as zero."""
PROBE_FROM_ZERO = 1e-12
"""The first move of a player whose parameters are all zero, and so suggest no length."""
LONGEST = 1e15
"""No move is longer, so that its square fits float32."""
DOUBTS = 3.0
"""So many differing gradients at one point, with no progress between them, are noise."""

FRESH, PROBED, OPENING = -2.0, -1.0, 0.0
"""The values of ``total`` before the run proper."""
MOVING, HALFWAY, RETURNED, REPEATING = 0.0, 1.0, 2.0, 3.0
"""The values of ``pause``: the last step went forward, halfway back, all the way back, or stood
still to ask for the same gradient again."""


class Scalars(State):
    """What the rule remembers of one player. From ``gamma`` on, all players hold the same.

    The keys that differ from the names are those of format 4; see ``keys``.
    """

    step: Tensor = scalar(1.0, key="share")
    """The player's step, before ``lr`` multiplies it."""
    steepest: Tensor = scalar(0.0)
    """The length G of its gradient in the opening."""
    resting: Tensor = scalar(0.0)
    """1 while it sits out the opening, since it had no gradient of its own at the start."""
    changes: Tensor = scalar(0.0, key="largest")
    """The sum of its gradient's squared changes since the last restart."""
    drifts: Tensor = scalar(0.0, key="farthest")
    """The sum of its squared mean residuals since then, or in the opening of its squared moves."""
    restart_residual: Tensor = scalar(0.0, key="opening")
    """Its squared residual at the last restart."""
    previous_residual: Tensor = scalar(0.0, key="latest")
    """Its squared residual at the last step."""
    gamma: Tensor = scalar(0.0)
    """In the opening, how much of the loss one step is to gain."""
    age: Tensor = scalar(0.0)
    """The steps since the last restart."""
    total: Tensor = scalar(FRESH, key="capped_for")
    """The steps since the opening, or else FRESH, PROBED or OPENING."""
    pause: Tensor = scalar(MOVING, key="rescale")
    """Whether the last step went forward, and if not, what it did."""
    correction: Tensor = scalar(0.0)
    """The c of the last step."""
    doubt: Tensor = scalar(0.0)
    """How often the gradient has differed at an unchanged point since the last progress."""


class Sums(NamedTuple):
    """What is measured of one player. All but ``slope`` are squared lengths."""

    move: Any
    """From the last point to this one."""
    change: Any
    """Of the gradient between those points, in the entries that a prox has let move."""
    whole_change: Any
    """The same in all entries."""
    slope: Any
    """The inner product of the move and the change."""
    residual: Any
    """Of the last step, in the gradient's units."""
    drift: Any
    """Of the mean of the recent residuals, in which an oscillation cancels."""
    gradient: Any
    size: Any
    """Of the parameters."""
    written: Any
    """Of what the user has written to them since the last step."""


class Orders(NamedTuple):
    """What is to be done with one player's tensors. The flags are 0 or 1."""

    retreat: Any
    """The share of the way back to the last point."""
    forward: Any
    """Whether to take a step. If not, the parameters stand or retreat."""
    accept: Any
    """Whether this point and its gradient become the last ones."""
    remember: Any
    """Whether the step keeps its momentum."""
    look_ahead: Any
    """Whether the next gradient is taken ahead of the prox's output."""
    rescale: Any
    """The new step over the old one, if what is remembered has to follow it."""


@dataclass
class Search:
    """One use of the rule, which :meth:`decide` makes.

    Args:
        states: each player's :class:`Scalars`, which are updated. The first holds the shared ones.
        sums: each player's sums.
        c: the method's own c.
        eps: the relative rounding error of the parameters.
        tiny: the smallest step that their dtype holds.
    """

    states: list[Any]
    sums: list[Sums]
    c: float
    eps: float
    tiny: float

    def decide(self) -> list[Orders]:
        """Update the scalars, and return each player's orders."""
        self._measure()
        lead, before = self.lead, [s.step for s in self.states]
        fresh = _any(s.total == FRESH for s in self.states)
        opening, paused = lead.total <= OPENING, lead.pause >= RETURNED
        ordinary = self.finite & negated(fresh | paused)

        # One of these cases applies, or else a check that passes and then a start.
        lost = negated(self.finite | fresh | paused)
        halve = lost & negated(opening) & (lead.pause == MOVING)
        flee = lost & negated(halve)
        surprised = ordinary & (self.change > SURPRISE * CAP * self.move + self.rounding)
        changed = where(surprised, self.written, ordinary & (lead.total > 1) & self._jumped())
        # The jump into a constraint is no motion, so the probe is made again from there.
        leaps = (own.move**0.5 > LEAP * self._probe_length(own) for own in self.sums)
        entered = ordinary & (lead.total == PROBED) & _any(leaps)
        check = paused | (fresh & negated(self.finite))
        differs = self._check(check)
        start = (fresh & self.finite & negated(differs)) | changed | entered
        search = ordinary & opening & negated(start)
        cut = surprised & negated(opening | start)
        run = ordinary & negated(opening | start | surprised)

        self.correction: Any = self.c
        self._start(start, entered)
        found = self._search(search)
        self._forget(start | found | halve)
        self._shorten(flee, cut)
        rose = self._run(run)

        back = flee | cut | ((rose | (search & (surprised | found))) & negated(self.written))
        forward = negated(halve | back | differs)
        pause = where(halve, HALFWAY, where(back, RETURNED, where(differs, REPEATING, MOVING)))
        lead.pause = pause + 0 * lead.pause  # which gives it the dtype of the state
        lead.correction = where(forward, self.correction, 0 * lead.pause)
        accept = self.finite & negated(back)
        retreat = where(halve, 0.5, where(accept | fresh, 0.0, 1.0))
        common = Orders(
            retreat, 1.0 * forward, 1.0 * accept, 1.0 * run, 1.0 * (lead.total > 0), 1.0
        )
        orders = []
        for s, own, old in zip(self.states, self.sums, before, strict=True):
            longest = LONGEST / clip(own.gradient**0.5, low=1 / LONGEST)
            s.step = clip(clip(s.step, high=longest), low=self.tiny)
            for name in ("gamma", "age", "total", "pause", "correction", "doubt"):
                setattr(s, name, getattr(lead, name))
            rescale = where(forward & negated(run), 1.0, s.step / old)
            orders.append(common._replace(rescale=rescale))
        return orders

    def _measure(self) -> None:
        """Take lengths over all players, in the metric that makes their steps equal."""
        self.lead = self.states[0]
        self.finite = finite(sum(map(sum, self.sums)))
        if possibly(negated(self.finite)):
            self.sums = [Sums(*(where(self.finite, x, 0.0) for x in own)) for own in self.sums]
        sums = self.sums
        self.written = _any(own.written > 0 for own in sums)
        self.move = self._distance(own.move for own in sums)
        self.change = self._force(where(own.move > 0, own.change, 0.0) for own in sums)
        self.residual = self._force(own.residual for own in sums)
        size = self._distance(own.size for own in sums)
        self.rounding = ROUNDING * self.eps * (size + self._force(own.gradient for own in sums))
        # The factor that would put the steps at the cap.
        self.room = quotient(CAP * (self.move + self.eps * size), self.change, math.inf)

    def _distance(self, squares: Iterable[Any]) -> Any:
        return sum(x / s.step for x, s in zip(squares, self.states, strict=True)) ** 0.5

    def _force(self, squares: Iterable[Any]) -> Any:
        return sum(x * s.step for x, s in zip(squares, self.states, strict=True)) ** 0.5

    def _jumped(self) -> Any:
        """Whether the residual has leapt up or down, which no step on one problem makes it do."""
        now, before = self.residual, self._force(s.previous_residual for s in self.states)
        fell = (self.rounding < now) & (LEAP * now < before)
        return fell | (now > LEAP * before + self.rounding)

    def _check(self, due: Any) -> Any:
        """Compare two gradients at the same point, and return whether they differ."""
        if not possibly(due):
            return False
        steepest = self._force(s.steepest * s.steepest for s in self.states)
        change = self._force(own.whole_change for own in self.sums)
        unequal = negated(self.written) & (change > self.eps**0.5 * steepest + self.rounding)
        differs = due & (unequal | negated(self.finite))
        # The first difference may be new data. Only one that comes again counts.
        again = differs & (self.lead.pause == REPEATING)
        self.lead.doubt = where(again, self.lead.doubt + 1, self.lead.doubt)
        return differs

    def _probe_length(self, own: Sums) -> Any:
        """Return the length of a move that just shows in the gradient."""
        return self.eps**0.5 / LEAP * own.size**0.5 + PROBE_FROM_ZERO

    def _probe(self, own: Sums) -> Any:
        """Return the step that makes such a move."""
        move = self._probe_length(own)
        return quotient(move, own.gradient**0.5, move)

    def _start(self, due: Any, again: Any) -> None:
        """Begin an opening, with a probe for each player."""
        if not possibly(due):
            return
        for s, own in zip(self.states, self.sums, strict=True):
            s.step = where(due, self._probe(own), s.step)
            s.steepest, s.gamma = where(due, 0.0, s.steepest), where(due, 0.0, s.gamma)
            s.total = where(again, OPENING, where(due, PROBED, s.total))

    def _forget(self, due: Any) -> None:
        """Restart without rebalancing.

        That is also right at the edge of a player's domain. It is slow there, and a longer step
        for the others would only press it harder against the edge.
        """
        if possibly(due):
            for s in self.states:
                s.age, s.changes, s.drifts = (
                    where(due, 0.0, x) for x in (s.age, s.changes, s.drifts)
                )

    def _search(self, due: Any) -> Any:
        """Take the opening's steps γ/G² nearer to the cap, and return whether they have met it."""
        if not possibly(due):
            return False
        lead, nothing = self.lead, (ROUNDING * self.eps) ** 2
        steepest, resting = [], []
        moves: Any = 0.0
        felt_by_all: Any = 0.0
        felt_by_movers: Any = 0.0
        too_short: Any = False
        for s, own in zip(self.states, self.sums, strict=True):
            blur = ROUNDING * self.eps * own.size**0.5 / s.step
            own_pull = clip(own.residual**0.5 - blur, low=s.steepest)
            change = own.whole_change**0.5
            rests = where(lead.gamma == 0, change >= own_pull, s.resting > 0)
            G = clip(change, low=own_pull)
            # One that has moved before still counts, or players who take turns would feel nothing.
            s.drifts = s.drifts + where(due, own.move, 0.0)
            moved = (s.drifts > 0) & (G > 0)
            felt = where(moved, quotient(own.whole_change, G * G, 0.0), 0.0)
            moves, felt_by_all = moves + own.move * G * G, felt_by_all + felt
            felt_by_movers = felt_by_movers + where(rests, 0.0, felt)
            short = own.move**0.5 < self.eps**0.5 / LEAP**2
            too_short = too_short | ((own.move > 0) & (G > 0) & short & negated(rests))
            steepest.append(G)
            resting.append(rests)

        # Those at rest sit out for as long as the others can find a curvature alone.
        alone = (felt_by_movers > nothing) | too_short
        woken = _any(rests & (G > 0) for rests, G in zip(resting, steepest, strict=True))
        woken = woken & negated(alone)
        felt = where(alone, felt_by_movers, felt_by_all)
        old = where(lead.gamma > 0, lead.gamma, moves**0.5)
        wanted = where(felt > nothing, CAP * quotient(moves, felt, math.inf) ** 0.5, math.inf)
        most = where(self.residual > 0, where(felt > nothing, LEAP**2, LEAP), 1.0) * old
        gamma = where(woken, old, clip(wanted, old / LEAP**2, most))
        found = due & negated(woken) & (gamma == wanted) & (gamma < 2 * old)

        for s, own, G, rests in zip(self.states, self.sums, steepest, resting, strict=True):
            step = quotient(gamma, G * G, 0.0)
            step = where(rests & alone & negated(found), self.eps**2 * step, step)
            s.step = where(due, where(step > 0, step, self._probe(own)), s.step)
            s.steepest = where(due, G, s.steepest)
            s.resting = where(due, where(rests & alone, 1.0, 0.0), s.resting)
        lead.gamma = where(due, gamma, lead.gamma)
        lead.total = where(found, 1.0, where(due, OPENING, lead.total))
        return found

    def _shorten(self, flee: Any, cut: Any) -> None:
        """Shorten the steps after a gradient that was not finite, or that was a surprise."""
        if not possibly(flee | cut):
            return
        # After a surprise of this size, nothing that is known of the problem can be trusted.
        anew = cut & (self.room < 1 / SURPRISE**2)
        factor = where(cut & negated(anew), self.room, 1.0)
        for s in self.states:
            s.total = where(anew, FRESH, s.total)
            s.step = where(flee, s.step / LEAP, factor * s.step)
        self.lead.gamma = where(flee, self.lead.gamma / LEAP, self.lead.gamma)

    def _run(self, due: Any) -> Any:
        """Let the steps follow the curvature, set c, and restart if it is time.

        Return whether the residual has risen from one restart to the next, which calls for a check.
        """
        if not possibly(due):
            return False
        lead = self.lead
        growth = where(self.residual > 0, 1 + GROWTH / (lead.age + LEAP), 1.0)
        factor = where(due, clip(self.room, high=growth), 1.0)
        cosine = quotient(sum(own.slope for own in self.sums), self.move * self.change, 0.0)
        self.correction = self.c + where(due, MOMENTUM * clip(cosine, 0.0, 1.0), 0.0)

        at_restart = self._force(s.restart_residual for s in self.states)
        fell = due & (lead.age > 0) & (self.residual <= RESTART * at_restart)
        lead.total = where(due, lead.total + 1, lead.total)
        restart = fell | (due & (lead.age >= clip(RESTART * lead.total, low=SHORTEST)))
        anew = restart | (due & (lead.age == 0))
        for s, own in zip(self.states, self.sums, strict=True):
            s.step = factor * s.step
            s.changes = s.changes + where(due, own.change, 0.0)
            s.drifts = s.drifts + where(due, own.drift, 0.0)
            s.previous_residual = where(due, own.residual, s.previous_residual)
            s.restart_residual = where(anew, own.residual, s.restart_residual)
        self._rebalance(restart)
        lead.age = where(restart, 1.0, where(due, lead.age + 1, lead.age))
        lead.doubt = where(fell, 0.0, lead.doubt)
        return restart & (self.residual > at_restart + self.rounding)

    def _rebalance(self, due: Any) -> None:
        """Lengthen the step of a player whose gradient has changed little for how far it drifts."""
        if not possibly(due):
            return
        paces = [quotient(s.changes, s.drifts, 0.0) ** 0.5 for s in self.states]
        # The players that use up the cap set the pace.
        loads = [where(s.drifts > 0, s.step * s.changes, 0.0) for s in self.states]
        weighted = sum(load * pace for load, pace in zip(loads, paces, strict=True))
        usual = quotient(weighted, sum(loads), 0.0)
        for s, pace in zip(self.states, paces, strict=True):
            slack = quotient(usual, pace, math.inf)
            factor = clip(slack**BALANCE, 1 / MOST_BALANCE, MOST_BALANCE)
            factor = clip(factor * clip(slack / STARVED, low=1.0), high=LEAP**4)
            s.step = where(due & (s.drifts > 0) & (usual > 0), factor * s.step, s.step)
            s.changes, s.drifts = where(due, 0.0, s.changes), where(due, 0.0, s.drifts)


def _any(flags: Iterable[Any]) -> Any:
    """Return whether some flag is set, without reading one."""
    found: Any = False
    for flag in flags:
        found = found | flag
    return found
