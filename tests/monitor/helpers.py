"""Ways to feed a monitor with gradients whose nature is known."""

import math

import torch

from torch_fastrfb import GameMonitor


class Drifting(torch.optim.Optimizer):
    """Gradient descent with the least overhead. Its lr is per unit of ``units``."""

    def __init__(self, params, lr=1e-3, units=1.0):
        super().__init__(params, {"lr": lr})
        self.units = units

    def step(self, closure=None):
        for group in self.param_groups:
            for param in (param for param in group["params"] if param.grad is not None):
                param.sub_(param.grad, alpha=group["lr"] / self.units)


def fed(*series, units=1.0, **options):
    """Return a monitor of the player "p", each of whose tensors got one series of gradients."""
    params = [torch.randn(each.shape[1:], dtype=each.dtype) for each in series]
    opt = Drifting(params, units=units)
    monitor = GameMonitor(p=opt, **options)
    feed(opt, *(each * units for each in series))
    return monitor


def feed(opt, *series):
    params = [param for group in opt.param_groups for param in group["params"]]
    for gradients in zip(*series, strict=True):
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        opt.step()


def waves(steps, size, period):
    """Return a sine of amplitude 1 in each coordinate, with phases spread evenly."""
    phases = torch.arange(steps)[:, None] / period + torch.arange(size) / max(size, 3)
    return (2 * math.pi * phases).sin()


def bilinear(build, steps, curvature=0.0):
    """Play min_x max_y ⟨x, My⟩ − Σy, plus a quadratic term each, with exact gradients."""
    x, y = torch.tensor([1.0, -0.5]), torch.tensor([0.5, 1.0])
    M = torch.tensor([[0.8, 0.5], [-0.6, 0.7]])
    opt = build([{"params": [x], "name": "x"}, {"params": [y], "name": "y"}])
    monitor = GameMonitor(opt)
    for _ in range(steps):
        x.grad, y.grad = M @ y + curvature * x, 1 - M.T @ x + curvature * y
        opt.step()
    return monitor


def verdicts(monitor):
    return {name: finding.verdict for name, finding in monitor.diagnosis().items()}
