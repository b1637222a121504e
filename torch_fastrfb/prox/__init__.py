"""Proximal operators: penalties, constraint sets and their conjugates.

Every prox is called as ``prox(x, step)`` and returns argmin_u f(u) + ‖u − x‖²/(2·step). In a
parameter group it acts on each tensor of the group by itself.
"""

from torch_fastrfb.prox.base import Prox
from torch_fastrfb.prox.penalties import L1, ElasticNet, GroupL2, SquaredL2
from torch_fastrfb.prox.sets import AffineSet, Box, L1Ball, L2Ball, NonNegative, Simplex

__all__ = [
    "L1",
    "AffineSet",
    "Box",
    "ElasticNet",
    "GroupL2",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Prox",
    "Simplex",
    "SquaredL2",
]
