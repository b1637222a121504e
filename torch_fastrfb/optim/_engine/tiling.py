"""On a CPU, a large tensor is stepped in pieces, so that a rule's later passes hit the cache."""

from collections.abc import Iterator

from torch_fastrfb.optim._engine.bucket import CPU_BUCKET
from torch_fastrfb.optim.state import State
from torch_fastrfb.optim.vector import Vector


def pieces(w: Vector, grad: Vector, s: State) -> Iterator[tuple[Vector, Vector, State]]:
    """Yield views that together cover the arguments, or else the arguments themselves."""
    first, views = w.parts[0], []
    buffers = {name: value for name, value in vars(s).items() if isinstance(value, Vector)}
    if first.is_cpu and first.numel() > CPU_BUCKET and len(w.parts) == 1:
        order = sorted(range(first.ndim), key=first.stride().__getitem__, reverse=True)
        views = [vector.parts[0].permute(order) for vector in (w, grad, *buffers.values())]
    if not (views and all(view.is_contiguous() for view in views)):
        yield w, grad, s
        return
    for tiles in zip(*(view.view(-1).split(CPU_BUCKET) for view in views), strict=True):
        w, grad, *rest = (Vector([tile]) for tile in tiles)
        yield w, grad, type(s)(vars(s) | dict(zip(buffers, rest, strict=True)))
