"""A preconditioner that evens out a layer's step over the directions of its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch_fastrfb.optim.eigenbases import Frames, identities
from torch_fastrfb.optim.scaling import Adam, AdamStep, Moments, Scaling
from torch_fastrfb.optim.state import Options, derived, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

_REFRESH_EVERY, _FIRST_REFRESHES, _COVARIANCE_DECAY = 20, (1, 2, 4, 8), 0.95


def _unconstrained(options: Options) -> bool:
    return options["prox"] is None


class Eigenbases(Moments):
    exp_avg: Vector = zeros()
    bases: Vector = derived("exp_avg_sq", identities, when=_unconstrained)
    covariances: Vector = derived("exp_avg_sq", lambda v: 0 * identities(v), when=_unconstrained)
    rotated_sq: Vector = derived("exp_avg_sq", lambda v: v.flatten().clone(), when=_unconstrained)


class SoapStep(AdamStep):
    count: Scalar


@dataclass(frozen=True)
class Soap(Adam, Scaling[Eigenbases, SoapStep]):
    """SOAP's step (Vyas et al., 2024), damped, plus a part of Adam's that fades.

    With Q the eigenbases of a weight's gradients, and u the second moment of Qᵀg::

        γ·Q(Qᵀm̂/√(û + damping·mean û))  +  γ·min(1, patience·rms(w)/(kγ))²·m̂/√v̂

    Damping keeps a discriminator from seizing on faint directions, with which it would overpower
    its generator. But SOAP's step is slow along the few strong ones, which an untrained layer has
    far to go in. So Adam's step is added until it could have moved the layer by ``patience`` times
    its own size: for long at a low lr, and briefly at a high one.

    An entry that has never had a gradient stays where it is, so that masks keep working.

    A prox needs a step for each coordinate, so a group that has one takes Adam's step alone.
    """

    damping: ClassVar[float] = 0.1
    patience: ClassVar[float] = 5.0
    _refreshes = True

    def apply(
        self, w: Vector, grad: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        step, prox_steps = super().apply(w, grad, s, t, proxes)
        if proxes is not None:
            return step, prox_steps
        grad = self._penalised(w, grad, t)
        if t.one_minus_beta1 is None:
            s.exp_avg.copy_(grad)
        whole = Vector(w._gather(w))
        grads = Vector(w._gather(grad))
        means = grads if t.one_minus_beta1 is None else Vector(w._gather(s.exp_avg))
        whitened = w._scatter(self._whiten(Frames(whole, s.bases), grads, means, s, t).parts)
        shares = whole._root_mean_squares().mul_(self.patience / (t.count * t.lr))
        step.weigh_(step._spread(shares.clamp_(max=1).square_()))
        rate = t.sign * t.lr * t.bias_correction2_sqrt / t.bias_correction1
        return step.add_(whitened.weigh_(s.exp_avg_sq.signs()), rate), prox_steps

    def _whiten(
        self, frames: Frames, grads: Vector, means: Vector, s: Eigenbases, t: SoapStep
    ) -> Vector:
        """Return Q(Qᵀm/√(u + damping·mean u))."""
        u, rotated = s.rotated_sq, frames.rotate(grads, s.covariances, _COVARIANCE_DECAY)
        u.mul_(1 - t.one_minus_beta2).add_square_(rotated, t.one_minus_beta2)
        if means is not grads:
            rotated = frames.rotate(means)
        damped = u._plus(u._spread(u._means()), self.damping)
        return frames.rotate_back(
            rotated.over(damped.sqrt().shift_(t.eps * t.bias_correction2_sqrt))
        )

    def _refresh_due(self, options: Options, done: int, count: int) -> bool:
        early = any(done < step <= count for step in _FIRST_REFRESHES)
        regular = count // _REFRESH_EVERY > done // _REFRESH_EVERY
        return _unconstrained(options) and (early or regular)

    def _refresh(self, w: Vector, s: Any) -> None:
        Frames(Vector(w._gather(w)), s.bases).refresh(s.covariances, s.rotated_sq)

    def undo(self, r: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None) -> Vector:
        if proxes is not None:
            return super().undo(r, s, t, proxes)
        return s.exp_avg.times(t.sign / t.bias_correction1)

    def settings(self, options: Options, count: Scalar) -> dict[str, Any]:
        return super().settings(options, count) | {"count": count}
