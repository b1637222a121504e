"""The eigenbases of a weight's gradients, as SOAP (Vyas et al., 2024) keeps them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_LONGEST_SIDE, _COVARIANCE_DECAY, _RIDGE = 2048, 0.95, 1e-4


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


class Frame:
    """The bases of one weight, and the covariances whose eigenvectors they follow."""

    def __init__(self, shape: Sequence[int], bases: Tensor, covariances: Tensor) -> None:
        self.lengths: list[int] = []
        self.bases: dict[int, Tensor] = {}
        self.covariances: dict[int, Tensor] = {}
        start = 0
        for side, (n, kept) in enumerate(sides(shape)):
            self.lengths.append(n)
            if kept:
                self.bases[side] = bases[start : start + n * n].view(n, n)
                self.covariances[side] = covariances[start : start + n * n].view(n, n)
                start += n * n

    def _turn(self, x: Tensor, matrices: dict[int, Tensor], observe: bool = False) -> Tensor:
        """Multiply each side by its matrix. Every product moves the first side to the end."""
        for side, n in enumerate(self.lengths if matrices else ()):
            rows = x.reshape(n, -1)
            x = rows.t()
            if side in matrices:
                if observe:  # rotations of the other sides leave this product as it is
                    self.covariances[side].addmm_(rows, x, beta=_COVARIANCE_DECAY)
                x = torch.mm(x, matrices[side])
        return x.reshape(-1)

    def rotate(self, x: Tensor, observe: bool = False) -> Tensor:
        """Return the coordinates of ``x`` in the bases, flat. Maybe add it to the covariances."""
        return self._turn(x, self.bases, observe)

    def rotate_back(self, x: Tensor) -> Tensor:
        """Undo :meth:`rotate`."""
        return self._turn(x, {side: basis.t() for side, basis in self.bases.items()})

    def refresh(self, v: Tensor) -> None:
        """Take one step of orthogonal iteration, and carry the second moment ``v`` along.

        The ridge holds a basis still where the gradients have no extent, so zero and
        rank-deficient ones need no case of their own.
        """
        overlaps = {}
        for side, basis in self.bases.items():
            covariance = self.covariances[side]
            scale = covariance.diagonal().mean().clamp(min=torch.finfo(v.dtype).tiny)
            images = ((covariance / scale) @ basis).add_(basis, alpha=_RIDGE)
            order = (images * basis).sum(0).argsort(descending=True, stable=True)
            new = torch.linalg.qr(images[:, order]).Q
            overlaps[side] = (basis.T @ new).square_()
            basis.copy_(new)
        if overlaps:
            v.copy_(self._turn(v, overlaps))
