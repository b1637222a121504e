"""The GANs that release 0.3 stored; see fixtures/write_format_4.py."""

import io
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

from tests.fixtures.write_format_4 import GANS, players, samples
from tests.games import close, flat, same
from tests.lightning.helpers import loader, trainer
from torch_fastrfb import FastRFBAdam, Minimax
from torch_fastrfb.lightning import GAN

STORED = torch.load(Path(__file__).parents[1] / "fixtures/gans-format-4.pt")
DATA = list(1 + torch.randn(6, 8, 2, generator=torch.Generator().manual_seed(1)))


def load(name, entry):
    return torch.load(io.BytesIO(STORED[name][entry]), weights_only=entry == "checkpoint")


def parameters(weights, prefix):
    return torch.cat([weights[prefix + n].flatten() for n, _ in players()[0].named_parameters()])


def noting_iterates(found):
    """A callback that adds each new iterate of the generator to ``found``."""

    def note(fit, gan, *_):
        iterates = fit.optimizers[0].iterates()
        point = torch.cat([iterates[param].flatten() for param in gan.generator.parameters()])
        if not torch.allclose(point, found[-1], rtol=0, atol=1e-6):
            found.append(point)

    return LambdaCallback(on_train_batch_end=note)


def averaged(weights, iterates, decay):
    average = parameters(weights, "average.module.")
    for k, iterate in enumerate(iterates, start=int(weights["average.n_averaged"]) + 1):
        average = average.lerp(iterate, max(16 / (k + 15), 1 - decay))
    return average


@pytest.mark.parametrize("name", GANS)
def test_a_checkpoint_and_a_pickle_give_their_samples(name):
    generator, discriminator = players()
    file = io.BytesIO(STORED[name]["checkpoint"])
    opened = GAN.load_from_checkpoint(file, generator=generator, discriminator=discriminator)
    for gan in (opened, load(name, "pickle")):
        same(samples(gan), STORED[name]["samples"])
        assert gan.method.__name__ == GANS[name].get("method", "FastRFBAdam")
        assert gan.average_decay == GANS[name].get("average_decay")


@pytest.mark.parametrize("name", GANS)
def test_a_checkpoint_goes_on_as_it_would_have(name):
    """The run is stored once more on its way, and has to stay what it was."""
    Path("gan.ckpt").write_bytes(STORED[name]["checkpoint"])
    weights, onward = load(name, "checkpoint")["state_dict"], STORED[name]["onward"]
    iterates = [parameters(weights, "generator.")]
    for steps in (6, 12):
        gan = GAN(*players(), latent_dim=3, lr=0.01, **GANS[name])
        fit = trainer(noting_iterates(iterates), max_steps=steps, max_epochs=-1)
        fit.fit(gan, loader(DATA), ckpt_path="gan.ckpt", weights_only=True)
        fit.save_checkpoint("gan.ckpt", weights_only=False)
        if steps == 6:
            same(samples(gan), STORED[name]["samples"])
    if gan.method is Minimax:  # whose step was another: its turns and their length must hold
        way, old_way = iterates[-1] - iterates[0], parameters(onward, "generator.") - iterates[0]
        assert len(iterates) == 1 + 6 // (gan.n_critic + 1)
        assert way @ old_way > 0
        assert 0.7 < way.norm() / old_way.norm() < 1.3
    else:
        close(iterates[-1], parameters(onward, "generator."), 1e-5)
        close(gan.discriminator.weight.detach(), onward["discriminator.weight"], 1e-5)
    if "average_decay" in GANS[name]:
        close(flat(gan.generator), averaged(weights, iterates[1:], 0.9), 1e-5)
    else:
        close(samples(gan), STORED[name]["onward samples"], 1e-5)


def test_a_pickle_trains_on_from_its_iterate_and_keeps_its_average():
    gan, weights = load("averaged", "pickle"), load("averaged", "checkpoint")["state_dict"]
    iterates, starts = [parameters(weights, "generator.")], []
    start = LambdaCallback(on_train_start=lambda *_: starts.append(flat(gan.generator)))
    (fit := trainer(start, noting_iterates(iterates))).fit(gan, loader(DATA[:3]))
    assert type(fit.optimizers[0]) is FastRFBAdam
    same(starts, iterates[:1])
    close(flat(gan.generator), averaged(weights, iterates[2:], 0.9), 1e-6)


def test_weights_that_were_written_into_an_opened_pickle_stay():
    gan = load("averaged", "pickle")
    gan.generator.load_state_dict(players()[0].state_dict())
    gan.lr = 0.0
    trainer().fit(gan, loader(DATA[:1]))
    same(flat(gan.generator), flat(players()[0]))
