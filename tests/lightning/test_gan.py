import functools
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.callbacks import LambdaCallback, LearningRateFinder, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch_fastrfb.lightning.dcgan import DCGAN, Images

from tests.games import Nets, batches, close, flat, same
from tests.lightning.helpers import Memory, loader, trainer
from torch_fastrfb import ExtraAdam, ReflectedAdam
from torch_fastrfb.lightning import GAN, ConvergenceMonitor, SampleGrid
from torch_fastrfb.lightning.average import Average
from torch_fastrfb.lightning.gan import non_saturating
from torch_fastrfb.optim._engine import modes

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


@pytest.mark.parametrize(("name", "alternating"), [("ReflectedAdam", True), ("ExtraAdam", False)])
def test_a_resumed_fit_is_exact_from_every_save_point(name, alternating):
    def run(seed, *savers, path=None):
        seed_everything(seed)
        model = DCGAN(size=8, width=2, latent_dim=3, method=name, alternating=alternating)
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


def test_a_sample_grid_needs_noise_or_a_draw_of_its_own():
    class Autoencoder(GAN):
        def make_fakes(self, batch):
            return self(batch)

    class Blank(SampleGrid):
        def draw(self, trainer, pl_module):
            return torch.zeros(1, 2, 2)

    model, board = Autoencoder(nn.Linear(2, 2), nn.Linear(2, 1)), TensorBoardLogger(".")
    with pytest.raises(ValueError, match="no latent_dim"):
        (fit := trainer(SampleGrid(), logger=board)).fit(model, loader(REAL))
    assert fit.global_step == 0
    trainer(Blank(), logger=board).fit(model, loader(REAL))
    assert len(EventAccumulator(board.log_dir).Reload().Images("samples")) == 1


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
    with pytest.raises(ValueError, match="needs alternating=True"):
        tiny(n_critic=2)
    with pytest.raises(ValueError, match="half precision"):
        trainer(precision="bf16-true").fit(tiny(average_decay=0.99), loader(REAL))


def test_it_can_be_pickled_for_spawned_ranks():
    model = tiny(average_decay=0.9)
    same(flat(pickle.loads(pickle.dumps(model))), flat(model))


def test_a_subclass_may_replace_every_empty_hook():
    class Mine(GAN):
        def configure_callbacks(self):
            return LambdaCallback()

    for hook in (
        "on_fit_start",
        "on_train_batch_start",
        "on_save_checkpoint",
        "on_load_checkpoint",
    ):
        setattr(Mine, hook, lambda self, *_: None)

    def run(kind, seed, steps, path=None):
        seed_everything(seed)
        fit = trainer(max_epochs=steps)
        fit.fit(model := tiny(kind), loader(REAL), ckpt_path=path, weights_only=True)
        fit.save_checkpoint("last.ckpt", weights_only=False)
        return flat(model)

    expected = run(GAN, 0, 2)
    run(Mine, 0, 1)
    same(run(Mine, 1, 2, "last.ckpt"), expected)


@pytest.mark.parametrize("norm", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_an_averaged_spectral_norm_stays_at_one(norm):
    live = nn.Sequential(norm(nn.Linear(6, 5, bias=False)), nn.BatchNorm1d(5))
    average = Average(live, 0.95)
    for _ in range(150):
        with torch.no_grad():
            next(live.parameters()).add_(0.05 * torch.randn(5, 6))
            live(torch.randn(4, 6))
        average.update_parameters(live)
    weight = average.eval().module[0](torch.eye(6))
    assert torch.linalg.matrix_norm(weight, 2).item() == pytest.approx(1, abs=0.03)
    assert average.module[1].num_batches_tracked == 150


def test_the_average_neither_waits_for_the_device_nor_swaps(monkeypatch):
    live = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)).to("meta")  # whose .item() raises
    Average(live, 0.9).to("meta").update_parameters(live)
    swaps, model = [], tiny(average_decay=0.9)
    monkeypatch.setattr(modes, "switch", lambda bucket, training: swaps.append(model.global_step))
    trainer().fit(model, loader(REAL))
    assert set(swaps) == {4}


def test_a_learning_rate_finder_in_mid_fit():
    class Finder(LearningRateFinder):
        def on_fit_start(self, *_):
            pass

        def on_train_epoch_start(self, fit, module):
            if fit.current_epoch == 1:
                self.lr_find(fit, module)

    finder = Finder(num_training_steps=4, update_attr=False)
    plain, searched = tiny(), tiny()
    trainer(max_epochs=3).fit(plain, loader(REAL))
    trainer(finder, max_epochs=3).fit(searched, loader(REAL))
    assert finder.optimal_lr.results["lr"]
    same(flat(searched), flat(plain))


