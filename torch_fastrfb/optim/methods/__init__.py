"""The methods, a family to a file. Import them from :mod:`torch_fastrfb`."""

from torch_fastrfb import _moved

_moved.serve(__name__)
