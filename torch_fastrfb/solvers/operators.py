"""Linear maps: dense, sparse or matrix-free."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_fastrfb._checks import number
from torch_fastrfb.solvers._data import checked, dot, length, probe
from torch_fastrfb.solvers.estimates import top_eigenvalue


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
                self._norm = self.scaled_norm(1.0, 1.0)
        return self._norm

    def scaled_norm(self, rows: Tensor | float, columns: Tensor | float) -> float:
        """Bound the norm of diag(rows)·A·diag(columns)."""
        weight = rows * rows

        def gram(x: Tensor) -> Tensor:
            return columns * self.adjoint(weight * self.forward(columns * x))

        return math.sqrt(top_eigenvalue(gram, self.domain))


def as_operator(name: str, A: Tensor | LinearOperator) -> LinearOperator:
    """Wrap a dense or sparse matrix."""
    if isinstance(A, LinearOperator):
        return A
    M = checked(name, A)
    if M.ndim != 2 or not M.numel():
        raise ValueError(
            f"{name} must be a non-empty matrix or a LinearOperator, got shape {tuple(M.shape)}"
        )
    M = M if M.layout == torch.strided else M.to_sparse_coo().coalesce()
    forward, adjoint = (
        _SparseProduct(m) if m.is_sparse else partial(torch.mv, m) for m in (M, M.t())
    )
    operator = LinearOperator(forward, adjoint, M.shape[1:], dtype=M.dtype, device=M.device)
    operator.matrix = M
    return operator


def to_csr(A: Tensor) -> Tensor:
    """Convert to CSR with 32-bit indices, the layout of the fast kernels."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        csr = A.to_sparse_csr()
    index = torch.int32 if max(csr.values().numel(), *A.shape) < 1 << 31 else torch.int64
    rows, columns = csr.crow_indices().to(index), csr.col_indices().to(index)
    return torch.sparse_csr_tensor(rows, columns, csr.values(), A.shape, check_invariants=False)


class _SparseProduct:
    """x ↦ Ax."""

    def __init__(self, A: Tensor) -> None:
        self.csr = csr = to_csr(A)
        self.parts = csr.crow_indices().clone(), csr.col_indices().clone(), csr.values().clone()

    def __call__(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return _csr_product(*self.parts, x)
        return torch.mv(self.csr, x)


@torch.library.custom_op("torch_fastrfb::csr_product", mutates_args=())
def _csr_product(rows: Tensor, columns: Tensor, values: Tensor, x: Tensor) -> Tensor:
    """The sparse product as an opaque operator, since torch.compile cannot trace sparse tensors."""
    shape = (len(rows) - 1, len(x))
    return torch.mv(
        torch.sparse_csr_tensor(rows, columns, values, shape, check_invariants=False), x
    )


@_csr_product.register_fake
def _(rows: Tensor, columns: Tensor, values: Tensor, x: Tensor) -> Tensor:
    return x.new_empty(rows.shape[0] - 1)
