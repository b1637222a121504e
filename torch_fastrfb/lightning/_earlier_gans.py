"""Upgrading a GAN that an earlier release pickled whole."""

from typing import Any

from torch_fastrfb.lightning.average import Average


def upgrade_pickle(gan: Any) -> None:
    """Give a GAN that was pickled whole the attributes, and the kind of average, that it lacks."""
    for name, value in {"alternating": False, "n_critic": 1, "discriminator_lr": None}.items():
        vars(gan).setdefault(name, value)
    if gan.average is not None and not isinstance(gan.average, Average):
        earlier, gan.average = gan.average, Average(gan.generator, gan.hparams["average_decay"])
        gan.average.load_state_dict(earlier.state_dict())
