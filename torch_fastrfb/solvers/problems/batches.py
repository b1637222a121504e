"""Many problems of one shape as one: every vector gets a leading dimension."""

import copy
from typing import Any

from torch import Tensor

from torch_fastrfb.prox import Box, SquaredL2
from torch_fastrfb.prox._wrappers import Masked, Rowwise
from torch_fastrfb.prox.base import Conjugate, Prox, is_built_in


def size(**leading: Tensor | None) -> int | None:
    """Return the batch size on which the named tensors agree, or None if there are none."""
    lengths = {name: len(value) for name, value in leading.items() if value is not None}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the batch sizes differ: {lengths}; give each problem one row")
    return next(iter(lengths.values()), None)


def bounds(prox: Any) -> Tensor | None:
    """Return a bound of a box, or of its conjugate, that has a row for each problem."""
    box = prox.primal if isinstance(prox, Conjugate) else prox
    found = (box.lower, box.upper) if isinstance(box, Box) else ()
    return next((each for each in found if isinstance(each, Tensor) and each.ndim == 2), None)


def crossed(prox: Prox) -> Tensor | None:
    """Return a column that says for which problems the bounds of a box, if this is one, cross."""
    box = prox.inner if isinstance(prox, Masked) else prox
    box = box.primal if isinstance(box, Conjugate) else box
    if not isinstance(box, Box) or bounds(box) is None:
        return None
    return box._empty().any(1, keepdim=True)


def rowwise(prox: Prox) -> Prox:
    """Return a prox that keeps the problems of a batch apart."""
    if isinstance(prox, SquaredL2) and getattr(prox.center, "ndim", 0) > 1:
        raise ValueError("a batch shares the center of a SquaredL2; use a Quadratic, or shift b")
    return prox if prox.separable and is_built_in(prox) else Rowwise(prox)


def take(value: Any, rows: Tensor) -> Any:
    """Select ``rows`` of each batched tensor within ``value``.

    A batched tensor has two dimensions. Any other is shared by all problems, and is kept whole.
    """
    if isinstance(value, Tensor):
        return value[rows] if value.ndim == 2 and len(value) > 1 else value
    if isinstance(value, list):
        return [take(each, rows) for each in value]
    if isinstance(value, dict):
        return {name: take(each, rows) for name, each in value.items()}
    if isinstance(value, Box | Conjugate | Masked):
        other = copy.copy(value)
        other.__dict__.update(take(vars(value), rows))
        return other
    return value
