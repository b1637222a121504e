"""``fused=True``: the driver's own code, compiled."""

import copy
import functools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_fastrfb._compile import RecompiledTooOften, compiled
from torch_fastrfb.optim._engine import driver
from torch_fastrfb.optim._engine.graphs import as_tensor
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Function, Prox, Scalar, is_built_in, uploaded

_Path = tuple[str, ...]
"""The attribute names that lead to a number, such as ("t", "lr")."""
_first_seen = WeakIdKeyDictionary()
"""The numbers that each of the user's proxes held at its first fused step, unless they moved."""
_uncompilable = WeakIdKeyDictionary()
"""The proxes whose groups step unfused, because torch.compile could not follow them."""


def advance(
    rule: type[Rule],
    w: Vector,
    grad: Vector,
    s: State,
    t: Step,
    proxes: Sequence[Prox] | None,
    plan: driver.Plan,
) -> None:
    """Do ``driver.advance`` in one kernel. Floats go in as a tensor, so they may change freely."""
    prox = proxes[0] if proxes else None
    if prox is not None and prox in _uncompilable:
        return driver.advance(rule, w, grad, s, t, proxes, plan)
    values: dict[_Path, Any] = {("t", name): value for name, value in vars(t).items()}
    values |= {("plan", name): value for name, value in plan._asdict().items()}
    floats = {path: value for path, value in values.items() if isinstance(value, float | Tensor)}
    flags = tuple(item for item in values.items() if item[0] not in floats)
    weights = {} if prox is None else _weights(prox)
    first = w.parts[0]
    numbers = _packed([*floats.values(), *weights.values()], first)
    if prox is not None and weights:
        lifted = _with(prox, dict(zip(weights, numbers[len(floats) :].clone(), strict=True)))
        proxes = [lifted] * len(w.parts)
    identity: Hashable = None
    if prox is not None:  # built-in proxes of one kind share a kernel
        identity = _kinds(prox) if is_built_in(prox) else id(prox), tuple(weights)
    signature = (first.device, first.dtype, *(part.shape for part in w.parts), *vars(s), identity)
    kernel = _kernel(rule, tuple(floats), flags, signature)  # type: ignore[arg-type]
    try:
        kernel(w, grad, s, numbers, proxes)
    except RuntimeError as error:
        annealed = prox is not None and bool(weights) and not is_built_in(prox)
        if prox is None or not (annealed or isinstance(error, RecompiledTooOften)):
            raise
        warnings.warn(
            "this prox changes in a way that torch.compile cannot follow, so its group steps "
            "unfused from now on. Hold the changing value in a tensor, and update that in place",
            stacklevel=2,
        )
        _uncompilable[prox] = True
        driver.advance(rule, w, grad, s, t, [prox] * len(w.parts), plan)
    return None


def _packed(numbers: list[Scalar], like: Tensor) -> Tensor:
    """Return numbers in one tensor. If some are on the device, the rest need no upload either."""
    on_device = [number for number in numbers if isinstance(number, Tensor)]
    if not on_device:
        return uploaded(torch.tensor(numbers, dtype=like.dtype), like.device)
    return torch.stack([as_tensor(number, on_device[0]) for number in numbers]).to(like.dtype)


@functools.lru_cache(maxsize=128)
def _kernel(
    rule: type[Rule],
    paths: tuple[_Path, ...],
    flags: tuple[tuple[_Path, Any], ...],
    signature: Hashable,
) -> Callable[..., None]:
    def kernel(
        w: Vector, grad: Vector, s: State, numbers: Tensor, proxes: Sequence[Prox] | None
    ) -> None:
        values: list[tuple[_Path, Any]] = [
            *flags,
            *((path, numbers[i]) for i, path in enumerate(paths)),
        ]
        t = rule.step_type({name: value for (owner, name), value in values if owner == "t"})
        plan = {name: value for (owner, name), value in values if owner == "plan"}
        driver.advance(rule, w, grad, s, t, proxes, driver.Plan(**plan))

    return compiled(kernel, "fused")


def _weights(prox: Prox) -> dict[_Path, float]:
    """Return the numbers of a prox that must be inputs of the kernel rather than constants.

    A user's prox may branch on its numbers, so there only those that have changed are taken.
    """
    numbers: dict[_Path, float] = {
        (name,): value for name, value in vars(prox).items() if isinstance(value, float)
    }
    if not is_built_in(prox):
        steady = _first_seen.setdefault(prox, dict(numbers))
        for path in [path for path in steady if steady[path] != numbers.get(path)]:
            del steady[path]
        numbers = {path: value for path, value in numbers.items() if path not in steady}
    for name, inner in vars(prox).items():
        if isinstance(inner, Prox) and not isinstance(inner, Function):
            numbers |= {(name, *path): value for path, value in _weights(inner).items()}
    return numbers


def _with(prox: Prox, values: dict[_Path, Tensor]) -> Prox:
    """Return a copy of ``prox`` that holds ``values`` at their paths."""
    other = copy.copy(prox)
    for (name, *rest), value in values.items():
        vars(other)[name] = _with(vars(other)[name], {tuple(rest): value}) if rest else value
    return other


def _kinds(prox: Prox) -> Hashable:
    return type(prox), *(_kinds(inner) for inner in vars(prox).values() if isinstance(inner, Prox))
