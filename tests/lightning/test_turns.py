"""How a GAN's players take turns, and which parameters train."""

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from tests.games import Nets, batches, close, flat, same
from tests.lightning.helpers import Memory, Paired, loader, take_turns, trainer
from torch_fastrfb import ExtraAdam, ReflectedAdam
from torch_fastrfb.lightning import ConvergenceMonitor


def paired(kind=Paired, dtype=torch.float64, **options):
    return kind(*Nets(dtype).children(), **{"average_decay": None, "lr": 0.01} | options)


def mixed_16():
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256.0))]


@pytest.mark.parametrize("kind", [torch.optim.Adam, ReflectedAdam, ExtraAdam])
def test_alternating_equals_the_usual_loop_with_two_optimizers(kind):
    """Five batches in twos, so that the last step has only one, of half the weight."""
    data = batches(5)
    model = paired(method=kind, alternating=True, n_critic=2, discriminator_lr=0.03)
    (fit := trainer(accumulate_grad_batches=2, gradient_clip_val=0.1)).fit(model, loader(data))
    nets = Nets()
    opts = {
        "generator": kind(nets.generator.parameters(), 0.01),
        "discriminator": kind(nets.discriminator.parameters(), 0.03),
    }
    for step in (data[:2], data[2:4], data[4:]):
        for name in ("discriminator", "discriminator", "generator"):
            nets.zero_grad()
            (sum(nets(batch)[name] for batch in step) / 2).backward()
            nn.utils.clip_grad_norm_(getattr(nets, name).parameters(), 0.1)
            opts[name].step()
    for opt in opts.values():
        getattr(opt, "eval", bool)()
    close(flat(model), flat(nets), 1e-8)
    assert fit.global_step == 3


def test_a_subclasss_own_steps_run_in_every_turn_on_that_turns_batch():
    seen, stepped = [], []

    class Mine(Paired):
        def training_step(self, batch, batch_idx):
            seen.append((batch_idx, batch.sum().item()))
            return super().training_step(batch.mul_(2), batch_idx)

        def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
            optimizer.step(closure=optimizer_closure)
            stepped.append([net[0].weight.grad is not None for net in self.children()])

    data, model = batches(2), paired(Mine, method="SGD", alternating=True)
    expected = [(index, batch.sum().item()) for index, batch in enumerate(data)]
    trainer(accumulate_grad_batches=2).fit(model, loader(data))
    assert seen == 2 * expected
    assert stepped == [[False, True], [True, False]]
    close(flat(model), take_turns([2 * torch.cat(batches(2))], 0.01))


def test_a_loss_may_differentiate_with_respect_to_either_player():
    class Balanced(Paired):
        def batch_losses(self, batch, fakes):
            losses = super().batch_losses(batch, fakes)
            for loss, net in zip(losses, self.children(), strict=True):
                slopes.append(torch.autograd.grad(loss, net[0].weight, retain_graph=True)[0])
            return losses

    slopes, model = [], paired(Balanced, method="SGD", alternating=True)
    trainer().fit(model, loader(batches(2)))
    assert [bool(slope.any()) for slope in slopes] == [True] * 8
    close(flat(model), take_turns(batches(2), 0.01))


@pytest.mark.parametrize("alternating", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
def test_players_may_be_frozen_for_a_while(alternating, scaled):
    frozen, moved = ["d", "", "g", "gd", ""], []

    class Pausing(Paired):
        def training_step(self, batch, batch_idx):
            for letter, net in zip("gd", self.children(), strict=True):
                net.requires_grad_(letter not in frozen[batch_idx])
            return super().training_step(batch, batch_idx)

        def on_train_batch_start(self, *_):
            self.before = [flat(net) for net in self.children()]

        def on_train_batch_end(self, *_):
            pairs = zip(self.before, self.children(), strict=True)
            moved.append([not torch.equal(before, flat(net)) for before, net in pairs])

    model = paired(Pausing, torch.float32, alternating=alternating, average_decay="auto")
    fit = trainer(plugins=mixed_16() if scaled else [], gradient_clip_val=1.0)
    fit.fit(model, loader(batches(5, torch.float32)))
    assert moved == [[letter not in each for letter in "gd"] for each in frozen]


@pytest.mark.parametrize("name", ["adam", "ReflectedAdam"])
def test_alternating_under_16_mixed_charts_both_players(name):
    memory, monitor = Memory(), ConvergenceMonitor(exact=True)
    fit = trainer(monitor, logger=memory, log_every_n_steps=2, plugins=mixed_16())
    decay = None if name == "adam" else 0.9
    model = paired(Paired, torch.float32, method=name, alternating=True, average_decay=decay)
    fit.fit(model, loader(batches(2, torch.float32)))
    for quantity in ("velocity", "tangent_residual"):
        for player in ("generator", "discriminator"):
            assert 0 < memory.rows[1][f"{quantity}/{player}"] < 9


@pytest.mark.parametrize("group", [None, "other", "generator"])
def test_a_parameter_of_neither_player_is_refused_until_it_joins_one(group):
    class Scaled(Paired):
        def batch_losses(self, batch, fakes):
            g_loss, d_loss = super().batch_losses(batch, fakes)
            return g_loss * self.head.weight.sum() * self.frozen, d_loss

        def configure_optimizers(self):
            opt = super().configure_optimizers()
            if group:
                opt.add_param_group({"params": [self.head.weight], "player": group})
            return opt

    model = paired(Scaled, alternating=True)
    model.head, model.unused = nn.Linear(1, 1), nn.Linear(1, 1)
    model.frozen = nn.Parameter(torch.ones(()), requires_grad=False)
    before = [flat(model.head), flat(model.generator)]
    if group == "generator":
        trainer().fit(model, loader(batches(1)))
        assert not torch.equal(flat(model.head), before[0])
    else:
        with pytest.raises(ValueError, match=r"depends on head\.weight, which neither player"):
            trainer().fit(model, loader(batches(1)))
        same([flat(model.head), flat(model.generator)], before)


def test_an_epoch_that_is_cut_short_leaves_no_batch_for_the_next():
    class Cut(Paired):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if (self.current_epoch, batch_idx) == (0, 1) else None

    model = paired(Cut, method="SGD", alternating=True)
    trainer(accumulate_grad_batches=2, max_epochs=2).fit(model, loader(batches(2)))
    close(flat(model), take_turns([torch.cat(batches(2))], 0.01))
