"""The base class of proxes, its kinds for functions, conjugates and sets, and checks of a prox."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb import _compat

Scalar = float | Tensor


class Prox(ABC):
    """The proximal operator of a closed convex function f.

    To write your own, subclass this and define ``__call__``; everything else is optional. Any
    function ``(x, step) -> Tensor`` is accepted as well.

    Example:
        >>> class AtMostOne(Prox):
        ...     separable = True
        ...     def __call__(self, x, step=1.0):
        ...         return x.clamp(max=1.0)
        >>> AtMostOne()(torch.tensor([0.5, 3.0]))
        tensor([0.5000, 1.0000])
    """

    separable: bool = False
    """Whether f is a sum over coordinates, so that each may have its own step."""
    _flat = False
    """Whether f confines x to a hyperplane, so that :meth:`_along` is needed."""
    _reads_values = False
    """Whether a call waits for the device, which a CUDA graph cannot do."""

    @abstractmethod
    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        """Return argmin_u f(u) + ‖u − x‖²/(2·step), leaving ``x`` unchanged.

        A tensor ``step`` broadcasts against ``x`` and is constant within each block.
        """

    def value(self, x: Tensor) -> Tensor:
        """Return f(x), or NaN if it is not known."""
        return x.new_full((), math.nan)

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        """Return the element of ∂f(x) nearest to ``target``, with inf where ∂f(x) is empty.

        Defining this makes tangent residuals exact. Without it they are upper bounds.
        """
        raise NotImplementedError(f"{self!r} has no closed form for its subdifferential")

    @property
    def exact(self) -> bool:
        """Whether :meth:`subgradient` is available."""
        return type(self).subgradient is not Prox.subgradient

    @property
    def strong_convexity(self) -> float:
        """The modulus of strong convexity of f."""
        return 0.0

    def block_mean(self, scale: Tensor) -> Tensor:
        """Average ``scale`` over each block of coordinates that must share one step."""
        return scale if self.separable else scale.mean()

    def conjugate(self) -> "Prox":
        """Return the prox of the convex conjugate f*."""
        return Conjugate(self)

    def to(self, device: torch.device | str) -> "Prox":
        """Return this prox with its tensors on ``device``."""
        moved: dict[str, Tensor | Prox] = {
            name: uploaded(value, device) if isinstance(value, Tensor) else value.to(device)
            for name, value in vars(self).items()
            if isinstance(value, Tensor | Prox)
        }
        if all(value is getattr(self, name) for name, value in moved.items()):
            return self
        other = copy.copy(self)
        vars(other).update(moved)
        return other

    def _along(self, grad: Tensor) -> Tensor:
        """Return the part of a gradient that is parallel to the hyperplanes that f confines x to.

        The rest cannot move x, since the prox undoes it.
        """
        return grad

    def _at(self, step: Tensor, like: Tensor) -> Callable[[Tensor], Tensor]:
        """Return x ↦ prox(x, step), for many calls on tensors such as ``like``.

        A subclass may compute here, once, whatever depends on the step alone.
        """
        return lambda x: self(x, step)

    def _conjugate_at(self, step: Tensor, like: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Return :meth:`_at` of the conjugate, or None if Moreau's identity is as quick."""
        return None

    def _reread(self) -> None:
        """Check this prox's tensors again, and redo whatever was computed from them."""
        for inner in vars(self).values():
            if isinstance(inner, Prox):
                inner._reread()

    def _catch_up(self) -> None:
        """Redo what was computed from this prox's tensors, if they have changed since."""
        for inner in vars(self).values():
            if isinstance(inner, Prox):
                inner._catch_up()

    def _refuse_if_empty(self) -> None:
        """Raise ValueError if f is nowhere finite, which is allowed only within a batch."""
        for inner in vars(self).values():
            if isinstance(inner, Prox):
                inner._refuse_if_empty()

    def _refuse_size(self, like: Tensor) -> None:  # noqa: B027
        """Raise ValueError if f has no point of this shape."""

    def _conjugate_subgradient(self, y: Tensor, target: Tensor) -> Tensor:
        """Return the element of ∂f*(y) nearest to ``target``."""
        raise NotImplementedError(f"{self!r} has no closed form for its conjugate")


ProxLike = Prox | Callable[[Tensor, Any], Tensor]


@dataclass(eq=False)
class Function(Prox):
    """A user's function ``(x, step) -> Tensor``, taken to couple the whole tensor."""

    function: Callable[[Tensor, Any], Tensor]

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return self.function(x.clone(), step)  # a copy, since it may work in place


