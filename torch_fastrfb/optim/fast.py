"""The two methods with last-iterate rate o(1/k): Fast RFB and Fast OGDA."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import flag, number
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.restart import restart_due
from torch_fastrfb.optim.rule import Resolvent, State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class _Inertial(GameOptimizer):
    """Momentum k/(k+α) with a correction c/(k+α), in two buffers."""

    differences = ("r",)
    step_bound = 0.5

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        number("alpha", options["alpha"], 2)

    @classmethod
    def clock(cls, s: State, t: Step) -> Scalar:
        """The k of the momentum and the correction."""
        return t.k

    @classmethod
    def extrapolate(cls, w: Vector, scratch: Vector, s: State, t: Step) -> None:
        """Given z⁺ in ``w``: z ← z⁺ and w ← z⁺ + k/(k+α)·(z⁺ − z) − c/(k+α)·r."""
        k = cls.clock(s, t)
        previous = scratch.copy_(s.z)
        s.z.copy_(w)
        w.lerp_(previous, -k / (k + t.alpha)).sub_(s.r, t.c / (k + t.alpha))

    @classmethod
    def displacement(cls, w: Vector, s: State, t: Step) -> Vector:
        k = cls.clock(s, t)
        return w.minus(s.z).mul_((k + t.alpha) / k).add_(s.r, t.c / k)


class FastRFB(_Inertial):
    """Fast Reflected Forward-Backward.

    From z = w and r = 0, for k = 1, 2, …::

        z⁺ = J(w + r − γF(w))
        r⁺ = w + r − z⁺
        w⁺ = z⁺ + k/(k+α)·(z⁺ − z) − c/(k+α)·r⁺

    For monotone, L-Lipschitz F and γ < 1/(2L), the iterates converge, and both the velocity and
    the tangent residual are o(1/k).

    Args:
        params: tensors or groups.
        lr: γ.
        alpha: α > 2.
        c: in (α/2, α − 1). By default (α + 0.1(α − 2))/2.
        restart: set k back to 1 when the residual has fallen far enough or has stalled. This
            speeds up deterministic problems, and lies outside the theorem.
        **common: ``prox``, ``maximize`` and ``fused``; see :class:`GameOptimizer`.

    Example:
        >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
        >>> opt = FastRFB(paired_groups(x, y, zero_sum=True), lr=0.4)
        >>> for _ in range(200):
        ...     opt.zero_grad()
        ...     (x * y).backward()
        ...     opt.step()
        >>> bool(opt.tangent_residual() < 1e-4)
        True

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, form (2.2).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        alpha: float = 10,
        c: float | None = None,
        *,
        restart: bool = False,
        **common: Any,
    ) -> None:
        self._build(params, {"lr": lr, "alpha": alpha, "c": c, "restart": restart}, **common)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        w.add_(s.r.sub_(g))
        J(w, s.r.copy_(g))
        cls.extrapolate(w, g, s, t)

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        super().check(options)
        flag("restart", options["restart"])
        if options["c"] is not None:
            alpha = options["alpha"]
            number("c", options["c"], alpha / 2, alpha - 1, why="between alpha/2 and alpha - 1")

    @classmethod
    def settings(cls, options: dict[str, Any], count: Scalar) -> dict[str, Any]:
        alpha, c = float(options["alpha"]), options["c"]
        c = (alpha + 0.1 * (alpha - 2)) / 2 if c is None else float(c)
        return {"alpha": alpha, "c": c}

    @classmethod
    def clock(cls, s: State, t: Step) -> Scalar:
        return getattr(s, "age", t.k)

    @classmethod
    def scalars(cls, options: dict[str, Any]) -> dict[str, float]:
        return {"age": 0.0, "opening": 0.0, "latest": 0.0} if options["restart"] else {}

    @classmethod
    def measure(cls, w: Vector, grad: Vector, s: State, t: Step) -> list[Vector]:
        return [s.r]

    @classmethod
    def adapt(cls, norms: list[Tensor], s: State, t: Step) -> None:
        residual = norms[0].to(s.age.dtype)
        due = restart_due(residual, s.opening, s.latest, s.age, t.k)
        s.age = torch.where(due, 1, s.age + 1)
        s.opening = torch.where(due, residual, s.opening)
        s.latest = residual


class FastOGDA(_Inertial):
    """Fast Optimistic Gradient Descent Ascent, the explicit method.

    With w the paper's z̄, from z¹ = z⁰ = w⁰, for k = 1, 2, …::

        wᵏ   = zᵏ + k/(k+α)·(zᵏ − zᵏ⁻¹) − α/(2(k+α))·γF(wᵏ⁻¹)
        zᵏ⁺¹ = wᵏ − ½(1 + k/(k+α))·γ(F(wᵏ) − F(wᵏ⁻¹))

    For monotone, L-Lipschitz F and γ < 1/(2L), the iterates converge and ‖F(zᵏ)‖ is o(1/k).
    It takes no prox: for that, use :class:`FastRFB`.

    Args:
        params: tensors or groups.
        lr: γ.
        alpha: α > 2.
        **common: ``maximize`` and ``fused``; see :class:`GameOptimizer`.

    Example:
        >>> opt = FastOGDA(torch.nn.Linear(2, 1).parameters(), lr=0.1, alpha=10)

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, Algorithm 2.
    """

    takes_prox = False

    def __init__(
        self, params: ParamsT, lr: float | Tensor, alpha: float = 3, **common: Any
    ) -> None:
        self._build(params, {"lr": lr, "alpha": alpha}, **common)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: State, t: Step, J: Resolvent) -> None:
        if not t.first:
            k = t.k - 1  # this gradient is F(wᵏ)
            w.add_(s.r.sub_(g), (1 + k / (k + t.alpha)) / 2)
        s.r.copy_(g)
        cls.extrapolate(w, g, s, t)

    @classmethod
    def settings(cls, options: dict[str, Any], count: Scalar) -> dict[str, Any]:
        return {"alpha": float(options["alpha"]), "c": options["alpha"] / 2}
