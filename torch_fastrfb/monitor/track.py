"""Recording parameters of one device and dtype at each step, without waiting for the device."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_fastrfb.monitor._internals import is_sharded, local
from torch_fastrfb.monitor.forces import Forces
from torch_fastrfb.monitor.history import History, joined
from torch_fastrfb.monitor.sampling import Sample
from torch_fastrfb.optim.vector import Vector

T = TypeVar("T")

WINDOW = 1024
"""The steps that are remembered."""
SNAPSHOT = 16
"""The steps in a snapshot. One is kept for good whenever the run has grown by a quarter."""
_BYTES_A_STEP = 4096
"""What a player's sample of gradients takes, and its sample of weights too."""
_MOST_NORMS = 2**18
"""A model with many tensors has their norms remembered for fewer steps than the window."""


class Track:
    """Ring buffers, on the parameters' device, of their sampled gradients and weights.

    Args:
        params: parameters of one optimizer, device and dtype.
        share: the part of a player's memory that this track may take.
    """

    def __init__(self, params: Sequence[Tensor], share: float) -> None:
        self.params, self.steps = list(params), 0
        meshes = [param.device_mesh for param in params if is_sharded(param)]  # type: ignore[attr-defined]
        self._mesh = max(meshes, key=lambda mesh: mesh.size(), default=None)
        weights = self._present_weights({})
        self._zero = weights[0].new_zeros(1)
        # Half precision would overflow in a norm, and in the statistics.
        self._wide = torch.promote_types(self._zero.dtype, torch.float32)
        ranks = 1 if self._mesh is None else self._mesh.size()
        self._sample = Sample(weights, int(share * _BYTES_A_STEP / self._wide.itemsize / ranks))
        self._gradients = self._zero.new_zeros(WINDOW, len(self._sample.owners))
        self._weights = torch.zeros_like(self._gradients)
        depth = max(2, min(WINDOW, int(share * _MOST_NORMS) // len(params)))
        self._norms = self._zero.new_zeros(depth, len(params), dtype=self._wide)
        # A GradScaler's factor, and whether it had the step skipped.
        self._scaler = self._zero.new_zeros(WINDOW, 2, dtype=torch.float32)
        self._scaler[:, 0] = 1
        self._scaled = False
        self._snapshots: list[tuple[Tensor, Tensor]] = []
        self._next_snapshot = SNAPSHOT

    def record(self, forces: Forces) -> None:
        """Take in one step. This launches four kernels, and reads nothing back."""
        row, zero = self.steps % WINDOW, self._zero
        gradients = [
            _real(g) if (g := forces.gradients.get(p)) is not None else g for p in self.params
        ]
        torch.cat(self._sample.views(gradients, zero), out=self._gradients[row])
        weights = self._present_weights(forces.iterates)
        torch.cat(self._sample.views(weights, zero), out=self._weights[row])
        whole = [zero if gradient is None else gradient for gradient in gradients]
        norms = Vector(whole).norms(self._wide)
        torch.stack(norms, out=self._norms[self.steps % len(self._norms)])
        if self._scaled or forces.overflowed is not None:
            self._scaled = True
            self._scaler[row, 0] = 1 if forces.loss_scale is None else forces.loss_scale
            self._scaler[row, 1] = 0 if forces.overflowed is None else forces.overflowed
        self.steps += 1
        if self.steps == self._next_snapshot:
            rows = slice(row + 1 - SNAPSHOT, row + 1)
            self._snapshots.append((self._gradients[rows].clone(), self._scaler[rows].clone()))
            self._next_snapshot = SNAPSHOT * math.ceil(1.25 * self.steps / SNAPSHOT)

    @torch.no_grad()
    def history(self, steps: int = WINDOW) -> History:
        """Fetch the last steps, less those that a GradScaler skipped. Sharded ranks all must."""
        scaler = self._last(self._scaler, steps)
        scale, taken = scaler[:, :1], scaler[:, 1] == 0
        gradients, weights = self._last(self._gradients, steps), self._last(self._weights, steps)
        norms = self._last(self._norms, steps).double()
        if self._scaled:
            gradients, weights = (gradients / scale)[taken], weights[taken]
            norms = (norms / scale[-len(norms) :])[taken[-len(norms) :]]
        now = self._sample.views(self._present_weights({}), self._zero)
        own = History(
            gradients,
            torch.cat([weights, torch.cat(now).to(weights)[None]]),
            self._fetch_snapshots(gradients),
            torch.tensor(self._sample.owners, dtype=torch.long, device="cpu"),
            norms.square(),
            norms.new_tensor([p.numel() * (1 + p.is_complex()) for p in self.params]),
        )
        if self._mesh is None:
            return own
        copies = norms.new_tensor([self._mesh.size() / _shards(param) for param in self.params])
        own = dataclasses.replace(own, squares=own.squares / copies)
        return joined(self._from_every_rank(own), shards=True)

    def state_dict(self) -> dict[str, Any]:
        """Return what has been recorded. Of sharded parameters, it has every rank's part."""
        own = {
            name: ring[: self.steps].to("cpu", copy=True) for name, ring in self._rings().items()
        }
        snapshots = [[table.cpu() for table in snapshot] for snapshot in self._snapshots]
        return {
            "steps": self.steps,
            "scaled": self._scaled,
            "next_snapshot": self._next_snapshot,
            "ranks": self._from_every_rank({"snapshots": snapshots, **own}),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a stored recording, unless it sampled other coordinates than this track."""
        ranks = [0] if self._mesh is None else self._from_every_rank(torch.distributed.get_rank())
        if len(ranks) != len(state["ranks"]):
            return
        own = state["ranks"][0 if self._mesh is None else ranks.index(torch.distributed.get_rank())]
        rings = self._rings()
        if any(own[name].shape != ring[: state["steps"]].shape for name, ring in rings.items()):
            return
        for name, ring in rings.items():
            ring[: state["steps"]] = own[name]
        self._snapshots = [(gradients, scaler) for gradients, scaler in own["snapshots"]]
        self.steps, self._scaled = state["steps"], state["scaled"]
        self._next_snapshot = state["next_snapshot"]

    def _rings(self) -> dict[str, Tensor]:
        return {
            "gradients": self._gradients,
            "weights": self._weights,
            "norms": self._norms,
            "scaler": self._scaler,
        }

    def _present_weights(self, iterates: dict[Tensor, Tensor]) -> list[Tensor]:
        """Return this rank's part of each parameter, or its entry in ``iterates`` if it has one."""
        weights = self.params if self._mesh is None else [local(p, p) for p in self.params]
        if iterates:
            pairs = zip(self.params, weights, strict=True)
            weights = [iterates.get(param, live).to(live.dtype) for param, live in pairs]
        return list(map(_real, weights))

    def _last(self, ring: Tensor, steps: int) -> Tensor:
        """Fetch a ring's last rows, the oldest first."""
        steps, end = min(steps, self.steps, len(ring)), self.steps % len(ring)
        pieces = [ring[len(ring) - max(steps - end, 0) :], ring[max(end - steps, 0) : end]]
        return torch.cat(pieces).to("cpu", self._wide)

    def _fetch_snapshots(self, like: Tensor) -> Tensor:
        """Return the snapshots in which no step was skipped, without the loss scale."""
        # They never change, so they stay on the CPU once they have been fetched.
        self._snapshots = [(rows.cpu(), scaler.cpu()) for rows, scaler in self._snapshots]
        if not self._snapshots:
            return like.new_zeros(0, SNAPSHOT, like.shape[1])
        rows, scaler = (torch.stack(tables) for tables in zip(*self._snapshots, strict=True))
        return (rows.to(like) / scaler[..., :1])[~scaler[..., 1].any(1)]

    def _from_every_rank(self, own: T) -> list[T]:
        """Gather a value from each rank over which the parameters are spread."""
        found = [own]
        for group in [] if self._mesh is None else self._mesh.get_all_groups():
            gathered: list[Any] = [None] * group.size()
            torch.distributed.all_gather_object(gathered, found, group)
            found = [value for values in gathered for value in values]
        return found


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _shards(param: Any) -> int:
    """Count the different parts into which a parameter is split."""
    if not is_sharded(param):
        return 1
    pairs = zip(param.device_mesh.shape, param.placements, strict=True)
    return math.prod(size for size, placement in pairs if not placement.is_replicate())
