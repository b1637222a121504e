"""The image networks, the augmentation and the Fréchet distance."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_fastrfb.vision import Generator
from torch_fastrfb.vision.augmentation import augment
from torch_fastrfb.vision.frechet import FrechetDistance
from torch_fastrfb.vision.plain import PlainDiscriminator, PlainGenerator


def convolutions(network):
    return sum(isinstance(module, nn.Conv2d | nn.ConvTranspose2d) for module in network.modules())


def test_every_even_size_keeps_its_depth():
    with torch.device("meta"):
        for size in (8, 10, 14, 28, 50, 100, 150, 250):
            generator, power = PlainGenerator(size, 3), 2 ** int(np.log2(size))
            assert convolutions(generator) >= convolutions(PlainGenerator(power, 3))
            assert sum(param.numel() for param in generator.parameters()) < 4e6
            images = generator(torch.randn(2, 64))
            assert images.shape == (2, 3, size, size)
            assert PlainDiscriminator(size, 3)(images).shape == (2, 1)
        with pytest.warns(UserWarning, match="125×125 after 1 conv"):
            Generator(250)


def test_a_new_generator_draws_no_chequerboard():
    torch.manual_seed(0)
    generator = PlainGenerator(32, 3)
    for layer in generator.modules():
        if isinstance(layer, nn.ConvTranspose2d):
            x = torch.randn(2, layer.in_channels, 5, 5)
            mixed = torch.einsum("nihw,io->nohw", x, layer.weight.sum((2, 3)) / 4)
            smooth = nn.functional.interpolate(mixed, scale_factor=2, mode="bilinear")
            difference = layer(x) - layer.bias[:, None, None] - smooth
            assert difference[..., 1:-1, 1:-1].abs().max() < 1e-5
    images = generator(torch.randn(2, 64))
    assert torch.allclose(images[..., ::2, ::2], images[..., 1::2, 1::2], atol=1e-6)


@pytest.mark.parametrize("n", [1, 3, 4, 10])
def test_the_discriminator_is_told_the_spread_of_each_four_images(n):
    torch.manual_seed(0)
    discriminator, images, told = PlainDiscriminator(16, 3), torch.randn(n, 3, 16, 16), []
    discriminator.variety.register_forward_pre_hook(lambda _, inputs: told.extend(inputs))
    discriminator(images).sum().backward()
    features = discriminator.body(images).detach().numpy()
    for i in range(n):
        group = features[[(i // 4 * 4 + j) % n for j in range(4)]]
        assert told[0][i].item() == pytest.approx(np.sqrt(group.var(0) + 1e-6).mean(), rel=1e-4)
    assert all(param.grad.isfinite().all() for param in discriminator.parameters())


def test_augmentation_is_affine_with_exact_gradients_and_differs_by_image():
    def seeded(images):
        torch.manual_seed(0)
        return augment(images)

    images = torch.randn(1, 3, 8, 8, dtype=torch.float64).repeat(2, 1, 1, 1).requires_grad_()
    assert torch.autograd.gradcheck(seeded, images)
    assert not torch.allclose(*seeded(images))
    kept = (augment(torch.ones(500, 1, 32, 32)) != 0).float().mean((1, 2, 3))
    assert 0.5 < kept.min() < kept.mean() < 0.8  # a cut of up to 1/4, and a shift of up to 1/8


def test_the_distance_is_frechets():
    class Pixels(nn.Flatten):
        num_features = 4

    real, fake = torch.randn(300, 1, 2, 2), 0.5 * torch.randn(200, 1, 2, 2).cumsum(-1) + 1
    a, b = (images.flatten(1).double().numpy().T for images in (real, fake))
    spread = np.cov(a) + np.cov(b) - 2 * scipy.linalg.sqrtm(np.cov(a) @ np.cov(b))
    expected = np.sum((a.mean(1) - b.mean(1)) ** 2) + np.trace(spread)
    assert FrechetDistance(real, torch.zeros(300), Pixels())(fake) == pytest.approx(expected)


def test_it_puts_no_float64_on_the_device():
    class LikeMPS(TorchDispatchMode):
        """Meta tensors stand in for a device that has none. Reading one gives made-up values."""

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            on_device = args and torch.is_tensor(args[0]) and args[0].is_meta
            if on_device and op is torch.ops.aten._local_scalar_dense.default:
                return True if args[0].dtype == torch.bool else 1
            if on_device and (kwargs or {}).get("device") == torch.device("cpu"):
                return torch.rand(args[0].shape)
            out = op(*args, **kwargs or {})
            assert not (torch.is_tensor(out) and out.is_meta and out.dtype == torch.float64)
            return out

    images = torch.zeros(8, 1, 8, 8, device="meta")
    with LikeMPS():
        assert FrechetDistance(images, torch.zeros(8, device="meta").long())(images) > 0
