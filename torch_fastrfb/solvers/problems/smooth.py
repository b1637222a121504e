"""Smooth convex terms."""

from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torch_fastrfb._precision import full_precision
from torch_fastrfb.solvers._data import Given, Point, checked, distance, length, probe
from torch_fastrfb.solvers.problems.estimates import Lipschitz, top_eigenvalue
from torch_fastrfb.solvers.problems.operators import LinearOperator, Matrix, as_operator


class Smooth:
    """A convex torch function with a Lipschitz gradient, which autograd supplies.

    A bare function is accepted wherever this is.

    Args:
        function: maps a tensor to a scalar tensor.
        lipschitz: the gradient's constant. If left out it is estimated as the run goes.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], lipschitz: float | None = None):
        if not callable(function):
            raise ValueError(f"a smooth term must be a function or a Quadratic, got {function!r}")
        self.function = function
        self.constant = Lipschitz(lambda point: [self.gradient(point[0])], lipschitz)

    def reread(self) -> None:
        """Take in any change that was made in place to the term's data."""

    def inputs(self, x: Tensor) -> list[Any]:
        """Return values through which autograd reaches every tensor that the term depends on."""
        return [self.function(x.requires_grad_())]

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient at ``x``."""
        return gradients(self.function, [x], [0])[0]

    def check(self, name: str, x: Tensor) -> None:
        """Raise ValueError unless the term can be evaluated at ``x``."""
        check_scalar(name, self.function, [x])
        checked(f"the gradient of {name} at the starting point", self.gradient(x), x)


class Quadratic(Smooth):
    """½⟨x, Hx⟩ + ⟨linear, x⟩.

    Args:
        H: a symmetric positive semidefinite matrix or :class:`LinearOperator`, a dense matrix
            for each problem of a batch, or None for a linear function.
        linear: a tensor shaped like x, one with a row for each problem of a batch, or None.
    """

    def __init__(self, H: Tensor | LinearOperator | None, linear: Tensor | None = None) -> None:
        if H is None and linear is None:
            raise ValueError("Quadratic needs H, linear or both")
        self.given = Given(H), Given(linear)
        self.reread()

    @full_precision()
    def reread(self) -> None:
        H, linear = (each.value for each in self.given)
        self.H = None if H is None else as_operator("H", H)
        domain = None if self.H is None else self.H.domain
        if isinstance(self.H, Matrix) and getattr(linear, "ndim", 0) == 1:
            domain = self.H.domain.new_empty(self.H.matrix.shape[-1])
        elif isinstance(self.H, Matrix) and self.H.matrix.ndim == 2 == getattr(linear, "ndim", 0):
            domain = self.H.domain.expand(len(linear), -1)
        self.adapts = self.H is None and not isinstance(linear, Tensor)
        """Whether ``linear`` came from NumPy, and so takes the problem's dtype and device."""
        self.linear = None if linear is None else checked("linear", linear, domain)
        super().__init__(self._value, 0.0 if self.H is None else _curvature(self.H))

    def inputs(self, x: Tensor) -> list[Any]:
        given = [each.value for each in self.given]
        only_matrices = is_quadratic(self) and isinstance(self.H, Matrix | None)
        return given if only_matrices else [*given, self.gradient(x)]

    def terms(self, x: Tensor) -> Tensor:
        """Return the value at ``x``, before the sum over coordinates."""
        slope = self.gradient(x) if self.linear is None else self.gradient(x) + self.linear
        return x * slope / 2

    def _value(self, x: Tensor) -> Tensor:
        return self.terms(x).sum()

    def gradient(self, x: Tensor) -> Tensor:
        if self.H is None:
            return self.linear  # type: ignore[return-value]
        return self.H.affine(x, self.linear)

    def check(self, name: str, x: Tensor) -> None:
        if self.adapts and self.linear is not None:
            self.linear = self.linear.to(x)
        checked(name, self.H.domain if self.H and self.linear is None else self.linear, x)

    @property
    def _leading(self) -> Tensor | None:
        """Return H or ``linear``, whichever has an entry for each problem of a batch."""
        if isinstance(self.H, Matrix) and self.H.matrix.ndim == 3:
            return self.H.matrix
        return self.linear if getattr(self.linear, "ndim", 0) == 2 else None


