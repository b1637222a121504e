"""Per-parameter state, and the batches of like parameters in which a rule sees it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb import _compat
from torch_fastrfb.optim._engine import driver, shards
from torch_fastrfb.optim._engine.keys import AVERAGE, CLOCK, COHORT, LIVE, OPTIONAL, TALLY
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import State, Step
from torch_fastrfb.optim.vector import Vector, assign
from torch_fastrfb.prox import _placed
from torch_fastrfb.prox.base import Prox, Scalar, as_prox
from torch_fastrfb.prox.penalties import is_penalty

Group = dict[str, Any]
States = Mapping[Tensor, dict[str, Any]]

CPU_BUCKET = 1 << 18
"""Elements per bucket on a CPU: few enough that a rule's later passes hit the cache."""
FROZEN_AFTER = 30
"""A parameter that sits out this many of its player's steps in a row counts as frozen."""
_PLAIN = (Tensor, nn.Parameter)


class Layout:
    """The state that one group needs, as its options now stand."""

    def __init__(self, rule: type[Rule], group: Group) -> None:
        self.rule, self.group = rule, group
        self.tuner, self.fields = driver.tuner_of(rule, group), driver.fields_of(rule, group)
        self.constrained = group["prox"] is not None and not is_penalty(group["prox"])
        self.has_matrices = any(field.source for field in self.fields.values())
        """Whether the scaling multiplies by matrices, as SOAP does."""
        self.scaled = tuple((name, f.kind) for name, f in self.fields.items() if f.scaled)
        """The name and the kind of each field that is proportional to lr."""
        if group["prox"] is not None:
            self.fields |= {} if as_prox(group["prox"]).exact else driver.XI
            self.fields |= driver.RESOLVED if driver.needs_resolved(rule) else {}
            confined = group.get("feasible") and self.constrained
            if confined and driver.leaves_the_set(rule, halfway=False):
                self.fields |= driver.EXCESS
        if self._notices_writes():
            self.fields |= driver.LEFT
        self.keys = {name: field.key or name for name, field in self.fields.items()}
        """Each field's name in ``optimizer.state``."""
        self.scalars = [name for name, field in self.fields.items() if field.kind == "scalar"]
        buffers = (key for name, key in self.keys.items() if name not in self.scalars)
        self.probe = next(buffers, "left")
        """The key of one buffer, which shows where all of a state lies."""

    def _notices_writes(self) -> bool:
        """Whether a copy of the parameters is kept, by which to find what the user has written.

        Without it a write shifts the point once, which suits a plain method with a fixed step. One
        that is anchored to a point would slowly undo the write.
        """
        anchored = any(kind == "point" for _, kind in self.scaled)
        asked = self.tuner is not None and self.tuner.notices_writes
        return anchored or asked or type(self.rule.scaling) is not Scaling

    def complete(self, param: Tensor, state: dict[str, Any], moving: bool) -> None:
        """Create what ``state`` lacks. Until the first real step, it follows the parameter."""
        if not state.get("step"):
            state.clear()
            state.update(step=0, lr=0.0)
            # torch's load of a full state fails on a number for which this leaves no place.
            for name in () if moving else self.rule.step_type.carried:
                if name in always_stored(self.rule):
                    state[name] = 0.0
        if driver.working_dtype(param) != param.dtype and "master" not in state:
            state["master"] = param.to(driver.working_dtype(param))
        for name, key in self.keys.items():
            optional = name in OPTIONAL and name not in always_stored(self.rule)
            if key not in state and (moving or not optional):
                field = self.fields[name]
                source = state.get(field.source, param)
                if name == "left" and "master" in state:
                    source = merged(state["master"], param)
                state[key] = driver.create(field, source)

    def remembered(self, start_is_relative: bool = False) -> tuple[list[str], list[str]]:
        """Name the differences and the points to which the rule for writes applies."""
        scaled = dict(self.scaled)
        differences = [name for name in self.fields if name in ("offset", "r", "excess")]
        differences += [n for n in scaled if scaled[n] == "filled" and n not in differences]
        differences += ["start"] * start_is_relative
        return differences, [name for name in scaled if scaled[name] == "point"]

    def follow(self, param: Tensor, state: dict[str, Any]) -> None:
        """Bring a state to the device and precision of its parameter, as after ``model.to()``."""
        dtype, probe = driver.working_dtype(param), state.get(self.probe, param)
        has_master = dtype != param.dtype
        if (probe.device, probe.dtype, "master" in state) == (param.device, dtype, has_master):
            return
        dtypes = {LIVE: param.dtype}
        for key in (TALLY, CLOCK, *(self.keys[name] for name in self.scalars)):
            dtypes[key] = driver.scalar_dtype(param)
        with torch.inference_mode(False), torch.no_grad():
            if not has_master:
                state.pop("master", None)
            elif "master" not in state:
                state["master"] = state.get("left", param).clone()
            for key, value in state.items():
                if isinstance(value, Tensor):
                    state[key] = value.to(param.device, dtypes.get(key, dtype))

    def buckets(self, params: Iterable[Tensor], states: States) -> list["Bucket"]:
        """Sort parameters that have state into buckets."""
        # For each kind of parameter: the bucket that is being filled, and its elements so far.
        filling: dict[tuple[Any, ...], tuple[list[Tensor], int]] = {}
        found = []
        numbers = ("step", "lr", "idle", COHORT, *self.rule.step_type.carried)
        for param in params:
            self.follow(param, state := states[param])
            entries = len(state), state.get(LIVE) is None, state.get(AVERAGE) is None
            key = (entries, param.device, param.dtype, type(param), *map(state.get, numbers))
            members, size = filling.get(key, (None, 0))
            limited = param.is_cpu and not self.group["fused"]
            if members is None or (limited and size + param.numel() > CPU_BUCKET):
                members, size = [], 0
                found.append(members)
            members.append(param)
            filling[key] = members, size + param.numel()
        return [Bucket(self, members, states) for members in found]


