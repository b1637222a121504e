"""Learn the walls of a room from where it stops people, by backpropagating through a QP.

Each person walks as near to a goal as the room allows: min ½‖x − goal‖² subject to Ax ≤ b. The
model sees goals and end points, and learns A and b.
"""

import math

import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure

from torch_fastrfb import cones
from torch_fastrfb.solvers import ConeProgram, Quadratic, solve


def walk(A, b, goals):
    problem = ConeProgram(A, b, cones.NonNegative(), h=Quadratic(torch.eye(2).double(), -goals))
    return solve(problem, tol=1e-8).x


def walls(turns):
    angles = 2 * math.pi * torch.tensor(turns).double()
    return torch.stack([angles.cos(), angles.sin()], 1)


def main(steps: int = 100, out: str = "qp_layer.png"):
    torch.manual_seed(0)
    room = walls([0.05, 0.2, 0.45, 0.6, 0.85]), torch.tensor([1.5, 1.0, 1.8, 1.2, 0.8]).double()
    goals, unseen = 2 * torch.randn(2, 200, 2).double()
    ends = walk(*room, goals)

    A, b = (
        walls([0.0, 0.2, 0.4, 0.6, 0.8]).requires_grad_(),
        torch.ones(5).double().requires_grad_(),
    )
    first, opt = walk(A, b, unseen).detach(), torch.optim.Adam([A, b], lr=0.05, betas=(0.7, 0.99))
    for _ in range(steps):
        opt.zero_grad()
        (walk(A, b, goals) - ends).square().mean().backward()
        opt.step()

    last, truth = walk(A, b, unseen).detach(), walk(*room, unseen)
    figure = Figure(figsize=(8, 4), layout="constrained")
    for axes, guess, title in zip(
        figure.subplots(1, 2), (first, last), ("before", "after"), strict=True
    ):
        axes.scatter(*truth.T, s=40, color="lightgrey", label="true end points")
        axes.scatter(*guess.T, s=6, color="C0", label="predicted")
        axes.set(aspect="equal", title=f"{title} training")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(out, bbox_inches="tight")
    return [(guess - truth).norm(dim=1).mean().item() for guess in (first, last)]


if __name__ == "__main__":
    print("mean error on unseen goals, before and after:", auto_cli(main))
