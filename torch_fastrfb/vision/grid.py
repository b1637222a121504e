"""Many images as one picture."""

import io
import math
from pathlib import Path

from torch import Tensor
from torch.nn import functional

from torch_fastrfb._files import write_atomically


def tile(images: Tensor, columns: int | None = None) -> Tensor:
    """Arrange images in [−1, 1] as a grid in [0, 1], square by default and 256 pixels or wider."""
    if images.ndim != 4:
        raise ValueError(f"expected images (n, channels, height, width), got {tuple(images.shape)}")
    columns = columns or math.ceil(math.sqrt(len(images)))
    framing = (1, 1, 1, 1, 0, 0, 0, -len(images) % columns)
    framed = functional.pad((images.detach().float().cpu() + 1) / 2, framing).clamp(0, 1)
    grid = framed.unflatten(0, (-1, columns)).permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
    zoom = math.ceil(256 / grid.shape[-1])
    return grid.repeat_interleave(zoom, 1).repeat_interleave(zoom, 2)


def save_grid(grid: Tensor, path: str | Path) -> None:
    """Write the result of :func:`tile` as an image file. A failure spares the file it replaces."""
    from PIL import Image

    pixels = (grid.nan_to_num() * 255).round().byte().permute(1, 2, 0).squeeze(2)
    picture, path = Image.fromarray(pixels.numpy()), Path(path)
    if path.exists():
        content = io.BytesIO()
        picture.save(content, Image.registered_extensions().get(path.suffix.lower()))
        write_atomically(path, content.getbuffer())
    else:
        picture.save(path)  # which does not wait for the disk, as sample may write thousands
