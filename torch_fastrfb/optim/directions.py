"""The few directions in which a weight's steps are largest, and how to shrink a step along them.

A weight is seen as a matrix, of its first dim by all the others. Each of its two sides keeps:

- *directions* V, which are orthogonal and at most 1 long, so that I − VVᵀ shrinks along them;
- a *sketch* CV, where C is the covariance of the recent steps on that side;
- the *trace* of C.

C itself is never formed, so time and memory grow only as the weight does. The directions of both
sides lie in one tensor, the rows' above the columns', and so do the sketches. The functions that
work on them take batches of like weights.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fastrfb.prox.base import Scalar

RANK = 32
"""The most directions that a side keeps. Nor does it keep more than the shorter side is long."""
_FAINT = 1e-4
"""A share that is too small to matter, but keeps a direction or a divisor from vanishing."""


def sides(shape: Sequence[int]) -> tuple[int, int]:
    """Return a weight's rows and columns, or zeros if it is a mere vector."""
    rows, columns = math.prod(shape[:1]), math.prod(shape[1:])
    return (rows, columns) if min(rows, columns) > 1 else (0, 0)


def first_directions(weight: Tensor) -> Tensor:
    """Return directions that are so short as to leave a step almost as it is."""
    lengths = sides(weight.shape)
    if not all(lengths):
        return weight.new_zeros(0, 0)
    return _FAINT**0.5 * torch.cat([_waves(n, min(RANK, *lengths), weight) for n in lengths])


def first_sketches(weight: Tensor) -> Tensor:
    """Return the sketches of a weight that has taken no step."""
    return torch.zeros_like(first_directions(weight))


def _waves(n: int, rank: int, like: Tensor) -> Tensor:
    """Return the first columns of a cosine transform, which are orthonormal and have no zeros."""
    places = torch.arange(n, dtype=like.dtype, device=like.device) + 0.5
    return torch.outer(places, places[:rank] * (math.pi / n)).cos_().mul_((2 / n) ** 0.5)


def shrunk(
    steps: Tensor,
    directions: Tensor,
    sketches: Tensor | None = None,
    traces: Tensor | None = None,
    weight: Scalar = 0.0,
) -> Tensor:
    """Return (I − LLᵀ)·X·(I − RRᵀ), for matrices X and the directions L and R of their two sides.

    If ``sketches`` and ``traces`` are given, the steps enter them with this ``weight``. The columns
    see a step whose rows are evened out already, or both sides would correct the same excess.
    """
    left, right = directions.split_with_sizes(steps.shape[1:], 1)
    along_left = torch.bmm(left.mT, steps)
    evened = torch.baddbmm(steps, left, along_left, alpha=-1)
    along_right = torch.bmm(evened, right)
    if sketches is not None and traces is not None:
        images = torch.bmm(steps, along_left.mT), torch.bmm(evened.mT, along_right)
        norms = [torch.linalg.vector_norm(each, dim=(1, 2)) for each in (steps, evened)]
        weight = weight.to(steps) if isinstance(weight, Tensor) else weight
        sketches.lerp_(torch.cat(images, 1), weight)
        traces.lerp_(torch.stack(norms, 1).square_(), weight)
    return evened.baddbmm_(along_right, right.mT, alpha=-1)


def renew(
    shape: Sequence[int], directions: Tensor, sketches: Tensor, traces: Tensor, damping: float
) -> None:
    """Turn the directions of weights of one shape towards their sketches, and set their lengths.

    Let λ be the eigenvalues of C as multiples of their mean, and ``rest`` the mean of those that
    have no direction. A step then keeps √((rest + √damping)/(λ + √damping)) of each direction.
    """
    floor = damping**0.5 + _FAINT
    by_side = (each.split_with_sizes(sides(shape), 1) for each in (directions, sketches))
    for own, sketch, trace in zip(*by_side, traces.unbind(1), strict=True):
        n, rank = own.shape[1:]
        mean = (trace[:, None, None] / n).clamp_(min=torch.finfo(trace.dtype).tiny ** 0.5)
        lengths = torch.linalg.vector_norm(own, dim=1, keepdim=True)
        old, images = own / lengths, sketch / (mean * lengths)
        try:
            basis, values = _iterated(old, images)
        except NotImplementedError:  # MPS has no QR factorisation
            basis, values = (each.to(own.device) for each in _iterated(old.cpu(), images.cpu()))
        rest = (n - values.sum(2, keepdim=True)).clamp_(min=0) / (n - rank) if n > rank else 0.0
        kept = ((rest + floor) / (values + floor)).sqrt_()
        own.copy_(basis * (1 - kept).clamp_(min=_FAINT).sqrt_())
        sketch.copy_(own * (values * mean))


def _iterated(basis: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """Take one step of orthogonal iteration, given U and CU for a C whose mean eigenvalue is 1.

    Return the new basis, and the variance along each of its columns under Nyström's estimate
    C ≈ CU(UᵀCU)⁻¹UᵀC. Faint waves are mixed in, so that no row of the basis dies out for good.
    """
    n, rank = basis.shape[1:]
    images = images.add(_waves(n, rank, images), alpha=_FAINT)
    core = basis.mT @ images
    variances = core.diagonal(dim1=1, dim2=2)
    order = variances[:, None].argsort(dim=2, descending=True, stable=True)
    variances.add_(_FAINT * n)  # which keeps the core invertible
    new = torch.linalg.qr(images.take_along_dim(order, 2)).Q
    overlaps = images.mT @ new
    values = (torch.linalg.solve_ex(core, overlaps).result * overlaps).sum(1, keepdim=True)
    return new, values.clamp_(min=0)
