"""Finding out whether a problem's data require a gradient."""

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import get_gradient_edge

from torch_fastrfb.solvers._data import Point
from torch_fastrfb.solvers.problems.base import Problem


def requires_gradient(problem: Problem, start: Point) -> bool:
    """Return whether autograd is recording, and follows a tensor that ``problem`` depends on.

    Raise ValueError if such a tensor has a forward-mode tangent, which ``solve`` would drop.
    """
    point = [part.clone() for part in start]
    with torch.enable_grad():  # a user's function may call autograd itself
        inputs = [value for value in problem.inputs(point) if isinstance(value, Tensor)]
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in inputs):
        raise ValueError(
            "solve() has no forward-mode derivative; use backward(), or pass differentiable=False"
        )
    return torch.is_grad_enabled() and _has_other_leaves(inputs, point)


def _has_other_leaves(tensors: list[Tensor], point: Point) -> bool:
    """Whether the graph of ``tensors`` has a leaf that is not a part of ``point``.

    The parts of ``point`` may have become leaves, for a function that calls autograd itself.
    """
    tracked = [tensor for tensor in tensors if tensor.requires_grad]
    if any(tensor.is_leaf and all(tensor is not part for part in point) for tensor in tracked):
        return True  # without asking for its node, which torch cannot give for a sparse leaf
    waiting = [get_gradient_edge(tensor).node for tensor in tracked]
    seen = {get_gradient_edge(part).node for part in point if part.requires_grad}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if not node.next_functions:
                return True
            waiting += [earlier for earlier, _ in node.next_functions if earlier is not None]
    return False
