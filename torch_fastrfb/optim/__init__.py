"""What a new method is built from. The methods are exported from :mod:`torch_fastrfb`."""

from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.resolvent import Resolvent
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.scaling import Adam, Scaling
from torch_fastrfb.optim.state import State, Step, point, scalar, zeros
from torch_fastrfb.optim.tuner import Player, Tuner
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.optim.whitening import Soap

__all__ = [
    "Adam",
    "GameOptimizer",
    "Player",
    "Resolvent",
    "Rule",
    "Scaling",
    "Soap",
    "State",
    "Step",
    "Tuner",
    "TwoStepOptimizer",
    "Vector",
    "point",
    "scalar",
    "zeros",
]
