"""Earlier pickles and checkpoints of Lightning modules."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_fastrfb.lightning.average import Average, measure


def upgrade_pickle(gan: Any) -> None:
    """Give a GAN that was pickled whole the attributes, and the kind of average, that it lacks."""
    for name, value in {"alternating": False, "n_critic": 1, "discriminator_lr": None}.items():
        vars(gan).setdefault(name, value)
    if gan.average is not None and not isinstance(gan.average, Average):
        earlier, gan.average = gan.average, Average(gan.generator, gan.hparams["average_decay"])
        gan.average.load_state_dict(earlier.state_dict())


def mend_statistics(generator: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Measure BatchNorm's statistics for an averaged generator whose run averaged them too."""
    settings = checkpoint["hyper_parameters"]
    if "network" not in settings and "average.n_averaged" in checkpoint["state_dict"]:
        stream = torch.Generator().manual_seed(0)
        noise = torch.randn(8, 128, settings["latent_dim"], generator=stream)
        measure(generator, [((batch,), {}) for batch in noise])


def drop_model_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Runs were once saved by a ModelCheckpoint, which Lightning would warn is missing."""
    states = checkpoint.get("callbacks", {})
    for key in [key for key in states if key.startswith("ModelCheckpoint{'monitor': None")]:
        if Path(states[key].get("best_model_path") or "last.ckpt").name == "last.ckpt":
            del states[key]
    return checkpoint
