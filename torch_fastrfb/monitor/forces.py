"""What pulls on each parameter at a step: its gradient, with penalties and constraints."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from torch_fastrfb.monitor._internals import local, subgradient
from torch_fastrfb.optim import GameOptimizer, game
from torch_fastrfb.optim.vector import Vector

Group = dict[str, Any]

_ADD_THEIR_DECAY = (
    GameOptimizer,
    optim.SGD,
    optim.ASGD,
    optim.RMSprop,
    optim.Adagrad,
    optim.Adadelta,
    optim.Adamax,
)
"""Optimizers that add weight decay to the gradient, though no key of their groups says so."""


class Forces(NamedTuple):
    """One step of one optimizer, as this rank sees it before the weights move."""

    gradients: dict[Tensor, Tensor]
    """By parameter, the gradient with its L2 penalty, less the part that a prox blocks."""
    iterates: dict[Tensor, Tensor]
    """The iterate of each parameter that has a prox."""
    loss_scale: Tensor | None
    """The factor that the gradients still carry, because a fused optimizer unscales them itself."""
    overflowed: Tensor | None
    """Nonzero if a fused optimizer is about to skip this step."""


def l2_penalty(optimizer: optim.Optimizer, group: Group) -> float:
    """Return a group's weight decay if it is known to be part of the gradient, and else 0."""
    decoupled = group.get("decoupled_weight_decay", not isinstance(optimizer, _ADD_THEIR_DECAY))
    return 0.0 if decoupled else group.get("weight_decay") or 0.0


def read(optimizer: optim.Optimizer) -> Forces:
    """Return the forces of the coming step. Plain dense gradients are not copied."""
    groups = optimizer.param_groups
    gradients = {
        param: local(grad if grad.layout is torch.strided else grad.to_dense(), param)
        for group in groups
        for param in group["params"]
        if (grad := param.grad) is not None
    }
    scale, iterates = getattr(optimizer, "grad_scale", None), {}
    for group in groups:
        penalty, has_prox = l2_penalty(optimizer, group), group.get("prox") is not None
        params = [param for param in group["params"] if param in gradients]
        if not (params and (penalty or has_prox)):
            continue
        if scale is not None:
            unscaled = Vector(list(gradients.values())).times(1 / scale).parts
            gradients, scale = dict(zip(gradients, unscaled, strict=True)), None
        sign = -1 if group.get("maximize") else 1
        if penalty:
            decay = Vector([local(param, param) for param in params]).times(sign * penalty)
            penalised = decay.add_(Vector([gradients[param] for param in params])).parts  # g ± λw
            gradients.update(zip(params, penalised, strict=True))
        if has_prox:
            known = _iterates(optimizer, group)
            for param in params:
                z = iterates[param] = local(known.get(param, param), param)
                force = gradients[param]
                xi = subgradient(optimizer, group, param, z, (-sign * force).to(z.dtype))
                # A starting point outside the constraint has no subgradient, and blocks nothing.
                gradients[param] = force.add(xi.nan_to_num(0, 0, 0), alpha=sign).to(force.dtype)
    return Forces(gradients, iterates, scale, getattr(optimizer, "found_inf", None))


def _iterates(optimizer: optim.Optimizer, group: Group) -> dict[Tensor, Tensor]:
    return optimizer.iterates(game.player(group)) if isinstance(optimizer, GameOptimizer) else {}
