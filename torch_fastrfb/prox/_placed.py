"""Copies of a prox on other devices, which follow the user's changes to the original."""

from collections.abc import Hashable

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_fastrfb import _compat
from torch_fastrfb.prox.base import Prox

_copies = WeakIdKeyDictionary()


def on(prox: Prox, device: torch.device) -> Prox:
    """Return ``prox.to(device)``, which is redone only when the prox has changed."""
    prox._catch_up()
    copies = _copies.get(prox, {})
    if device in copies and copies[device][0] == _fingerprint(prox):
        return copies[device][2]
    moved = prox.to(device)
    if moved is not prox:  # the values are held so that their ids stay theirs
        _copies[prox] = copies | {device: (_fingerprint(prox), dict(vars(prox)), moved)}
    return moved


def _fingerprint(value: object) -> Hashable:
    if isinstance(value, Prox):
        return tuple(_fingerprint(inner) for inner in vars(value).values())
    if isinstance(value, Tensor):
        return id(value), _compat.version(value)
    return value if isinstance(value, float | int) else id(value)
