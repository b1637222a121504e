"""An optimizer's side of averaging: what it does around a step, a save and a load."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from torch_fastrfb import _compat
from torch_fastrfb.optim._averaging import attachment, loans
from torch_fastrfb.optim._averaging.attachment import Attachment, Settings
from torch_fastrfb.optim._averaging.machine import ANYTHING, Event, Live
from torch_fastrfb.optim._averaging.parameters import Parameters, Since
from torch_fastrfb.optim._engine import graphs, keys
from torch_fastrfb.optim._engine.keys import TALLY
from torch_fastrfb.optim._engine.step import Moved


class Averager:
    """The attached models of the optimizer whose ``parameters`` are given."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    @property
    def attachments(self) -> list[Attachment]:
        """Those that this optimizer made."""
        return self.parameters.attachments

    def _reached(self, among: list[Attachment]) -> list[Attachment]:
        """Return those with weights that this optimizer trains, whichever optimizer made them."""
        if not among:
            return []
        params = [param for group in self.parameters.groups() for param in group["params"]]
        return [each for each in among if not each.trained.isdisjoint(params)]

    def attach(self, model: nn.Module, settings: Settings) -> None:
        """See ``GameOptimizer.keep_average`` and ``GameOptimizer.attach``."""
        self.refuse_while_showing("keeping an average")
        Attachment(self.parameters, model, settings)

    def detach(self, model: nn.Module) -> None:
        """See ``GameOptimizer.detach``."""
        self.refuse_while_showing("detach()")
        found = self._reached([each for each in attachment.everyone() if each.model is model])
        if not found:
            raise ValueError(f"that {type(model).__name__} has no average in this optimizer")
        found[0].detach()

    @contextmanager
    def shown(self) -> Iterator[None]:
        """See ``GameOptimizer.at_average``."""
        if not (found := self._reached(attachment.everyone())):
            raise RuntimeError("there is no average yet: call keep_average(model) before training")
        modules = {module for each in found for module in each.handles}
        tensors = {tensor for each in found for tensor in each.tensors()}
        with attachment.shown(found), loans.lent(modules, tensors):
            yield

    def refuse_while_showing(self, action: str) -> None:
        """Raise RuntimeError within ``at_average()``."""
        if self._reached([each for each in attachment.everyone() if each.showing]):
            raise RuntimeError(
                f"{action} within at_average() would be undone; leave the block first"
            )

    @_compat.never_compiled
    def before_step(self) -> None:
        """Make the parameters the live weights, or raise RuntimeError if they must not step."""
        self.refuse_while_showing("step()")
        for each in self._reached(
            [each for each in attachment.everyone() if each.settings.on_eval]
        ):
            each.follow_mode()
            if each.evaluating and any(param.grad is not None for param in each.params):
                raise RuntimeError(
                    f"{type(each.model).__name__} is in eval mode, where on_eval=True shows its "
                    "average; call model.train() before the forward pass of a step"
                )
        if self.attachments and _compat.recording():
            self._refuse_unready()
        disturbed = [a for a in attachment.everyone() if a.parameters.since is not Since.NOTHING]
        for parameters in {self.parameters, *(a.parameters for a in self._reached(disturbed))}:
            if parameters.since is not Since.NOTHING:
                Averager(parameters)._settle()

    def _settle(self) -> None:
        """Let the run go on from what the models hold, except those that rest in eval mode."""
        attachments = self.attachments
        resting = {param for each in attachments if each.evaluating for param in each.params}
        self.parameters.settle(self.parameters.states().keys() - resting, ANYTHING)
        self._drop_state_except({p for each in attachments for p in each.model.parameters()})
        for each in attachments:
            if not each.evaluating:
                each.settle(ANYTHING)
                each.buffers.forget_replaced()
        reloaded = [p for each in attachments for p in each.params if p in self.parameters.reloaded]
        self.parameters.restart_average(self.parameters.replaced(reloaded))
        self.parameters.reloaded.clear()
        self.parameters.since = Since.DISTURBANCE if resting else Since.NOTHING

    def _drop_state_except(self, attached: Collection[Tensor]) -> None:
        """Free the averages of models that are no longer attached."""
        for param, state in self.parameters.states().items():
            if param not in attached:
                for key in list(filter(keys.is_the_averages, state)):
                    del state[key]

    def _refuse_unready(self) -> None:
        """Raise RuntimeError if a graph would start an average anew at each replay."""
        for each in self.attachments:
            states = [state for state in map(self.parameters.state, each.params) if TALLY in state]
            clocked = all(isinstance(state.get(keys.CLOCK), Tensor) for state in states)
            begun = all(state.get(keys.AVERAGE) is not None for state in states)
            aside = any(self.parameters.where(param) is Live.ASIDE for param in each.params)
            if aside or not clocked or (each.settings.average and not begun):
                raise RuntimeError(
                    f"the attached model is not ready for a capture; {graphs.WARM_UP}"
                )

    @_compat.never_compiled
    def after_step(self, moved: Moved) -> None:
        """Update the averages."""
        for each in attachment.everyone():
            if each.parameters is self.parameters:
                each.after_step(moved)
            elif not each.trained.isdisjoint(moved):
                each.parameters.partners.add(self.parameters)
                each.after_anothers_step()

    def export(self, stored: dict[Tensor, dict[str, Any]]) -> None:
        """Add what a resumed run needs to the copies of the states in ``stored``."""
        for each in self.attachments:
            each.export(stored)

    def loaded(self) -> None:
        """Take note that the optimizer's state was replaced."""
        evaluating = any(each.evaluating for each in self.attachments)
        found = self.parameters.settle(list(self.parameters.states()))
        self.parameters.awaits_live = not found
        self.parameters.reloaded.clear()
        complete = found == {Event.FOUND_SHOWN} and not evaluating  # the model was loaded first
        self.parameters.since = Since.A_RESUME if complete else Since.HALF_A_RESUME
        for each in self.attachments:
            each.take_over()
