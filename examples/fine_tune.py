"""Adapt a pretrained ResNet-18 to unlabelled digits of another kind, against a domain critic.

The network learns labels from clean digits, and also to give features from which the critic cannot
tell those from digits on a striped ground. It runs under bf16 autocast, and accumulates gradients.
It reads about 85% of those right, and about 50% with ``--adversarial 0``. The weights come from the
model hub, by way of timm: install the [pretrained] extra.
"""

import timm
import torch
from jsonargparse import auto_cli
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, interpolate

from torch_fastrfb import Minimax, averaged_copy, paired_groups
from torch_fastrfb.vision import load_images


def main(
    steps: int = 100,
    adversarial: float = 0.3,
    network: str = "resnet18.a1_in1k",
    pretrained: bool = True,
):
    torch.manual_seed(0)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    images, labels = (each.to(device) for each in load_images("digits"))
    clean = interpolate(images, 32, mode="bilinear").expand(-1, 3, -1, -1)
    striped = torch.maximum(clean, torch.rand(len(clean), 3, 32, 1, device=device) / 2 - 1)
    source, target, unseen = torch.randperm(len(clean)).split([750, 750, len(clean) - 1500])

    backbone = timm.create_model(network, pretrained=pretrained, num_classes=0)
    head = nn.Linear(backbone.num_features, 10)
    model = nn.Sequential(backbone, head).to(device)
    critic = nn.Sequential(nn.Linear(backbone.num_features, 128), nn.ReLU(), nn.Linear(128, 1))
    opt = Minimax(paired_groups(model, critic.to(device)), lr=2e-3).keep_average(model)
    is_target = torch.arange(32, device=device).ge(16).float()

    for _ in range(steps):
        opt.zero_grad()
        for _ in range(2):
            labelled, unlabelled = (part[torch.randint(750, (16,))] for part in (source, target))
            with torch.autocast(device.type, torch.bfloat16):
                features = backbone(torch.cat([clean[labelled], striped[unlabelled]]))
                missed = cross_entropy(head(features[:16]), labels[labelled])
                guesses = critic(features)[:, 0]
                told = binary_cross_entropy_with_logits(guesses, is_target)
                fooled = binary_cross_entropy_with_logits(guesses, 1 - is_target)
            loss = opt.game_loss(generator=missed + adversarial * fooled, discriminator=told)
            (loss / 2).backward()
        opt.step()

    adapted = averaged_copy(model).eval()
    torch.save(adapted.state_dict(), "fine_tune.pt")
    with torch.no_grad():
        right = (adapted(striped[unseen]).argmax(1) == labels[unseen]).float().mean().item()
    print(f"{right:.1%} of unseen striped digits are read right")
    return right


if __name__ == "__main__":
    auto_cli(main)
