import functools
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.games import Nets, batches, close, flat, same
from tests.lightning.helpers import loader, trainer
from torch_fastrfb.lightning import GAN, SampleGrid
from torch_fastrfb.lightning.dcgan import DCGAN, Images

REAL = [batch[:, :2] for batch in batches(4, torch.float32)]


def tiny(kind=GAN, **options):
    return kind(*Nets(torch.float32).children(), latent_dim=3, **options)


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_each_player_is_clipped_by_itself(algorithm):
    class Lopsided(GAN):
        def losses(self, real, fake):
            g_loss, d_loss = super().losses(real, fake)
            return 1e3 * g_loss, 1e6 * d_loss

    model = tiny(Lopsided, method="gda", lr=1.0)
    before = [flat(player) for player in model.children()]
    trainer(gradient_clip_val=0.01, gradient_clip_algorithm=algorithm).fit(model, loader(REAL[:1]))
    for player, start in zip(model.children(), before, strict=True):
        moved = (flat(player) - start).norm(2 if algorithm == "norm" else torch.inf)
        assert moved.item() == pytest.approx(0.01, rel=1e-3)


def test_the_average_is_of_the_iterates_and_is_what_samples():
    seen = []

    def note(fit, module, *_):
        with fit.optimizers[0].at_iterate():
            seen.append(flat(module.generator))

    model = tiny(average_decay=0.5, lr=0.05)
    trainer(LambdaCallback(on_train_batch_end=note)).fit(model, loader(REAL))
    close(flat(model.average), functools.reduce(lambda a, b: (a + b) / 2, seen), 1e-6)
    noise = torch.randn(2, 3)
    same(model.eval()(noise), model.average(noise))


def test_a_gradient_penalty_with_accumulation_bf16_and_evaluation():
    class Penalised(GAN):
        def losses(self, real, fake):
            real = real.detach().requires_grad_()
            score = self.discriminator(real)
            (slope,) = torch.autograd.grad(score.sum(), real, create_graph=True)
            g_loss, d_loss = super().losses(real, fake)
            return g_loss, d_loss + slope.square().mean()

    model, fit = tiny(Penalised), trainer(precision="bf16-mixed", accumulate_grad_batches=2)
    before = flat(model)
    fit.fit(model, loader(REAL), loader(REAL))
    (scores,) = fit.test(model, loader(REAL), verbose=False)
    assert fit.global_step == 2
    assert (flat(model) != before).all()
    assert 0 < scores["test_loss/discriminator"] < 3


@pytest.mark.parametrize("name", ["FastRFBAdam", "ExtraAdam"])
def test_a_resumed_fit_is_exact_from_every_save_point(name):
    def run(seed, *savers, path=None):
        seed_everything(seed)
        model = DCGAN(size=8, width=2, latent_dim=3, method=name)
        fit = trainer(*savers, max_epochs=3)
        fit.fit(model, Images(batch_size=590), ckpt_path=path, weights_only=True)  # 3 per epoch
        return model.state_dict()

    expected = run(
        0,
        ModelCheckpoint("step", "{step}", every_n_train_steps=1, save_top_k=-1),
        ModelCheckpoint("epoch", "{step}", save_top_k=-1),
    )
    paths = sorted(Path().glob("*/step=*.ckpt"))
    assert len(paths) == 12
    for path in paths:
        same(run(1, path=path), expected)
    same(DCGAN.load_from_checkpoint("step/step=9.ckpt", weights_only=True).state_dict(), expected)


def test_sample_grids_reach_tensorboard_and_disturb_nothing():
    def run(*callbacks, logger=False):
        seed_everything(0)
        model = DCGAN(size=8, width=2, average_decay=None)
        trainer(*callbacks, logger=logger, max_steps=5).fit(model, Images())
        return model.state_dict()

    board = TensorBoardLogger(".")
    same(run(SampleGrid(every_n_steps=2), logger=board), run())
    assert [image.step for image in EventAccumulator(board.log_dir).Reload().Images("samples")] == [
        2,
        4,
        5,
    ]


def test_an_unknown_method_names_the_nearest():
    with pytest.raises(ValueError, match="did you mean 'FastRFBAdam'"):
        tiny(method="FastRBFAdam")


def test_options_and_precisions_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="options cannot set lr"):
        tiny(options={"lr": 0.1})
    with pytest.raises(ValueError, match="half precision"):
        trainer(precision="bf16-true").fit(tiny(average_decay=0.99), loader(REAL))


def test_it_can_be_pickled_for_spawned_ranks():
    model = tiny(average_decay=0.9)
    same(flat(pickle.loads(pickle.dumps(model))), flat(model))
