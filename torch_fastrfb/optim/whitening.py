"""A preconditioner that evens out a layer's step over the directions of its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_fastrfb.optim.eigenbases import Frame, identities
from torch_fastrfb.optim.scaling import Adam, AdamStep, Moments, Scaling
from torch_fastrfb.optim.state import Options, derived, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

_REFRESH_EVERY = 20


def _unconstrained(options: Options) -> bool:
    return options["prox"] is None


class Eigenbases(Moments):
    exp_avg: Vector = zeros()
    bases: Vector = derived("exp_avg_sq", identities, when=_unconstrained)
    covariances: Vector = derived("exp_avg_sq", lambda v: 0 * identities(v), when=_unconstrained)
    rotated_sq: Vector = derived("exp_avg_sq", lambda v: v.flatten().clone(), when=_unconstrained)


class SoapStep(AdamStep):
    count: Scalar
    refresh: bool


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

    def apply(
        self, w: Vector, grad: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        step, prox_steps = super().apply(w, grad, s, t, proxes)
        if proxes is not None:
            return step, prox_steps
        grad = self._penalised(w, grad, t)
        if t.one_minus_beta1 is None:
            s.exp_avg.copy_(grad)
        grads = w._gather(grad)
        means = grads if t.one_minus_beta1 is None else w._gather(s.exp_avg)
        with torch.autocast("cpu" if grads[0].is_meta else grads[0].device.type, enabled=False):
            whitened = self._whiten(grads, means, s, t)
        step.weigh_(self._adams_share(Vector(w._gather(w)), t))
        rate = t.sign * t.lr * t.bias_correction2_sqrt / t.bias_correction1
        return step.add_(w._scatter(whitened).weigh_(s.exp_avg_sq.signs()), rate), prox_steps

    def _adams_share(self, w: Vector, t: SoapStep) -> Vector:
        pairs = zip(w.norms(), w.parts, strict=True)
        sizes = torch.stack([norm / max(part.numel(), 1) ** 0.5 for norm, part in pairs])
        shares = sizes.mul_(self.patience / (t.count * t.lr)).clamp_(max=1).square_()
        return Vector(list(shares.unbind()))

    def _whiten(
        self, grads: list[Tensor], means: list[Tensor], s: Eigenbases, t: SoapStep
    ) -> list[Tensor]:
        """Return Q(Qᵀm/√(u + damping·mean u))."""
        u, shapes = s.rotated_sq, [grad.shape for grad in grads]
        frames = list(map(Frame, shapes, s.bases.parts, s.covariances.parts))
        rotated = Vector([f.rotate(g, observe=True) for f, g in zip(frames, grads, strict=True)])
        u.mul_(1 - t.one_minus_beta2).add_square_(rotated, t.one_minus_beta2)
        if means is not grads:
            rotated = Vector(list(map(Frame.rotate, frames, means)))
        damped = Vector([part.add(part.mean(), alpha=self.damping) for part in u.parts])
        steps = rotated.over(damped.sqrt().shift_(t.eps * t.bias_correction2_sqrt)).parts
        steps = list(map(Tensor.view, map(Frame.rotate_back, frames, steps), shapes))
        if t.refresh:
            for frame, part in zip(frames, u.parts, strict=True):
                frame.refresh(part)
        return steps

    def undo(self, r: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None) -> Vector:
        if proxes is not None:
            return super().undo(r, s, t, proxes)
        return s.exp_avg.times(t.sign / t.bias_correction1)

    def settings(self, options: Options, count: Scalar) -> dict[str, Any]:
        refresh = count in (1, 2, 4, 8) or count % _REFRESH_EVERY == 0
        return super().settings(options, count) | {"count": count, "refresh": refresh}
