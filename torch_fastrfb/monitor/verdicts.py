"""From each player's statistics to a verdict, and from the verdicts to one remedy for the game.

Every threshold is on a ratio, so no verdict depends on the units of a loss.
"""

from collections.abc import Mapping
from typing import NamedTuple

from torch_fastrfb.monitor.diagnosis import Change, Diagnosis, Finding, Verdict
from torch_fastrfb.monitor.reading import Reading
from torch_fastrfb.monitor.scores import ScoreSummary

_STEPS_FOR_A_PATTERN, _STEPS_FOR_NOISE = 96, 384
"""The steps that must have been read before a pattern is believed, and before its absence is."""
_BOUNCE = 0.6
"""The growth R(2) below which each step undoes the last."""
_CYCLE, _TENSOR_CYCLE = 0.4, 0.5
"""How much a player, or else one of its tensors, must cycle for that verdict."""
_WEAK_PULL, _PULL = 2.3, 5.0
"""Growths of the longest sums. A pull takes the larger, or the smaller and a steep rise."""
_LEVEL, _STEEP = 1.25, 1.6
"""Factors by which the last doubling of the sums raises their growth. Noise gives 1, a pull 2."""
_BLOWN_UP = 1000.0
"""How many times its first size every player's gradient is in a game that has blown up."""
_JOLT = 10.0
"""If the first steps change a gradient's size by this factor, lr is not too low."""
_VANISHED, _FADED = 1e-3, 1e-2
"""Shares of a gradient's peak size. The larger counts only with other signs that a player lost."""
_EXACT = 0.005
"""The roughness below which gradients are taken to have no minibatch noise."""
_SEPARATED = 0.99
"""The share of pairs that a discriminator ranks rightly once it has won."""

REMEDIES: dict[Change, str] = {
    "raise lr": "Multiply every player's lr by 3.",
    "lower lr": "Divide every player's lr by 3.",
    "use Minimax": "Replace the optimizers by Minimax, with the same lr and betas.",
}
_WAIT = "Change nothing yet, and ask again later."
_RESTART = "Go back to before this began, and divide every player's lr by 10."
_WEAKEN = "Start again with a lower lr for the winner, and losses that do not saturate."


class Observed(NamedTuple):
    """All that a verdict on one player rests on."""

    steps: int
    reading: Reading | None
    under_minimax: bool
    convergent: bool = False
    """Whether its method is one that provably converges, given exact gradients and a fit step."""
    finite: bool = True
    idle_for: int = 0
    """If it has stopped, the steps that the others have taken since."""
    lr_is_zero: bool = False
    without_gradient: tuple[str, ...] = ()
    missing_zero_grad: bool = False


class _Call(NamedTuple):
    """A verdict on one player, before the players' advice is reconciled."""

    verdict: Verdict
    reason: str
    remedy: str | None = None
    """A remedy of its own. Without one, it shares the game's."""
    urgent: bool = False
    """Whether the other players must wait for that remedy."""


def judge(players: Mapping[str, Observed], scores: ScoreSummary | None, scorer: str) -> Diagnosis:
    """Diagnose a game. ``scorer`` is the player whose ``scores`` these are, or would be."""
    calls = {
        name: _fault(seen)
        or _swelling(name, players)
        or _vanishing(name, players, scores, scorer)
        or _pattern(seen.reading)
        for name, seen in players.items()
    }
    urgent = next((name for name, call in calls.items() if call.urgent), None)
    change = None if urgent else _change(calls, players)
    shared = f"First follow the remedy for {urgent}." if urgent else _WAIT
    findings = {
        name: Finding(
            call.verdict,
            call.reason,
            _evidence(players[name], scores),
            call.remedy or (REMEDIES[change] if change else shared),
            players[name].without_gradient,
            players[name].missing_zero_grad,
        )
        for name, call in calls.items()
    }
    return Diagnosis(findings, change)


def cycle_period(reading: Reading) -> float | None:
    """Return the period in steps of the player's cycle or of one tensor's, if there is one."""
    if reading.steps < _STEPS_FOR_A_PATTERN or not reading.growth or reading.growth[1] < _BOUNCE:
        return None
    if reading.cycling >= _CYCLE:
        return reading.period
    return reading.tensor_period if reading.tensor_cycling >= _TENSOR_CYCLE else None


def _fault(seen: Observed) -> _Call | None:
    """Find a player that does not step, or whose loop is broken, or who is no longer finite."""
    if seen.idle_for:
        reason = (
            f"It has had no gradient to step on for the last {seen.idle_for} steps of the game."
        )
        return _Call(
            "idle",
            reason,
            "If it should train, see that its loss is not detached, and that its optimizer steps.",
        )
    if seen.missing_zero_grad:
        reason = "Its gradients are never cleared, so each is the sum of all before it."
        return _Call("unknown", reason, "Call zero_grad() between one step and the next.", True)
    if not seen.finite:
        return _Call("diverging", "Its gradient or its weights are not finite.", _RESTART, True)
    if seen.lr_is_zero:
        return _Call("idle", "Its lr is 0.", "If it should train, give it an lr above 0.")
    return None


def _swelling(name: str, players: Mapping[str, Observed]) -> _Call | None:
    """Find growth that no healthy run shows, though one may well start with tiny gradients."""
    if (reading := players[name].reading) is None:
        return None
    growth = min(reading.gradient_growth, reading.weight_growth)
    if growth >= 10 or (growth >= 2 and reading.rise >= 20):
        return _Call("diverging", "Its gradient and its weights keep growing.", _RESTART, True)
    rises = [seen.reading.rise for seen in players.values() if seen.reading is not None]
    if len(rises) > 1 and min(rises) >= _BLOWN_UP:
        return _Call("diverging", "Every player's gradient has blown up.", _RESTART, True)
    return None


