"""Small image networks and data sets, for the command line, the examples and the benchmarks."""

from torch_fastrfb.vision.data import load_images
from torch_fastrfb.vision.grid import save_grid, tile
from torch_fastrfb.vision.networks import Discriminator, Generator

__all__ = ["Discriminator", "Generator", "load_images", "save_grid", "tile"]