@dataclass(eq=False)
class Conjugate(Prox):
    """The prox of f*, from that of f by Moreau's identity."""

    primal: Prox

    def __post_init__(self) -> None:
        self.separable = self.primal.separable

    def __call__(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        # Subtracting before scaling gives an exact zero wherever the primal prox does nothing.
        scaled = x / step
        return step * (scaled - self.primal(scaled, 1 / step))

    def _at(self, step: Tensor, like: Tensor) -> Callable[[Tensor], Tensor]:
        return self.primal._conjugate_at(step, like) or super()._at(step, like)

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        return self.primal._conjugate_subgradient(x, target)

    @property
    def exact(self) -> bool:
        return type(self.primal)._conjugate_subgradient is not Prox._conjugate_subgradient

    def block_mean(self, scale: Tensor) -> Tensor:
        return self.primal.block_mean(scale)

    def conjugate(self) -> Prox:
        return self.primal

    def _refuse_size(self, like: Tensor) -> None:
        self.primal._refuse_size(like)


class Indicator(Prox):
    """The indicator of a closed convex set. Its prox is the projection, whatever the step."""

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).masked_fill(self._outside(x), math.inf)

    def subgradient(self, x: Tensor, target: Tensor) -> Tensor:
        return self._normal(x, target).masked_fill(self._outside(x), math.inf)

    @abstractmethod
    def _normal(self, x: Tensor, target: Tensor) -> Tensor:
        """Project ``target`` onto the normal cone at a point ``x`` of the set."""

    def _outside(self, x: Tensor) -> Tensor:
        distance = torch.linalg.vector_norm(x - self(x))
        return distance > rounding(x) * torch.linalg.vector_norm(x)


def uploaded(tensor: Tensor, device: torch.device | str) -> Tensor:
    """Return ``tensor`` on ``device``. The caller is free to change or drop the original at once.

    CUDA reads unpinned host memory before it returns, so only that upload need not be waited for.
    """
    read_at_once = torch.device(device).type == "cuda" and not tensor.is_pinned()
    return tensor.to(device, non_blocking=read_at_once)


def rounding(x: Tensor) -> float:
    """Return the relative distance within which a point counts as lying on a boundary."""
    return float(torch.finfo(x.dtype).eps ** (2 / 3))


def _inner(prox: Prox) -> list[Prox]:
    """Return the proxes that ``prox`` is made of."""
    wrapped = [value for value in vars(prox).values() if isinstance(value, Prox)]
    return wrapped + [part for part in vars(prox).get("cones", []) if isinstance(part, Prox)]


def tensors_of(prox: Prox) -> list[Tensor]:
    """Return the tensors that ``prox`` and its parts hold as attributes."""
    own = [value for value in vars(prox).values() if isinstance(value, Tensor)]
    return own + [tensor for part in _inner(prox) for tensor in tensors_of(part)]


def is_built_in(prox: Prox) -> bool:
    """Whether all the code of ``prox`` is this library's, so that it may be packed or traced."""
    own = type(prox).__module__.startswith(("torch_fastrfb.prox.", "torch_fastrfb.cones"))
    return own and not isinstance(prox, Function) and all(map(is_built_in, _inner(prox)))


def reads_values(prox: Prox) -> bool:
    """Whether ``prox`` or a part of it is known to wait for the device."""
    return prox._reads_values or any(map(reads_values, _inner(prox)))


def as_prox(prox: ProxLike, name: str = "prox") -> Prox:
    """Wrap a plain function; refuse what is not callable."""
    if isinstance(prox, Prox):
        return prox
    if isinstance(prox, type):
        raise ValueError(f"{name} is the class {prox.__name__}; pass an instance of it")
    if not callable(prox):
        raise ValueError(f"{name} must be a Prox or a function (x, step) -> Tensor, got {prox!r}")
    return Function(prox)


def check_fits(prox: Prox, like: Tensor, name: str = "prox", batch: bool = False) -> None:
    """Try ``prox`` on a dummy, so that a mismatch shows before anything is updated."""
    if not batch:
        prox._refuse_if_empty()
    dummy = torch.ones(like.shape, dtype=like.dtype, device=like.device)
    problem = f"{name} ({type(prox).__name__}) does not fit a tensor of shape {tuple(like.shape)}"
    try:
        result = prox(dummy, 1.0)
    except (RuntimeError, IndexError, TypeError) as error:
        raise ValueError(f"{problem}: {error}") from error
    if not isinstance(result, Tensor) or result.shape != like.shape:
        raise ValueError(f"{problem}: it must return a tensor of the shape it is given")
    prox._refuse_size(dummy)
    if _compat.version(dummy):
        raise ValueError(f"{name} ({type(prox).__name__}) changes its input; return a new tensor")
