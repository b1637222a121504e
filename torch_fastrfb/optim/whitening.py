"""A preconditioner that evens out a layer's step over the directions that it takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torch_fastrfb._checks import count, flag, number
from torch_fastrfb.optim import numbers
from torch_fastrfb.optim.directions import first_directions, first_sketches, renew, shrunk
from torch_fastrfb.optim.scaling import Adam, AdamStep, Moments, Scaling
from torch_fastrfb.optim.stacks import Stacks
from torch_fastrfb.optim.state import Options, derived, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

_FIRST_REFRESHES = (1, 2, 4, 8)
"""The steps after which the directions are renewed early, while they are still far off."""
_COVARIANCE_DECAY = 0.95
"""The share of the covariances that is kept from one step to the next."""
_AT_REST = 1e-3
"""An entry comes to rest as Adam's step for it falls below this share of lr."""


def _whitens(options: Options) -> bool:
    return options["prox"] is None and options["whiten"]


class Sketches(Moments):
    """Adam's moments, and what :mod:`~torch_fastrfb.optim.directions` keeps of each weight."""

    exp_avg: Vector = zeros()
    directions: Vector = derived("exp_avg_sq", first_directions, when=_whitens)
    sketches: Vector = derived("exp_avg_sq", first_sketches, when=_whitens)
    traces: Vector = derived("exp_avg_sq", lambda like: like.new_zeros(2), when=_whitens)


class SoapStep(AdamStep):
    whitens: bool
    adam_weight: Scalar
    """min(1, k/delay) in the formula."""
    patience_per_step: Scalar
    """patience/k in the formula."""
    renewal: Scalar | None
    """The weight of this step in the covariances, or None if they leave it out."""


@dataclass(frozen=True)
class Soap(Adam, Scaling[Sketches, SoapStep]):
    """Adam's step, evened out in the leading eigenvectors of each side of a weight.

    This is the idea of SOAP (Vyas et al., 2024), in a form whose cost grows only as the weight
    does: the eigenvectors are those of Adam's step X = m̂/√v̂, and at most 32 a side are followed.
    With L and R those of the rows and the columns, each scaled by how far X is to shrink along it,
    step k is γd::

        Y = (I − LLᵀ)·X·(I − RRᵀ)
        d = Y·‖X‖/‖Y‖  +  min(1, k/delay)·min(1, patience·rms(w)/(kγ))²·X

    Damping keeps a discriminator from seizing on faint directions, with which it would overpower
    its generator. But Y is slow along the few strong ones, which an untrained layer has far to go
    in. So Adam's step is added until it could have moved the layer by ``patience`` times its own
    size. It comes in gradually, because at a high lr it would saturate a softmax for good.

    An entry whose gradient is masked comes to rest with its momentum. Vectors take Adam's step
    alone. So does a group with a prox, which needs a step for each coordinate.

    Args:
        betas, eps, weight_decay, decoupled_weight_decay: as in :class:`Adam`.
        whiten: False gives Adam's step alone, and saves the time and the memory of the rest.
        damping: the variance, as a share of the mean, below which a direction gains no more.
        patience: see the formula. 0 leaves the second term out.
        delay: see the formula.
        observe_every: the steps between those that enter the covariances.
        refresh_every: the steps between renewals of the directions.

    Example:
        >>> from torch_fastrfb.optim import Soap
        >>> class FastRFBSoap(FastRFB):
        ...     scaling = Soap(damping=0.05)
        >>> opt = FastRFBSoap(torch.nn.Linear(4, 3).parameters(), lr=1e-3, refresh_every=10)
    """

    whiten: bool = True
    damping: float = 0.1
    patience: float = 5.0
    delay: int = 500
    observe_every: int = 4
    refresh_every: int = 20

    _refreshes = True

    def apply(
        self, w: Vector, grad: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        if not t.whitens:
            return super().apply(w, grad, s, t, proxes)
        mean = self.direction(w, grad, s, t)
        if t.one_minus_beta1 is None:
            s.exp_avg.copy_(mean)
        step = self.metric(s, t).invert_().weigh_(mean)  # X, in memory that is there already
        if places := _matrices(s):
            _even_out(w._only(places), step._only(places), _only(s, places), t)
        return step.mul_(t.sign * t.lr * t.bias_correction2_sqrt / t.bias_correction1), []

    def undo(self, r: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None) -> Vector:
        if not t.whitens:
            return super().undo(r, s, t, proxes)
        return s.exp_avg.times(t.sign / t.bias_correction1)

    def _refresh_due(self, options: Options, done: int, count: int) -> bool:
        early = any(done < step <= count for step in _FIRST_REFRESHES)
        regular = count // options["refresh_every"] > done // options["refresh_every"]
        return _whitens(options) and (early or regular)

    def _refresh(self, w: Vector, s: Any, options: Options) -> None:
        places = _matrices(s)
        w, s = w._only(places), _only(s, places)
        weights = w._gather(w)
        stacks = Stacks(weights)
        own, sketches, traces = (stacks.of(v.parts) for v in (s.directions, s.sketches, s.traces))
        for index, members in enumerate(stacks.members):
            shape = weights[members[0]].shape
            renew(shape, own[index], sketches[index], traces[index], float(options["damping"]))
        stacks.write(own, s.directions.parts)
        stacks.write(sketches, s.sketches.parts)

    def check(self, options: Options) -> None:
        super().check(options)
        flag("whiten", options["whiten"])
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
            "whitens": _whitens(options),
            "patience_per_step": float(options["patience"]) / count,
            "adam_weight": numbers.clip(count / options["delay"], high=1.0),
            "renewal": None if due is False else renewal,
        }


