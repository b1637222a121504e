"""The tensors of an attached model's ``state_dict()``, which refuse to be written to.

torch's own are the model's tensors, and scripts do write into them. These are copies of the
average, so such a write would be lost without a word.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb.optim._engine import shards


class _AnyTensor(type(Tensor)):  # type: ignore[misc]
    """Lets ``torch.testing.assert_close`` compare with a Parameter, for which it needs kinship."""

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, Tensor)


class ReadOnly(Tensor, metaclass=_AnyTensor):
    """An inference tensor, which torch keeps from changing. Its copies and pickles are plain."""

    @property
    def data(self) -> Tensor:  # type: ignore[override]
        """The tensor itself, since torch's ``.data`` would be open to writes."""
        return self

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return nn.Parameter.__torch_function__(
                function, (), args, kwargs or {}
            )  # plain results
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
            raise RuntimeError(
                "an attached model's state_dict() holds read-only copies of its average; clone() "
                "the tensor, write with load_state_dict(), or use keep_average() for attach()"
            ) from error

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()


def read_only_copy(value: Tensor, like: Tensor) -> Tensor:
    """Return a copy of ``value`` with the device and dtype of ``like``.

    A sharded one is writable: a distributed checkpoint fills it, and then loads it into the model.
    """
    if shards.is_sharded(like):
        return value.to(like.device, like.dtype, copy=True)
    with torch.inference_mode():
        return value.to(like.device, like.dtype, copy=True).as_subclass(ReadOnly)
