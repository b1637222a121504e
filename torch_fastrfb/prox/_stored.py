"""Proxes as plain data, so that checkpoints load with ``weights_only=True``."""

import dataclasses
from typing import Any

import torch

from torch_fastrfb.prox import penalties, sets
from torch_fastrfb.prox.base import Conjugate, Prox

_BUILT_IN: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Conjugate,
        penalties.ElasticNet,
        penalties.GroupL2,
        penalties.L1,
        penalties.SquaredL2,
        sets.AffineSet,
        sets.Box,
        sets.L1Ball,
        sets.L2Ball,
        sets.NonNegative,
        sets.Simplex,
    )
}
_CUSTOM = {"kind": "custom"}


def encode(prox: Any) -> dict[str, Any]:
    """Describe a built-in prox in full, and any other by a marker."""
    if type(prox) not in _BUILT_IN.values():
        return dict(_CUSTOM)
    if isinstance(prox, Conjugate):
        primal = encode(prox.primal)
        return primal if primal == _CUSTOM else {"kind": "Conjugate", "primal": primal}
    arguments = {f.name: getattr(prox, f.name) for f in dataclasses.fields(prox) if f.init}
    if isinstance(prox, sets.Simplex):
        # Unset bounds get no key, as in some stored checkpoints: torch.distributed.checkpoint
        # cannot load one that lacks a key of the live state.
        arguments = {
            name: value for name, value in arguments.items() if value is not None or name == "dim"
        }
    return {"kind": type(prox).__name__, **arguments}


def decode(stored: dict[str, Any], live: Prox | None) -> Prox:
    """Rebuild a prox. Code is never stored, so a user's own must be supplied as ``live``."""
    arguments = dict(stored)
    kind = arguments.pop("kind")
    if kind == "custom":
        if live is None or encode(live)["kind"] != "custom":
            raise ValueError("it was saved with a custom prox; build the optimizer with that prox")
        return live
    if kind not in _BUILT_IN:
        raise ValueError(f"it holds a prox {kind!r} unknown to this release; upgrade torch_fastrfb")
    if kind == "Conjugate":
        return decode(arguments["primal"], None).conjugate()
    prox: Prox = _BUILT_IN[kind](**arguments)
    return prox


def equal(a: Any, b: Any) -> bool:
    """Whether two proxes of one class, or two of their arguments, are the same."""
    if isinstance(a, Prox) and type(a) is type(b):
        return all(equal(value, vars(b).get(name)) for name, value in vars(a).items())
    if isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor):
        return torch.equal(a, b)
    return type(a) is type(b) and a == b


def load_into(own: Prox, loaded: Prox) -> None:
    """Give ``own`` the values of ``loaded``, within the very tensors that it holds if they fit."""
    for name, new in vars(loaded).items():
        old: Any = vars(own).get(name)
        tensors = isinstance(old, torch.Tensor) and isinstance(new, torch.Tensor)
        if tensors and old.shape == new.shape and old.dtype == new.dtype and old.is_contiguous():
            old.detach().copy_(new)
        else:
            own.__dict__[name] = new
