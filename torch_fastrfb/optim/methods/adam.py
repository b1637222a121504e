"""The same rules, fed with an Adam-scaled gradient. No convergence theorem covers these."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fastrfb.optim.methods.extragradient import ExtraGradient
from torch_fastrfb.optim.methods.fast import FastOGDA, FastRFB
from torch_fastrfb.optim.methods.forward_backward import FRB
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.scaling import Adam


@register
class FastRFBAdam(FastRFB, elementwise=True):
    """:class:`FastRFB` with Adam scaling. For a GAN, try :class:`Minimax` first.

    It drifts about half as far as Adam at the same ``lr``, so start at twice Adam's.

    Args:
        params: tensors or groups.
        lr: γ.
        betas: decay of the two moments. With the first at 0, its buffer is not kept.
        eps: added to √v̂.
        weight_decay: an L2 penalty added to the gradient, as in ``torch.optim.Adam``.
        decoupled_weight_decay: make ``weight_decay`` that of ``torch.optim.AdamW``.
        alpha: as in :class:`FastRFB`.
        c: as in :class:`FastRFB`.
        restart: as in :class:`FastRFB`.
        **common: ``prox``, ``maximize`` and the rest; see :class:`GameOptimizer`.

    Example:
        >>> generator, discriminator = torch.nn.Linear(2, 3), torch.nn.Linear(3, 1)
        >>> opt = FastRFBAdam(paired_groups(generator, discriminator), lr=1e-3)
        >>> score = discriminator(generator(torch.randn(8, 2))).mean()
        >>> opt.game_loss(generator=-score, discriminator=score).backward()
        >>> opt.step()
    """

    scaling = Adam()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.0, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
        alpha: float = 10,
        c: float | None = None,
        restart: bool = False,
        **common: Any,
    ) -> None:
        adam = Adam(betas, eps, weight_decay, decoupled_weight_decay).options()
        super().__init__(params, lr, alpha, c, restart=restart, **adam, **common)


@register
class FastOGDAAdam(FastOGDA, elementwise=True):
    """:class:`FastOGDA` with Adam scaling. The arguments are as for :class:`FastRFBAdam`.

    Example:
        >>> opt = FastOGDAAdam(torch.nn.Linear(2, 1).parameters(), lr=1e-3)
    """

    scaling = Adam()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.0, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
        alpha: float = 3,
        **common: Any,
    ) -> None:
        adam = Adam(betas, eps, weight_decay, decoupled_weight_decay).options()
        super().__init__(params, lr, alpha, **adam, **common)


@register
class ExtraAdam(ExtraGradient, elementwise=True):
    """:class:`ExtraGradient` with Adam scaling. Both of an iteration's gradients enter the moments.

    Example:
        >>> opt = ExtraAdam(torch.nn.Linear(2, 1).parameters(), lr=1e-3, betas=(0.5, 0.9))

    Reference:
        Gidel et al. (2019), A Variational Inequality Perspective on Generative Adversarial
        Networks.
    """

    scaling = Adam()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.5, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
        eta: float = 1,
        **common: Any,
    ) -> None:
        adam = Adam(betas, eps, weight_decay, decoupled_weight_decay).options()
        super().__init__(params, lr, eta, **adam, **common)


@register
class OptimisticAdam(FRB, elementwise=True):
    """:class:`FRB` with Adam scaling: twice the current Adam step, less the previous one.

    Example:
        >>> opt = OptimisticAdam(torch.nn.Linear(2, 1).parameters(), lr=1e-3, betas=(0.5, 0.9))

    Reference:
        Daskalakis et al. (2018), Training GANs with Optimism.
    """

    scaling = Adam()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.5, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
        **common: Any,
    ) -> None:
        adam = Adam(betas, eps, weight_decay, decoupled_weight_decay).options()
        super().__init__(params, lr, **adam, **common)
