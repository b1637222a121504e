"""A Wasserstein GAN with a gradient penalty: two losses from one forward pass."""

import torch
from jsonargparse import auto_cli
from torch import nn

from torch_fastrfb import Minimax, paired_groups
from torch_fastrfb.vision import Generator, load_images, save_grid, tile


def main(steps: int = 3000, out: str = "wgan_penalty.png"):
    torch.manual_seed(0)
    images, _ = load_images("digits")
    generator = Generator(size=8, latent_dim=16)
    critic = nn.Sequential(nn.Flatten(), nn.Linear(64, 512), nn.LeakyReLU(0.2), nn.Linear(512, 1))
    opt = Minimax(paired_groups(generator, critic), lr=2e-3).keep_average(generator)

    for _ in range(steps):
        real, fake = images[torch.randint(len(images), (128,))], generator(torch.randn(128, 16))
        between = real.lerp(fake, torch.rand(128, 1, 1, 1))
        (slope,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
        penalty = (slope.flatten(1).norm(dim=1) - 1).square().mean()
        distance = critic(real).mean() - critic(fake).mean()
        opt.zero_grad()
        opt.game_loss(generator=distance, discriminator=penalty - distance).backward()
        opt.step()

    with opt.at_average():
        samples = generator.eval()(torch.randn(1000, 16)).detach()
    save_grid(tile(samples[:64]), out)
    return samples


if __name__ == "__main__":
    auto_cli(main)
