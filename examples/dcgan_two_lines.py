"""An ordinary alternating DCGAN loop. Only the lines that build optimizers and save are new."""

from pathlib import Path

import torch
from jsonargparse import auto_cli
from torch.nn.functional import softplus

from torch_fastrfb import Minimax, averaged_copy
from torch_fastrfb.vision import Discriminator, Generator, load_images, save_grid, tile


def main(source: str = "digits", steps: int = 2000, out: str = "dcgan_two_lines.png"):
    torch.manual_seed(0)
    images, _ = load_images(source)
    channels, size = images.shape[1:3]
    generator, discriminator = Generator(size, channels), Discriminator(size, channels)

    # g_opt = torch.optim.Adam(generator.parameters(), lr=3e-3, betas=(0.5, 0.999))
    # d_opt = torch.optim.Adam(discriminator.parameters(), lr=3e-3, betas=(0.5, 0.999))
    g_opt = Minimax(generator.parameters(), lr=3e-3, betas=(0.5, 0.999)).keep_average(generator)
    d_opt = Minimax(discriminator.parameters(), lr=3e-3, betas=(0.5, 0.999))

    for _ in range(steps):
        real, fake = images[torch.randint(len(images), (64,))], generator(torch.randn(64, 64))
        d_opt.zero_grad()
        d_loss = softplus(-discriminator(real)) + softplus(discriminator(fake.detach()))
        d_loss.mean().backward()
        d_opt.step()

        g_opt.zero_grad()
        softplus(-discriminator(fake)).mean().backward()
        g_opt.step()

    torch.save(averaged_copy(generator).state_dict(), weights := Path(out).with_suffix(".pt"))

    saved = Generator(size, channels).eval()
    saved.load_state_dict(torch.load(weights))
    samples = saved(torch.randn(1000, 64)).detach()
    save_grid(tile(samples[:64]), out)
    return samples


if __name__ == "__main__":
    auto_cli(main)
