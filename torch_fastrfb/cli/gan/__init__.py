"""``fastrfb gan``: its command, its model, its data, and what a run leaves."""

from torch_fastrfb import _moved

_moved.serve(__name__)
