"""Pickling an optimizer that has attached models.

The parameters in such a pickle hold their shown values. So the optimizer brings along what its
``state_dict()`` would, and its models. Unpickled, it restores their live values and attaches them.
"""

import copy
import io
import pickle
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_fastrfb.optim._averaging import copies, hooks
from torch_fastrfb.optim._averaging.attachment import Attachment, Settings
from torch_fastrfb.optim._averaging.averager import Averager
from torch_fastrfb.optim._engine import keys

_ENTRY = "attached"


def entries(averager: Averager) -> dict[str, Any]:
    """Return what to add to the optimizer's ``__getstate__()``."""
    return {_ENTRY: _Attached(averager)} if averager.attachments else {}


def without_entries(state: dict[str, Any]) -> dict[str, Any]:
    """Return the rest of what ``__getstate__()`` gave."""
    return {name: value for name, value in state.items() if name != _ENTRY}


def resume(averager: Averager, state: dict[str, Any]) -> None:
    """Restore the run, if ``state`` comes with averages."""
    if not isinstance(stored := state.get(_ENTRY), dict):
        return
    for param, own in stored["state"].items():
        averager.parameters.state(param).update(own)
    averager.loaded()
    for model, *values in stored["models"]:
        settings = Settings(*values)  # earlier formats hold the first two
        if vars(model):
            averager.attach(model, settings)
        else:  # the model holds this optimizer, and is still being unpickled
            hooks.override(model, "__setstate__", _build_and_attach, averager, settings)


def _build_and_attach(model: nn.Module, averager: Averager, settings: Settings, state: Any) -> None:
    hooks.remove_overrides(model)
    model.__setstate__(state)
    averager.attach(model, settings)


class _Attached:
    """Stands for an optimizer's averages in its state. A pickle or a deep copy takes them along."""

    def __init__(self, averager: Averager) -> None:
        self.averager = averager

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """Give the copied optimizer the averages of models that are copied with it.

        The copy of an attached model stays plain, and so does one that is taken at the average.
        """
        attachments = self.averager.attachments
        if any(each.settings.redirects or each.showing for each in attachments):
            return None
        for each in attachments:
            copies.detach_kept_tensors(each.model, memo)
        return copy.deepcopy(self._stored(attachments), memo)

    def __reduce__(self) -> tuple[Any, ...]:
        attachments = self.averager.attachments
        if any(
            each.showing and each.trained.isdisjoint(each.model.parameters())
            for each in attachments
        ):
            raise RuntimeError(
                "within at_average() the model holds copies of the optimizer's parameters, so the "
                "two cannot be pickled together; leave the block first, or save their state_dict()"
            )
        return dict, (self._stored([each for each in attachments if _can_pickle(each.model)]),)

    def _stored(self, attachments: list[Attachment]) -> dict[str, Any]:
        states = {param: dict(state) for param, state in self.averager.parameters.states().items()}
        self.averager.export(states)
        own = {
            param: {key: value for key, value in state.items() if keys.is_the_averages(key)}
            for param, state in states.items()
        }
        return {"state": own, "models": [(each.model, *each.settings) for each in attachments]}


def _can_pickle(model: nn.Module) -> bool:
    """Try to pickle a model without its tensors. An optimizer must pickle even if it cannot."""

    class Trial(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return 0 if isinstance(value, Tensor | Optimizer) else None

    try:
        Trial(io.BytesIO()).dump(model)
    except Exception:  # a user's __getstate__ may raise anything
        return False
    return True
