import functools
import pickle

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.games import Nets, batches, flat, same
from tests.lightning.helpers import Automatic, Manual, Memory, loader, trainer
from torch_fastrfb import FastRFB, FastRFBAdam, GameMonitor
from torch_fastrfb.lightning import GAN, ConvergenceMonitor

PLAYERS = ("total", "generator", "discriminator")


def logged(model, data, monitor, every=2, **options):
    memory = Memory()
    trainer(monitor, logger=memory, log_every_n_steps=every, **options).fit(model, loader(data))
    return {
        step: {k: v for k, v in row.items() if k != "epoch"} for step, row in memory.rows.items()
    }


def gradient_norm(nets, group):
    params = (getattr(nets, group) if group else nets).parameters()
    return torch.cat([param.grad.flatten() for param in params]).norm()


def test_values_match_the_optimizers_own(representative):
    model, nets = Automatic(representative), Nets()
    rows = logged(model, batches(4), ConvergenceMonitor(exact=True))
    opt, expected = representative(nets.groups()), {}
    for step, batch in enumerate(batches(4)):
        decay = [opt.defaults.get("weight_decay", 0) * p.detach() for p in nets.parameters()]
        nets.fit(opt, [batch])
        for param, penalty in zip(nets.parameters(), decay, strict=True):
            param.grad += 0 if opt.defaults.get("decoupled_weight_decay") else penalty
        measures = {
            "velocity": opt.velocity,
            "tangent_residual_estimate": functools.partial(gradient_norm, nets),
            "tangent_residual": functools.partial(
                opt.tangent_residual, lambda batch=batch: opt.game_loss(**nets(batch)).backward()
            ),
        }
        expected[step] = {
            f"{tag}/{player}": float(measure(group=None if player == "total" else player))
            for tag, measure in measures.items()
            for player in PLAYERS
        }
        for player in ("generator", "discriminator"):
            expected[step] |= {f"{k}/{player}": float(v) for k, v in opt.adapted(player).items()}
    assert ("reflection/generator" in rows[1]) == (str(representative) == "Minimax")
    assert ("step_size/generator" in rows[1]) == (str(representative) == "FindsItsStep")
    assert rows == {step: pytest.approx(expected[step], rel=1e-5) for step in (1, 3)}
    opt.eval()
    same(flat(model), flat(nets))


@pytest.mark.parametrize("build", [FastRFBAdam, torch.optim.Adam])
def test_several_optimizers_under_manual_optimization_share_the_tags(build):
    model = Manual(build)
    (row,) = logged(model, batches(2), ConvergenceMonitor(exact=Nets.forward)).values()
    for name, net in model.named_children():  # which the fit has left at the iterate
        net.zero_grad()
        Nets.forward(model, batches(2)[1])[name].backward()
        assert row[f"tangent_residual/{name}"] == pytest.approx(float(gradient_norm(model, name)))
    quantities = ("velocity", "tangent_residual_estimate", "tangent_residual")
    assert set(row) == {f"{quantity}/{player}" for quantity in quantities for player in PLAYERS}
    parts = torch.tensor([row["velocity/generator"], row["velocity/discriminator"]])
    assert row["velocity/total"] == pytest.approx(parts.norm().item())


def test_stock_sgd_moves_lr_times_its_gradient():
    model = Manual(functools.partial(torch.optim.SGD, lr=0.1))
    (row,) = logged(model, batches(2), ConvergenceMonitor()).values()
    gradient = torch.cat([p.grad.flatten() for p in model.generator.parameters()]).norm().item()
    assert row["tangent_residual_estimate/generator"] == pytest.approx(gradient)
    assert row["velocity/total"] == pytest.approx(0.1 * row["tangent_residual_estimate/total"])


def test_a_bound_is_tagged_as_one():
    model = Automatic(lambda groups: FastRFB(groups, 0.1, prox=lambda x, step: x.clamp(max=0.3)))
    (row,) = logged(model, batches(2), ConvergenceMonitor(exact=True)).values()
    assert "tangent_residual_bound/total" in row
    assert "tangent_residual/total" not in row


