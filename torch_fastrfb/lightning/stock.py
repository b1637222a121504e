"""The monitor's two quantities for optimizers that are not this library's."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_fastrfb import _compat
from torch_fastrfb.optim._engine import metrics, shards
from torch_fastrfb.optim._engine.metrics import ESTIMATE, VELOCITY, Norms


class StockMeter:
    """The length of each parameter's step, and the norm of the gradient that caused it."""

    def __init__(self) -> None:
        self.latest: dict[str, Norms] = {ESTIMATE: {}, VELOCITY: {}}
        self._owed: set[Tensor] = set()
        """The parameters that are to be measured at their next step."""
        self._pending: list[tuple[Norms, dict[Tensor, Tensor]]] = []
        """For each measured step of this batch, the gradients' norms and the weights before it."""

    def request(self, optimizer: Optimizer) -> None:
        """Measure each parameter at its next step, which need not be in this batch."""
        self._owed.update(param for group in optimizer.param_groups for param in group["params"])

    @torch.no_grad()
    def before_step(self, optimizer: Optimizer, loss_scale: float) -> None:
        """Note the gradients and the starting point."""
        scale = loss_scale if _compat.unscales_in_its_step(optimizer) else 1.0
        gradients = metrics.residuals(optimizer.param_groups, {}, scale)
        self._pending.append((gradients, {param: param.clone() for param in gradients}))

    def wants(self, optimizer: Optimizer) -> bool:
        """Whether the coming step moves a parameter that is to be measured."""
        params = (param for group in optimizer.param_groups for param in group["params"])
        return bool(self._owed) and any(p in self._owed and p.grad is not None for p in params)

    @torch.no_grad()
    def after_batch(self, scaled: bool) -> None:
        """Finish the measurements. If the loss is ``scaled``, a step may have been skipped."""
        for gradients, before in self._pending:
            local = {p: shards.local(p - start, p).norm() for p, start in before.items()}
            moves = shards.whole_norms(local)
            if not scaled or any(moves.values()):
                self._owed -= moves.keys()
                self.latest[VELOCITY] |= moves
                self.latest[ESTIMATE] |= gradients
        self._pending.clear()
