"""Checks of a parameter group, shared by every optimizer."""

import difflib
import inspect
from collections.abc import Iterable
from typing import Any

import torch

from torch_fastrfb._checks import flag, number, unknown
from torch_fastrfb.optim._engine.buckets import Group, always_stored
from torch_fastrfb.optim._engine.driver import working_dtype
from torch_fastrfb.optim._engine.keys import MEANT_IF_ABSENT, OF_A_GROUP
from torch_fastrfb.optim.game import player
from torch_fastrfb.optim.registry import optimizers
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.prox import _placed
from torch_fastrfb.prox.base import as_prox, check_fits


def stored_defaults(rule: type[Rule], defaults: Group) -> Group:
    """Return the defaults that go into each group: all but those that their absence means."""
    stored = dict(defaults)
    for key, usual in MEANT_IF_ABSENT.items():
        is_usual = type(stored.get(key)) is type(usual) and stored[key] == usual
        if is_usual and key not in always_stored(rule):
            del stored[key]
    return stored


_REFUSED = {
    "amsgrad": "the scaling is plain Adam's",
    "differentiable": "steps run in place, outside autograd",
    "momentum": "each method sets its own; the Adam-scaled ones take betas",
    "learning_rate": "it is called lr",
}
_BOOKKEEPING = {"params", "param_names", "name", "player", *OF_A_GROUP} - {"finds_step"}


def check_keys(rule: type[Rule], given: Group, defaults: Group, *, free_form: bool) -> None:
    """Refuse options that would be ignored.

    As in torch, a group is ``free_form``: it may carry keys of the user's or a scheduler's,
    unless they look like a misspelt option.
    """
    known = list(defaults | rule.scaling.options() | {"capturable": False, "feasible": False})
    known += [key for key in _keywords(rule) if key in MEANT_IF_ABSENT and key not in known]
    for key, value in given.items():
        if key in known or key == "foreach" or (free_form and key in _BOOKKEEPING):
            continue
        if reason := _REFUSED.get(key) or _belongs_elsewhere(key):
            if value:
                raise ValueError(f"{rule.__name__} does not support {key}: {reason}")
        elif not free_form or any(_misspells(str(key).lower(), option) for option in known):
            raise ValueError(f"{rule.__name__}: {unknown('option', key, known)}")


def _belongs_elsewhere(key: str) -> str:
    """Say which other methods have this option, if any do."""
    owners = [name for name, kind in optimizers().items() if key in _keywords(kind)]
    if not owners:
        return ""
    remedy = "; for an L2 penalty use prox=prox.SquaredL2(weight)" if "weight_decay" in key else ""
    return f"that option belongs to another method ({', '.join(owners)}){remedy}"


def own_options(rule: type[Rule]) -> set[str]:
    """Return the names of the arguments that a class's constructor and its parents' spell out."""
    kinds = (kind for kind in rule.__mro__ if issubclass(kind, Rule) and "__init__" in vars(kind))
    parameters = (each for kind in kinds for each in inspect.signature(kind).parameters.values())
    return {each.name for each in parameters if each.kind is not each.VAR_KEYWORD}


def show_in_signature(constructor: Any, common: Any) -> None:
    """Make ``help()`` list the keywords of ``common`` for a constructor that passes them on."""
    signature = inspect.signature(constructor)
    *own, last = signature.parameters.values()
    if last.name == "common" and last.kind is last.VAR_KEYWORD:
        passed_on = [
            each
            for each in inspect.signature(common).parameters.values()
            if each.kind is each.KEYWORD_ONLY and each.name not in signature.parameters
        ]
        constructor.__signature__ = signature.replace(parameters=[*own, *passed_on, last])


def _keywords(kind: type) -> list[str]:
    parameters = inspect.signature(kind).parameters.values()
    return [each.name for each in parameters if each.default is not each.empty]


def _misspells(key: str, option: str) -> bool:
    """Whether a key is a typo of an option, and not a user's own such as ``lr0``."""
    rest = key.replace(option, "", 1)
    if option in key and rest and not (len(rest) == 1 and rest.isalpha()):
        return False
    return difflib.SequenceMatcher(None, key, option).ratio() >= 0.8


def check_group(rule: type[Rule], group: Group, others: Iterable[Group]) -> None:
    """Check a group's values and parameters."""
    name = group.get("name")
    try:
        if name is not None and not isinstance(name, str):
            raise ValueError(f"name must be a string, got {name!r}")
        if player(group) is not None and any(
            player(other) == player(group) and other["maximize"] != group["maximize"]
            for other in others
        ):
            raise ValueError("these groups are one player, so maximize must agree")
        if group.get("capturable") is not None:
            flag("capturable", group["capturable"])
        if not (group.get("capturable") and _is_on_a_device(group["lr"])):
            learning_rate(group)
        flag("maximize", group["maximize"])
        flag("fused", group["fused"])
        flag("feasible", group.get("feasible", False))
        rule.scaling.check(group)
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


def _is_on_a_device(lr: object) -> bool:
    return isinstance(lr, torch.Tensor) and lr.numel() == 1 and not lr.is_cpu


def learning_rate(group: Group) -> float:
    """Return the group's current lr, which a scheduler may have changed."""
    if _is_on_a_device(group["lr"]):
        raise ValueError(
            "reading a tensor lr would stall its device; put it on the CPU, or pass capturable=True"
        )
    return number("lr", group["lr"], 0, closed=True, why="to ascend, pass maximize=True")


def _check_prox(rule: type[Rule], group: Group) -> None:
    if not rule.takes_prox:
        raise ValueError("this method takes no prox; use FastRFB or Minimax, which do")
    prox = as_prox(group["prox"])
    distinct: dict[Any, torch.Tensor] = {
        (p.shape, p.device): p for p in group["params"] if p.numel() and not p.is_meta
    }
    for param in distinct.values():
        like = torch.empty(param.shape, dtype=working_dtype(param), device=param.device)
        check_fits(_placed.on(prox, param.device), like)
    group["prox"] = prox
