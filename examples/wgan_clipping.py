"""A Wasserstein GAN whose weight clipping is a box prox, so the game is plainly zero-sum."""

import torch
from jsonargparse import auto_cli
from torch import nn

from torch_fastrfb import Minimax, paired_groups, prox
from torch_fastrfb.vision import Generator, load_images, save_grid, tile


def main(steps: int = 3000, out: str = "wgan_clipping.png"):
    torch.manual_seed(0)
    images, _ = load_images("digits")
    generator = Generator(size=8, latent_dim=16)
    critic = nn.Sequential(nn.Flatten(), nn.Linear(64, 512), nn.LeakyReLU(0.2), nn.Linear(512, 1))
    clipped = {"prox": prox.Box(-0.1, 0.1)}
    groups = paired_groups(generator, critic, zero_sum=True, discriminator_options=clipped)
    opt = Minimax(groups, lr=2e-3).keep_average(generator)

    for _ in range(steps):
        real, fake = images[torch.randint(len(images), (128,))], generator(torch.randn(128, 16))
        opt.zero_grad()
        (critic(real).mean() - critic(fake).mean()).backward()
        opt.step()

    opt.eval()  # the critic's iterate lies in the box; its query point may not
    with opt.at_average():
        samples = generator.eval()(torch.randn(1000, 16)).detach()
    save_grid(tile(samples[:64]), out)
    return samples, critic


if __name__ == "__main__":
    auto_cli(main)
