"""The Fast RFB paper's problem, with no step size, and both of its curves in TensorBoard.

min ‖x‖₁ + ‖Ax‖² − xₙ/4 subject to Ax = b. Watch it with: tensorboard --logdir lightning_logs
"""

import torch
from jsonargparse import auto_cli
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping

from torch_fastrfb import FastRFB, paired_groups, prox
from torch_fastrfb.lightning import ConvergenceMonitor


class Lagrangian(LightningModule):
    def __init__(self, n):
        super().__init__()
        self.A = (torch.eye(n) - torch.eye(n).roll(1, 0).tril()).flip(0).double() / 4
        self.b = torch.tensor([0.25] * (n - 1) + [-1.0]).double()
        self.x, self.y = (torch.nn.Parameter(torch.zeros_like(self.b)) for _ in range(2))

    def training_step(self, _):
        image = self.A @ self.x
        return image @ image - self.x[-1] / 4 + self.y @ (image - self.b)

    def configure_optimizers(self):
        l1 = {"prox": prox.L1()}
        return FastRFB(paired_groups(self.x, self.y, zero_sum=True, generator_options=l1))


def main(n: int = 200):
    stop = EarlyStopping("tangent_residual/total", stopping_threshold=1e-3, patience=100)
    callbacks = [ConvergenceMonitor(exact=True), stop]
    trainer = Trainer(accelerator="cpu", max_epochs=100, callbacks=callbacks)
    trainer.fit(model := Lagrangian(n), range(1000))
    residual = trainer.callback_metrics["tangent_residual/total"]
    print(f"The tangent residual is {residual:.1e} after {trainer.global_step:,} gradients")
    return model.x.detach()


if __name__ == "__main__":
    auto_cli(main)
