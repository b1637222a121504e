"""Linear maps: dense, sparse or matrix-free."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb._checks import number
from torch_fastrfb._precision import full_precision
from torch_fastrfb.solvers._data import checked, dot, length, probe
from torch_fastrfb.solvers.problems.estimates import top_eigenvalue


class LinearOperator:
    """A linear map given by its action. Its adjoint is tested when it is built.

    Args:
        forward: x ↦ Ax.
        adjoint: y ↦ Aᵀy.
        shape: the shape of x, which need not be a vector.
        norm: an upper bound on ‖A‖₂. It is estimated if left out.
        dtype: that of x.
        device: that of x.

    Example:
        >>> running_sum = LinearOperator(
        ...     lambda x: x.cumsum(0), lambda y: y.flip(0).cumsum(0).flip(0), shape=(3,)
        ... )
        >>> running_sum.forward(torch.ones(3))
        tensor([1., 2., 3.])
    """

    matrix: Tensor | None = None
    _norm_is_estimated = False

    @full_precision()
    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        norm: float | None = None,
        *,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        self.forward, self.adjoint = forward, adjoint
        self._norm = None if norm is None else number("norm", norm, 0, closed=True)
        self._norm_is_estimated = norm is None
        self.domain = checked("x", torch.zeros(shape, dtype=dtype, device=device))
        x = probe(self.domain)
        image = checked("forward(x)", forward(x))
        self.range = torch.zeros_like(image, dtype=dtype)
        y = probe(checked("forward(x)", image, self.range), seed=1)
        back = checked("adjoint(y)", adjoint(y), x)
        # Random vectors are nearly orthogonal, so their products are √size below their norms'.
        scale = length([image]) + length([back])
        if abs(dot(image, y) - dot(x, back)) > torch.finfo(dtype).eps ** 0.5 * scale:
            raise ValueError(
                f"adjoint is not the adjoint of forward: ⟨Ax, y⟩ = {dot(image, y):.6g} but "
                f"⟨x, Aᵀy⟩ = {dot(x, back):.6g}; check signs and boundary terms"
            )

    def affine(self, x: Tensor, shift: Tensor | None, transpose: bool = False) -> Tensor:
        """Return Ax + shift, or Aᵀx + shift."""
        image = self.adjoint(x) if transpose else self.forward(x)
        return image if shift is None else image + shift

    @property
    def knows_norm(self) -> bool:
        """Whether the norm is at hand, or the matrix small enough to compute it exactly."""
        return self._norm is not None or (
            self.matrix is not None and self.matrix.numel() <= 1 << 16
        )

    @property
    def norm(self) -> float:
        """An upper bound on ‖A‖₂: exact for a small matrix, and within 1% otherwise."""
        if self._norm is None:
            if self.matrix is not None and self.knows_norm:
                self._norm = float(torch.linalg.matrix_norm(self.matrix.to_dense(), 2))
            else:
                self._norm = float(self.scaled_norm(1.0, 1.0))
        return self._norm

    def scaled_norm(self, rows: Tensor | float, columns: Tensor | float) -> Tensor | float:
        """Bound the norm of diag(rows)·A·diag(columns)."""
        weight = rows * rows

        def gram(x: Tensor) -> Tensor:
            return columns * self.adjoint(weight * self.forward(columns * x))

        return math.sqrt(top_eigenvalue(gram, self.domain))


class Matrix(LinearOperator):
    """A dense or sparse matrix, or a dense one for each problem of a batch.

    With ``batch``, it acts on that many vectors at once, each a row.
    """

    matrix: Tensor

    def __init__(self, matrix: Tensor, batch: int | None = None) -> None:
        self.matrix, self._norm = matrix, None
        sizes = [(size,) if batch is None else (batch, size) for size in matrix.shape[-2:]]
        self.range, self.domain = (
            torch.zeros(size, dtype=matrix.dtype, device=matrix.device) for size in sizes
        )
        self.products = _Product(matrix), _Product(matrix.mT)
        self.forward, self.adjoint = self.products

    def affine(self, x: Tensor, shift: Tensor | None, transpose: bool = False) -> Tensor:
        return self.products[transpose](x, shift)

    @property
    def norm(self) -> float:
        if self._norm is None and (self.domain.ndim > 1 or not self.matrix.numel()):
            ones = [self.range.new_ones(size) for size in self.matrix.shape[-2:]]
            self._norm = float(torch.as_tensor(self.scaled_norm(*ones)).max())
        return super().norm

    @functools.cached_property
    def magnitudes(self) -> "Matrix":
        """|A|, entry by entry."""
        return Matrix(self.matrix.abs())

    def scaled_norm(self, rows: Any, columns: Any) -> Tensor | float:
        if not self.matrix.numel():
            return 0.0
        if self.matrix.ndim == 3:
            scaled = rows[..., None] * self.matrix * columns[..., None, :]
            return torch.linalg.matrix_norm(scaled, 2)[:, None]
        if self.domain.ndim > 1:
            return Matrix(self.matrix).scaled_norm(rows, columns)
        return super().scaled_norm(rows, columns)

    def take(self, rows: Tensor) -> "Matrix":
        """Return the operator for some problems of the batch."""
        other = Matrix(self.matrix[rows], len(rows)) if self.matrix.ndim == 3 else copy.copy(self)
        other.domain, other.range, other._norm = self.domain[rows], self.range[rows], self._norm
        return other


def as_operator(name: str, A: Any) -> LinearOperator:
    """Return a matrix, a batch of dense ones or an operator as an operator, with nothing cached."""
    if isinstance(A, Matrix):
        A = A.matrix
    elif isinstance(A, LinearOperator):
        if A._norm_is_estimated:  # the tensors inside its functions may have changed
            A._norm = None
        return A
    M = checked(name, A)
    if M.ndim not in ((2, 3) if M.layout == torch.strided else (2,)) or not M.shape[-1]:
        raise ValueError(
            f"{name} must be a matrix with at least one column, a batch of dense ones, or a "
            f"LinearOperator, got shape {tuple(M.shape)}"
        )
    M = M if M.layout == torch.strided else M.to_sparse_coo().coalesce()
    return Matrix(M, len(M) if M.ndim == 3 else None)


def to_csr(A: Tensor) -> Tensor:
    """Convert to CSR with 32-bit indices, the layout of the fast kernels."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        csr = A.to_sparse_csr()
    index = torch.int32 if max(csr.values().numel(), *A.shape) < 1 << 31 else torch.int64
    rows, columns = csr.crow_indices().to(index), csr.col_indices().to(index)
    return torch.sparse_csr_tensor(rows, columns, csr.values(), A.shape, check_invariants=False)


