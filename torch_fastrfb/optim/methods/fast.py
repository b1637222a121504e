"""The two methods with last-iterate rate o(1/k): Fast RFB and Fast OGDA."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import flag, number
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.methods.restart import Restarts
from torch_fastrfb.optim.methods.step_search import StepSearch
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import Options, State, Step, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Scalar


class FastState(State):
    offset: Vector = zeros(key="z")
    r: Vector = zeros()


class FastStep(Step):
    alpha: Scalar
    c: Scalar


class _Inertial(GameOptimizer[FastState, FastStep]):
    """Momentum k/(k+α) with a correction c/(k+α), in two buffers."""

    step_bound = 0.5

    @classmethod
    def check(cls, options: Options) -> None:
        number("alpha", options["alpha"], 2)

    @classmethod
    def _extrapolate(cls, w: Vector, s: FastState, t: FastStep) -> None:
        """Move ``w`` from z⁺ to w⁺, given z⁺ − z in ``s.offset``."""
        s.offset.mul_(t.k / (t.k + t.alpha))
        s.offset.sub_(s.r, t.c / (t.k + t.alpha))  # o⁺ = k/(k+α)·(z⁺ − z) − c/(k+α)·r⁺
        w.add_(s.offset)  # w⁺ = z⁺ + o⁺

    @classmethod
    def displacement(cls, w: Vector, s: FastState, t: FastStep) -> Vector:
        return s.offset.times((t.k + t.alpha) / t.k).add_(s.r, t.c / t.k)  # ((k+α)·o + c·r)/k


@register
class FastRFB(_Inertial, elementwise=True):
    """Fast Reflected Forward-Backward.

    From z = w and r = 0, for k = 1, 2, …::

        z⁺ = J(w + r − γF(w))
        r⁺ = w + r − z⁺
        w⁺ = z⁺ + k/(k+α)·(z⁺ − z) − c/(k+α)·r⁺

    For monotone, L-Lipschitz F and γ < 1/(2L), the iterates converge, and both the velocity and
    the tangent residual are o(1/k).

    Without ``lr`` it restarts, and finds a step for each player from the change in its gradients.
    It works from any start and in any units, and follows a change of the problem. It needs exact
    gradients and all players in one :meth:`step`, and raises RuntimeError otherwise; for
    minibatches use :class:`Minimax`. The theorem covers a fixed step only. The groups' ``"lr"`` is
    then a factor of 1 on the steps, which a scheduler may lower.

    Args:
        params: tensors or groups.
        lr: γ, or None to find it.
        alpha: α > 2. By default 10, and 2.5 without ``lr``.
        c: in (α/2, α − 1). By default (α + 0.1(α − 2))/2. Without ``lr``, each step adds to it
            where the players do not rotate.
        restart: set k back to 1 when the residual has fallen far enough or has stalled. This
            lies outside the theorem.
        **common: ``prox``, ``maximize`` and the rest; see :class:`GameOptimizer`.

    Example:
        >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
        >>> opt = FastRFB(paired_groups(x, y, zero_sum=True))
        >>> for _ in range(200):
        ...     opt.zero_grad()
        ...     (x * y).backward()
        ...     opt.step()
        >>> bool(opt.tangent_residual() < 1e-4)
        True

    Reference:
        Boţ, Nguyen, Zong (2025), Fast Reflected Forward-Backward algorithm, form (2.2).
    """

    tuners = (StepSearch(when="finds_step"), Restarts(when="restart"))

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        alpha: float | None = None,
        c: float | None = None,
        *,
        restart: bool = False,
        **common: Any,
    ) -> None:
        own = {"lr": lr, "alpha": 10 if alpha is None else alpha, "c": c, "restart": restart}
        if lr is None:
            # A large alpha pays off late in a run, which restarts never reach.
            own |= {"lr": 1.0, "alpha": 2.5 if alpha is None else alpha, "restart": True}
            own["finds_step"] = True
        self._build(params, own, **common)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or raise ValueError and change nothing if an option is out of range."""
        if (
            self.defaults.get("finds_step")
            and "lr" in param_group
            and "finds_step" not in param_group
        ):
            raise ValueError(
                "FastRFB finds the steps of all groups or of none; drop this group's lr, or give "
                "the optimizer one too"
            )
        super().add_param_group(param_group)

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
        if options.get("finds_step") and not options["restart"]:
            raise ValueError("without lr it always restarts; pass an lr, or drop restart=False")
        if options.get("finds_step") and type(cls.scaling) is not Scaling:
            raise ValueError("it finds its step for the plain gradient only; pass lr")
        if options["c"] is not None:
            alpha = options["alpha"]
            number("c", options["c"], alpha / 2, alpha - 1, why="between alpha/2 and alpha - 1")

    @classmethod
    def settings(cls, options: Options, count: Scalar) -> dict[str, Any]:
        alpha, c = float(options["alpha"]), options["c"]
        c = (alpha + 0.1 * (alpha - 2)) / 2 if c is None else float(c)
        return {"alpha": alpha, "c": c}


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
        **common: ``maximize`` and the rest; see :class:`GameOptimizer`.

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
        **common: Any,
    ) -> None:
        super().__init__(params, lr, alpha=alpha, **common)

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
        return {"alpha": alpha, "c": alpha / 2}
