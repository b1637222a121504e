"""Checks of a parameter group, shared by every optimizer."""

import difflib
from collections.abc import Iterable
from typing import Any

import torch

from torch_fastrfb._checks import flag, number, unknown
from torch_fastrfb.optim._bucket import Group, working_dtype
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.prox.base import as_prox, check_fits

_SCALED = "only FastRFBAdam, FastOGDAAdam, ExtraAdam and OptimisticAdam take it"
_REFUSED = {
    "amsgrad": "the scaling is plain Adam's",
    "capturable": "step counts live on the host, so a CUDA graph would replay one step; "
    "use fused=True to cut launch overhead",
    "differentiable": "steps run in place, outside autograd",
    "decoupled_weight_decay": "weight_decay is added to the gradient, as in Adam; "
    "for a proximal decay use prox=prox.SquaredL2(weight)",
    "momentum": "each method sets its own; the Adam-scaled ones take betas",
    "betas": _SCALED,
    "eps": _SCALED,
    "weight_decay": f"{_SCALED}; use prox=prox.SquaredL2(weight)",
    "learning_rate": "it is called lr",
    **dict.fromkeys(
        ("alpha", "c", "restart", "eta", "lipschitz", "phi", "max_step"),
        "that option belongs to another method",
    ),
}
_BOOKKEEPING = ("params", "param_names", "name", "training", "extrapolated", "method", "format")


def check_keys(method: str, given: Group, known: Iterable[str], *, free_form: bool) -> None:
    """Refuse options that would be ignored.

    As in torch, a group is ``free_form``: it may carry keys of the user's or a scheduler's,
    unless they look like a misspelt option.
    """
    known = list(known)
    for key, value in given.items():
        if key in known or key == "foreach" or (free_form and key in _BOOKKEEPING):
            continue
        if key in _REFUSED:
            if value:
                raise ValueError(f"{method} does not support {key}: {_REFUSED[key]}")
        elif not free_form or difflib.get_close_matches(str(key).lower(), known, cutoff=0.8):
            raise ValueError(f"{method}: {unknown('option', key, known)}")


def check_group(rule: type[Rule], group: Group, others: Iterable[Group]) -> None:
    """Check a group's values and parameters, and put its prox on their device."""
    name = group.get("name")
    try:
        if name is not None and not isinstance(name, str):
            raise ValueError(f"name must be a string, got {name!r}")
        if name is not None and any(
            other.get("name") == name and other["maximize"] != group["maximize"] for other in others
        ):
            raise ValueError("groups with one name are one player, so maximize must agree")
        learning_rate(group)
        flag("maximize", group["maximize"])
        flag("fused", group["fused"])
        rule.check(group)
        for param in group["params"]:
            if not param.is_floating_point() or param.layout != torch.strided:
                raise ValueError(
                    f"parameters must be dense and real, got {param.dtype}, {param.layout}; "
                    "store a complex one as a real tensor and use torch.view_as_complex"
                )
        if group["prox"] is not None:
            _check_prox(rule, group)
    except ValueError as error:
        where = rule.__name__ if name is None else f"{rule.__name__}, group {name!r}"
        raise ValueError(f"{where}: {error}") from None


def learning_rate(group: Group) -> float:
    """Return the group's current lr, which a scheduler may have changed."""
    lr = group["lr"]
    if isinstance(lr, torch.Tensor) and not lr.is_cpu:
        raise ValueError("a tensor lr must be on the CPU, or reading it would stall the device")
    return number("lr", lr, 0, closed=True)


def _check_prox(rule: type[Rule], group: Group) -> None:
    if not rule.takes_prox:
        raise ValueError("this method takes no prox; use FastRFB or FastRFBAdam, which do")
    prox = as_prox(group["prox"])
    distinct: dict[Any, torch.Tensor] = {
        (p.shape, p.device): p for p in group["params"] if p.numel() and not p.is_meta
    }
    for param in distinct.values():
        prox = prox.to(param.device)
        like = torch.empty(param.shape, dtype=working_dtype(param), device=param.device)
        check_fits(prox, like)
    group["prox"] = prox