class Recorded(GAN):
    def noise(self, n):
        self.drawn = [*getattr(self, "drawn", []), super().noise(n)]
        return self.drawn[-1]


@pytest.mark.parametrize("kind", [torch.optim.Adam, ReflectedAdam, ExtraAdam])
def test_alternating_equals_the_usual_loop_with_two_optimizers(kind):
    data, nets = [batch[:, :2] for batch in batches(12)], Nets()
    options = {"alternating": True, "n_critic": 2, "discriminator_lr": 0.03}
    model = Recorded(*Nets().children(), 3, kind, 0.01, **options)
    trainer(accumulate_grad_batches=2).fit(model, loader(data))
    opts = {
        "generator": kind(nets.generator.parameters(), 0.01),
        "discriminator": kind(nets.discriminator.parameters(), 0.03),
    }
    joined = torch.cat([torch.cat(data), torch.cat(model.drawn)], 1).split(16)
    for batch, name in zip(
        joined, ["discriminator", "discriminator", "generator"] * 2, strict=True
    ):
        nets.zero_grad()
        nets(batch)[name].backward()
        opts[name].step()
    for opt in opts.values():
        getattr(opt, "eval", bool)()
    close(flat(model), flat(nets), 1e-8)


@pytest.mark.parametrize("name", ["adam", "ReflectedAdam"])
def test_alternating_under_16_mixed_charts_both_players(name):
    scaler, memory = torch.amp.GradScaler("cpu", init_scale=256.0), Memory()
    plugins = [MixedPrecision("16-mixed", "cpu", scaler)]
    fit = trainer(
        ConvergenceMonitor(exact=True), logger=memory, log_every_n_steps=2, plugins=plugins
    )
    fit.fit(tiny(method=name, alternating=True, average_decay=0.9), loader(REAL))
    for quantity in ("velocity", "tangent_residual"):
        assert all(
            0 < memory.rows[3][f"{quantity}/{p}"] < 9 for p in ("generator", "discriminator")
        )


def test_a_method_given_as_a_class_comes_back_or_is_asked_for():
    def reloaded(method, **given):
        (fit := trainer()).fit(tiny(method=method), loader(REAL))
        fit.save_checkpoint("last.ckpt", weights_only=True)
        nets = dict(Nets(torch.float32).named_children())
        return GAN.load_from_checkpoint("last.ckpt", weights_only=True, **nets, **given)

    assert reloaded(ExtraAdam).method is ExtraAdam
    assert torch.load("last.ckpt")["noise_stream"]["batches"] == 4
    with pytest.raises(ValueError, match="the class Mine; pass it again"):
        reloaded(type("Mine", (ExtraAdam,), {}))


def test_the_average_soon_forgets_the_untrained_weights():
    live = nn.Linear(1, 1, bias=False)
    average = Average(live, 0.999)
    for value in [0.0] * 10 + [1.0] * 90:
        nn.init.constant_(live.weight, value)
        average.update_parameters(live)
    assert average.module.weight > 0.999


@pytest.mark.parametrize("alternating", [False, True])
def test_a_subclass_sees_the_whole_batch_and_makes_its_own_fakes(alternating):
    """An image-to-image game on batches that are dicts, against the plain loop."""

    def losses(discriminator, batch, output):
        g_loss, d_loss = non_saturating(discriminator(batch["target"]), discriminator(output))
        return g_loss + (output - batch["target"]).abs().mean(), d_loss

    class Paired(GAN):
        def make_fakes(self, batch):
            return {"output": self(batch["input"])}

        def batch_losses(self, batch, fakes):
            return losses(self.discriminator, batch, fakes["output"])

    data = [{"input": batch[:, 2:], "target": batch[:, :2]} for batch in batches(4)]
    model, nets = Paired(*Nets().children(), method="SGD", lr=0.1, alternating=alternating), Nets()
    trainer().fit(model, loader(data), loader(data))
    for step, batch in enumerate(data):
        both = losses(nets.discriminator, batch, nets.generator(batch["input"]))
        players = [list(net.parameters()) for net in nets.children()]
        grads = [
            torch.autograd.grad(*p, retain_graph=True) for p in zip(both, players, strict=True)
        ]
        for index in [1 - step % 2] if alternating else [0, 1]:
            for param, grad in zip(players[index], grads[index], strict=True):
                param.data -= 0.1 * grad
    close(flat(model), flat(nets))
    with pytest.raises(ValueError, match="no latent_dim"):
        model.noise(1)
