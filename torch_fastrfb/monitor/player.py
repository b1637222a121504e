"""A player as a whole, at one moment: its recorders, under however many optimizers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import takewhile

from torch import Tensor

from torch_fastrfb.monitor import reading, sizes
from torch_fastrfb.monitor.history import History, joined
from torch_fastrfb.monitor.reading import FEWEST_STEPS, Reading
from torch_fastrfb.monitor.recorder import Recorder
from torch_fastrfb.optim.methods.minimax import Minimax

_FEW_STEPS = 16
"""Enough to hold a step that a GradScaler did not skip."""


class Player:
    """What is known of a player when the clock stands at ``clock``. Each part is fetched once.

    Args:
        recorders: one for each optimizer that holds some of its parameters.
        names: the qualified names of those parameters that have one.
        clock: the steps that all optimizers have taken.
    """

    def __init__(
        self, recorders: Sequence[Recorder], names: Mapping[Tensor, str], clock: int
    ) -> None:
        self.all_params = list(dict.fromkeys(p for each in recorders for p in each.params))
        self.names = names
        self.steps = max(recorder.steps for recorder in recorders)
        self.last_turn = max(recorder.last_turn for recorder in recorders)
        self.waited = clock - self.last_turn
        self.idle = all(recorder.idle(clock) for recorder in recorders)
        self.in_play = any(recorder.in_play(clock) for recorder in recorders)
        self._recorders = [each for each in recorders if each.steps and not each.idle(clock)]
        self._tracks = [t for each in self._recorders for t in each.tracks if t.steps]
        self.params = [param for track in self._tracks for param in track.params]
        """The parameter that each tensor of a history is."""

    @property
    def lr_is_zero(self) -> bool:
        """Whether it takes steps, but all of them with a rate of 0."""
        return bool(self._recorders) and all(recorder.lr == 0 for recorder in self._recorders)

    @property
    def under_minimax(self) -> bool:
        """Whether Minimax already takes its steps."""
        return all(isinstance(recorder.optimizer, Minimax) for recorder in self._recorders)

    @property
    def convergent(self) -> bool:
        """Whether its steps are those of a method with a convergence theorem, such as Fast RFB."""
        optimizers = (recorder.optimizer for recorder in self._recorders)
        return all(getattr(optimizer, "step_bound", None) is not None for optimizer in optimizers)

    @cached_property
    def missing_zero_grad(self) -> bool:
        """Whether its gradients pile up from step to step."""
        return any(recorder.clearing.missing for recorder in self._recorders)

    @cached_property
    def last_steps(self) -> History | None:
        """The last few steps, which are quick to fetch, or None if it has taken none."""
        return self._fetch(_FEW_STEPS)

    @cached_property
    def history(self) -> History | None:
        """The steps that tell of its present state, or None if they are too few."""
        history = self._fetch(min((each.telling_steps() for each in self._recorders), default=0))
        return history if history is not None and len(history) >= FEWEST_STEPS else None

    @cached_property
    def reading(self) -> Reading | None:
        """The statistics of :attr:`history`."""
        return None if self.history is None else reading.read(self.history, self._constrained)

    def reading_of(self, tensors: list[int]) -> Reading | None:
        """Return the statistics of some tensors, or None if none of them is sampled."""
        part = None if self.history is None else self.history.of(tensors)
        if part is None or not len(part.owners):
            return None
        return reading.read(part, self._constrained)

    def modules(self) -> dict[str, list[int]]:
        """Sort the tensors of a history by the child module of this player that holds them."""
        paths = {p: self.names[p].split(".") for p in self.all_params if p in self.names}
        levels = zip(*(path[:-1] for path in paths.values()), strict=False)
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
        children = defaultdict(list)
        for index, param in enumerate(self.params):
            children[paths[param][shared] if param in paths else "other"].append(index)
        return children

    def without_gradient(self) -> tuple[str, ...]:
        """Name the trainable parameters whose gradient stays None, or is zero throughout."""
        if self.idle and not self.steps:
            return self._named({param for param in self.all_params if param.requires_grad})
        if self.history is None:
            return ()
        found = {param for recorder in self._recorders for param in recorder.without_gradient()}
        zero = (self.history.squares == 0).all(0)
        # A gradient may be zero for good reason: that of a lone bias often cancels, a constraint
        # blocks it, or the whole player's has vanished, which is for the verdict to say.
        if not zero.all():
            excused = self._with_a_prox()
            dead = (param for param, is_zero in zip(self.params, zero, strict=True) if is_zero)
            found |= {p for p in dead if p.numel() > 1 and p.requires_grad and p not in excused}
        return self._named(found)

    def _named(self, found: set[Tensor]) -> tuple[str, ...]:
        return tuple(
            self.names.get(param) or f"parameter {index} of shape {tuple(param.shape)}"
            for index, param in enumerate(self.all_params)
            if param in found
        )

    def step_length(self, tensors: list[int]) -> float | None:
        """Estimate how far some tensors have moved in their last step, if any is sampled."""
        part = None if self.last_steps is None else self.last_steps.of(tensors)
        return sizes.velocity(part) if part is not None and len(part.owners) else None

    @property
    def _constrained(self) -> bool:
        return bool(self._with_a_prox())

    def _with_a_prox(self) -> set[Tensor]:
        groups = (group for each in self._recorders for group in each.optimizer.param_groups)
        params = (p for group in groups if group.get("prox") is not None for p in group["params"])
        return set(params) & set(self.all_params)

    def _fetch(self, steps: int) -> History | None:
        if not (self._tracks and steps):
            return None
        history = joined([track.history(steps) for track in self._tracks])
        return history if len(history) and len(history.squares) else None
