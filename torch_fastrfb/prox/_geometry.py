"""The shape of a prox's function f: how it behaves far away, and how large its data are.

A solver needs the first to prove a problem infeasible or unbounded, and the second to choose units.
For a prox that is not built in, every answer is zero, from which nothing can be proved.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fastrfb.prox import penalties, sets
from torch_fastrfb.prox._wrappers import Masked, Rowwise
from torch_fastrfb.prox.base import Conjugate, Indicator, Prox, is_built_in

NO_BOUND = 1e19
"""Other solvers write 1e20 for a bound that is not there."""


class Growth(NamedTuple):
    """The value of a support or recession function, which is infinite in some directions."""

    direction: Tensor
    """The direction nearest to the one asked about in which the function is finite."""
    terms: Tensor
    """Numbers whose sum is the function's value in that direction."""


def support(prox: Prox, v: Tensor) -> Growth:
    """Bound sup ⟨v, x⟩ over the domain of f."""
    return _growth(prox, v, of_conjugate=True)


def recession(prox: Prox, d: Tensor) -> Growth:
    """Return the slope of f far along ``d``, which is the support of its conjugate's domain."""
    return _growth(prox, d, of_conjugate=False)


def _growth(prox: Prox, v: Tensor, of_conjugate: bool) -> Growth:
    zero = torch.zeros_like(v)
    if isinstance(prox, Rowwise):
        return Growth(*torch.vmap(lambda row: _growth(prox.inner, row, of_conjugate))(v))
    if isinstance(prox, Masked):
        inner = _growth(prox.inner, v * prox.kept, of_conjugate)
        return Growth(torch.where(prox.kept, inner.direction, v * of_conjugate), inner.terms)
    if isinstance(prox, Conjugate):
        return _growth(prox.primal, v, not of_conjugate)
    if isinstance(prox, Indicator) and hasattr(prox, "dual"):  # a cone, and its polar
        return Growth(v - prox(v) if of_conjugate else prox(v), zero)
    if not is_built_in(prox):
        return Growth(zero, zero)
    if isinstance(prox, sets.Box):
        lower, upper = prox._bounds(v)
        bound = torch.where(v > 0, upper, lower)
        if of_conjugate:
            return Growth(v * bound.isfinite(), v * bound.nan_to_num(0, 0, 0))
        return Growth(v * bound.isinf(), zero)
    if isinstance(prox, sets.AffineSet):
        across = prox._across(v, 0.0)
        return Growth(across, across * prox(zero)) if of_conjugate else Growth(v - across, zero)
    if isinstance(prox, sets.Simplex) and not prox._pads and of_conjugate:
        return Growth(v, v * prox._vertex(v))
    if isinstance(prox, sets.L2Ball | sets.L1Ball | sets.Simplex) and of_conjugate:
        peak = prox._max(v if isinstance(prox, sets.Simplex) else v.abs())
        return Growth(v, prox.radius * (prox._norm(v) if isinstance(prox, sets.L2Ball) else peak))
    if isinstance(prox, penalties.GroupL2) and not of_conjugate:
        return Growth(v, prox.weight * prox._norm(v))
    if isinstance(prox, penalties.L1 | penalties.ElasticNet) and not (of_conjugate or prox.l2):
        return Growth(v, prox.l1 * v.abs())
    return Growth(zero, zero)


def sizes(prox: Prox, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return, by coordinate, the typical size of x and of f's slope; zero where f gives none."""
    zero = torch.zeros_like(like)
    if isinstance(prox, Rowwise):
        extent, slope = sizes(prox.inner, like[0])
        return extent + zero, slope + zero
    if isinstance(prox, Masked):
        extent, slope = sizes(prox.inner, like)
        return extent * prox.kept, slope * prox.kept
    if isinstance(prox, Conjugate):
        return sizes(prox.primal, like)[::-1]
    if isinstance(prox, sets.Box):
        lower, upper = (bound.abs() for bound in prox._bounds(like))
        return zero + torch.maximum(*(b.where(b < NO_BOUND, 0) for b in (lower, upper))), zero
    if isinstance(prox, penalties.SquaredL2):
        center = prox._offset(zero).abs()
        return center, prox.weight * center
    if isinstance(prox, penalties.L1 | penalties.ElasticNet):
        return zero, zero + prox.l1
    if isinstance(prox, penalties.GroupL2):
        return zero, zero + prox.weight / prox._norm(zero + 1)
    if isinstance(prox, sets.L2Ball | sets.L1Ball | sets.Simplex):
        return zero + prox.radius / prox._norm(zero + 1), zero
    return zero, zero