class _Product:
    """x ↦ Ax + shift, in one kernel where there is one."""

    def __init__(self, A: Tensor) -> None:
        self.sparse = A.is_sparse
        self.A = A = to_csr(A) if self.sparse else A
        if self.sparse:
            self.parts = A.crow_indices().clone(), A.col_indices().clone(), A.values().clone()
        elif A.ndim == 3:  # a row times a matrix is the quicker form of many small products
            self.A = A.mT.contiguous()

    def __call__(self, x: Tensor, shift: Tensor | None = None) -> Tensor:
        if self.sparse and torch.compiler.is_compiling():
            image = _csr_product(*self.parts, x)
        elif x.ndim == 1:
            return torch.mv(self.A, x) if shift is None else torch.addmv(shift, self.A, x)
        elif self.A.ndim == 3:
            image = torch.bmm(x[:, None], self.A)[:, 0]
        else:
            image = (self.A @ x.T).T.contiguous() if self.sparse else x @ self.A.T
        return image if shift is None else image.add_(shift)


@torch.library.custom_op("torch_fastrfb::csr_product", mutates_args=())
def _csr_product(rows: Tensor, columns: Tensor, values: Tensor, x: Tensor) -> Tensor:
    """Multiply by a sparse matrix, as an operator that torch.compile does not look into."""
    shape = (len(rows) - 1, len(x))
    return torch.mv(
        torch.sparse_csr_tensor(rows, columns, values, shape, check_invariants=False), x
    )


@_csr_product.register_fake
def _(rows: Tensor, columns: Tensor, values: Tensor, x: Tensor) -> Tensor:
    return x.new_empty(rows.shape[0] - 1)
