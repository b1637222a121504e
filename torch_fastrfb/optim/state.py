"""How a rule declares what it remembers, and what it is told about a step."""

import inspect
import typing
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from typing_extensions import TypeVar

from torch_fastrfb.prox.base import Scalar

Options = dict[str, Any]
"""A parameter group, or the defaults that every group starts from."""
Condition = Callable[[Options], bool]


@dataclass(frozen=True)
class Field:
    """One entry of a :class:`State`, as :func:`zeros` and the functions after it make them."""

    kind: Literal["filled", "point", "scalar", "derived"]
    """A buffer that starts at ``initial`` or at the parameters, a number, or ``make(source)``."""
    initial: float = 0.0
    scaled: bool = False
    key: str | None = None
    when: Condition | None = None
    source: str = ""
    make: Callable[[Tensor], Tensor] = torch.clone


def zeros(*, scaled: bool = True, key: str | None = None, when: Condition | None = None) -> Any:
    """Declare a buffer that starts at zero.

    Args:
        scaled: whether it is a length that is proportional to lr. It then follows a change of lr,
            and shrinks where the user writes to the parameters.
        key: its name in ``state_dict()``, if that is not the field's own.
        when: keep it only for groups whose options pass this test.
    """
    return Field("filled", 0.0, scaled, key, when)


def point(*, scaled: bool = False, when: Condition | None = None) -> Any:
    """Declare a buffer that starts as a copy of the parameters. See :func:`zeros`.

    If it is ``scaled``, its distance from the parameters follows a cut of lr, and a write.
    """
    return Field("point", scaled=scaled, when=when)


def scalar(
    initial: float, *, scaled: bool = False, key: str | None = None, when: Condition | None = None
) -> Any:
    """Declare a 0-d tensor that a :class:`Tuner` maintains. See :func:`zeros`."""
    return Field("scalar", initial, scaled, key, when)


def derived(source: str, make: Callable[[Tensor], Tensor], *, when: Condition | None = None) -> Any:
    """Declare a buffer of any shape, which starts as ``make`` of the earlier buffer ``source``.

    It is never sharded: every rank holds all of it.
    """
    return Field("derived", when=when, source=source, make=make)


class _Names:
    """Values reached as attributes, so that rules read like formulas."""

    def __init__(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            setattr(self, name, value)


class State(_Names):
    """What a rule remembers. A subclass declares it, as in ``r: Vector = zeros()``."""

    declared: ClassVar[dict[str, Field]] = {}

    def __init_subclass__(cls) -> None:
        own = {name: value for name, value in vars(cls).items() if isinstance(value, Field)}
        for name in own:
            delattr(cls, name)
        inherited = [getattr(base, "declared", {}) for base in reversed(cls.__bases__)]
        cls.declared = {k: v for fields in (*inherited, own) for k, v in fields.items()}

    @classmethod
    def active(cls, options: Options) -> dict[str, Field]:
        """Return the fields that a group with these options keeps."""
        return {name: f for name, f in cls.declared.items() if f.when is None or f.when(options)}


class Step(_Names):
    """What a rule is told about one step. A subclass adds its settings, as in ``alpha: Scalar``.

    Numbers are floats, or 0-d tensors when the step is compiled: branch only on bools and None.
    """

    k: Scalar
    """The iteration, counted from 1."""
    first: bool
    """Whether this is the first gradient."""
    half: int
    """0 for the first gradient of an iteration, 1 for the second."""
    lr: Scalar
    """The step size γ."""
    sign: Scalar
    """−1 for a maximizing player, else 1."""

    declared: ClassVar[tuple[str, ...]] = ()
    """The settings that a subclass adds."""
    carried: ClassVar[tuple[str, ...]] = ()
    """Those whose values the next step sees, because it also declares ``previous_<name>``."""

    def __init_subclass__(cls) -> None:
        names = (name for base in cls.__mro__ for name in inspect.get_annotations(base))
        cls.declared = tuple(name for name in names if name not in Step.__annotations__)
        cls.carried = tuple(name for name in cls.declared if f"previous_{name}" in cls.declared)


S = TypeVar("S", bound=State, default=Any)
T = TypeVar("T", bound=Step, default=Any)


def declared_types(cls: type) -> dict[str, type]:
    """Return the State and Step classes named in the bases of ``cls``, as in ``Rule[A, B]``."""
    bases = vars(cls).get("__orig_bases__", ())
    classes = [kind for base in bases for kind in typing.get_args(base) if isinstance(kind, type)]
    return {
        name: kind
        for name, base in (("state_type", State), ("step_type", Step))
        for kind in classes
        if issubclass(kind, base)
    }


def read_settings(names: Iterable[str], options: Options) -> dict[str, Any]:
    """Return those of ``names`` that are options, with every number as a float."""
    settings = {}
    for name in names:  # in a comprehension, torch.compile would take every option for a constant
        if name in options:
            value = options[name]
            is_number = hasattr(value, "__float__") and not isinstance(value, bool)
            settings[name] = float(value) if is_number else value
    return settings
