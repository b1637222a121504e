"""Preconditioners that even out a layer's step over the directions of its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_fastrfb._checks import count, number
from torch_fastrfb.optim import numbers
from torch_fastrfb.optim.eigenbases import Frames, identities
from torch_fastrfb.optim.scaling import Adam, AdamStep, Moments, Scaling
from torch_fastrfb.optim.state import Options, derived, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

_FIRST_REFRESHES = (1, 2, 4, 8)
"""The steps after which the bases are renewed early, while they are still far off."""
_COVARIANCE_DECAY = 0.95
"""The share of the covariances that is kept from one step to the next."""
_LARGEST_RISE, _LARGEST_NORM = 1e3, 1e16
"""A gradient is cut to so many times the length of the recent ones, and to this length."""
_AT_REST = 1e-3
"""An entry comes to rest as Adam's step for it falls below this share of lr."""


def _unconstrained(options: Options) -> bool:
    return options["prox"] is None


def _flat_copy(tensor: Tensor) -> Tensor:
    return tensor.flatten().clone()


class Eigenbases(Moments):
    exp_avg: Vector = zeros()
    bases: Vector = derived("exp_avg_sq", identities, when=_unconstrained)
    covariances: Vector = derived("exp_avg_sq", lambda v: 0 * identities(v), when=_unconstrained)
    rotated_sq: Vector = derived("exp_avg_sq", _flat_copy, when=_unconstrained)


class RotatedMoments(Eigenbases):
    rotated_avg: Vector = derived(
        "exp_avg", _flat_copy, when=lambda options: _unconstrained(options) and options["betas"][0]
    )


class SoapStep(AdamStep):
    count: Scalar
    damping: Scalar
    patience: Scalar
    adam_weight: Scalar
    """What the share of Adam's step is multiplied by."""
    renewal: Scalar | None
    """The weight of this gradient in the covariances, or None if they leave it out."""