def always_stored(rule: type[Rule]) -> tuple[str, ...]:
    """Return the optional keys that every checkpoint of this method has held; see ``keys``."""
    return getattr(rule, "_always_stored", ())


def started(
    rule: type[Rule], group: Group, states: States, among: list[Tensor] | None = None
) -> list["Bucket"]:
    """Return the buckets of the parameters that have taken a step."""
    params = [
        param
        for param in (group["params"] if among is None else among)
        if states.get(param, {}).get("step")
    ]
    return Layout(rule, group).buckets(params, states) if params else []


class Bucket:
    """Parameters of one group that agree in step count, last lr, device and dtype."""

    def __init__(self, layout: Layout, params: list[Tensor], states: States):
        self.layout, self.rule, self.group, self.params = layout, layout.rule, layout.group, params
        self.states = [states[param] for param in params]
        self.count: int = self.states[0]["step"]
        self.tally: Tensor | None = self.states[0].get(TALLY)
        self.lr: Scalar = self.states[0]["lr"] if self.tally is None else self.tally[1]
        self.halfway = self.count % self.rule.gradients_per_iteration == 1
        self.sharded = type(params[0]) not in _PLAIN and shards.is_sharded(params[0])
        self.visible = self.buffer(LIVE) if self.has(LIVE) else self.vector(params)
        """The live weights in the parameters' own precision, wherever they are at the moment."""
        self.w = self.buffer("master") if self.has("master") else self.visible
        """The live weights in the precision of a step."""

    @property
    def frozen(self) -> bool:
        """Whether the rest of the network has adapted to these tensors where they stand.

        They are then their own iterate, unless that could break a constraint.
        """
        return self.states[0].get("idle", 0) >= FROZEN_AFTER and not self.layout.constrained

    def vector(self, tensors: list[Any]) -> Vector:
        """Wrap one tensor per parameter, keeping this rank's shards."""
        return shards.Shards(tensors, self.params) if self.sharded else Vector(tensors)

    def has(self, name: str) -> bool:
        """Whether the state holds this entry."""
        return self.states[0].get(self.layout.keys.get(name, name)) is not None

    def buffer(self, name: str) -> Vector:
        """Return one entry of the state."""
        key = self.layout.keys.get(name, name)
        return self.vector([state[key] for state in self.states])

    def keep(self, name: str, value: Vector) -> None:
        """Copy ``value`` into an entry of the state, which is created if need be."""
        if not self.has(name):
            dtype = driver.working_dtype(self.params[0])
            for param, state in zip(self.params, self.states, strict=True):
                state[name] = torch.empty_like(param, dtype=dtype)
        self.buffer(name).copy_(value)

    def gradient(self, given: Mapping[Tensor, Tensor] | None = None) -> Vector:
        """Return ``.grad``, or what is ``given`` in its place, dense and in working precision."""
        grads: list[Any] = [p.grad if given is None else given[p] for p in self.params]
        grad = self.vector([g if g.layout is torch.strided else g.to_dense() for g in grads])
        return grad if self.w is self.visible else grad.clone(torch.float32)

    def state(self) -> State:
        """Return the state as a rule reads it."""
        first, scalars = self.states[0], self.layout.scalars
        keys = self.layout.keys | {"left": "left"}  # which an average asks of any rule
        return self.rule.state_type(
            {
                name: first[key] if name in scalars else self.buffer(name)
                for name, key in keys.items()
                if key in first
            }
        )

    def next_step(self, lr: Scalar, simultaneous: bool) -> Step:
        """Describe the step that consumes the next gradient."""
        return self._step_after(0, lr, simultaneous)

    def last_step(self) -> Step:
        """Describe the step that consumed the last gradient."""
        t = self._step_after(-1, self.lr, False)
        if self.layout.tuner is not None:
            driver.apply_settings(self.layout.tuner, self.state(), t)
        return t

    def _step_after(self, shift: int, lr: Scalar, simultaneous: bool) -> Step:
        per_iteration, before = self.rule.gradients_per_iteration, self.count + shift
        half, options = before % per_iteration, self.group
        k: Scalar = before // per_iteration + 1.0
        if self.tally is not None:
            k = (self.tally[0] + (shift - half + per_iteration)) / per_iteration
            options = options | {"lr": lr}
        return driver.step_at(self.rule, options, k, half, lr, before == 0, simultaneous)

    def proxes(self) -> list[Prox] | None:
        """Return each tensor's prox, on the device where the parameters are now."""
        if self.group["prox"] is None:
            return None
        self.group["prox"] = as_prox(self.group["prox"])
        prox = _placed.on(self.group["prox"], self.params[0].device)
        return [shards.localize(prox, param) if self.sharded else prox for param in self.params]

    def read(self, portions: int = 32) -> None:
        """Carry into the master copy whatever the user has written to the parameters."""
        if self.w is not self.visible:
            assign(merged, self.w, self.visible, portions=portions)

    def write(self) -> None:
        """Round the master copy into the parameters."""
        if self.w is not self.visible:
            self.visible.copy_(self.w)

    def store_scalars(self, s: State, shared: bool = False) -> None:
        """Keep the scalars of ``s`` with every parameter, so that any subset can resume.

        If they are ``shared``, each state is given the tensors themselves rather than their values.
        """
        if shared:
            scalars = {self.layout.keys[name]: getattr(s, name) for name in self.layout.scalars}
            for state in self.states:
                state.update(scalars)
            return
        for name in self.layout.scalars:
            value, key = getattr(s, name), self.layout.keys[name]
            if stored := [state[key] for state in self.states if state[key] is not value]:
                Vector(stored).copy_(Vector([value] * len(stored)))


