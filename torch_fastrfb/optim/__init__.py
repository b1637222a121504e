"""What a new method is built from. The methods are exported from :mod:`torch_fastrfb`."""

from torch_fastrfb import _moved
from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.scaling import Adam, Scaling
from torch_fastrfb.optim.state import State, Step, point, scalar, zeros
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.optim.whitening import Soap

__all__ = [
    "Adam",
    "GameOptimizer",
    "Resolvent",
    "Rule",
    "Scaling",
    "Soap",
    "State",
    "Step",
    "TwoStepOptimizer",
    "Vector",
    "point",
    "scalar",
    "zeros",
]

_moved.serve(__name__)
