"""The same rules, fed with an Adam-scaled gradient. No convergence theorem covers these."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb._checks import number
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.extragradient import ExtraGradient
from torch_fastrfb.optim.fast import FastOGDA, FastRFB
from torch_fastrfb.optim.reflected import FRB
from torch_fastrfb.optim.rule import State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar


class AdamScaling(GameOptimizer):
    """Replace γF by γ·m̂/(√v̂ + eps), with Adam's moments m̂ and v̂ of every gradient seen.

    The prox takes the same steps γ/(√v̂ + eps), or its fixed points would be wrong. Where it
    couples coordinates, √v̂ is averaged over each block, for the gradient step too.
    """

    @classmethod
    def bound(cls, options: dict[str, Any]) -> float | None:
        return None

    @classmethod
    def scale(
        cls, w: Vector, grad: Vector, s: State, t: Step, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        if t.weight_decay is not None:
            grad = w.times(t.sign * t.weight_decay).add_(grad)
        s.exp_avg_sq.mul_(1 - t.fresh2).add_square_(grad, t.fresh2)
        if t.fresh1 is not None:
            grad = s.exp_avg.lerp_(grad, t.fresh1)
        metric, rate = cls._metric(s, t, proxes), t.lr * t.root_bias2
        steps = [rate / part for part in metric.parts] if proxes else []
        return grad.over(metric).mul_(t.sign * rate / t.bias1), steps

    @classmethod
    def unscale(cls, s: State, t: Step, proxes: Sequence[Prox] | None) -> Vector:
        pairs = zip(s.r.parts, cls._metric(s, t, proxes).parts, strict=True)
        return Vector([r * metric for r, metric in pairs]).mul_(1 / (t.lr * t.root_bias2))

    @staticmethod
    def _metric(s: State, t: Step, proxes: Sequence[Prox] | None) -> Vector:
        """Return (√v̂ + eps)·root_bias2, which saves a pass over √v̂ + eps."""
        metric: Vector = s.exp_avg_sq.sqrt().shift_(t.eps * t.root_bias2)
        if proxes is None:
            return metric
        return Vector([proxes[i].block_mean(part) for i, part in enumerate(metric.parts)])

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        super().check(options)
        betas = options["betas"]
        if not isinstance(betas, tuple | list) or len(betas) != 2:
            raise ValueError(f"betas must be a pair of numbers in [0, 1), got {betas!r}")
        for index, beta in enumerate(betas):
            number(f"betas[{index}]", beta, 0, 1, closed=True)
        number("eps", options["eps"], 0, closed=True)
        number("weight_decay", options["weight_decay"], 0, closed=True)

    @classmethod
    def settings(cls, options: dict[str, Any], count: Scalar) -> dict[str, Any]:
        beta1, beta2 = map(float, options["betas"])
        return super().settings(options, count) | {
            "fresh1": 1 - beta1 if beta1 else None,
            "fresh2": 1 - beta2,
            "bias1": 1 - beta1**count,
            "root_bias2": (1 - beta2**count) ** 0.5,
            "eps": float(options["eps"]),
            "weight_decay": float(options["weight_decay"]) or None,
        }

    @classmethod
    def extra_buffers(cls, options: dict[str, Any]) -> tuple[str, ...]:
        return ("exp_avg", "exp_avg_sq") if options["betas"][0] else ("exp_avg_sq",)


class FastRFBAdam(AdamScaling, FastRFB):
    """:class:`FastRFB` with Adam scaling, for neural networks.

    The defaults favour stability. For image quality, alternate the players and try
    ``betas=(0.5, 0.99), alpha=100, c=98``.

    Args:
        params: tensors or groups.
        lr: γ.
        betas: decay of the two moments. With the first at 0, its buffer is not kept.
        eps: added to √v̂.
        weight_decay: an L2 penalty added to the gradient, as in ``torch.optim.Adam``.
        alpha: as in :class:`FastRFB`.
        c: as in :class:`FastRFB`.
        restart: as in :class:`FastRFB`.
        **common: ``prox``, ``maximize`` and ``fused``; see :class:`GameOptimizer`.

    Example:
        >>> generator, discriminator = torch.nn.Linear(2, 3), torch.nn.Linear(3, 1)
        >>> opt = FastRFBAdam(paired_groups(generator, discriminator), lr=1e-3)
        >>> score = discriminator(generator(torch.randn(8, 2))).mean()
        >>> opt.game_loss(generator=-score, discriminator=score).backward()
        >>> opt.step()
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.0, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        alpha: float = 10,
        c: float | None = None,
        restart: bool = False,
        **common: Any,
    ) -> None:
        own = _adam(lr, betas, eps, weight_decay) | {"alpha": alpha, "c": c, "restart": restart}
        self._build(params, own, **common)


class FastOGDAAdam(AdamScaling, FastOGDA):
    """:class:`FastOGDA` with Adam scaling. The arguments are as for :class:`FastRFBAdam`.

    Example:
        >>> opt = FastOGDAAdam(torch.nn.Linear(2, 1).parameters(), lr=1e-3)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.0, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        alpha: float = 3,
        **common: Any,
    ) -> None:
        self._build(params, _adam(lr, betas, eps, weight_decay) | {"alpha": alpha}, **common)


class ExtraAdam(AdamScaling, ExtraGradient):
    """:class:`ExtraGradient` with Adam scaling. Both of an iteration's gradients enter the moments.

    Example:
        >>> opt = ExtraAdam(torch.nn.Linear(2, 1).parameters(), lr=1e-3, betas=(0.5, 0.9))

    Reference:
        Gidel et al. (2019), A Variational Inequality Perspective on Generative Adversarial
        Networks.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.5, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        eta: float = 1,
        **common: Any,
    ) -> None:
        self._build(params, _adam(lr, betas, eps, weight_decay) | {"eta": eta}, **common)


class OptimisticAdam(AdamScaling, FRB):
    """:class:`FRB` with Adam scaling: twice the current Adam step, less the previous one.

    Example:
        >>> opt = OptimisticAdam(torch.nn.Linear(2, 1).parameters(), lr=1e-3, betas=(0.5, 0.9))

    Reference:
        Daskalakis et al. (2018), Training GANs with Optimism.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.5, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        **common: Any,
    ) -> None:
        self._build(params, _adam(lr, betas, eps, weight_decay), **common)


def _adam(
    lr: float | Tensor, betas: tuple[float, float], eps: float, weight_decay: float
) -> dict[str, Any]:
    return {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
