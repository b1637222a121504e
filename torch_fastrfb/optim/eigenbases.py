"""The eigenbases of a weight's gradients, as SOAP (Vyas et al., 2024) keeps them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim.stacks import Stacks
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar

_LONGEST_SIDE, _RIDGE = 2048, 1e-4


def sides(shape: Sequence[int]) -> list[tuple[int, bool]]:
    """View a weight as outputs × inputs × kernel. Return each length, and if it has a basis.

    A basis may have four times as many entries as the weight, which leaves out the long side of
    an embedding. A vector has no sides.
    """
    size = math.prod(shape)
    lengths = [n for n in (*shape[:2], math.prod(shape[2:])) if n > 1]
    if len(lengths) < 2 or not size:
        return []
    return [(n, n <= _LONGEST_SIDE and n * n <= 4 * size) for n in lengths]


def identities(like: Tensor) -> Tensor:
    """Return the first bases of a weight, one after another in a flat tensor."""
    eyes = [like.new_ones(n).diag().flatten() for n, kept in sides(like.shape) if kept]
    return torch.cat([like.new_zeros(0), *eyes])


def matrices(shape: Sequence[int], flat: Tensor) -> list[Tensor | None]:
    """View bases or covariances, which lie end to end in the last dim, as a matrix a side."""
    found: list[Tensor | None] = []
    start = 0
    for n, kept in sides(shape):
        found.append(flat[..., start : start + n * n].unflatten(-1, (n, n)) if kept else None)
        start += n * n * kept
    return found


class Frames:
    """The bases of several weights. Those of one shape are multiplied as a batch.

    Coordinates in the bases are flat tensors. A weight without bases is its own coordinates.
    """

    def __init__(self, weights: Vector, bases: Vector) -> None:
        self.weights = weights.parts
        self.stacks = Stacks(self.weights, [part.numel() > 0 for part in bases.parts])
        self.shapes = [self.weights[members[0]].shape for members in self.stacks.members]
        self.all_bases, self.stacked_bases = bases, self.stacks.of(bases.parts)
        self.bases = list(map(matrices, self.shapes, self.stacked_bases))

    def rotate(self, x: Vector, covariances: Vector | None = None, decay: float = 1.0) -> Vector:
        """Return the coordinates of ``x``. Also set covariances ← decay·covariances + xxᵀ."""
        stacked = self.stacks.of(x.parts)
        if covariances is None:
            rotated = list(map(_turn, stacked, self.shapes, self.bases))
        else:
            sums = self.stacks.of(covariances.parts)
            observe = functools.partial(_turn, decay=decay)
            by_side = map(matrices, self.shapes, sums)
            rotated = list(map(observe, stacked, self.shapes, self.bases, by_side))
            self.stacks.write(sums, covariances.parts)
        found = self.stacks.rows(rotated)
        return Vector([found[i] if i in found else p.reshape(-1) for i, p in enumerate(x.parts)])

    def rotate_back(self, x: Vector) -> Vector:
        """Undo :meth:`rotate`. The result is laid out as the weights are."""
        inverses = [[None if q is None else q.mT for q in own] for own in self.bases]
        rotated = list(map(_turn, self.stacks.of(x.parts), self.shapes, inverses))
        found = self.stacks.rows(self.stacks.laid_out(rotated, self.weights))
        pairs = enumerate(zip(x.parts, self.weights, strict=True))
        return Vector([found[i] if i in found else p.view(w.shape) for i, (p, w) in pairs])

    def observe(
        self, x: Vector, second_moment: Vector, covariances: Vector, weight: Scalar, damping: Scalar
    ) -> None:
        """Move each side's covariance towards that of the coordinates ``x``, whitened elsewhere."""
        stacks = [self.stacks.of(each.parts) for each in (x, second_moment, covariances)]
        for shape, bases, rows, moment, flat in zip(self.shapes, self.bases, *stacks, strict=True):
            lengths = [n for n, _ in sides(shape)]
            white, moment = rows.view(-1, *lengths), moment.view(-1, *lengths)
            spreads = {
                side: _spread(moment, side, damping)
                for side, q in enumerate(bases)
                if q is not None
            }
            white = white.clone()
            for spread in spreads.values():
                white.div_(spread)
            for side, (basis, covariance) in enumerate(
                zip(bases, matrices(shape, flat), strict=True)
            ):
                if basis is not None and covariance is not None:
                    own = white.movedim(side + 1, 1).flatten(2)
                    back = (
                        basis * spreads[side].flatten(1)[:, None]
                    )  # which undoes its own whitening
                    covariance.lerp_(back @ (own @ own.mT) @ back.mT, _like(weight, covariance))
        self.stacks.write(stacks[2], covariances.parts)

    def refresh(self, covariances: Vector, second_moment: Vector) -> None:
        """Take one step of orthogonal iteration, and carry the coordinates' moment along."""
        sums, moments = self.stacks.of(covariances.parts), self.stacks.of(second_moment.parts)
        for shape, bases, flat, moment in zip(self.shapes, self.bases, sums, moments, strict=True):
            overlaps = list(map(_renew, bases, matrices(shape, flat)))
            moment.copy_(_turn(moment, shape, overlaps))
        self.stacks.write(self.stacked_bases, self.all_bases.parts)
        self.stacks.write(moments, second_moment.parts)


