"""A player's recorded steps, on the CPU and in order, as the statistics read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class History:
    """Sampled coordinates of some tensors over the last steps. Time runs along the rows."""

    gradients: Tensor
    """Of shape (steps, coordinates)."""
    weights: Tensor
    """The weights before each of those steps, and in one more row the present ones."""
    snapshots: Tensor
    """Short runs of gradients from the whole of training: (snapshots, steps, coordinates)."""
    owners: Tensor
    """For each coordinate, the index of its tensor."""
    squares: Tensor
    """The exact squared norm of each tensor's gradient at the last steps: (steps, tensors)."""
    sizes: Tensor
    """The number of entries in each tensor."""

    def __len__(self) -> int:
        return len(self.gradients)

    def by_tensor(self, values: Tensor) -> Tensor:
        """Add up values for each coordinate, along the last axis, into one for each tensor."""
        totals = values.new_zeros(*values.shape[:-1], len(self.sizes))
        return totals.index_add_(-1, self.owners, values)

    def represented(self) -> Tensor:
        """Return how many entries each coordinate stands for, in an estimate of a squared norm."""
        counts = self.by_tensor(torch.ones_like(self.owners, dtype=torch.float64))
        unsampled = self.sizes.sum() / self.sizes[counts > 0].sum()
        return (unsampled * self.sizes / counts)[self.owners]

    def last(self, steps: int) -> "History":
        """Return the history of the last steps alone."""
        rows = {"gradients": self.gradients[-steps:], "weights": self.weights[-steps - 1 :]}
        return replace(self, **rows, squares=self.squares[-steps:])

    def of(self, tensors: Sequence[int]) -> "History":
        """Return the history of these tensors alone."""
        wanted = self.owners.new_tensor(sorted(tensors))
        kept = torch.isin(self.owners, wanted)
        return History(
            self.gradients[:, kept],
            self.weights[:, kept],
            self.snapshots[..., kept],
            torch.searchsorted(wanted, self.owners[kept]),
            self.squares[:, wanted],
            self.sizes[wanted],
        )


def joined(parts: Sequence[History], shards: bool = False) -> History:
    """Put histories side by side, over the last steps that all of them have.

    They are of different tensors, or with ``shards`` of different parts of the same ones.
    """
    if len(parts) == 1:
        return parts[0]

    def last_rows(tables: list[Tensor]) -> list[Tensor]:
        rows = min(map(len, tables))
        return [table[len(table) - rows :] for table in tables]

    squares, owners = last_rows([part.squares for part in parts]), [part.owners for part in parts]
    if shards:
        all_squares, sizes = torch.stack(squares).sum(0), parts[0].sizes
    else:
        all_squares, sizes = torch.cat(squares, 1), torch.cat([part.sizes for part in parts])
        owners = [own + sum(len(p.sizes) for p in parts[:i]) for i, own in enumerate(owners)]
    return History(
        torch.cat(last_rows([part.gradients for part in parts]), 1),
        torch.cat(last_rows([part.weights for part in parts]), 1),
        torch.cat(last_rows([part.snapshots for part in parts]), 2),
        torch.cat(owners),
        all_squares,
        sizes,
    )