def _matrices(s: Sketches) -> list[int]:
    """Return the places of the tensors that have directions."""
    return [index for index, part in enumerate(s.directions.parts) if part.numel()]


def _only(s: Sketches, places: list[int]) -> Sketches:
    """Return the directions, the sketches and the traces of some tensors."""
    names = ("directions", "sketches", "traces")
    return Sketches({name: getattr(s, name)._only(places) for name in names})


def _even_out(w: Vector, step: Vector, s: Sketches, t: SoapStep) -> None:
    """Turn ``step``, which is X for the matrices ``w``, into the d of :class:`Soap`'s formula."""
    x = Vector(w._gather(step))
    y = _whitened(x, s, t.renewal)
    wanted, found = torch.stack(Vector(x.parts + y.parts).norms()).view(2, -1)
    shares = Vector(w._gather(w))._root_mean_squares().mul_(t.patience_per_step / t.lr)
    shares.clamp_(max=1).square_().mul_(t.adam_weight / _AT_REST)
    y.weigh_(y._spread(numbers.quotient(wanted, found * _AT_REST, 0.0)))
    y._add_product_(x, x._spread(shares))  # d/_AT_REST
    step._size_up_to_(_AT_REST).weigh_(w._scatter(y.parts))  # d, but less where X is all but zero


def _whitened(x: Vector, s: Sketches, renewal: Scalar | None) -> Vector:
    """Return the Y of the formula. Matrices of one shape are multiplied as a batch."""
    stacks = Stacks(x.parts)
    steps, own = [stack.flatten(2) for stack in stacks.of(x.parts)], stacks.of(s.directions.parts)
    if renewal is None:
        found = list(map(shrunk, steps, own))
    else:
        sketches, traces = stacks.of(s.sketches.parts), stacks.of(s.traces.parts)
        batches = zip(steps, own, sketches, traces, strict=True)
        found = [shrunk(*batch, renewal) for batch in batches]
        stacks.write(sketches, s.sketches.parts)
        stacks.write(traces, s.traces.parts)
    return Vector(stacks.unstacked(found))