@pytest.mark.parametrize(
    "build", [lambda: Automatic(FastRFBAdam), lambda: Manual(torch.optim.Adam)]
)
def test_nothing_is_measured_on_other_steps(build, monkeypatch):
    for name in ("metrics", "exact_residuals"):
        monkeypatch.setattr(GameMonitor, name, lambda *_: pytest.fail("measured"))
    assert logged(build(), batches(4), ConvergenceMonitor(exact=Nets.forward), every=5) == {}


def test_accumulated_batches_are_not_steps():
    rows = logged(
        Automatic(FastRFBAdam), batches(8), ConvergenceMonitor(), accumulate_grad_batches=2
    )
    assert list(rows) == [1, 3]


def test_callbacks_can_watch_even_when_epochs_are_shorter_than_the_interval():
    stopper = EarlyStopping("velocity/total", stopping_threshold=1e3)
    saver = ModelCheckpoint("best", monitor="tangent_residual_estimate/generator")
    fit = trainer(ConvergenceMonitor(), stopper, saver, max_epochs=5, limit_val_batches=0)
    fit.fit(Automatic(FastRFBAdam), loader(batches(3)))
    assert fit.global_step == 3
    nets = Nets()
    nets.fit(FastRFBAdam(nets.groups()), batches(3))
    expected = gradient_norm(nets, "generator").item()
    assert saver.best_model_score.item() == pytest.approx(expected)


def test_tensorboard_gets_the_curves():
    board = TensorBoardLogger(".")
    fit = trainer(ConvergenceMonitor(), logger=board, log_every_n_steps=2)
    fit.fit(Manual(torch.optim.Adam), loader(batches(18)))
    events = EventAccumulator(board.log_dir).Reload()
    assert [event.step for event in events.Scalars("velocity/generator")] == [*range(1, 18, 2)]
    assert events.Scalars("gradient_noise/total")[0].step == events.Images("path/generator")[0].step
    assert [event.step for event in events.Tensors("diagnosis/text_summary")] == [1]


@pytest.mark.parametrize("build", [FastRFBAdam, torch.optim.Adam])
def test_nan_is_reported_with_its_player(build):
    data = batches(1)
    data[0][0, 0] = torch.nan  # in the real data, which the discriminator meets first
    with pytest.warns(RuntimeWarning, match="'discriminator' is nan at step .* lr is too large"):
        logged(Manual(build), data, ConvergenceMonitor(), every=1)


def test_exact_needs_a_loss_under_manual_optimization():
    with pytest.raises(ValueError, match="lambda module, batch"):
        logged(Manual(FastRFBAdam), batches(2), ConvergenceMonitor(exact=True))


def test_a_stock_player_that_skips_the_logged_batches_is_still_charted():
    class Critic(Manual):
        def training_step(self, batch, batch_idx):
            opt, name = (1, "generator") if batch_idx % 2 == 0 else (0, "discriminator")
            self.zero_grad()
            self.manual_backward(Nets.forward(self, batch)[name])
            self.optimizers()[opt].step()

    assert (
        logged(Critic(torch.optim.Adam), batches(4), ConvergenceMonitor())[3]["velocity/generator"]
        > 0
    )


def test_the_loss_scale_reaches_no_chart():
    class Stock(Automatic):
        def training_step(self, batch):
            return self.nets(batch)["discriminator"]

    def run(**options):
        model = Stock(functools.partial(torch.optim.Adam, fused=True), torch.float32)
        return logged(
            model, batches(1, torch.float32), ConvergenceMonitor(exact=True), 1, **options
        )[0]

    scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
    assert run(plugins=[MixedPrecision("16-mixed", "cpu", scaler)]) == pytest.approx(
        run(), rel=0.02
    )


def test_the_modules_own_buffers_survive_the_exact_residual():
    class Counting(Automatic):
        def training_step(self, batch):
            self.calls += 1
            return super().training_step(batch)

    model = Counting(FastRFBAdam)
    model.register_buffer("calls", torch.zeros(()))
    logged(model, batches(4), ConvergenceMonitor(exact=True))
    assert model.calls == 4


