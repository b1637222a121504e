"""The live and the averaged value of each parameter of one optimizer."""

import weakref
from collections.abc import Callable, Collection, Iterable
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim._averaging import mean
from torch_fastrfb.optim._averaging.machine import Event, Live, Slots
from torch_fastrfb.optim._engine import iterates, shards
from torch_fastrfb.optim._engine.buckets import Bucket, Group, States
from torch_fastrfb.optim._engine.driver import working_dtype
from torch_fastrfb.optim._engine.keys import AVERAGE, CLOCK, LIVE, NONZERO, TALLY
from torch_fastrfb.optim.vector import Vector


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
        started: Callable[[list[Group], list[Tensor]], list[Bucket]],
    ) -> None:
        self.groups, self.states, self._started = groups, states, started
        self.since = Since.DISTURBANCE
        self.attachments: list[Any] = []
        """Those that this optimizer made."""
        self.partners: weakref.WeakSet[Parameters] = weakref.WeakSet()
        """Those of other optimizers that have stepped an attached model."""
        self.reloaded: set[Tensor] = set()
        """The parameters that a model's ``load_state_dict`` may have set since the last step."""
        self.awaits_live = False
        """Whether the state that was last loaded leaves the live weights to the model's file."""
        self.held: list[object] = []
        """Tensors whose addresses a captured graph uses, and which so must stay alive."""
        self._places: dict[Tensor, tuple[int, int]] = {}
        """Each parameter's group and its place there, as last seen."""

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
        groups = self.groups()
        by_group: dict[int, list[Tensor]] = {}
        for param in self.stepped(params):
            by_group.setdefault(self._group_number(param, groups), []).append(param)
        by_group.pop(-1, None)
        return [bucket for n, own in by_group.items() for bucket in self._started([groups[n]], own)]

    def _group_number(self, param: Tensor, groups: list[Group]) -> int:
        """Return the number of a parameter's group, or −1 if it has been taken out of them."""
        number, place = self._places.get(param, (len(groups), 0))
        there = groups[number]["params"][place : place + 1] if number < len(groups) else []
        if not (there and there[0] is param):
            self._places = {
                each: (number, place)
                for number, group in enumerate(groups)
                for place, each in enumerate(group["params"])
            }
        return self._places.get(param, (-1, 0))[0]

    def shown(self, params: Iterable[Tensor]) -> dict[Tensor, Tensor]:
        """Return the shown value of those that have one. The values may alias the state."""
        found: dict[Tensor, Tensor] = {}
        for bucket in self.buckets(params):
            for param, value in zip(bucket.params, self._shown(bucket).parts, strict=True):
                found[param] = shards.join(value, param)
        return found

    def _shown(self, bucket: Bucket) -> Vector:
        if not bucket.has(AVERAGE):
            return iterates.iterate(bucket)
        mean = iterates.average(bucket)
        if not (replaced := set(self.replaced(p for p in bucket.params if p in self.reloaded))):
            return mean
        triples = zip(bucket.params, bucket.w.parts, mean.parts, strict=True)
        return Vector([live if param in replaced else own for param, live, own in triples])

    @torch.no_grad()
    def replaced(self, params: Iterable[Tensor]) -> list[Tensor]:
        """Return those that have moved, as a whole, at least half as far as their average lies.

        After a load these are other weights, which win in every entry. A load that only rounds or
        nudges a tensor is a write like any other.
        """
        found = []
        for bucket in self.buckets(params):
            if bucket.has(AVERAGE) and bucket.has("left") and bucket.group["training"]:
                bucket.read()
                left = bucket.buffer("left")
                lengths = [each.minus(left).norms() for each in (bucket.w, bucket.buffer(AVERAGE))]
                triples = zip(bucket.params, *shards.whole(lengths, bucket.params), strict=True)
                found += [p for p, moved, distance in triples if 2 * moved > distance]
        return found

    @torch.no_grad()
    def restart_average(self, params: Iterable[Tensor]) -> None:
        """Make the average of some parameters whatever they now hold, or are given until a step."""
        for bucket in self.buckets(params):
            if bucket.has(AVERAGE) and bucket.has("left"):
                bucket.buffer(AVERAGE).copy_(bucket.buffer("left"))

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

    def count_step(
        self,
        params: list[Tensor],
        moved: Collection[Tensor],
        active: Tensor | int,
        average: bool,
        decay: float | None,
    ) -> Any:
        """Take the new iterates into the average, and return the clock, advanced by ``active``."""
        buckets = self.buckets(params)
        k = self.clock(self.stepped(params))
        k += active  # in place, if it is on the device
        for bucket in buckets:
            if not (bucket.has("left") and all(param in moved for param in bucket.params)):
                bucket.read()
                iterates.adopt_writes(bucket)  # as its own step would have
                bucket.keep("left", bucket.w)
            for state in bucket.states:
                state[CLOCK] = k
        if average:
            mean.update(buckets, mean.weight_at(k, decay) * active)
        return k

    def export(self, stored: dict[Tensor, dict[str, Any]], average: bool, live: bool) -> None:
        """Complete copies of some states, so that each has a value for the keys that it needs.

        The ``live`` weights are needed if the model's own file will not hold them.
        """
        shown = self.shown(param for param in stored if stored[param].get(AVERAGE) is None)
        counts: dict[int, int] = {}
        for param, state in stored.items():
            clock = state.get(CLOCK)
            if id(clock) not in counts:  # reading a tensor waits for its device
                counts[id(clock)] = 0 if clock is None else int(clock)
            state[CLOCK] = counts[id(clock)]
            if state.get(LIVE) is None and live:
                state[LIVE] = param.detach().clone()
            elif state.get(LIVE) is None:
                state.pop(LIVE, None)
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
            _unversioned(bucket).copy_(self._shown(bucket))
        shards.forget_copies(slots)

    def put_live(self, slots: list[Tensor]) -> None:
        for bucket in self.buckets(slots):
            _unversioned(bucket).copy_(bucket.buffer(LIVE))

    def start_from_model(self, slots: list[Tensor]) -> None:
        for each in (self, *self.partners):
            for bucket in each.buckets(slots):
                iterates.come_to_rest(bucket)
        for bucket in self.buckets(slots):
            if bucket.has(AVERAGE):
                bucket.buffer(AVERAGE).copy_(bucket.visible)
            for state in bucket.states:
                state.pop(NONZERO, None)


def _equal(param: Tensor, value: Tensor) -> bool:
    return torch.equal(shards.local(param, param), shards.local(value, param).to(param.dtype))


def _unversioned(bucket: Bucket) -> Vector:
    """Return the parameters for a write that autograd does not see.

    A swap that is undone exactly must not spoil a graph that the loop still holds.
    """
    return Vector([part.data for part in bucket.vector(bucket.params).parts])
