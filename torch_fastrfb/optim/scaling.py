"""Preconditioners. Setting ``scaling = Adam()`` on a method feeds its rule with Adam's steps."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic

from torch_fastrfb._checks import flag, number
from torch_fastrfb.optim.state import (
    Options,
    S,
    State,
    Step,
    T,
    declared_types,
    read_settings,
    zeros,
)
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox import _batched
from torch_fastrfb.prox.base import Prox, Scalar


@dataclass(frozen=True)
class Scaling(Generic[S, T]):
    """Replace γF by γ·direction/metric, coordinate by coordinate. This base leaves γF as it is.

    A subclass is a frozen dataclass, whose fields become options of the optimizer and settings
    in ``t``. It names its buffers as a rule does, and defines :meth:`direction` and
    :meth:`metric`.

    The prox takes the same steps γ/metric, or its fixed points would be wrong. Where it couples
    coordinates, the metric is averaged over each block, for the gradient step too.
    """

    state_type: ClassVar[type[State]] = State
    _refreshes: ClassVar[bool] = False
    """Whether it defines :meth:`_refresh`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.state_type = declared_types(cls).get("state_type", cls.state_type)

    def direction(self, w: Vector, grad: Vector, s: S, t: T) -> Vector:
        """Take ``grad`` into the buffers without changing it, and return what to follow."""
        return grad

    def metric(self, s: S, t: T) -> Vector | None:
        """Return each coordinate's positive divisor, as a new vector."""
        return None

    def biases(self, t: T) -> tuple[Scalar, Scalar]:
        """Return numbers that the direction and the metric still have to be divided by."""
        return 1.0, 1.0

    def options(self) -> Options:
        """Return the defaults of the options."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def check(self, options: Options) -> None:
        """Raise ValueError if a group's options are out of range."""

    def settings(self, options: Options, count: Scalar) -> dict[str, Any]:
        """Return what the other methods read from ``t`` at gradient number ``count``."""
        return read_settings([field.name for field in dataclasses.fields(self)], options)

    def apply(
        self, w: Vector, grad: Vector, s: S, t: T, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        """Return what stands for γF(w), as a new vector, and each tensor's step for its prox."""
        if proxes is not None and type(self) is not Scaling:
            # A constant in a simplex's losses moves nothing, but would swell the metric.
            grad = Vector(_batched.along(proxes, grad.parts))
        direction, metric = self.direction(w, grad, s, t), self._metric(s, t, proxes)
        direction_bias, metric_bias = self.biases(t)
        rate = t.lr * metric_bias
        if metric is None:
            return direction.times(t.sign * rate / direction_bias), [rate] * len(w.parts)
        g = direction.over(metric).mul_(t.sign * rate / direction_bias)  # ±γ·direction/metric
        return g, metric.invert_().mul_(rate).parts if proxes else []  # γ/metric

    def undo(self, r: Vector, s: S, t: T, proxes: Sequence[Prox] | None) -> Vector:
        """Return ``r``, which is in the units of a step, in those of the gradient."""
        metric, plain = self._metric(s, t, proxes), r.times(1 / (t.lr * self.biases(t)[1]))
        return plain if metric is None else plain.weigh_(metric)

    def _unblocked(self, w: Vector, grad: Vector, s: S, t: T, proxes: Sequence[Prox]) -> Vector:
        """Return F(w) less what the proxes block, as a step in the last metric would find it."""
        metric, rate = self._metric(s, t, proxes), t.lr * self.biases(t)[1]
        assert metric is not None
        step = Vector(_batched.along(proxes, grad.parts)).over(metric).mul_(t.sign * rate)
        lengths = metric.invert_().mul_(rate).parts
        reached = Vector(_batched.apply(proxes, w.minus(step).parts, lengths))
        return Scaling.undo(self, w.minus(reached), s, t, proxes)

    def _refresh_due(self, options: Options, done: int, count: int) -> bool:
        """Whether :meth:`_refresh` falls due after step ``done``, and by step ``count``."""
        return False

    def _refresh(self, w: Vector, s: S, options: Options) -> None:
        """Do the work that only some steps need. It is neither compiled nor captured."""

    def _metric(self, s: S, t: T, proxes: Sequence[Prox] | None) -> Vector | None:
        metric = self.metric(s, t)
        if metric is None or proxes is None:
            return metric
        return Vector(_batched.block_means(proxes, metric.parts))


class Moments(State):
    exp_avg: Vector = zeros(when=lambda options: bool(options["betas"][0]))
    exp_avg_sq: Vector = zeros()


class AdamStep(Step):
    one_minus_beta1: Scalar | None
    """None without momentum."""
    one_minus_beta2: Scalar
    bias_correction1: Scalar
    bias_correction2_sqrt: Scalar
    eps: Scalar
    weight_decay: Scalar | None
    """None unless it is added to the gradient."""


@dataclass(frozen=True)
class Adam(Scaling[Moments, AdamStep]):
    """Kingma and Ba's step γ·m̂/(√v̂ + eps), with the moments m̂ and v̂ of every gradient seen.

    Args:
        betas: decay of the two moments. With the first at 0, its buffer is not kept.
        eps: added to √v̂.
        weight_decay: λ of an L2 penalty that is added to the gradient.
        decoupled_weight_decay: instead multiply the parameters by 1 − γλ in each iteration, as
            AdamW does.
    """

    betas: Sequence[float] = (0.0, 0.99)
    eps: float = 1e-8
    weight_decay: float = 0.0
    decoupled_weight_decay: bool = False

    def _penalised(self, w: Vector, grad: Vector, t: AdamStep) -> Vector:
        """Return g ± λw."""
        return grad if t.weight_decay is None else w.times(t.sign * t.weight_decay).add_(grad)

    def direction(self, w: Vector, grad: Vector, s: Moments, t: AdamStep) -> Vector:
        grad = self._penalised(w, grad, t)
        s.exp_avg_sq.mul_(1 - t.one_minus_beta2)
        s.exp_avg_sq.add_square_(grad, t.one_minus_beta2)  # v ← β₂v + (1 − β₂)g²
        if t.one_minus_beta1 is None:
            return grad
        return s.exp_avg.lerp_(grad, t.one_minus_beta1)  # m ← β₁m + (1 − β₁)g

    def metric(self, s: Moments, t: AdamStep) -> Vector:
        return s.exp_avg_sq.sqrt().shift_(t.eps * t.bias_correction2_sqrt)  # √v + eps·√(1 − β₂ᵗ)

    def biases(self, t: AdamStep) -> tuple[Scalar, Scalar]:
        return t.bias_correction1, t.bias_correction2_sqrt

    def check(self, options: Options) -> None:
        betas = options["betas"]
        try:
            first, second = [] if isinstance(betas, str | set | dict) else betas
        except (TypeError, ValueError):
            raise ValueError(f"betas must be a pair of numbers in [0, 1), got {betas!r}") from None
        options["betas"] = (
            number("betas[0]", first, 0, 1, closed=True),
            number("betas[1]", second, 0, 1, closed=True),
        )
        number("eps", options["eps"], 0, closed=True)
        number("weight_decay", options["weight_decay"], 0, closed=True)
        flag("decoupled_weight_decay", options.get("decoupled_weight_decay", False))

    def settings(self, options: Options, count: Scalar) -> dict[str, Any]:
        beta1, beta2 = map(float, options["betas"])
        coupled = not options.get("decoupled_weight_decay")
        return {
            "one_minus_beta1": 1 - beta1 if beta1 else None,
            "one_minus_beta2": 1 - beta2,
            "bias_correction1": 1 - beta1**count,
            "bias_correction2_sqrt": (1 - beta2**count) ** 0.5,
            "eps": float(options["eps"]),
            "weight_decay": (float(options["weight_decay"]) or None) if coupled else None,
        }
