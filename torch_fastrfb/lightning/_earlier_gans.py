"""Opening the GANs that versions up to 0.3 stored.

Such a GAN held the iterate in ``generator``, and its average in a second network, ``average``.
Today the optimizer keeps the average, and a stored ``generator`` holds it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_AVERAGE, _COUNT = "average.module.", "average.n_averaged"


class Average(nn.Module):
    """The class that a whole pickle names for its second network."""


class StoredAverage(NamedTuple):
    """What a fit needs to go on with an earlier average. Both weights are the generator's."""

    iterate: dict[str, Tensor]
    average: dict[str, Tensor]
    steps: int

    def is_in(self, generator: nn.Module) -> bool:
        """Whether the generator still holds this average, so that nothing has replaced it."""
        held = generator.state_dict()
        return held.keys() == self.average.keys() and all(
            torch.equal(held[name], value.to(held[name])) for name, value in self.average.items()
        )


def stored_average(weights: Mapping[str, Tensor]) -> StoredAverage | None:
    """Return a copy of the average in a GAN's ``state_dict``, if that has the earlier form."""
    if _COUNT not in weights:
        return None
    iterate, average = (
        {key.removeprefix(part): weights[key].clone() for key in weights if key.startswith(part)}
        for part in ("generator.", _AVERAGE)
    )
    return StoredAverage(iterate, average, int(weights[_COUNT]))


def upgrade_weights(weights: dict[str, Any], prefix: str = "") -> None:
    """Put an earlier ``state_dict``'s average in the place of its generator."""
    if weights.pop(prefix + _COUNT, None) is None:
        return
    for key in [key for key in weights if key.startswith(prefix + _AVERAGE)]:
        weights[f"{prefix}generator.{key.removeprefix(prefix + _AVERAGE)}"] = weights.pop(key)


def upgrade_pickle(gan: Any) -> None:
    """Give a GAN that was pickled whole the attributes that it lacks, and its average."""
    if "average_decay" in vars(gan):
        return
    for name, value in {"alternating": False, "n_critic": 1, "discriminator_lr": None}.items():
        vars(gan).setdefault(name, value)
    gan.average_decay = gan.hparams.get("average_decay")
    if (earlier := stored_average(gan.state_dict())) is not None:
        gan.average_decay = getattr(gan.average, "decay", gan.average_decay)
        gan.generator.load_state_dict(earlier.average)
        gan._stored_average = earlier
    del gan.average
