"""Adam, with each gradient taken where Adam is heading."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.methods.look_ahead import ReflectedState, ReflectedStep, Reflection
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.scaling import Adam


@register
class ReflectedAdam(Reflection, GameOptimizer[ReflectedState, ReflectedStep], elementwise=True):
    """Adam for games. The iterate takes Adam's step, and :class:`Reflection` has the rule.

    It also loads the checkpoints of torch's Adam and AdamW.

    Args:
        params: tensors or groups.
        lr: γ, as in Adam.
        betas: as in Adam. Under simultaneous updates keep the first at 0.5 or below.
        eps: as in Adam.
        weight_decay: as in Adam.
        decoupled_weight_decay: make ``weight_decay`` that of AdamW.
        horizon: about how many steps ahead the gradient is taken.
        simultaneous: whether the players move at once. By default they do whenever one
            :meth:`step` moves groups of several players. Pass True if they share a group, or if
            separate optimizers step on gradients that were all taken at the same point.
        reflection: the strength of the look-ahead: ``"auto"``, or a number, of which 0 is off.
        **common: ``prox``, ``maximize`` and the rest; see :class:`GameOptimizer`.

    Example:
        >>> generator = torch.nn.Linear(2, 3)
        >>> opt = ReflectedAdam(generator.parameters(), lr=2e-4, betas=(0.5, 0.999))
        >>> generator(torch.randn(8, 2)).mean().backward()
        >>> opt.step()
        >>> with opt.at_iterate():
        ...     samples = generator(torch.randn(8, 2))
    """

    scaling = Adam()
    _continues_adam = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.5, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
        horizon: float = 20,
        simultaneous: bool | None = None,
        reflection: float | str = "auto",
        **common: Any,
    ) -> None:
        adam = Adam(betas, eps, weight_decay, decoupled_weight_decay).options()
        own: dict[str, Any] = {
            "horizon": horizon,
            "simultaneous": simultaneous,
            "reflection": reflection,
        }
        super().__init__(params, lr, **adam, **own, **common)
