"""Distributionally robust training: an adversary on the simplex reweights the classes.

Two digits are made rare. Plain training neglects them; training against the worst mixture of
classes does not.
"""

import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from torch.nn.functional import cross_entropy, one_hot

from torch_fastrfb import FastRFB, prox
from torch_fastrfb.vision import load_images


def train(inputs, labels, robust, steps):
    model = torch.nn.Linear(64, 10)
    members = one_hot(labels).float()
    weights = members.mean(0).requires_grad_(robust)
    groups = [
        {"params": model.parameters(), "name": "classifier", "prox": prox.SquaredL2(0.03)},
        {"params": [weights], "name": "adversary", "prox": prox.Simplex(), "maximize": True},
    ]
    opt = FastRFB(groups, lr=0.05)
    for _ in range(steps):
        losses = cross_entropy(model(inputs), labels, reduction="none")
        opt.zero_grad()
        (weights @ (losses @ members / members.sum(0))).backward()
        opt.step()
    opt.eval()
    return model


def main(steps: int = 1500, out: str = "robust_classifier.png"):
    torch.manual_seed(0)
    images, labels = load_images("digits")
    inputs, held_out = images.flatten(1), torch.rand(len(labels)) < 0.4
    rare = (labels == 3) | (labels == 8)
    kept = ~held_out & (~rare | (torch.rand(len(labels)) < 0.15))

    figure, worst = Figure(figsize=(7, 3), layout="constrained"), {}
    axes = figure.subplots()
    for name, offset in (("plain", -0.2), ("robust", 0.2)):
        model = train(inputs[kept], labels[kept], name == "robust", steps)
        right = (model(inputs).argmax(1) == labels).float()
        accuracy = [right[held_out & (labels == digit)].mean().item() for digit in range(10)]
        axes.bar(torch.arange(10) + offset, accuracy, 0.4, label=name)
        worst[name] = min(accuracy)
    axes.set(xticks=range(10), xlabel="digit (3 and 8 are rare)", ylabel="held-out accuracy")
    figure.legend(loc="outside right upper")
    figure.savefig(out)
    return worst


if __name__ == "__main__":
    print("accuracy on the worst class:", auto_cli(main))
