"""A classifier that must recall 90% of every digit, trained through its Lagrangian.

Two digits are made rare. Their multipliers rise until the classifier serves them too. A label
drawn from the softmax makes recall differentiable.
"""

import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from torch.nn.functional import cross_entropy, one_hot

from torch_fastrfb import Minimax, prox
from torch_fastrfb.vision import load_images


def train(inputs, labels, target, steps):
    model, multipliers = torch.nn.Linear(64, 10), torch.zeros(10, requires_grad=True)
    members = one_hot(labels) / labels.bincount()
    groups = [
        {"params": model.parameters(), "weight_decay": 0.01},
        {"params": [multipliers], "maximize": True, "prox": prox.NonNegative()},
    ]
    opt = Minimax(groups, lr=3e-3)

    def measure():
        losses = cross_entropy(model(inputs), labels, reduction="none")
        return losses.mean(), (-losses).exp() @ members

    for _ in range(steps):
        loss, recall = measure()
        opt.zero_grad()
        (loss + multipliers @ (target - recall)).backward()
        opt.step()
    opt.eval()
    return measure()[1].detach()


def main(target: float = 0.9, steps: int = 1500, out: str = "constrained_classifier.png"):
    torch.manual_seed(0)
    images, labels = load_images("digits")
    kept = ((labels != 3) & (labels != 8)) | (torch.rand(len(labels)) < 0.15)

    figure, worst = Figure(figsize=(7, 3), layout="constrained"), {}
    axes = figure.subplots()
    for name, bound, offset in (("plain", 0.0, -0.2), ("constrained", target, 0.2)):
        recall = train(images[kept].flatten(1), labels[kept], bound, steps)
        axes.bar(torch.arange(10) + offset, recall, 0.4, label=name)
        worst[name] = recall.min().item()
    axes.axhline(target, color="black", linestyle=":", label="target")
    axes.set(xticks=range(10), xlabel="digit (3 and 8 are rare)", ylabel="training recall")
    figure.legend(loc="outside right upper")
    figure.savefig(out)
    return worst


if __name__ == "__main__":
    print("recall of the worst class:", auto_cli(main))
