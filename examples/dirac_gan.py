"""The Dirac GAN of Mescheder, Geiger and Nowozin (2018): GDA spirals out, the others converge.

The generator is one number θ, the data sit at 0, and the discriminator is x ↦ ψx.
"""

import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from torch.nn.functional import logsigmoid

from torch_fastrfb import GDA, OGDA, ExtraGradient, FastOGDA, FastRFB, paired_groups


def trajectory(method, steps):
    theta, psi = (torch.ones((), requires_grad=True) for _ in range(2))
    opt = method(paired_groups(theta, psi, zero_sum=True), lr=0.4)
    path = [(1.0, 1.0)]
    for _ in range(steps):
        opt.zero_grad()
        logsigmoid(-psi * theta).backward()
        opt.step()
        with opt.at_iterate():
            path.append((theta.item(), psi.item()))
    return torch.tensor(path)


def main(steps: int = 400, out: str = "dirac_gan.png"):
    figure = Figure(figsize=(13, 3), layout="constrained")
    methods = (GDA, ExtraGradient, OGDA, FastOGDA, FastRFB)
    distances = {}
    for axes, method in zip(figure.subplots(1, 5, sharex=True, sharey=True), methods, strict=True):
        path = trajectory(method, steps)
        distances[method.__name__] = distance = path[-1].norm().item()
        axes.plot(*path.T, linewidth=1)
        axes.plot(0, 0, "k+")
        axes.set(title=f"{method.__name__}\nends {distance:.1e} away", xlabel="θ", ylabel="ψ")
    figure.savefig(out)
    return distances


if __name__ == "__main__":
    print(auto_cli(main))
