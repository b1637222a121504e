"""Following one player's steps under one optimizer."""

import math
from collections import defaultdict, deque
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_fastrfb.monitor.clearing import ClearingCheck
from torch_fastrfb.monitor.forces import Forces
from torch_fastrfb.monitor.track import WINDOW, Track

_PATIENCE = 32
"""However briskly a player has stepped, the others take this many steps before it is idle."""
_LAPSE = 256
"""A parameter that once had gradients is named after this many steps without one."""
_ABRUPT = 1.9
"""After lr has changed by this factor in one step, the earlier steps say little of the run."""


class Recorder:
    """What a player's parameters in one optimizer have done, and when.

    Time is told by a *clock* that counts the steps of all the game's optimizers.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer
        self.params: list[Tensor] = []
        self.tracks: list[Track] = []
        self.clearing = ClearingCheck()
        self.steps = 0
        self.last_turn = 0
        """The clock at its last step."""
        self.lr: float | None = None
        """The rate of its first group at its last step, if that is a plain number."""
        self._lr_set_at = 0
        self._waits: deque[int] = deque([1], maxlen=64)
        self._last_gradient: dict[Tensor, int] = {}
        """For each parameter that has had a gradient, the step at which it last did."""
        self._frozen: set[Tensor] = set()
        self._layout: list[object] = []

    def record(self, forces: Forces, lr: Any, clock: int, share: float) -> None:
        """Take in a step of the optimizer, unless none of these parameters has a gradient."""
        moving = [param for param in self.params if param in forces.gradients]
        if not moving:
            return
        self._note_rate(lr)
        self.steps += 1
        self._waits.append(clock - self.last_turn if self.steps > 1 else min(clock, _PATIENCE))
        self.last_turn = clock
        self._last_gradient |= dict.fromkeys(moving, self.steps)
        self._frozen = {param for param in self.params if not param.requires_grad}
        self.clearing.at_step(moving[-1])
        self._lay_out_tracks(share)
        for track in self.tracks:
            track.record(forces)

    def in_play(self, clock: int) -> bool:
        """Whether it has stepped, and is not overdue for its next step."""
        return self.steps > 0 and clock - self.last_turn <= 2 * max(self._waits)

    def idle(self, clock: int) -> bool:
        """Whether the others have gone on without it for much longer than they used to."""
        return clock - self.last_turn > max(_PATIENCE, 4 * max(self._waits))

    def telling_steps(self) -> int:
        """Count the last steps that tell of the game's present state.

        A run opens with a rush towards wherever it will stay, which would pass for a steady pull.
        So the first quarter of the steps at the present rate is left out.
        """
        return min(math.ceil(0.75 * (self.steps - self._lr_set_at)), WINDOW)

    def without_gradient(self) -> list[Tensor]:
        """Return the parameters that require a gradient, and whose ``.grad`` stays None."""
        lapsed = max(self.steps - _LAPSE, 0)
        trained = (param for param in self.params if param not in self._frozen)
        return [param for param in trained if self._last_gradient.get(param, 0) <= lapsed]

    def state_dict(self) -> dict[str, Any]:
        """Return the counts and the recordings."""
        return {
            "steps": self.steps,
            "last_turn": self.last_turn,
            "lr": self.lr,
            "lr_set_at": self._lr_set_at,
            "waits": list(self._waits),
            "last_gradient": [self._last_gradient.get(param, 0) for param in self.params],
            "frozen": [param in self._frozen for param in self.params],
            "tracks": [track.state_dict() for track in self.tracks],
        }

    def load_state_dict(self, state: dict[str, Any], share: float) -> None:
        """Go on from what :meth:`state_dict` gave for parameters of the same shapes."""
        self.steps, self.last_turn = state["steps"], state["last_turn"]
        self.lr, self._lr_set_at = state["lr"], state["lr_set_at"]
        self._waits = deque(state["waits"], self._waits.maxlen)
        stored = list(zip(self.params, state["last_gradient"], state["frozen"], strict=True))
        self._last_gradient = {param: step for param, step, _ in stored if step}
        self._frozen = {param for param, _, frozen in stored if frozen}
        self.tracks, self._layout = [], []
        self._lay_out_tracks(share)
        if len(self.tracks) == len(state["tracks"]):
            for track, recording in zip(self.tracks, state["tracks"], strict=True):
                track.load_state_dict(recording)

    def _note_rate(self, lr: Any) -> None:
        before, self.lr = self.lr, float(lr) if isinstance(lr, float | int) else None
        if None not in (before, self.lr):
            low, high = sorted((before or 0, self.lr or 0))
            if high > _ABRUPT * low:
                self._lr_set_at = self.steps

    def _lay_out_tracks(self, share: float) -> None:
        """Start new tracks if a parameter got its first gradient, or was moved or resized."""
        params = [param for param in self.params if param in self._last_gradient]
        layout: list[object] = [(param.device, param.dtype, param.shape) for param in params]
        if layout != self._layout:
            alike = defaultdict(list)
            for param in params:
                alike[param.device, param.dtype].append(param)
            self.tracks = [Track(members, share / len(alike)) for members in alike.values()]
            self._layout = layout
