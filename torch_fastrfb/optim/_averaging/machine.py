"""The state machine that moves live and shown values in and out of a model.

A *slot* is a parameter, or the buffers of one layer. Its live value is either in the model or set
aside. While it is aside, the model holds the shown value, or whatever was loaded or written since.
"""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import Generic, TypeVar

import torch

from torch_fastrfb._interrupts import uninterrupted

Slot = TypeVar("Slot")


class Live(Enum):
    """Where a slot's live value is."""

    IN_MODEL = auto()
    ASIDE = auto()


class Event(Enum):
    """What happens to a slot. The last three are the outcomes of :meth:`Slots.settle`."""

    SHOW = auto()
    HIDE = auto()
    LOAD = auto()
    FOUND_SHOWN = auto()
    FOUND_LIVE = auto()
    FOUND_WRITTEN = auto()


TRANSITIONS: dict[Event, tuple[Live, tuple[str, ...]]] = {
    # event: (the state in which it has an effect, the methods of Slots that it calls)
    Event.SHOW: (Live.IN_MODEL, ("set_aside", "put_shown")),
    Event.LOAD: (Live.IN_MODEL, ("set_aside",)),
    Event.HIDE: (Live.ASIDE, ("put_live", "drop_aside")),
    Event.FOUND_SHOWN: (Live.ASIDE, ("put_live", "drop_aside")),
    Event.FOUND_LIVE: (Live.ASIDE, ("drop_aside",)),
    Event.FOUND_WRITTEN: (Live.ASIDE, ("drop_aside", "start_from_model")),
}
"""Each transition leads to the other state."""
NOTHING_NEW = (Event.FOUND_SHOWN, Event.FOUND_LIVE)
ANYTHING = (*NOTHING_NEW, Event.FOUND_WRITTEN)


class Slots(Generic[Slot]):
    """The machine for one kind of slot. A subclass says how values of that kind are moved."""

    def fire(self, event: Event, slots: Iterable[Slot]) -> list[Slot]:
        """Apply an event, and return the slots on which it had an effect."""
        state, actions = TRANSITIONS[event]
        affected = [slot for slot in slots if self.where(slot) is state]
        if affected:
            # A tensor made in inference mode could never be updated.
            with torch.inference_mode(False), torch.no_grad(), uninterrupted():
                for action in actions:
                    getattr(self, action)(affected)
        return affected

    @torch.no_grad()
    def settle(self, slots: Iterable[Slot], accepted: Sequence[Event] = NOTHING_NEW) -> set[Event]:
        """Look at what each slot holds while its live value is aside, and return the findings.

        Only the ``accepted`` ones have an effect. By default a written slot goes on waiting, since
        the second half of a checkpoint may be yet to load. A step accepts anything.
        """
        found = self.inspect([slot for slot in slots if self.where(slot) is Live.ASIDE])
        for event in accepted:
            self.fire(event, [slot for slot in found if found[slot] is event])
        return set(found.values())

    def where(self, slot: Slot) -> Live:
        """Return a slot's state."""
        raise NotImplementedError

    def inspect(self, slots: list[Slot]) -> dict[Slot, Event]:
        """Find out whether each slot holds its shown value, its live one, or another."""
        raise NotImplementedError

    def set_aside(self, slots: list[Slot]) -> None:
        """Copy the live values out of the model."""
        raise NotImplementedError

    def drop_aside(self, slots: list[Slot]) -> None:
        """Forget the copies that were set aside."""
        raise NotImplementedError

    def put_shown(self, slots: list[Slot]) -> None:
        """Write the shown values into the model."""
        raise NotImplementedError

    def put_live(self, slots: list[Slot]) -> None:
        """Write the values that were set aside into the model."""
        raise NotImplementedError

    def start_from_model(self, slots: list[Slot]) -> None:
        """Make what the model holds both the live and the shown value."""
        raise NotImplementedError
