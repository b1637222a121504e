"""Blocks of a method's iterations, recorded once and then replayed.

On CUDA a block is one graph, so that the host launches it as it would a single kernel.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb import _compat, _graphs
from torch_fastrfb._compile import CompileError
from torch_fastrfb.solvers._data import Point

Outcome = tuple[dict[str, Any], Point, Tensor | None]
"""The state after some iterations, the iterate before the last, and what an observer saw."""
Iterations = Callable[[dict[str, Any], Tensor], Outcome]
"""Takes a state, and a row of scheduled numbers for each iteration."""


class Replayer:
    """Runs the ``iterations`` of ``method`` from a recorded graph.

    It records a new one whenever a shape, a dtype or a Python value that the graph fixes changes.
    """

    length = 20
    """Iterations in one block."""

    def __init__(self, method: Any, iterations: Iterations) -> None:
        self.method, self.iterations = method, iterations
        self._recording: _Recording | None = None

    def run(self, table: Tensor) -> Outcome | None:
        """Run whole blocks from the method's state, or warn and return None if that fails."""
        method = self.method
        given = _Given(method)
        if self._recording is None or self._recording.given.signature != given.signature:
            self._recording = None  # frees its memory first
            try:
                self._recording = _Recording(method, self.iterations, given, table[: self.length])
            except CompileError:
                raise
            except Exception as error:  # a user's operator may raise anything
                cause = str(error).strip().partition("\n")[0] or type(error).__name__
                warnings.warn(
                    f"running without a graph, which could not be recorded: {cause}. Pass "
                    "graph=False to skip the attempt",
                    stacklevel=2,
                )
                return None
        return self._recording.run(given, table)


class _Given:
    """A method's state and inputs: their tensors, and all else about them that a graph fixes."""

    def __init__(self, method: Any) -> None:
        inputs = {name: getattr(method, name) for name in method.inputs}
        self.leaves, self._rebuild, structure = _compat.flatten((method.state, inputs))
        self.tensors = [leaf for leaf in self.leaves if isinstance(leaf, Tensor)]
        kinds = [(x.shape, x.dtype) if isinstance(x, Tensor) else x for x in self.leaves]
        self.signature = method.problem, method.observer, structure, kinds

    def holding(self, tensors: list[Tensor]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the state and the inputs, with ``tensors`` in place of their own."""
        others = iter(tensors)
        return self._rebuild([next(others) if isinstance(x, Tensor) else x for x in self.leaves])


class _Recording:
    """One block, with the tensors that it reads and writes. It is checked when it is made."""

    def __init__(self, method: Any, iterations: Iterations, given: _Given, numbers: Tensor) -> None:
        self.given, self.numbers = given, numbers.clone()
        self.tensors = _copies(given.tensors)
        self.state, inputs = given.holding(self.tensors)

        def block() -> tuple[Point, Tensor | None]:
            state, previous, seen = iterations(self.state, self.numbers)
            _graphs.copy(
                _compat.tensors_in(self.state),
                _compat.tensors_in([state[name] for name in self.state]),
            )
            return previous, seen

        def outcome(run: Callable[[], Any]) -> list[Tensor]:
            _graphs.copy(self.tensors, given.tensors)
            return _copies(_compat.tensors_in([run(), self.state]))

        own = {name: getattr(method, name) for name in inputs}
        vars(method).update(inputs)
        try:
            expected = outcome(block)
            self.replay = _graphs.record(block, numbers.device)
        finally:
            vars(method).update(own)
        if not all(map(_agree, outcome(self.replay), expected)):
            raise RuntimeError("its first replay differs from the same iterations run directly")

    def run(self, given: _Given, table: Tensor) -> Outcome:
        """Replay the block until ``table`` is used up."""
        _graphs.copy(self.tensors, given.tensors)
        observed = []
        for numbers in table.split(len(self.numbers)):
            self.numbers.copy_(numbers)
            previous, seen = self.replay()
            if seen is not None:
                observed.append(seen.clone())
        leaves, rebuild, _ = _compat.flatten((self.state, previous))
        state, previous = rebuild(_copies(leaves))
        return state, previous, torch.cat(observed) if observed else None


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    copies = [torch.empty_like(tensor) for tensor in tensors]
    _graphs.copy(copies, tensors)
    return copies


def _agree(a: Tensor, b: Tensor) -> bool:
    """Compare up to rounding, since a GPU may sum in another order each time."""
    if not (a.numel() and a.is_floating_point()):
        return torch.equal(a, b)
    share = torch.finfo(a.dtype).eps ** 0.5
    largest = float(b.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(a, b, rtol=share, atol=share * largest, equal_nan=True)