def is_quadratic(term: Smooth | None) -> TypeGuard[Quadratic]:
    """Whether ``H`` and ``linear`` say all about a term, as they need not for a subclass."""
    return isinstance(term, Quadratic) and type(term).gradient is Quadratic.gradient


def _curvature(H: LinearOperator) -> float:
    if H.range.shape != H.domain.shape:
        raise ValueError(f"H must be square, but maps {H.domain.shape} to {H.range.shape}")
    if isinstance(H, Matrix) and H.matrix.ndim == 3:
        return _batch_curvature(H.matrix)
    x = probe(H.domain)
    image = H.forward(x)
    if distance([image], [H.adjoint(x)]) > torch.finfo(x.dtype).eps ** 0.5 * length([image]):
        raise ValueError("H must be symmetric; pass (H + H.T) / 2")
    top = top_eigenvalue(H.forward, x)  # this also refuses an indefinite H
    if isinstance(H, Matrix) and top > 0:
        rows = H.magnitudes.forward(torch.ones_like(x))
        if 100 * rows.amin() < rows.amax():  # large rows can hide what small ones do
            scale = _allowance(rows).rsqrt()
            top_eigenvalue(lambda v: scale * H.forward(scale * v) + v, x)
    return H.norm if H.knows_norm else top


def _allowance(rows: Tensor) -> Tensor:
    """Return a diagonal that covers the rounding in an H whose rows have these absolute sums."""
    eps = torch.finfo(rows.dtype).eps
    return max(eps**0.5, 1e-4) * rows + 100 * eps * rows.amax(-1, keepdim=True)


def _batch_curvature(H: Tensor) -> float:
    """Bound the curvature by the largest sum of a row, which will do for a fallback step."""
    bound = H.abs().sum(2, keepdim=True).amax(1, keepdim=True)
    H = H / bound.where(bound > 0, 1.0)
    sizes, slack = torch.linalg.matrix_norm(H), max(torch.finfo(H.dtype).eps ** 0.5, 1e-6)
    if (torch.linalg.matrix_norm(H - H.mT) > slack * sizes).any():
        raise ValueError("H must be symmetric; pass (H + H.mT) / 2")
    ridge = torch.minimum(slack * sizes[:, None], _allowance(H.abs().sum(2)))
    ridge = ridge.where(ridge > 0, 1.0).diag_embed()
    if len(bad := torch.linalg.cholesky_ex(H + ridge).info.nonzero()):
        raise ValueError(
            f"H[{int(bad[0])}] has a negative eigenvalue, so that problem is not convex; "
            "H must be positive semidefinite"
        )
    return float(bound.max())


def gradients(function: Callable[..., Tensor], point: Point, wanted: Sequence[int]) -> Point:
    """Differentiate ``function(*point)`` with respect to the ``wanted`` arguments."""
    if torch.compiler.is_compiling():
        return list(torch.func.grad(function, tuple(wanted))(*point))
    with torch.enable_grad():
        leaves = [part.detach().requires_grad_(i in wanted) for i, part in enumerate(point)]
        value = function(*leaves)
        if not value.requires_grad:
            return [torch.zeros_like(point[i]) for i in wanted]
        return list(torch.autograd.grad(value, [leaves[i] for i in wanted], materialize_grads=True))


def check_scalar(name: str, function: Callable[..., Tensor], point: Point) -> None:
    """Raise ValueError unless ``function(*point)`` is a scalar that autograd can follow."""
    try:
        with torch.enable_grad():
            value = function(*(part.detach().requires_grad_() for part in point))
    except (RuntimeError, IndexError, TypeError) as error:
        shapes = " and ".join(f"{part.dtype} {tuple(part.shape)}" for part in point)
        raise ValueError(f"{name} fails on {shapes}: {error}") from error
    if not (isinstance(value, Tensor) and value.ndim == 0 and value.requires_grad):
        raise ValueError(f"{name} must return a scalar tensor, computed with torch operations")
