"""Per-parameter state, and the batches of like parameters in which a rule sees it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim import _shards
from torch_fastrfb.optim.rule import Rule, State, Step
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, as_prox

Group = dict[str, Any]
States = Mapping[Tensor, dict[str, Any]]

_CPU_BUCKET = 1 << 18
"""Elements per bucket on a CPU: few enough that a rule's later passes hit the cache."""


def working_dtype(param: Tensor) -> torch.dtype:
    """Half-precision parameters are updated through a float32 copy, ``state["master"]``."""
    return torch.float64 if param.dtype == torch.float64 else torch.float32


def scalar_dtype(param: Tensor) -> torch.dtype:
    """Step counts and step sizes need float64 in long runs; MPS has none."""
    return torch.float32 if param.is_mps else torch.float64


def buffer_names(rule: type[Rule], group: Group) -> tuple[str, ...]:
    """Name the parameter-sized state of a group, the master copy aside."""
    names = rule.points + rule.differences + rule.extra_buffers(group)
    prox = group["prox"]
    return names if prox is None or as_prox(prox).exact else (*names, "xi")


def complete(
    rule: type[Rule], group: Group, names: Iterable[str], param: Tensor, state: dict[str, Any]
) -> None:
    """Create what ``state`` lacks. Until the first real step, it follows the parameter."""
    if not state.get("step"):
        state.clear()
        state.update(step=0, lr=0.0)
    dtype = working_dtype(param)
    if dtype != param.dtype and "master" not in state:
        state["master"] = param.to(dtype)
    for name in names:
        if name in state:
            continue
        if name in rule.points:
            state[name] = param.to(dtype, copy=True)
        else:  # no subgradient is known yet, so the only valid residual bound is infinite
            state[name] = torch.full_like(param, math.inf if name == "xi" else 0.0, dtype=dtype)
    for name, value in rule.scalars(group).items():
        if name not in state:
            state[name] = torch.full((), value, dtype=scalar_dtype(param), device=param.device)


class Bucket:
    """Parameters of one group that agree in step count, device and dtype."""

    def __init__(self, rule: type[Rule], group: Group, params: list[Tensor], states: States):
        self.rule, self.group, self.params = rule, group, params
        self.states = [states[param] for param in params]
        self.count: int = self.states[0]["step"]
        self.sharded = _shards.is_sharded(params[0])
        self.visible = self.vector(params)
        self.w = self.buffer("master") if "master" in self.states[0] else self.visible

    def vector(self, tensors: list[Any]) -> Vector:
        """Wrap one tensor per parameter, keeping this rank's shards."""
        if self.sharded:
            tensors = [_shards.local(*pair) for pair in zip(tensors, self.params, strict=True)]
        return Vector(tensors)

    def buffer(self, name: str) -> Vector:
        """Return one entry of the state."""
        return self.vector([state[name] for state in self.states])

    def gradient(self) -> Vector:
        """Return ``.grad`` in the working precision."""
        grad = self.vector([param.grad for param in self.params])
        if self.w is self.visible:
            return grad
        return Vector([part.to(torch.float32) for part in grad.parts])

    def state(self) -> State:
        """Return the state as a rule reads it."""
        first = self.states[0]
        names = [name for name in buffer_names(self.rule, self.group) if name in first]
        scalars = {name: first[name] for name in self.rule.scalars(self.group) if name in first}
        return State({name: self.buffer(name) for name in names} | scalars)

    def facts(self, count: int, lr: float) -> Step:
        """Describe the step that consumes gradient number ``count``."""
        done, half = divmod(count - 1, self.rule.gradients_per_iteration)
        return self.rule.facts(self.group, done + 1.0, half, lr, first=count == 1)

    def proxes(self) -> list[Prox] | None:
        """Return each tensor's prox."""
        if self.group["prox"] is None:
            return None
        prox = self.group["prox"] = as_prox(self.group["prox"])
        return [_shards.localize(prox, param) for param in self.params]

    def norms(self, vector: Vector) -> list[Tensor]:
        """Return the norm of each tensor of ``vector``, over all ranks."""
        return _shards.norms(vector.parts, self.params)

    @property
    def iterate(self) -> str | None:
        """The buffer that holds the iterate in train mode, or None for the parameters."""
        return self.rule.iterate(self.count % self.rule.gradients_per_iteration == 1)

    def read(self) -> None:
        """Carry into the master copy whatever the user has written to the parameters."""
        if self.w is not self.visible:
            for master, param in zip(self.w.parts, self.visible.parts, strict=True):
                master.copy_(torch.where(master.to(param.dtype) == param, master, param))

    def write(self) -> None:
        """Round the master copy into the parameters."""
        if self.w is not self.visible:
            self.visible.copy_(self.w)

    def store_scalars(self, s: State) -> None:
        """Keep the scalars of ``s`` with every parameter, so that any subset can resume."""
        for name in self.rule.scalars(self.group):
            value = getattr(s, name).clone()
            torch._foreach_copy_([state[name] for state in self.states], [value] * len(self.states))

    def swap(self) -> None:
        """Exchange the query point and the iterate, which is exact and its own inverse."""
        if self.iterate is not None:
            self.read()
            for w, z in zip(self.w.parts, self.buffer(self.iterate).parts, strict=True):
                held = w.clone()
                w.copy_(z)
                z.copy_(held)
            self.write()

    def retreat(self) -> None:
        """Take back the first half of an iteration."""
        self.w.copy_(self.buffer("start"))
        self.write()
        for state in self.states:
            state["step"] -= 1


def buckets(
    rule: type[Rule], group: Group, params: Iterable[Tensor], states: States
) -> list[Bucket]:
    """Sort parameters that have state into buckets."""
    filling: dict[tuple[Any, ...], tuple[list[Tensor], int]] = {}
    found = []
    for param in params:
        state = states[param]
        key = (state["step"], state["lr"], param.device, param.dtype, type(param))
        members, size = filling.get(key, (None, 0))
        limited = param.is_cpu and not group["fused"]
        if members is None or (limited and size + param.numel() > _CPU_BUCKET):
            members, size = [], 0
            found.append(members)
        members.append(param)
        filling[key] = members, size + param.numel()
    return [Bucket(rule, group, members, states) for members in found]
