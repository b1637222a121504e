"""The optimizer for networks that train against each other."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.methods.look_ahead import (
    STRENGTH,
    ReflectedState,
    ReflectedStep,
    Reflection,
)
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.scaling import Adam
from torch_fastrfb.optim.state import Options
from torch_fastrfb.optim.whitening import Soap
from torch_fastrfb.prox.base import Scalar


@register
class Minimax(Reflection, GameOptimizer[ReflectedState, ReflectedStep], elementwise=True):
    """Adam's replacement for GANs and other games. It looks ahead only where that pays.

    The iterate takes the step of :class:`~torch_fastrfb.optim.Soap`. Each gradient is taken some
    way along the recent path, as :class:`Reflection` has it with b = 1 + 2ℓ, and each player finds
    how far by itself. That damps a game that cycles, and shuts where it would only add noise. The
    players may move in any order.

    A clamp, a mask or a reload of the parameters holds, as it does under Adam. The checkpoints of
    torch's Adam and AdamW load. A resumed run keeps the options that it was stored with.

    Args:
        params: tensors or groups.
        lr: γ, as in Adam.
        betas: as in Adam.
        eps: as in Adam.
        weight_decay: as in Adam.
        decoupled_weight_decay: make ``weight_decay`` that of AdamW.
        reflection: the strength of the look-ahead: ``"auto"``, or a number, of which 0 is off.
        horizon, reflection_rate, max_reflection: see :class:`Reflection`.
        **common: ``prox``, ``maximize`` and the rest of :class:`GameOptimizer`, and the options of
            :class:`~torch_fastrfb.optim.Soap`. Of those, ``whiten=False`` gives Adam's cheaper step
            in place of SOAP's.

    Example:
        >>> G = torch.nn.Linear(2, 3)
        >>> opt = Minimax(G.parameters(), lr=2e-4, betas=(0.5, 0.999)).keep_average(G)
        >>> G(torch.randn(8, 2)).mean().backward()
        >>> opt.step()
        >>> generator_to_use = averaged_copy(G)
    """

    scaling = Soap()
    _continues_adam = True
    _always_stored = ("reflection", "feasible", "left", "reach")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.5, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
        reflection: float | str = "auto",
        horizon: float = 20.0,
        reflection_rate: float = STRENGTH["reflection_rate"],
        max_reflection: float = STRENGTH["max_reflection"],
        **common: Any,
    ) -> None:
        adam = Adam(betas, eps, weight_decay, decoupled_weight_decay).options()
        own: dict[str, Any] = {"reflection": reflection, "horizon": horizon}
        own |= {"reflection_rate": reflection_rate, "max_reflection": max_reflection}
        super().__init__(params, lr, **adam, **own, **common)

    @classmethod
    def _reach(cls, options: Options, count: Scalar) -> Scalar:
        return 1 + 2 * cls._lag(options, count)
