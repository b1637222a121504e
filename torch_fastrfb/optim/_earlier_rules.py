"""The first way to write a rule, and the old names of a rule's helpers."""

from typing import Any, ClassVar

from torch_fastrfb.optim.state import Field, Options

_HELPERS = ("correct", "extrapolate", "forward_backward", "length", "look_ahead", "tightness")
_RENAMED = {"facts": "step_at"} | {name: f"_{name}" for name in _HELPERS}


class EarlierRule:
    """The part of ``Rule`` that serves rules written for the first release.

    Such a rule has no State class, and names its buffers in ``points`` and ``differences``. Its
    iterate is the buffer ``z``. Its buffers follow neither lr nor a write to the parameters.
    """

    points: ClassVar[tuple[str, ...]] = ("z",)
    differences: ClassVar[tuple[str, ...]] = ("r", "d")
    state_type: ClassVar[Any]
    scaling: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = dict(vars(cls))
        if own.get("state_type") and cls.state_type.declared:
            always = {n: f.kind for n, f in cls.state_type.declared.items() if f.when is None}
            cls.points = tuple(name for name in always if always[name] == "point")
            cls.differences = tuple(name for name in always if always[name] == "filled")
        for old, new in _RENAMED.items():  # a class that defines either name has both
            if (old in own) != (new in own) and hasattr(cls, new):
                defined, missing = (old, new) if old in own else (new, old)
                setattr(cls, missing, own[defined])

    @classmethod
    def iterate(cls, halfway: bool) -> str | None:
        return "z" if "z" in cls.points + cls.differences else None

    @classmethod
    def scalars(cls, options: Options) -> dict[str, float]:
        declared = cls.state_type._active(options)
        return {name: field.initial for name, field in declared.items() if field.kind == "scalar"}

    @classmethod
    def extra_buffers(cls, options: Options) -> tuple[str, ...]:
        declared = cls.scaling.state_type._active(options)
        return tuple(name for name, field in declared.items() if field.kind == "filled")

    @classmethod
    def fields(cls, options: Options) -> dict[str, Field]:
        return (
            dict.fromkeys(cls.points, Field("point"))
            | dict.fromkeys(cls.differences + cls.extra_buffers(options), Field("filled"))
            | {name: Field("scalar", value) for name, value in cls.scalars(options).items()}
        )
