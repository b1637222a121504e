"""What can be stated: problems, their operators and smooth terms, and their units."""

from torch_fastrfb.solvers.problems.base import Inclusion, Problem, Saddle

# Stored pickles name these classes by this module.
__all__ = ["Inclusion", "Problem", "Saddle"]
