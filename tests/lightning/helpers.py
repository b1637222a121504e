import functools

import torch
from lightning.fabric.utilities import registry
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import Logger

from tests.games import Nets, flat
from torch_fastrfb.lightning import GAN

# Each new Trainer would read the entry points of every installed package again.
registry.entry_points = functools.cache(registry.entry_points)


class Memory(Logger):
    name, version = "memory", 0

    def __init__(self):
        super().__init__()
        self.rows = {}

    def log_hyperparams(self, *args, **kwargs):
        pass

    def log_metrics(self, metrics, step):
        self.rows.setdefault(step, {}).update(metrics)


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(type(callback).__name__ == "ModelCheckpoint" for callback in callbacks)
    defaults = {"accelerator": "cpu", "max_epochs": 1, "enable_checkpointing": saves}
    return Trainer(callbacks=list(callbacks), **quiet | defaults | options)


def loader(data):
    return torch.utils.data.DataLoader(data, batch_size=None)


class Automatic(LightningModule):
    """A user's own module, with one optimizer."""

    def __init__(self, build=None, dtype=torch.float64):
        super().__init__()
        self.build, self.nets, self.seen = build, Nets(dtype), []

    def configure_optimizers(self):
        return self.build(self.nets.groups())

    def training_step(self, batch):
        return self.optimizers().game_loss(**self.nets(batch))

    def validation_step(self, batch):
        self.seen.append(torch.cat([p.flatten() for p in self.parameters()]))
        self.log("val", -float(self.global_step))

    test_step = validation_step

    def predict_step(self, batch):
        return torch.cat([p.flatten() for p in self.parameters()])


class Manual(LightningModule):
    """The usual alternating loop, with unnamed groups."""

    def __init__(self, build):
        super().__init__()
        self.build, self.automatic_optimization = build, False
        self.generator, self.discriminator = Nets().children()

    def configure_optimizers(self):
        return [self.build(net.parameters()) for net in (self.discriminator, self.generator)]

    def training_step(self, batch):
        for opt, name in zip(self.optimizers(), ("discriminator", "generator"), strict=True):
            opt.zero_grad()
            self.manual_backward(Nets.forward(self, batch)[name])
            opt.step()


class Paired(GAN):
    """The game of ``Nets``, whose batches bring the generator's noise along."""

    def make_fakes(self, batch):
        return self(batch[:, 2:])

    def batch_losses(self, batch, fakes):
        return self.losses(batch[:, :2], fakes)


def take_turns(data, lr, frozen=()):
    """The weights after alternating SGD, in which the (step, player) pairs ``frozen`` pass."""
    nets = Nets()
    for step, batch in enumerate(data):
        for name in ("discriminator", "generator"):
            nets.zero_grad()
            nets(batch)[name].backward()
            if (step, name) not in frozen:
                torch.optim.SGD(getattr(nets, name).parameters(), lr).step()
    return flat(nets)
