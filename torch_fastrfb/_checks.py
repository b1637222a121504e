"""Argument checks whose messages give the valid range or the nearest valid name."""

import difflib
import math
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
    why: str = "",
) -> float:
    """Return ``value`` as a float if it lies in (low, high), or [low, high) when ``closed``.

    A tensor of one entry on the CPU counts as a number, unless it requires a gradient.
    """
    if isinstance(value, Tensor) and value.numel() == 1 and value.device.type == "cpu":
        if value.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"{name} is read as a number, so no gradient would reach it; pass its .item()"
            )
        value = value.item()
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and (low < value < high or (closed and value == low)):
        return float(value)
    interval = f"{'[' if closed else '('}{low:g}, {high:g})"
    raise ValueError(f"{name} must be a number in {interval}{why and f' ({why})'}, got {value!r}")


def count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def even(name: str, value: Any, least: int) -> int:
    """Return ``value`` if it is an even integer of at least ``least``."""
    if count(name, value, least) % 2:
        raise ValueError(f"{name} must be even, got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is a bool."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return value


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the error message for a name that is not among ``known``, with the nearest one."""
    names = {_fold(option): option for option in known}
    nearest = difflib.get_close_matches(_fold(str(name)), names, n=1, cutoff=0.5)
    hint = f"; did you mean {names[nearest[0]]!r}?" if nearest else "."
    return f"unknown {kind} {name!r}{hint} Valid: {', '.join(names.values()) or 'none'}"


def canonical(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the member of ``known`` that is ``name``.

    Case, Unicode form, spaces, hyphens and underscores do not count.
    """
    known = list(known)
    for option in known:
        if _fold(option) == _fold(str(name)):
            return option
    raise ValueError(unknown(kind, name, known))


def lookup(kind: str, name: object, table: Mapping[str, T]) -> T:
    """Return the entry of ``table`` under the canonical spelling of ``name``."""
    return table[canonical(kind, name, table)]


def _fold(name: str) -> str:
    folded = unicodedata.normalize("NFKD", name).casefold()
    return "".join(letter for letter in folded if letter not in "-_ ")
