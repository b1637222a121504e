"""Problems whose two sides meet only through a linear map."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fastrfb.cones import Cone
from torch_fastrfb.prox.base import Prox, ProxLike, as_prox
from torch_fastrfb.solvers._data import Point, checked, dot, length
from torch_fastrfb.solvers.operators import LinearOperator, as_operator
from torch_fastrfb.solvers.problems import Problem
from torch_fastrfb.solvers.smooth import Smooth

SmoothLike = Smooth | Callable[[Tensor], Tensor]


class BilinearSaddle(Problem):
    """min_x max_y f(x) + h(x) + ⟨y, Ax − b⟩ − g(y) − ℓ(y). All but A are optional.

    Args:
        A: a dense or sparse matrix, or a :class:`LinearOperator`.
        f: a prox for x.
        g: a prox for y.
        h: a smooth term in x.
        ell: ℓ, a smooth term in y.
        b: a tensor shaped like Ax.
    """

    def __init__(
        self,
        A: Tensor | LinearOperator,
        f: ProxLike | None = None,
        g: ProxLike | None = None,
        h: SmoothLike | None = None,
        ell: SmoothLike | None = None,
        b: Tensor | None = None,
    ) -> None:
        self.A = as_operator("A", A)
        self.b = None if b is None else checked("b", b, self.A.range)
        super().__init__([self.A.domain, self.A.range], f=f, g=g)
        self.smooth = [_as_smooth("h", h), _as_smooth("ell", ell)]
        self.constants = [(s.constant, slice(i, i + 1)) for i, s in enumerate(self.smooth) if s]
        for name, term, part in zip(("h", "ell"), self.smooth, self.start, strict=True):
            if term is not None and type(term) is not Smooth:  # a function may need a warm start
                term.check(name, part)

    def check(self, point: Point) -> None:
        for name, term, part in zip(("h", "ell"), self.smooth, point, strict=True):
            if term is not None:
                term.check(name, part)

    def primal(self, x: Tensor, y: Tensor) -> Tensor:
        """Return ∇h(x) + Aᵀy, along which x descends."""
        h = self.smooth[0]
        return self.A.adjoint(y) if h is None else h.gradient(x) + self.A.adjoint(y)

    def dual(self, x: Tensor, y: Tensor) -> Tensor:
        """Return Ax − b − ∇ℓ(y), along which y ascends."""
        ell = self.smooth[1]
        return self._slack(x) if ell is None else self._slack(x) - ell.gradient(y)

    def operator(self, point: Point) -> Point:
        return [self.part(0, point), self.part(1, point)]

    def part(self, index: int, point: Point) -> Tensor:
        return -self.dual(*point) if index else self.primal(*point)

    @property
    def curvatures(self) -> list[float]:
        """The Lipschitz constants of ∇h and ∇ℓ."""
        return [0.0 if term is None else term.constant.value for term in self.smooth]

    @property
    def lipschitz(self) -> float:
        return max(self.curvatures) + self.A.norm

    @property
    def cautious_lipschitz(self) -> float:
        # The larger constant of Boţ, Nguyen and Zong's Algorithm 3, so that runs match theirs.
        return math.hypot(self.lipschitz, self.A.norm)

    def measures(self, point: Point) -> dict[str, float]:
        x, y = point
        return {"objective": self._cost(0, x) + dot(y, self._slack(x)) - self._cost(1, y)}

    def _slack(self, x: Tensor) -> Tensor:
        return self.A.forward(x) if self.b is None else self.A.forward(x) - self.b

    def _cost(self, index: int, part: Tensor) -> float:
        term = self.smooth[index]
        return float(self.proxes[index].value(part) + (term.function(part) if term else 0))


class Composite(BilinearSaddle):
    """min_x f(x) + g(Ax − b) + h(x). The result's y is a subgradient of g at Ax − b.

    Args:
        A: a dense or sparse matrix, or a :class:`LinearOperator`.
        g: a prox.
        f: a prox.
        h: a smooth term.
        b: a tensor shaped like Ax.
    """

    def __init__(
        self,
        A: Tensor | LinearOperator,
        g: ProxLike,
        f: ProxLike | None = None,
        h: SmoothLike | None = None,
        b: Tensor | None = None,
    ) -> None:
        A = as_operator("A", A)
        self.g = as_prox(g, "g").to(A.range.device)
        super().__init__(A, f, self.g.conjugate(), h, b=b)

    def measures(self, point: Point) -> dict[str, float]:
        x = point[0]
        return {"objective": self._cost(0, x) + float(self.g.value(self._slack(x)))}


class ConeProgram(BilinearSaddle):
    """min f(x) + h(x) subject to Ax − b ∈ −K. The result's y is the multiplier of ⟨y, Ax − b⟩.

    Args:
        A: a dense or sparse matrix, or a :class:`LinearOperator`.
        b: a tensor shaped like Ax.
        cone: K. ``cones.Zero()`` gives Ax = b and ``cones.NonNegative()`` gives Ax ≤ b.
        f: a prox.
        h: a smooth term.
    """

    def __init__(
        self,
        A: Tensor | LinearOperator,
        b: Tensor,
        cone: Cone,
        f: ProxLike | None = None,
        h: SmoothLike | None = None,
    ) -> None:
        if not isinstance(cone, Cone):
            raise ValueError(f"cone must be a cone such as cones.Zero(), got {cone!r}")
        if b is None:
            raise ValueError("b must be a tensor; use zeros for Ax ∈ −K")
        self.cone = cone
        super().__init__(A, f, cone.dual(), h, b=b)

    def measures(self, point: Point) -> dict[str, float]:
        x, y = point
        slack = self._slack(x)
        return {
            "objective": self._cost(0, x),
            "feasibility": length([slack + self.cone(-slack)]),
            "complementarity": abs(dot(y, slack)),
        }

    def infeasible(self, point: Point, previous: Point) -> bool:
        """Farkas: for d in K*, every feasible x has ‖x‖ ≥ −⟨b, d⟩/‖Aᵀd‖."""
        assert self.b is not None
        d = self.proxes[1](point[1] - previous[1])
        gain = -dot(self.b, d)
        if gain <= torch.finfo(d.dtype).eps ** 0.5 * length([self.b]) * length([d]):
            return False
        scale = length(point[:1]) + length([self.b]) / (self.A.norm or 1.0)
        return gain > 1e10 * scale * length([self.A.adjoint(d)])


def _as_smooth(name: str, term: SmoothLike | None) -> Smooth | None:
    if isinstance(term, Prox):
        raise ValueError(f"{name} must be a smooth function or a Quadratic; a prox goes in f or g")
    return term if term is None or isinstance(term, Smooth) else Smooth(term)
