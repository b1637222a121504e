"""The tags under which the monitor's numbers are logged, and each player's values for them."""

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_fastrfb.monitor._internals import adapted_by_parameter
from torch_fastrfb.monitor.player import Player
from torch_fastrfb.monitor.reading import Reading
from torch_fastrfb.monitor.verdicts import cycle_period
from torch_fastrfb.optim import GameOptimizer

ESTIMATE, VELOCITY = "tangent_residual_estimate", "velocity"
EXACT, BOUND = "tangent_residual", "tangent_residual_bound"
DENOISED, NOISE, NET_VELOCITY = "tangent_residual_denoised", "gradient_noise", "net_velocity"
PULL, CYCLING, PERIOD = "pull", "cycling", "cycle_period"
SCORES = "discriminator_score"

NORMS = (ESTIMATE, VELOCITY, DENOISED, NOISE, NET_VELOCITY)
"""The quantities that are norms, and so have a total over the players."""
OF_THE_WINDOW = (DENOISED, NOISE, NET_VELOCITY, PULL, CYCLING, PERIOD)
"""The quantities that :func:`of_reading` gives."""
QUANTITIES = (ESTIMATE, VELOCITY, EXACT, BOUND, SCORES, *OF_THE_WINDOW)


class LastStep:
    """The two curves that need one step alone, and what the optimizers have set by themselves."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        # This library's optimizers know how far the iterate moved. The live weights, which are
        # all that a sample sees, move by more than that.
        velocities: dict[Tensor, Tensor] = {}
        self._adapted: dict[Tensor, dict[str, Tensor]] = {}
        for optimizer in optimizers:
            if isinstance(optimizer, GameOptimizer):
                velocities |= optimizer.parameter_metrics()[VELOCITY]
                self._adapted |= adapted_by_parameter(optimizer)
        self._velocities = numbers(velocities)

    def of_tensors(self, player: Player, tensors: list[int]) -> dict[str, float]:
        """Return the residual and the velocity of some of a player's tensors."""
        if player.last_steps is None:
            return {}
        residual = float(player.last_steps.squares[-1, tensors].sum().sqrt())
        known = [self._velocities.get(player.params[index]) for index in tensors]
        lengths = [length for length in known if length is not None]
        if others := [i for i, length in zip(tensors, known, strict=True) if length is None]:
            if (estimated := player.step_length(others)) is None:
                return {ESTIMATE: residual}
            lengths.append(estimated)
        return {ESTIMATE: residual, VELOCITY: total(lengths)}

    def of_player(self, player: Player) -> dict[str, float]:
        """Return a whole player's residual and velocity, and what its optimizer has adapted."""
        adapted = next((self._adapted[p] for p in player.params if p in self._adapted), {})
        values = self.of_tensors(player, list(range(len(player.params))))
        return values | {name: float(value) for name, value in adapted.items()}


def of_reading(reading: Reading | None) -> dict[str, float]:
    """Return the curves that need a window of steps. There is a period only if there is a cycle."""
    if reading is None:
        return {}
    values = {DENOISED: reading.signal, NOISE: reading.noise, NET_VELOCITY: reading.net_velocity}
    if reading.growth:
        values |= {PULL: reading.growth[-1], CYCLING: reading.cycling}
    if period := cycle_period(reading):
        values[PERIOD] = period
    return values


def total(norms: Iterable[float]) -> float:
    """Combine the norms of a vector's parts into its norm."""
    return math.hypot(*norms)


def numbers(values: Mapping[Tensor, Tensor]) -> dict[Tensor, float]:
    """Fetch a number for each parameter, waiting once for each device."""
    found: dict[Tensor, float] = {}
    for device in {value.device for value in values.values()}:
        here = {param: value for param, value in values.items() if value.device == device}
        found.update(zip(here, torch.stack(list(here.values())).tolist(), strict=True))
    return found
