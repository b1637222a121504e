"""The live and the averaged value of each parameter of one optimizer."""

import weakref
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim._averaging.keys import AVERAGE, CLOCK, LIVE
from torch_fastrfb.optim._averaging.machine import Event, Live, Slots
from torch_fastrfb.optim._engine import modes, shards, writes
from torch_fastrfb.optim._engine.bucket import TALLY, Bucket, Group, States
from torch_fastrfb.optim._engine.driver import working_dtype
from torch_fastrfb.optim.vector import Vector

_RECENCY = 16
"""Iterate number k enters the average with a weight of 16/(k + 15).

The weights then grow as k¹⁵, and the average is always about k/17 steps old.
"""


class Since(Enum):
    """What has happened since the optimizer's last step. It decides when slots are settled.

    A step leads to NOTHING, and a load of the optimizer to one of the last two.
    """

    NOTHING = auto()
    DISTURBANCE = auto()
    """A live value may be aside, or a model detached, so the next step has to look."""
    HALF_A_RESUME = auto()
    """The optimizer was loaded, and its model is expected to follow."""
    A_RESUME = auto()
    """The optimizer was loaded after its model."""


class Parameters(Slots[Tensor]):
    """The machine for parameters. While a live value is aside, the engine works on that copy.

    Args:
        groups: returns the optimizer's groups.
        states: returns its state.
        started: sorts into buckets those of some groups' parameters that have taken a step.
    """

    def __init__(
        self,
        groups: Callable[[], list[Group]],
        states: Callable[[], States],
        started: Callable[[list[Group], Iterable[Tensor]], list[Bucket]],
    ) -> None:
        self.groups, self.states, self._started = groups, states, started
        self.since = Since.DISTURBANCE
        self.attachments: list[Any] = []
        """Those that this optimizer made."""
        self.partners: weakref.WeakSet[Parameters] = weakref.WeakSet()
        """Those of other optimizers that have stepped an attached model."""
        self._group_numbers: dict[Tensor, int] = {}

    def state(self, param: Tensor) -> dict[str, Any]:
        """Return a parameter's state, without creating any."""
        return self.states().get(param, {})

    def disturb(self) -> None:
        """Make the next step look at every slot."""
        if self.since is Since.NOTHING:
            self.since = Since.DISTURBANCE

    def stepped(self, params: Iterable[Tensor]) -> list[Tensor]:
        """Return those that have taken a step, and so have a shown value."""
        states = self.states()
        return [param for param in params if states.get(param, {}).get("step")]

    def buckets(self, params: Iterable[Tensor]) -> list[Bucket]:
        """Sort those that have taken a step into buckets, looking only at their own groups."""
        params, groups = self.stepped(params), self.groups()
        numbers = {self._group_numbers.get(param, len(groups)) for param in params}
        if max(numbers, default=-1) < len(groups):
            found = self._started([groups[number] for number in sorted(numbers)], params)
            if sum(len(bucket.params) for bucket in found) == len(params):
                return found
        self._group_numbers = {p: n for n, group in enumerate(groups) for p in group["params"]}
        return self._started(groups, params)

    def shown(self, params: Iterable[Tensor]) -> dict[Tensor, Tensor]:
        """Return the shown value of those that have one. The values may alias the state."""
        found: dict[Tensor, Tensor] = {}
        for bucket in self.buckets(params):
            for param, value in zip(bucket.params, _shown(bucket).parts, strict=True):
                found[param] = shards.join(value, param)
        return found

    def to_save(self, params: Iterable[Tensor]) -> dict[Tensor, Tensor]:
        """Return the shown value of those that hold their live one. Others save what they hold."""
        return self.shown(param for param in params if self.where(param) is Live.IN_MODEL)

    def clock(self, params: Iterable[Tensor]) -> Any:
        """Return the steps since they were attached: a tensor if the device counts them."""
        states = [self.state(param) for param in params]
        counts = [state[CLOCK] for state in states if state.get(CLOCK) is not None]
        tensors = [count for count in counts if isinstance(count, Tensor)]
        tally = next((state[TALLY] for state in states if TALLY in state), None)
        if tally is None:
            return int(tensors[0]) if tensors else max(counts, default=0)
        return tensors[0] if tensors else tally.new_full((), max(counts, default=0))

    def count_step(self, params: list[Tensor], active: Tensor | int, average: bool) -> Any:
        """Take the new iterates into the average, and return the clock, advanced by ``active``."""
        k = self.clock(self.stepped(params))
        k += active  # in place, if it is on the device
        for bucket in self.buckets(params):
            if average and bucket.has(AVERAGE):
                weight = _RECENCY / (k + _RECENCY - 1) * active
                bucket.buffer(AVERAGE).lerp_(modes.just_reached(bucket), weight)
            elif average:
                bucket.keep(AVERAGE, modes.iterate(bucket))
            for state in bucket.states:
                state[CLOCK] = k
        return k

    def export(self, stored: dict[Tensor, dict[str, Any]], average: bool) -> None:
        """Complete copies of some states, so that each has a value for all of our keys."""
        shown = self.shown(param for param in stored if stored[param].get(AVERAGE) is None)
        counts: dict[int, int] = {}
        for param, state in stored.items():
            clock = state.get(CLOCK)
            if id(clock) not in counts:  # reading a tensor waits for its device
                counts[id(clock)] = 0 if clock is None else int(clock)
            state[CLOCK] = counts[id(clock)]
            if state.get(LIVE) is None:
                state[LIVE] = param.detach().clone()
            if average and state.get(AVERAGE) is None:
                value = shown.get(param, param).detach()
                state[AVERAGE] = value.to(working_dtype(param), copy=True)

    def where(self, slot: Tensor) -> Live:
        return Live.IN_MODEL if self.state(slot).get(LIVE) is None else Live.ASIDE

    def inspect(self, slots: list[Tensor]) -> dict[Tensor, Event]:
        shown, found = self.shown(slots), {}
        for param in slots:
            if param in shown and _equal(param, shown[param]):
                found[param] = Event.FOUND_SHOWN
            elif param not in shown or _equal(param, self.state(param)[LIVE]):
                found[param] = Event.FOUND_LIVE
            else:
                found[param] = Event.FOUND_WRITTEN
        return found

    def set_aside(self, slots: list[Tensor]) -> None:
        for bucket in self.buckets(slots):
            for param, state in zip(bucket.params, bucket.states, strict=True):
                state[LIVE] = torch.empty_like(param)
            bucket.buffer(LIVE).copy_(bucket.visible)

    def drop_aside(self, slots: list[Tensor]) -> None:
        for param in slots:
            self.state(param)[LIVE] = None
        shards.forget_copies(slots)

    def put_shown(self, slots: list[Tensor]) -> None:
        for bucket in self.buckets(slots):
            _unversioned(bucket).copy_(_shown(bucket))
        shards.forget_copies(slots)

    def put_live(self, slots: list[Tensor]) -> None:
        for bucket in self.buckets(slots):
            _unversioned(bucket).copy_(bucket.buffer(LIVE))

    def start_from_model(self, slots: list[Tensor]) -> None:
        for each in (self, *self.partners):
            for bucket in each.buckets(slots):
                modes.come_to_rest(bucket)
        for bucket in self.buckets(slots):
            if bucket.has(AVERAGE):
                bucket.buffer(AVERAGE).copy_(bucket.visible)


def _shown(bucket: Bucket) -> Vector:
    if not bucket.has(AVERAGE):
        return modes.iterate(bucket)
    bucket.read()
    query, _ = modes.as_in_training(bucket)
    return writes.average(bucket, query)


def _equal(param: Tensor, value: Tensor) -> bool:
    return torch.equal(shards.local(param, param), shards.local(value, param).to(param.dtype))


def _unversioned(bucket: Bucket) -> Vector:
    """Return the parameters for a write that autograd does not see.

    A swap that is undone exactly must not spoil a graph that the loop still holds.
    """
    return Vector([part.data for part in bucket.vector(bucket.params).parts])
