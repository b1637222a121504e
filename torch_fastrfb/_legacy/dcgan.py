"""The module ``lightning.dcgan``, from when ``fastrfb gan`` had no other network."""

from typing import Any

from torch_fastrfb.cli.gan.images import Images, default_source
from torch_fastrfb.cli.gan.model import ImageGAN

__all__ = ["DCGAN", "Images", "default_source"]


class DCGAN(ImageGAN):
    """An :class:`ImageGAN` whose network is the DCGAN unless another is named."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        settings.setdefault("network", "dcgan")
        super().__init__(*arguments, **settings)
