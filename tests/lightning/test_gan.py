import itertools
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.callbacks import LambdaCallback, LearningRateFinder, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from tests.games import Nets, batches, close, flat, same
from tests.lightning.helpers import Manual, Paired, loader, trainer
from torch_fastrfb import ExtraAdam, Minimax, Reflected, paired_groups
from torch_fastrfb.cli.gan.images import Images
from torch_fastrfb.cli.gan.model import ImageGAN
from torch_fastrfb.lightning import GAN, SampleGrid
from torch_fastrfb.lightning.gan import non_saturating
from torch_fastrfb.optim._engine import iterates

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


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, Minimax),
        ({"average_decay": 0.1}, Minimax),
        ({"average_decay": 0.1, "method": "Adam"}, Reflected),
    ],
)
def test_the_average_is_of_the_iterates_and_is_what_samples(options, kind):
    seen, drawn, noise = [], [], torch.randn(2, 3)

    def note(fit, module, *_):
        with fit.optimizers[0].at_iterate():
            seen.append(flat(module.generator))
        drawn.append(module.eval()(noise).detach())
        module.train()

    model = tiny(lr=0.05, **options)
    (fit := trainer(LambdaCallback(on_train_batch_end=note))).fit(model, loader(REAL))
    average = seen[0]
    for k, iterate in enumerate(seen, start=1):
        average = average.lerp(iterate, max(16 / (k + 15), 1 - options.get("average_decay", 1)))
    assert type(fit.optimizers[0]) is kind
    close(flat(model.generator), average, 1e-6)
    same(model.eval()(noise), drawn[-1])


@pytest.mark.parametrize("decay", ["auto", 0.9])
def test_a_subclasss_adam_takes_adams_steps_with_an_average_or_without(decay):
    class Scheduled(Paired):
        def configure_optimizers(self):
            opt = torch.optim.Adam(paired_groups(self.generator, self.discriminator), 0.01)
            return [opt], [torch.optim.lr_scheduler.StepLR(opt, 1)]

    model, nets = Scheduled(*Nets().children(), average_decay=decay), Nets()
    trainer(max_epochs=2).fit(model, loader(batches(2)))
    opt = torch.optim.Adam(nets.parameters())
    for opt.param_groups[0]["lr"] in (0.01, 0.001):
        for batch in batches(2):
            losses = nets(batch)
            nets.zero_grad()
            for name, net in nets.named_children():
                losses[name].backward(inputs=list(net.parameters()), retain_graph=True)
            opt.step()
    close(flat(model.discriminator), flat(nets.discriminator))
    assert torch.allclose(flat(model.generator), flat(nets.generator), 0, 1e-9) == (decay == "auto")


def test_each_of_several_loaders_is_evaluated():
    model, fit, both = tiny(), trainer(), [loader(REAL[:1]), loader(REAL[1:2])]
    fit.fit(model, loader(REAL[:1]), both)
    together = [fit.callback_metrics[f"val_loss/discriminator/dataloader_idx_{i}"] for i in "01"]
    alone = [fit.validate(model, each, verbose=False)[0]["val_loss/discriminator"] for each in both]
    assert together == alone
    assert len(fit.test(model, both, verbose=False)) == 2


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


@pytest.mark.parametrize(
    "options",
    [{"alternating": True}, {"method": "ExtraAdam"}, {"method": "Adam", "average_decay": 0.9}],
)
def test_a_resumed_fit_is_exact_from_every_save_point(options):
    def networks():
        layers = nn.Linear(3, 4, bias=False), nn.BatchNorm1d(4), nn.Linear(4, 2)
        critic = nn.utils.spectral_norm(nn.Linear(2, 1))
        return {"generator": nn.Sequential(*layers), "discriminator": critic}

    def run(seed, *savers, path=None):
        seed_everything(seed)
        model = GAN(**networks(), latent_dim=3, **options)
        fit = trainer(*savers, max_epochs=2)
        fit.fit(model, loader(REAL[:1] * 2), ckpt_path=path, weights_only=True)
        return model.state_dict()

    expected = run(
        0,
        ModelCheckpoint("step", "{step}", every_n_train_steps=1, save_top_k=-1),
        ModelCheckpoint("epoch", "{step}", save_top_k=-1),
    )
    paths = sorted(Path().glob("*/step=*.ckpt"))
    assert len(paths) == 6
    for path in paths:
        same(run(1, path=path), expected)
    same(GAN.load_from_checkpoint("step/step=4.ckpt", **networks()).state_dict(), expected)


