"""The two methods with last-iterate rate o(1/k): Fast RFB and Fast OGDA."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import flag, number
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.methods.restart import restart_due
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.state import Options, State, Step, scalar, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import ProxLike, Scalar


def _restarts(options: Options) -> bool:
    return options.get("restart", False)


class FastState(State):
    offset: Vector = zeros(key="z")
    r: Vector = zeros()
    age: Tensor = scalar(0.0, when=_restarts)
    """The k of the formulas, which a restart sets back to 1."""
    restart_residual: Tensor = scalar(0.0, scaled=True, key="opening", when=_restarts)
    previous_residual: Tensor = scalar(0.0, scaled=True, key="latest", when=_restarts)


class FastStep(Step):
    alpha: Scalar
    c: Scalar
    restart: bool


class _Inertial(GameOptimizer[FastState, FastStep]):
    """Momentum k/(k+α) with a correction c/(k+α), in two buffers."""

    step_bound = 0.5

    @classmethod
    def check(cls, options: Options) -> None:
        number("alpha", options["alpha"], 2)

    @classmethod
    def _extrapolate(cls, w: Vector, s: FastState, t: FastStep) -> None:
        """Move ``w`` from z⁺ to w⁺, given z⁺ − z in ``s.offset``."""
        k = s.age if t.restart else t.k
        s.offset.mul_(k / (k + t.alpha))
        s.offset.sub_(s.r, t.c / (k + t.alpha))  # o⁺ = k/(k+α)·(z⁺ − z) − c/(k+α)·r⁺
        w.add_(s.offset)  # w⁺ = z⁺ + o⁺

    @classmethod
    def displacement(cls, w: Vector, s: FastState, t: FastStep) -> Vector:
        k = s.age if t.restart else t.k
        return s.offset.times((k + t.alpha) / k).add_(s.r, t.c / k)  # ((k+α)·o + c·r)/k


@register
class FastRFB(_Inertial, elementwise=True):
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
        prox, maximize, fused, capturable, feasible: see :class:`GameOptimizer`.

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
        prox: ProxLike | None = None,
        maximize: bool = False,
        fused: bool | None = False,
        capturable: bool = False,
        feasible: bool = False,
        **options: Any,
    ) -> None:
        own = {"lr": lr, "alpha": alpha, "c": c, "restart": restart}
        self._build(params, own, prox, maximize, fused, capturable, feasible, **options)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: FastState, t: FastStep, J: Resolvent) -> None:
        w.add_(s.r.sub_(g))  # w + r − γF(w)
        s.offset.add_(s.r)  # o + r − γF(w)
        J(w, s.r.copy_(g))  # z⁺ = J(w + r − γF(w)) and r⁺ = γF(w) + γξ
        if J.proxes is not None:
            s.offset.add_(g.sub_(s.r))  # o + r − r⁺, which is z⁺ − z
        cls._extrapolate(w, s, t)

    @classmethod
    def check(cls, options: Options) -> None:
        super().check(options)
        flag("restart", options["restart"])
        if options["c"] is not None:
            alpha = options["alpha"]
            number("c", options["c"], alpha / 2, alpha - 1, why="between alpha/2 and alpha - 1")

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        alpha, c = float(options["alpha"]), options["c"]
        c = (alpha + 0.1 * (alpha - 2)) / 2 if c is None else float(c)
        return {"alpha": alpha, "c": c, "restart": options["restart"]}

    @classmethod
    def measure(cls, w: Vector, grad: Vector, s: FastState, t: FastStep) -> list[Vector]:
        return [s.r]

    @classmethod
    def adapt(cls, norms: list[Tensor], s: FastState, t: FastStep) -> None:
        residual = norms[0].to(s.age.dtype)
        due = restart_due(residual, s.restart_residual, s.previous_residual, s.age, t.k)
        s.age = torch.where(due, 1, s.age + 1)
        s.restart_residual = torch.where(due, residual, s.restart_residual)
        s.previous_residual = residual


@register
class FastOGDA(_Inertial, elementwise=True):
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
        maximize, fused, capturable: see :class:`GameOptimizer`.

    Example:
        >>> opt = FastOGDA(torch.nn.Linear(2, 1).parameters(), lr=0.1, alpha=10)

    Reference:
        Boţ, Csetnek, Nguyen (2023), Fast OGDA Method in Continuous and Discrete Time, Algorithm 2.
    """

    takes_prox = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        alpha: float = 3,
        *,
        prox: ProxLike | None = None,
        maximize: bool = False,
        fused: bool | None = False,
        capturable: bool = False,
        feasible: bool = False,
        **options: Any,
    ) -> None:
        own = {"lr": lr, "alpha": alpha}
        self._build(params, own, prox, maximize, fused, capturable, feasible, **options)

    @classmethod
    def update(cls, w: Vector, g: Vector, s: FastState, t: FastStep, J: Resolvent) -> None:
        if not t.first:
            k = t.k - 1  # this gradient is F(wᵏ)
            weight = (1 + k / (k + t.alpha)) / 2
            w.add_(s.r.sub_(g), weight)  # zᵏ⁺¹ = wᵏ − weight·γ(F(wᵏ) − F(wᵏ⁻¹))
            s.offset.add_(s.r, weight)  # zᵏ⁺¹ − zᵏ
        s.r.copy_(g)  # r = γF(wᵏ)
        cls._extrapolate(w, s, t)

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        alpha = float(options["alpha"])
        return {"alpha": alpha, "c": alpha / 2, "restart": False}
