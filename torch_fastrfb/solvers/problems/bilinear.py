"""Problems whose two sides meet only through a linear map."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor

from torch_fastrfb._precision import full_precision
from torch_fastrfb.cones import Cone, Free, NonNegative, Product
from torch_fastrfb.prox import Box, _geometry
from torch_fastrfb.prox._wrappers import Masked, Rowwise
from torch_fastrfb.prox.base import Indicator, Prox, ProxLike, as_prox, is_built_in
from torch_fastrfb.solvers._data import Given, Point, checked
from torch_fastrfb.solvers.problems import batches
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.operators import LinearOperator, Matrix, as_operator
from torch_fastrfb.solvers.problems.smooth import Quadratic, Smooth, is_quadratic

SmoothLike = Smooth | Callable[[Tensor], Tensor]


class BilinearSaddle(Problem):
    """min_x max_y f(x) + h(x) + ⟨y, Ax − b⟩ − g(y) − ℓ(y). All but A are optional.

    Here and in the subclasses, a leading dimension on a dense A or H, on b, on a linear term or on
    the bounds of a box makes a batch of problems, which share whatever lacks it.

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
        self.given, self.given_proxes = (Given(A), Given(b)), (("f", f), ("g", g))
        self.smooth = [_as_smooth("h", h), _as_smooth("ell", ell)]
        self._read()

    def reread(self) -> None:
        if self.given_proxes:
            for term in filter(None, self.smooth):
                term.reread()
            self._read()

    @full_precision()
    def _read(self) -> None:
        """Check and convert A, b and the proxes, and find out whether they make a batch."""
        A, b = (each.value for each in self.given)
        self.A = as_operator("A", A)
        f, g = self._reread_proxes().values()
        g = self._prox_of_y(g)
        if isinstance(self.A, Matrix):
            h, ell = self.smooth
            self.batch = batches.size(
                A=self.A.matrix if self.A.matrix.ndim == 3 else None,
                f=batches.bounds(f),
                g=batches.bounds(g),
                b=b if getattr(b, "ndim", 0) == 2 else None,
                h=getattr(h, "_leading", None),
                ell=getattr(ell, "_leading", None),
            )
            if self.batch and self.A.matrix.ndim == 2:
                self.A = Matrix(self.A.matrix, self.batch)
        if self.batch:
            f, g = (None if prox is None else batches.rowwise(prox) for prox in (f, g))
        self.start = [self.A.domain, self.A.range]
        self._place_proxes(f=f, g=g)
        self.b = None if b is None else self._right_hand_side(b)
        self.constants = [(s.constant, slice(i, i + 1)) for i, s in enumerate(self.smooth) if s]
        for name, term, part in zip(("h", "ell"), self.smooth, self.start, strict=True):
            if term is not None and (self.batch or type(term) is not Smooth):
                self._check_term(name, term, part)  # a function may need a warm start

    def _prox_of_y(self, g: Prox | None) -> Prox | None:
        """Return the prox that acts on y, given the one that the user stated the problem with."""
        return g

    def inputs(self, point: Point) -> list[Any]:
        if not self.given_proxes:
            return []
        found = super().inputs(point) + [each.value for each in self.given]
        for term, part in zip(self.smooth, point, strict=True):
            found += [] if term is None else term.inputs(part)
        return found if isinstance(self.A, Matrix) else [*found, self.A.forward(point[0].detach())]

    def _right_hand_side(self, b: Tensor) -> Tensor:
        """Check b. A row with an infinite b constrains nothing, so its multiplier stays at 0."""
        like, g = self.A.range, self.proxes[1]
        shared = self.batch and getattr(b, "ndim", 0) == 1
        b = checked("b", b, like[0] if shared else like, finite=False)
        if b.isfinite().all():
            return b
        dropped = b.isinf().expand_as(like).to(b.dtype)
        barred = -dropped * b.sign()  # where the multiplier would have to go, to gain from inf
        admitted, gain = _geometry.support(g, barred)
        alone = torch.equal(g.block_mean(dropped).expand_as(like), dropped)
        if not (alone and torch.equal(admitted, barred) and not gain.any()):
            raise ValueError(
                "b contains NaN or inf on a row that needs a finite value; only a row Ax ≤ b may "
                "have inf, and only a row Ax ≥ b may have −inf"
            )
        self.proxes[1] = Masked(g, b.isfinite())
        return b.nan_to_num(0, 0, 0)

    def check(self, point: Point) -> None:
        for name, term, part in zip(("h", "ell"), self.smooth, point, strict=True):
            if term is not None:
                self._check_term(name, term, part)

    def _check_term(self, name: str, term: Smooth, part: Tensor) -> None:
        if not self.batch:
            return term.check(name, part)
        if not (is_quadratic(term) and isinstance(term.H, Matrix | None)):
            raise ValueError(f"in a batch, {name} must be a Quadratic whose H is a matrix or None")
        shaped_by = term.H.domain if term.linear is None and term.H else term.linear
        return term.check(name, part if getattr(shaped_by, "ndim", 1) == 2 else part[0])

    def primal(self, x: Tensor, y: Tensor) -> Tensor:
        """Return ∇h(x) + Aᵀy, along which x descends."""
        h = self.smooth[0]
        return self.A.affine(y, None if h is None else h.gradient(x), transpose=True)

    def dual(self, x: Tensor, y: Tensor) -> Tensor:
        """Return Ax − b − ∇ℓ(y), along which y ascends."""
        ell = self.smooth[1]
        return self._slack(x) if ell is None else self._slack(x) - ell.gradient(y)

    def operator(self, point: Point) -> Point:
        return [self.part(0, point), self.part(1, point)]

    def part(self, index: int, point: Point) -> Tensor:
        return -self.dual(*point) if index else self.primal(*point)

    @property
    def _explicit(self) -> bool:
        """Whether F is given by matrices and vectors."""
        terms = [term for term in self.smooth if term is not None]
        quadratic = all(type(t) is Quadratic and isinstance(t.H, Matrix | None) for t in terms)
        return type(self).__module__ == __name__ and isinstance(self.A, Matrix) and quadratic

    @property
    def built_in(self) -> bool:
        return self._explicit and all(map(is_built_in, self.proxes))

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

    def measures(self, point: Point) -> dict[str, Tensor]:
        x, y = point
        return {"objective": self._cost(0, x) + self.inner(y, self._slack(x)) - self._cost(1, y)}

    def take(self, rows: Tensor) -> Self:
        """Return these problems of a batch."""
        other = copy.copy(self)
        other.__dict__.update(batches.take(vars(self), rows), batch=len(rows))
        other.A, other.smooth = cast(Matrix, self.A).take(rows), [copy.copy(s) for s in self.smooth]
        for term in other.smooth:
            if isinstance(term, Quadratic):
                term.linear = batches.take(term.linear, rows)
                if isinstance(term.H, Matrix) and term.H.matrix.ndim == 3:
                    term.H = term.H.take(rows)
        return other

    def _slack(self, x: Tensor) -> Tensor:
        return self.A.forward(x) if self.b is None else self.A.forward(x) - self.b

    def _cost(self, index: int, part: Tensor) -> Tensor:
        term, cost = self.smooth[index], self._penalty(self.proxes[index], part)
        if is_quadratic(term):
            return cost + self.total(term.terms(part))
        return cost if term is None else cost + term.function(part)

    def _penalty(self, prox: Prox, part: Tensor) -> Tensor:
        """Return a prox's function, with a constraint counted as met."""
        while isinstance(prox, Masked | Rowwise):
            prox = prox.inner
        if isinstance(prox, Indicator):
            return part.new_zeros((self.batch, 1) if self.batch else ())
        if self.batch:
            return torch.vmap(prox.value)(part)[:, None]
        return torch.as_tensor(prox.value(part), dtype=part.dtype, device=part.device)

    def _violation(self, prox: Prox, slack: Tensor) -> Tensor:
        """Return the distance from ``slack`` to the set of ``prox``, over the rows that count."""
        miss = slack - (batches.rowwise(prox) if self.batch else prox)(slack)
        return self.norm(miss * getattr(self.proxes[1], "kept", 1))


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
        super().__init__(A, f, as_prox(g, "g"), h, b=b)

    def _prox_of_y(self, g: Prox | None) -> Prox:
        self.g = cast(Prox, g).to(self.A.range.device)
        return self.g.conjugate()

    def measures(self, point: Point) -> dict[str, Tensor]:
        x, slack = point[0], self._slack(point[0])
        objective = self._cost(0, x) + self._penalty(self.g, slack)
        if isinstance(self.g, Indicator):
            return {"objective": objective, "feasibility": self._violation(self.g, slack)}
        return {"objective": objective, "feasibility": torch.zeros_like(objective)}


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
        super().__init__(A, f, cone, h, b=b)

    def _prox_of_y(self, g: Prox | None) -> Prox:
        return _as_box(self.cone.dual(), self.A.range)

    def measures(self, point: Point) -> dict[str, Tensor]:
        x, y = point
        slack = self._slack(x)
        return {
            "objective": self._cost(0, x),
            "feasibility": self._violation(self.cone, -slack),
            "complementarity": self.inner(y, slack).abs(),
        }


def _as_box(cone: Cone, like: Tensor) -> Prox:
    """Turn a product of equations and inequalities into a box, which projects in one kernel."""
    simple = isinstance(cone, Product) and all(type(c) in (Free, NonNegative) for c in cone.cones)
    if not (isinstance(cone, Product) and simple and like.shape[-1:] == (sum(cone.sizes),)):
        return cone
    return Box(cone(like.new_full(like.shape[-1:], -math.inf)), math.inf)


def _as_smooth(name: str, term: SmoothLike | None) -> Smooth | None:
    if isinstance(term, Prox):
        raise ValueError(f"{name} must be a smooth function or a Quadratic; a prox goes in f or g")
    return term if term is None or isinstance(term, Smooth) else Smooth(term)