def test_the_commands_dcgan_resumes_exactly_in_mid_epoch():
    def run(seed, *savers, path=None):
        seed_everything(seed)
        model, fit = ImageGAN(8, 1, 2, 3, network="dcgan"), trainer(*savers, max_steps=3)
        fit.fit(model, Images(batch_size=8), ckpt_path=path, weights_only=True)
        return model.state_dict()

    expected = run(0, ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1))
    same(run(1, path="step=1.ckpt"), expected)
    same(ImageGAN.load_from_checkpoint("step=3.ckpt", weights_only=True).state_dict(), expected)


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
        model = ImageGAN(size=8, width=2, network="dcgan")
        trainer(*callbacks, logger=logger, max_steps=5).fit(model, Images(batch_size=4))
        return model.state_dict()

    board = TensorBoardLogger(".")
    same(run(SampleGrid(every_n_steps=2), logger=board), run())
    assert [image.step for image in EventAccumulator(board.log_dir).Reload().Images("samples")] == [
        2,
        4,
        5,
    ]


def test_under_manual_optimization_a_grid_has_the_step_of_the_scalars():
    class Blank(SampleGrid):
        def draw(self, trainer, pl_module):
            return torch.zeros(1, 2, 2)

    board = TensorBoardLogger(".")
    trainer(Blank(2), logger=board).fit(Manual(torch.optim.Adam), loader(batches(3)))
    images = EventAccumulator(board.log_dir).Reload().Images("samples")
    assert [image.step for image in images] == [2, 3]


def test_an_unknown_method_names_the_nearest():
    with pytest.raises(ValueError, match="did you mean 'FastRFBAdam'"):
        tiny(method="FastRBFAdam")


def test_options_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="options cannot set lr"):
        tiny(options={"lr": 0.1})
    with pytest.raises(ValueError, match="needs alternating=True"):
        tiny(n_critic=2)
    with pytest.raises(ValueError, match="average_decay must be"):
        tiny(average_decay=1)


def test_the_average_of_half_precision_weights_is_kept_in_float32():
    (fit := trainer(precision="bf16-true")).fit(tiny(average_decay=0.99), loader(REAL[:2]))
    assert fit.optimizers[0].state_dict()["state"][0]["average"].dtype == torch.float32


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
    generator = nn.Sequential(norm(nn.Linear(6, 5, bias=False)), nn.BatchNorm1d(5), nn.Linear(5, 2))
    model = GAN(generator, nn.Linear(2, 1), 6, "Adam", 0.05, average_decay=0.95)
    trainer().fit(model, loader(REAL * 5))
    weight = generator.eval()[0](torch.eye(6))
    assert torch.linalg.matrix_norm(weight, 2).item() == pytest.approx(1, abs=0.03)
    assert generator[1].num_batches_tracked == 20


def test_the_average_needs_no_swap_while_it_trains(monkeypatch):
    swaps, model = [], tiny(average_decay=0.9)
    monkeypatch.setattr(
        iterates, "switch", lambda bucket, training: swaps.append(model.global_step)
    )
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


@pytest.mark.parametrize("alternating", [False, True])
def test_a_subclass_sees_the_whole_batch_and_makes_its_own_fakes(alternating):
    """An image-to-image game on batches that are dicts, against the plain loop."""

    def losses(discriminator, batch, output):
        g_loss, d_loss = non_saturating(discriminator(batch["target"]), discriminator(output))
        return g_loss + (output - batch["target"]).abs().mean(), d_loss

    class Translation(GAN):
        def make_fakes(self, batch):
            return {"output": self(batch["input"])}

        def batch_losses(self, batch, fakes):
            return losses(self.discriminator, batch, fakes["output"])

    data = [{"input": batch[:, 2:], "target": batch[:, :2]} for batch in batches(4)]
    model = Translation(*Nets().children(), method="SGD", lr=0.1, alternating=alternating)
    nets = Nets()
    trainer().fit(model, loader(data), loader(data))
    for batch, moving in itertools.product(data, [[1], [0]] if alternating else [[0, 1]]):
        both = losses(nets.discriminator, batch, nets.generator(batch["input"]))
        players = [list(net.parameters()) for net in nets.children()]
        grads = [
            torch.autograd.grad(*p, retain_graph=True) for p in zip(both, players, strict=True)
        ]
        for index in moving:
            for param, grad in zip(players[index], grads[index], strict=True):
                param.data -= 0.1 * grad
    close(flat(model), flat(nets))
    with pytest.raises(ValueError, match="no latent_dim"):
        model.noise(1)
