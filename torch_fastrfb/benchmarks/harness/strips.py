"""Samples small enough to keep in ``results.json``."""

import base64
import io
from collections.abc import Mapping

from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torch_fastrfb.vision import tile


def encode(images: Tensor, columns: int) -> str:
    """Return a grid of images as a PNG file in base 64."""
    file, pixels = io.BytesIO(), (255 * tile(images.nan_to_num(), columns)).round().byte()
    Image.fromarray(pixels.permute(1, 2, 0).squeeze(2).numpy()).save(file, "png")
    return base64.b64encode(file.getvalue()).decode()


def figure(encoded: Mapping[str, str]) -> Figure:
    """Draw grids that :func:`encode` made one below the other, each under its name."""
    grids = [Image.open(io.BytesIO(base64.b64decode(each))) for each in encoded.values()]
    height = sum(10 * grid.height / grid.width + 0.3 for grid in grids)
    stacked = Figure(figsize=(10, height), layout="constrained")
    for place, (name, grid) in enumerate(zip(encoded, grids, strict=True), 1):
        axes = stacked.add_subplot(len(grids), 1, place)
        axes.imshow(grid.convert("RGB"))
        axes.set_title(name, fontsize=10, loc="left")
        axes.set_axis_off()
    return stacked
