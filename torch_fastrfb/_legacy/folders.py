"""The files that the first release took from a folder, so that its runs resume on the same ones."""

from torch_fastrfb.vision.folder import Selection

_SUFFIXES = ".bmp .gif .jfif .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp"
FIRST_SELECTION = Selection(_SUFFIXES.split(), clutter=(), name="0.1")
