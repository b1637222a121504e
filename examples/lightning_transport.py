"""Neural optimal transport under Lightning, with no inner loop.

A map moves Gaussian points as little as it can, and a potential pushes them onto the target. The
true map is known here. TensorBoard shows how far each player looks ahead, as reflection/<player>.
"""

import torch
from jsonargparse import auto_cli
from lightning.pytorch import LightningModule, Trainer
from torch import nn

from torch_fastrfb import Minimax, paired_groups
from torch_fastrfb.lightning import ConvergenceMonitor


def true_map(x):
    return x / 2 + (2 * x).tanh()  # increasing in each coordinate, and so optimal


def mlp(outputs):
    hidden = nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


class Transport(LightningModule):
    def __init__(self):
        super().__init__()
        self.map, self.potential = mlp(2), mlp(1)

    def training_step(self, _):
        x, other = torch.randn(2, 256, 2, device=self.device)
        moved = self.map(x)
        cost = (moved - x).square().sum(1).mean() / 2
        return cost - self.potential(moved).mean() + self.potential(true_map(other)).mean()

    def configure_optimizers(self):
        groups = paired_groups(self.map, self.potential, zero_sum=True)
        return Minimax(groups, lr=2e-3).keep_average(self.map)


def main(steps: int = 1500):
    torch.manual_seed(0)
    model = Transport()
    Trainer(max_epochs=1, callbacks=[ConvergenceMonitor()]).fit(model, range(steps))
    x = torch.randn(5000, 2)
    unexplained = ((model.map(x) - true_map(x)).square().mean() / true_map(x).var()).item()
    print(f"The map leaves {100 * unexplained:.2f}% of the target's variance unexplained")
    return unexplained


if __name__ == "__main__":
    auto_cli(main)