def _vanishing(
    name: str, players: Mapping[str, Observed], scores: ScoreSummary | None, scorer: str
) -> _Call | None:
    """Say why a gradient has vanished: a game is solved, or one player has beaten the other.

    The scores tell which, if there are any. Otherwise the noise does. At an equilibrium the
    minibatches go on disagreeing, so only an exact gradient can vanish there.
    """
    if (reading := players[name].reading) is None:
        return None
    readings = [seen.reading for seen in players.values() if seen.reading is not None]
    shares = [each.share_of_peak for each in readings]
    noisy = any(each.roughness > _EXACT for each in readings if not each.blocked)
    vanished = reading.share_of_peak <= _VANISHED
    if scores is not None:
        lost = scores.separation >= _SEPARATED
    else:
        all_faded = len(shares) > 1 and max(shares) <= _FADED and min(shares) <= _VANISHED
        lost = noisy and all_faded and not reading.blocked
    if lost and reading.share_of_peak <= _FADED:
        if name == scorer:
            return _Call("unknown", "It has won, and has nothing left to learn.", _WEAKEN, True)
        return _Call("starved", "Its rival has won, and its gradient has vanished.", _WEAKEN, True)
    if vanished and (reading.blocked or not noisy):
        reason = "Its gradient has vanished, but for any part that a constraint blocks."
        return _Call("converged", reason, "Nothing needs to change for this player.")
    if vanished:
        reason = "Its gradient has vanished with its noise, as when an output saturates."
        return _Call("unknown", reason, "If the results are poor, start again with a lower lr.")
    if reading.stuck:
        reason = "It has gradients, but its steps are too short to change its weights."
        return _Call("idle", reason, "Raise its lr, or keep its weights in float32.")
    return None


def _pattern(reading: Reading | None) -> _Call:
    """Read the growth of the gradients' sums."""
    if reading is None or reading.steps < _STEPS_FOR_A_PATTERN or not reading.growth:
        return _Call("unknown", "It is too early to tell.")
    growth, period = reading.growth, cycle_period(reading)
    if period and reading.cycling >= _CYCLE:
        return _Call("cycling", f"It goes round in about {period:.0f} steps.")
    pull, rise = growth[-1], _last_rise(reading)
    if (pull >= _PULL and rise > 1) or (pull >= _WEAK_PULL and rise >= _STEEP):
        return _Call("progressing", "Its gradients keep pointing one way.")
    if growth[1] < _BOUNCE:
        return _Call("bouncing", "Each step undoes the last.")
    if period:
        return _Call("cycling", f"One of its tensors goes round in about {period:.0f} steps.")
    if max(growth) <= _WEAK_PULL and rise <= _LEVEL and reading.steps >= _STEPS_FOR_NOISE:
        return _Call("noise", "At this lr, nothing but noise is left in its gradients.")
    return _Call("unknown", "Its gradients show no clear pattern.")


def _last_rise(reading: Reading | None) -> float:
    """Return the factor by which the last doubling of the sums raised their growth.

    Sums that cancel almost wholly leave only rounding, and count as level.
    """
    if reading is None or not reading.growth or reading.growth[-1] < 0.1:
        return 1.0
    return reading.growth[-1] / max(reading.growth[-2], 0.05)


def _change(calls: Mapping[str, _Call], players: Mapping[str, Observed]) -> Change | None:
    """Choose one change for all players, since a change to one alone upsets their balance."""
    verdicts = {call.verdict for call in calls.values()}
    can_switch = not all(seen.under_minimax for seen in players.values())
    if all(seen.convergent for seen in players.values()):
        # Such a method closes its cycles by itself, and a longer step would break its condition.
        return "lower lr" if verdicts <= {"noise", "bouncing"} else None
    if "cycling" in verdicts:
        return "use Minimax" if can_switch else "lower lr"
    if "bouncing" in verdicts:
        if all(_last_rise(seen.reading) <= _LEVEL for seen in players.values()):
            return "lower lr"
        # Steep directions bounce while flat ones still pull. No lr suits both, but Minimax's
        # preconditioner evens them out.
        return "use Minimax" if can_switch else None
    if {"progressing", "noise"} <= verdicts:  # no lr suits both players
        return "use Minimax" if can_switch else None
    if "progressing" in verdicts:
        # A run that its first steps threw far off pulls steadily too, on its way back.
        jolts = (seen.reading.jolt for seen in players.values() if seen.reading is not None)
        return None if max(jolts) >= _JOLT else "raise lr"
    return "lower lr" if "noise" in verdicts else None


def _evidence(seen: Observed, scores: ScoreSummary | None) -> dict[str, float]:
    evidence: dict[str, float] = {"steps": seen.steps}
    if (reading := seen.reading) is not None and seen.finite:
        evidence["share_of_peak"] = reading.share_of_peak
        if reading.growth:
            evidence |= {"pull": reading.growth[-1], "bounce": max(0.0, 1 - reading.growth[1])}
            evidence["cycling"] = reading.cycling
        if period := cycle_period(reading):
            evidence["period"] = period
        if reading.jolt >= _JOLT:
            evidence["jolt_at_the_start"] = reading.jolt
        if reading.gradient_growth >= 2 or reading.rise >= _BLOWN_UP:
            evidence["rise_since_start"] = reading.rise
            evidence["gradient_growth"] = reading.gradient_growth
            evidence["weight_growth"] = reading.weight_growth
    if scores is not None:
        evidence["separation"] = scores.separation
    return evidence
