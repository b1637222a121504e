"""A DCGAN under Lightning, on MNIST, Fashion-MNIST, CIFAR-10 or a folder of images.

python examples/lightning_dcgan.py                  # Debian's dataset-fashion-mnist
python examples/lightning_dcgan.py --source cifar10 --root data --download true
python examples/lightning_dcgan.py --source folder --root photos
"""

from jsonargparse import auto_cli
from lightning.pytorch import Trainer, seed_everything
from torch.nn.functional import relu
from torch.utils.data import DataLoader

from torch_fastrfb.lightning import GAN, ConvergenceMonitor, SampleGrid
from torch_fastrfb.vision import Discriminator, Generator, load_images, save_grid


class HingeGAN(GAN):
    def losses(self, real, fake):
        real_score, fake_score = self.discriminator(real), self.discriminator(fake)
        return -fake_score.mean(), relu(1 - real_score).mean() + relu(1 + fake_score).mean()


def main(
    source: str = "fashion-mnist",
    root: str | None = None,
    download: bool = False,
    steps: int = 2000,
    width: int = 16,
    out: str = "lightning_dcgan.png",
):
    seed_everything(0)
    images, _ = load_images(source, root, download=download)
    channels, size = images.shape[1:3]
    networks = Generator(size, channels, width), Discriminator(size, channels, width)
    model = HingeGAN(*networks, latent_dim=64, lr=3e-3, alternating=True)

    grid = SampleGrid()
    trainer = Trainer(max_steps=steps, callbacks=[ConvergenceMonitor(), grid])
    trainer.fit(model, DataLoader(images, batch_size=64, shuffle=True))
    save_grid(grid.draw(trainer, model), out)
    return model.eval()(model.noise(1000))


if __name__ == "__main__":
    auto_cli(main)