@pytest.mark.parametrize(
    ("saver", "options"),
    [({"every_n_train_steps": 3}, {"limit_val_batches": 0}), ({}, {"val_check_interval": 3})],
)
def test_checkpoints_within_an_epoch_are_ranked_by_their_own_step(saver, options):
    saver = ModelCheckpoint("best", "{step}", "velocity/total", save_top_k=9, **saver)
    fit = trainer(ConvergenceMonitor(), saver, **options)
    fit.fit(Automatic(FastRFBAdam), loader(batches(7)), loader(batches(1)))
    nets, expected = Nets(), []
    opt = FastRFBAdam(nets.groups())
    for start in (0, 3):
        nets.fit(opt, batches(7)[start : start + 3])
        expected.append(opt.velocity().item())
    assert [score.item() for score in saver.best_k_models.values()] == pytest.approx(expected)


def test_the_scalers_overflow_does_not_reach_the_exact_residual():
    def run(interval):
        scaler = torch.amp.GradScaler("cpu", 256.0, 4096.0, growth_interval=interval)
        model, plugin = (
            Automatic(FastRFBAdam, torch.float32),
            MixedPrecision("16-mixed", "cpu", scaler),
        )
        data = batches(1, torch.float32)
        return logged(model, data, ConvergenceMonitor(exact=True), 1, plugins=[plugin])[0]

    assert run(interval=1) == pytest.approx(run(interval=99), rel=0.02)


def test_a_player_in_two_groups_beside_a_learning_rate_monitor():
    def build(groups):
        first, *rest = groups[0]["params"]
        parts = {"input": [first], "body": rest}
        split = [{"params": ps, "name": n, "player": "generator"} for n, ps in parts.items()]
        return FastRFBAdam([*split, groups[1]])

    memory = Memory()
    fit = trainer(ConvergenceMonitor(), LearningRateMonitor(), logger=memory, log_every_n_steps=1)
    fit.fit(Automatic(build), loader(batches(1)))
    assert {"velocity/generator", "lr-FastRFBAdam/body"} <= memory.rows[0].keys()
    assert "velocity/body" not in memory.rows[0]


def test_a_player_who_has_stopped_does_not_repeat_its_last_value():
    class Stopping(Manual):
        def training_step(self, batch, batch_idx):
            for opt, name in zip(self.optimizers(), ("discriminator", "generator"), strict=True):
                if name == "generator" or batch_idx < 4:
                    opt.zero_grad()
                    self.manual_backward(Nets.forward(self, batch)[name])
                    opt.step()

    monitor = ConvergenceMonitor()
    rows = logged(Stopping(torch.optim.Adam), batches(40), monitor, every=4)
    first, *later = (row.get("velocity/discriminator") for row in rows.values())
    assert first > 0
    assert later == [None] * 7 + [0, 0]
    assert monitor.diagnosis()["discriminator"].verdict == "idle"


def test_a_resumed_fit_logs_the_same_curves():
    def fit(epochs, path=None):
        memory, monitor = Memory(), ConvergenceMonitor(per_module=True)
        own = trainer(monitor, logger=memory, log_every_n_steps=9, max_epochs=epochs)
        own.fit(Automatic(FastRFBAdam), loader(batches(9)), ckpt_path=path, weights_only=True)
        own.save_checkpoint("last.ckpt")
        assert pickle.loads(pickle.dumps(monitor)).state_dict() == {}
        return memory.rows

    whole = fit(2)
    fit(1)
    assert fit(2, "last.ckpt") == {17: whole[17]}
    assert "gradient_noise/generator/0" in whole[17]


@pytest.mark.parametrize("losses", ["default", "overridden", "joined"])
def test_a_gan_hands_over_its_scores(losses):
    class Overridden(GAN):
        def losses(self, real, fake):
            on_fake, on_real = self.discriminator(fake), self.discriminator(real)
            return -on_fake.mean(), (on_fake - on_real).mean()

    class Joined(GAN):
        def losses(self, real, fake):
            on_real, on_fake = self.discriminator(torch.cat([real, fake])).chunk(2)
            self.record_scores(on_real, on_fake)
            return -on_fake.mean(), (on_fake - on_real).mean()

    kind = {"default": GAN, "overridden": Overridden, "joined": Joined}[losses]
    real = batches(1)[0][:, :2]
    row = logged(kind(*Nets().children(), 3), [real], ConvergenceMonitor(exact=True), every=1)[0]
    expected = Nets().discriminator(real)
    assert row["discriminator_score/real"] == pytest.approx(expected.mean().item())
    assert row["discriminator_score/real_positive"] == (expected > 0).float().mean()
    assert row["discriminator_score/fake"] != row["discriminator_score/real"]
