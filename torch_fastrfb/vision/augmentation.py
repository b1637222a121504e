"""Differentiable augmentation (Zhao et al., 2020), which keeps a small set from being memorised."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def augment(images: Tensor) -> Tensor:
    """Change each image's brightness, saturation and contrast, shift it, and cut a square out.

    The discriminator sees real and generated images through this alike, so none of it is learnt.
    """
    n, _, side, _ = images.shape
    brightness, saturation, contrast = torch.rand(3, n, 1, 1, 1, device=images.device).to(images)
    images = images + (brightness - 0.5)
    images = images.mean(1, keepdim=True).lerp(images, 2 * saturation)
    images = images.mean((1, 2, 3), keepdim=True).lerp(images, contrast + 0.5)

    reach, pixels = side // 8, torch.arange(side, device=images.device)
    rows, columns = torch.randint(2 * reach + 1, (2, n, 1), device=images.device) + pixels
    padded, each = pad(images, (reach,) * 4), torch.arange(n, device=images.device)[:, None, None]
    images = padded[each, :, rows[:, :, None], columns[:, None]].permute(0, 3, 1, 2)

    near = (pixels - torch.randint(side, (2, n, 1), device=images.device)).abs() < side / 4
    return images * ~(near[0, :, None, :, None] & near[1, :, None, None])
