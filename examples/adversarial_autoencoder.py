"""A reconstruction loss with an adversarial term: an autoencoder for digits, under Lightning."""

import torch
from jsonargparse import auto_cli
from lightning.pytorch import Trainer, seed_everything
from torch import nn
from torch.nn.functional import l1_loss, relu
from torch.utils.data import DataLoader

from torch_fastrfb.lightning import GAN, ConvergenceMonitor
from torch_fastrfb.vision import Discriminator, Generator, load_images, save_grid, tile


class Autoencoder(GAN):
    def make_fakes(self, batch):
        return self(batch)

    def batch_losses(self, batch, fakes):
        real_score, fake_score = self.discriminator(batch), self.discriminator(fakes)
        d_loss = relu(1 - real_score).mean() + relu(1 + fake_score).mean()
        return l1_loss(fakes, batch) - 0.02 * fake_score.mean(), d_loss


def main(steps: int = 1500, code: int = 8, out: str = "adversarial_autoencoder.png"):
    seed_everything(0)
    images, _ = load_images("digits")
    seen, unseen = images[:-300], images[-300:]
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(64, 128), nn.SiLU(), nn.Linear(128, code))
    network = nn.Sequential(encoder, Generator(size=8, latent_dim=code))
    model = Autoencoder(network, Discriminator(size=8), alternating=True)

    trainer = Trainer(max_steps=steps, callbacks=[ConvergenceMonitor()])
    trainer.fit(model, DataLoader(seen, batch_size=64, shuffle=True))
    outputs = model.eval()(unseen).detach()
    save_grid(tile(torch.cat([unseen[:12], outputs[:12]]), columns=12), out)
    return l1_loss(outputs, unseen).item(), (unseen - seen.median(0).values).abs().mean().item()


if __name__ == "__main__":
    print("L1 error on unseen digits, and that of the best constant:", auto_cli(main))
