"""The optimizers, and what a new method is built from.

The methods themselves are exported from :mod:`torch_fastrfb`.
"""

from torch_fastrfb.optim.base import GameOptimizer, TwoStepOptimizer
from torch_fastrfb.optim.rule import Resolvent, Rule, State, Step
from torch_fastrfb.optim.vector import Vector

__all__ = ["GameOptimizer", "Resolvent", "Rule", "State", "Step", "TwoStepOptimizer", "Vector"]