def merged(master: Tensor, param: Tensor) -> Tensor:
    """Return the master copy, except where the parameter is no longer its rounding."""
    return torch.where(master.to(param.dtype) == param, master, param)


def exact(z: Tensor, offset: Tensor, resolved: Tensor) -> Tensor:
    """Return the prox's own output where z = w − offset is within a rounding error of it.

    Elsewhere the user has written to the parameters, and so has moved the iterate.
    """
    error = 4 * torch.finfo(z.dtype).eps * (z.abs() + offset.abs())
    return torch.where((z - resolved).abs() <= error, resolved, z)


def pieces(w: Vector, grad: Vector, s: State) -> Iterator[tuple[Vector, Vector, State]]:
    """Yield views that together cover the arguments, or else the arguments themselves.

    On a CPU a large tensor is stepped in pieces, so that a rule's later passes hit the cache.
    """
    first, views, buffers = w.parts[0], [], {}
    if first.is_cpu and first.numel() > CPU_BUCKET and len(w.parts) == 1:
        buffers = {name: value for name, value in vars(s).items() if isinstance(value, Vector)}
        order = sorted(range(first.ndim), key=first.stride().__getitem__, reverse=True)
        views = [vector.parts[0].permute(order) for vector in (w, grad, *buffers.values())]
    if not (views and all(view.is_contiguous() for view in views)):
        yield w, grad, s
        return
    for tiles in zip(*(view.view(-1).split(CPU_BUCKET) for view in views), strict=True):
        w, grad, *rest = (Vector([tile]) for tile in tiles)
        yield w, grad, type(s)(vars(s) | dict(zip(buffers, rest, strict=True)))


def joined(w: Vector, grad: Vector, s: State) -> tuple[Vector, Vector, State]:
    """Return the arguments for reading, with a CPU's small tensors copied end to end.

    There an operation on a small tensor costs more than copying it does.
    """
    if not w.parts[0].is_cpu or sum(map(Tensor.numel, w.parts)) > CPU_BUCKET:
        return w, grad, s

    def join(vector: Vector) -> Vector:
        return Vector([_compat.end_to_end(vector.parts)])

    buffers = {name: join(each) for name, each in vars(s).items() if isinstance(each, Vector)}
    return join(w), join(grad), type(s)(vars(s) | buffers)
