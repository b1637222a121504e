"""A task that fine-tunes a real pretrained network. It had no part in choosing any default."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task
from torch_fastrfb.benchmarks.ours.tuned.tasks import Adaptation, channels_last
from torch_fastrfb.vision.frechet import PRETRAINED


class Backbone(nn.Module):
    """ResNet-18 from the model hub, with a new head. It returns its features and its logits."""

    def __init__(self, classes: int) -> None:
        import timm

        super().__init__()
        self.network: Any = timm.create_model(PRETRAINED, pretrained=True, num_classes=classes)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        config = self.network.pretrained_cfg
        mean, std = (images.new_tensor(config[key])[:, None, None] for key in ("mean", "std"))
        maps = self.network.forward_features(((images + 1) / 2 - mean) / std)
        features = self.network.forward_head(maps, pre_logits=True)
        return features, self.network.get_classifier()(features)


class FineTuning(Adaptation):
    """``adaptation`` at 32×32 with a pretrained ResNet-18, under bf16 autocast and accumulation."""

    steps, lowest_lr, usual, tuning_seeds = 200, 2.5e-4, Recipe(1e-4, (0.9, 0.999)), 1
    size, batch_size, features, accumulated = 32, 16, 512, 2

    def players(self) -> tuple[nn.Module, nn.Module]:
        judge = nn.Sequential(nn.Linear(self.features, 128), nn.ReLU(), nn.Linear(128, 1))
        return channels_last(Backbone(10), judge)

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        g_opt.zero_grad()
        for _ in range(self.accumulated):
            with torch.autocast(self.device.type, torch.bfloat16):
                loss = self.joint_loss(g, d, progress)
            (loss / self.accumulated).backward()
        g_opt.step()


PRETRAINED_TASKS: dict[str, type[Task]] = {"fine-tuning": FineTuning}