def _spread(moment: Tensor, side: int, damping: Scalar) -> Tensor:
    """Return the damped root of a batch's second moment along one side, as a share of its mean."""
    others = [dim for dim in range(1, moment.ndim) if dim != side + 1]
    along = moment.mean(others, keepdim=True).add_(torch.finfo(moment.dtype).tiny)
    return (along / along.mean(side + 1, keepdim=True) + (damping + _RIDGE)).sqrt_()


def _like(weight: Scalar, tensor: Tensor) -> Any:
    return weight.to(tensor) if isinstance(weight, Tensor) else weight


def _turn(
    x: Tensor,
    shape: Sequence[int],
    factors: Sequence[Tensor | None],
    covariances: Sequence[Tensor | None] | None = None,
    decay: float = 1.0,
) -> Tensor:
    """Multiply each side of a batch by its factor. Each product moves the first side to the end."""
    spare: Tensor | None = None  # on a CPU, fresh memory costs a good part of a product
    for side, (n, _) in enumerate(sides(shape)):
        rows = x.reshape(len(x), n, -1)
        x = rows.mT
        if covariances is not None and (covariance := covariances[side]) is not None:
            covariance.baddbmm_(rows, x, beta=decay)  # the other sides' rotations do not change it
        if (factor := factors[side]) is not None:
            x = torch.bmm(x, factor, out=None if spare is None else spare.view(x.shape))
            reusable = side > 0 and factors[side - 1] is not None and rows.is_contiguous()
            spare = rows if reusable and not torch.compiler.is_compiling() else None
    return x.reshape(len(x), -1)


def _renew(basis: Tensor | None, covariance: Tensor | None) -> Tensor | None:
    """Move a batch of bases towards the eigenvectors. Return the squared overlaps of old and new.

    The ridge holds a basis still where the gradients have no extent, so zero and rank-deficient
    ones need no case of their own.
    """
    if basis is None or covariance is None:
        return None
    scale = covariance.diagonal(dim1=1, dim2=2).mean(1).clamp(min=torch.finfo(basis.dtype).tiny)
    images = ((covariance / scale[:, None, None]) @ basis).add_(basis, alpha=_RIDGE)
    order = (images * basis).sum(1, keepdim=True).argsort(dim=2, descending=True, stable=True)
    new = _orthonormalised(images.take_along_dim(order, 2))
    overlaps = (basis.mT @ new).square_()
    basis.copy_(new)
    return overlaps


def _orthonormalised(matrices: Tensor) -> Tensor:
    """Return the Q of each matrix's QR factorisation, by way of the CPU if its device has none."""
    try:
        return torch.linalg.qr(matrices).Q
    except NotImplementedError:  # as on MPS
        return torch.linalg.qr(matrices.cpu()).Q.to(matrices.device)