@dataclass(frozen=True)
class _Whitening(Adam):
    """The step that :class:`Soap` describes. A subclass says how its statistics are kept."""

    _refreshes = True

    def _follow(self, frames: Frames, w: Vector, grads: Vector, s: Any, t: SoapStep) -> Vector:
        """Take whole gradients into ``rotated_sq`` and the covariances, and return Qᵀm."""
        raise NotImplementedError

    def _free(self, adams_step: Vector, s: Any, t: SoapStep) -> Vector:
        """Return 1 for the entries that may move, and 0 for those whose gradient is masked."""
        raise NotImplementedError

    def _period(self, options: Options) -> int:
        """Return the steps between refreshes."""
        raise NotImplementedError

    def apply(
        self, w: Vector, grad: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        if proxes is not None:
            return super().apply(w, grad, s, t, proxes)
        grad = _without_spikes(w, grad, s, t)
        step, _ = super().apply(w, grad, s, t, None)
        grad = self._penalised(w, grad, t)
        if t.one_minus_beta1 is None:
            s.exp_avg.copy_(grad)

        whole, u = Vector(w._gather(w)), s.rotated_sq
        frames = Frames(whole, s.bases)
        mean = self._follow(frames, w, Vector(w._gather(grad)), s, t)  # Qᵀm
        divisor = u._plus(u._spread(u._means()), t.damping)._sqrt_()  # √(u + damping·mean u)
        rotated = divisor.shift_(t.eps * t.bias_correction2_sqrt).invert_().weigh_(mean)
        whitened = w._scatter(frames.rotate_back(rotated).parts).weigh_(self._free(step, s, t))

        shares = whole._root_mean_squares().mul_(t.patience / (t.count * t.lr))
        step.weigh_(step._spread(shares.clamp_(max=1).square_().mul_(t.adam_weight)))
        return step.add_(whitened, t.sign * t.lr * t.bias_correction2_sqrt / t.bias_correction1), []

    def undo(self, r: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None) -> Vector:
        if proxes is not None:
            return super().undo(r, s, t, proxes)
        return s.exp_avg.times(t.sign / t.bias_correction1)

    def _refresh_due(self, options: Options, done: int, count: int) -> bool:
        early = any(done < step <= count for step in _FIRST_REFRESHES)
        regular = count // self._period(options) > done // self._period(options)
        return _unconstrained(options) and (early or regular)

    def _refresh(self, w: Vector, s: Any, options: Options) -> None:
        frames = Frames(Vector(w._gather(w)), s.bases)
        frames.refresh(s.covariances, s.rotated_sq)
        if "rotated_avg" in self.state_type.active(options):
            s.rotated_avg.copy_(frames.rotate(Vector(w._gather(s.exp_avg))))


def _without_spikes(w: Vector, grad: Vector, s: Eigenbases, t: SoapStep) -> Vector:
    """Shorten any gradient that would overflow the covariances, or stall its layer for long."""
    recent = s.rotated_sq._means().sqrt_().mul_(_LARGEST_RISE / t.bias_correction2_sqrt)
    sizes = Vector(w._gather(grad))._root_mean_squares()
    largest = _LARGEST_NORM / max(max(part.numel() for part in s.rotated_sq.parts), 1) ** 0.5
    allowed = torch.where(recent > 0, recent, largest).clamp_(max=largest)
    factors = torch.where(sizes > allowed, allowed / sizes, 1.0)
    if numbers.on_host(factors) and factors.min() == 1:
        return grad
    return grad.clone().weigh_(grad._spread(factors))


@dataclass(frozen=True)
class Soap(_Whitening, Scaling[RotatedMoments, SoapStep]):
    """SOAP's step (Vyas et al., 2024), damped, plus a part of Adam's that comes and goes.

    With Q the eigenbases of a weight's gradients, and u the second moment of Qᵀg, step k is::

        γ·Q(Qᵀm̂/√(û + damping·mean û))  +  γ·min(1, k/delay)·min(1, patience·rms(w)/(kγ))²·m̂/√v̂

    Damping keeps a discriminator from seizing on faint directions, with which it would overpower
    its generator. But SOAP's step is slow along the few strong ones, which an untrained layer has
    far to go in. So Adam's step is added until it could have moved the layer by ``patience`` times
    its own size. It comes in gradually, because at a high lr it would saturate a softmax for good.

    A gradient's other sides are whitened before it enters a side's covariance, which is the idea of
    KL-Shampoo (Lin et al., 2025). An entry whose gradient is masked comes to rest with its
    momentum. A prox needs a step for each coordinate, so a group with one takes Adam's step alone.

    Args:
        betas, eps, weight_decay, decoupled_weight_decay: as in :class:`Adam`.
        damping: see the formula.
        patience: see the formula. 0 leaves Adam's step out.
        delay: see the formula.
        observe_every: the steps between gradients that enter the covariances.
        refresh_every: the steps between renewals of the bases.

    Example:
        >>> from torch_fastrfb.optim import Soap
        >>> class FastRFBSoap(FastRFB):
        ...     scaling = Soap(damping=0.05)
        >>> opt = FastRFBSoap(torch.nn.Linear(4, 3).parameters(), lr=1e-3, refresh_every=10)
    """

    damping: float = 0.1
    patience: float = 5.0
    delay: int = 500
    observe_every: int = 4
    refresh_every: int = 20

    def _follow(self, frames: Frames, w: Vector, grads: Vector, s: Any, t: SoapStep) -> Vector:
        rotated = frames.rotate(grads)
        s.rotated_sq.mul_(1 - t.one_minus_beta2).add_square_(rotated, t.one_minus_beta2)
        if t.renewal is not None:
            frames.observe(rotated, s.rotated_sq, s.covariances, t.renewal, t.damping)
        if t.one_minus_beta1 is None:
            return rotated
        return s.rotated_avg.lerp_(rotated, t.one_minus_beta1)

    def _free(self, adams_step: Vector, s: Any, t: SoapStep) -> Vector:
        return adams_step.times(1 / (_AT_REST * t.lr))._size_up_to_one_()

    def _period(self, options: Options) -> int:
        return options["refresh_every"]

    def check(self, options: Options) -> None:
        super().check(options)
        for name in ("damping", "patience"):
            number(name, options[name], 0, closed=True)
        for name in ("delay", "observe_every", "refresh_every"):
            count(name, options[name])

    def settings(self, options: Options, count: Scalar) -> dict[str, Any]:
        every = options["observe_every"]
        due = (count % every == 0) | (count <= _FIRST_REFRESHES[-1])
        # If the device counts, every step observes, and some with a weight of zero.
        renewal = numbers.where(due, 0 * count + 1 - _COVARIANCE_DECAY**every, 0.0)
        return super().settings(options, count) | {
            "count": count,
            "damping": float(options["damping"]),
            "patience": float(options["patience"]),
            "adam_weight": numbers.clip(count / options["delay"], high=1.0),
            "renewal": None if due is False else renewal,
        }


@dataclass(frozen=True)
class FirstSoap(_Whitening, Scaling[Eigenbases, SoapStep]):
    """The step of ``ReflectedSOAP``, which is :class:`Soap`'s with a fixed, simpler recipe.

    Adam's step is there from the start. Every gradient enters the covariances as it is, and only
    an entry that has never had a gradient stays where it is.
    """

    damping: ClassVar[float] = 0.1
    patience: ClassVar[float] = 5.0

    def _follow(self, frames: Frames, w: Vector, grads: Vector, s: Any, t: SoapStep) -> Vector:
        rotated = frames.rotate(grads, s.covariances, _COVARIANCE_DECAY)
        s.rotated_sq.mul_(1 - t.one_minus_beta2).add_square_(rotated, t.one_minus_beta2)
        if t.one_minus_beta1 is None:
            return rotated
        return frames.rotate(Vector(w._gather(s.exp_avg)))

    def _free(self, adams_step: Vector, s: Any, t: SoapStep) -> Vector:
        return s.exp_avg_sq.signs()

    def _period(self, options: Options) -> int:
        return 20

    def settings(self, options: Options, count: Scalar) -> dict[str, Any]:
        recipe = {"damping": self.damping, "patience": self.patience, "adam_weight": 1.0}
        return super().settings(options, count) | recipe | {"count": count}
