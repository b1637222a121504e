"""What must hold for every optimizer under a Trainer."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import (
    Callback,
    LambdaCallback,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.plugins import MixedPrecision
from torch.nn.utils import vector_to_parameters

from tests import formulas
from tests.games import Nets, batches, close, flat, same
from tests.lightning.helpers import Automatic, Manual, loader, trainer
from tests.table import METHODS
from torch_fastrfb import FastRFBAdam, Minimax, ReflectedAdam
from torch_fastrfb.lightning import IterateSwap


def iterates(method, data):
    """The iterate before and after each step of a plain loop, and the last live weights."""
    nets, found = Nets(), []
    opt = method(nets.groups())
    for batch in [None, *data]:
        nets.fit(opt, [] if batch is None else [batch])
        with opt.at_iterate():
            found.append(flat(nets))
    return found, flat(nets)


def test_automatic_optimization_equals_a_plain_loop(representative):
    model, fit = Automatic(representative), trainer(max_steps=5)
    fit.fit(model, loader(batches(9)))
    assert fit.fit_loop.epoch_loop.batch_progress.total.completed == 5
    same(flat(model), iterates(representative, batches(9)[:5])[0][-1])


def test_accumulation(representative):
    model, halves = (
        Automatic(representative),
        [half for batch in batches(3) for half in batch.chunk(2)],
    )
    trainer(accumulate_grad_batches=2).fit(model, loader(halves))
    close(flat(model), iterates(representative, batches(3))[0][-1], 1e-8)


def test_16_mixed_with_its_scaler(representative):
    model, nets, data = (
        Automatic(representative, torch.float32),
        Nets(torch.float32),
        batches(5, torch.float32),
    )
    scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
    plugin = MixedPrecision("16-mixed", "cpu", scaler)
    trainer(plugins=[plugin]).fit(model, loader(data))
    opt, scaler = representative(nets.groups()), torch.amp.GradScaler("cpu", init_scale=256.0)
    for batch in data:
        opt.zero_grad()
        with plugin.forward_context():
            loss = opt.game_loss(**nets(batch))
        scaler.scale(loss).backward()
        scaler.step(opt), scaler.update()
    opt.eval()
    same(flat(model), flat(nets))
    assert not torch.equal(flat(model), flat(Nets(torch.float32)))


def test_modes_work_through_the_lightning_wrapper(representative):
    class Swapping(Automatic):
        def on_train_batch_end(self, *_):
            wrapper = self.optimizers()
            wrapper.eval()
            assert not wrapper.optimizer.training
            self.seen.append(flat(self))
            wrapper.train()

    trainer().fit(model := Swapping(representative), loader(batches(3)))
    same(model.seen, iterates(representative, batches(3))[0][1:])


def test_evaluation_and_every_checkpoint_hold_the_iterate(representative):
    data, once = batches(6), loader(batches(1))
    expected, _ = iterates(representative, data)
    savers = [
        ModelCheckpoint("val", "{step}", monitor="val", save_top_k=-1),
        ModelCheckpoint("step", "{step}", every_n_train_steps=1, save_top_k=-1),
        ModelCheckpoint("weights", "{step}", every_n_train_steps=5, save_weights_only=True),
    ]
    model, fit = Automatic(representative), trainer(*savers, val_check_interval=3)
    fit.fit(model, loader(data), once)
    fit.test(model, once, verbose=False)
    same(model.seen, [expected[step] for step in (0, 3, 6, 6)])  # the first is the sanity check
    same(fit.predict(model, once), [expected[6]])

    paths = list(Path().glob("*/step=*.ckpt"))
    assert len(paths) == 9
    for path in paths:
        loaded = Automatic.load_from_checkpoint(path, weights_only=True)
        same(flat(loaded), expected[int(path.stem[5:])])
    trainer().validate(fresh := Automatic(), once, ckpt_path="val/step=3.ckpt", verbose=False)
    same(fresh.seen, [expected[3]])

    for path, done in (("val/step=3.ckpt", 3), ("step/step=4.ckpt", 4)):
        # Lightning starts an ordinary loader from its beginning, so the rest is moved there.
        rest, model = loader(data[done:] + data[:done]), Automatic(representative)
        trainer().fit(model, rest, ckpt_path=path, weights_only=True)
        same(flat(model), expected[6])


def without_the_swap(*callbacks, **options):
    """A trainer as it is where this library is not installed."""
    fit = trainer(*callbacks, **options)
    fit.callbacks = [each for each in fit.callbacks if not isinstance(each, IterateSwap)]
    return fit


def test_the_swap_under_manual_optimization():
    plain, swapped = Manual(FastRFBAdam), Manual(FastRFBAdam)
    (reference := without_the_swap()).fit(plain, loader(batches(4)))
    trainer().fit(swapped, loader(batches(4)))
    assert not torch.equal(flat(swapped), flat(plain))
    for opt in reference.optimizers:
        opt.eval()
    same(flat(swapped), flat(plain))


class Regression(Automatic):
    def configure_optimizers(self):
        return self.build(self.parameters())

    def training_step(self, batch):
        return self.nets(batch)["generator"]


def test_a_trainer_without_our_optimizers_is_left_alone():
    def run(build):
        def note(fit, *_):
            seen.append((fit.callbacks[0] is first, "save_checkpoint" in vars(fit)))

        first = LambdaCallback(on_train_batch_end=note)
        fit = build(first, WeightAveraging())
        fit.fit(model := Regression(torch.optim.Adam), loader(batches(2)), loader(batches(1)))
        fit.save_checkpoint("last.ckpt", weights_only=False)
        stored = torch.load("last.ckpt", weights_only=True)
        return [stored["state_dict"], model.seen], [*stored, *stored["callbacks"]]

    seen = []
    (weights, entries), (usual_weights, usual_entries) = run(trainer), run(without_the_swap)
    same(weights, usual_weights)
    assert entries == usual_entries
    assert seen == [(True, False)] * 4


def test_a_state_dict_in_training_has_the_live_weights():
    class SelfPlay(Automatic):
        def configure_optimizers(self):
            return ReflectedAdam(self.nets.groups()).keep_average(self)

        def training_step(self, batch):
            copies.append(torch.cat([each.flatten() for each in self.state_dict().values()]))
            return super().training_step(batch)

    copies, data = [], batches(3)
    fit = trainer(ModelCheckpoint(every_n_train_steps=1), val_check_interval=1)
    fit.fit(SelfPlay(), loader(data), loader(data[:1]))
    same(copies, [iterates(ReflectedAdam, data[:n])[1] for n in range(3)])
    assert "save_checkpoint" not in vars(fit)


def test_a_second_fit_with_the_same_optimizer_goes_on_from_the_live_weights():
    def run(*parts):
        model = Automatic(lambda _: opt)
        opt = ReflectedAdam(model.nets.groups()).keep_average(model)
        for part in parts:
            trainer(accumulate_grad_batches=2).fit(model, loader(part))
        return flat(model)

    data = batches(6)
    same(run(data[:4], data[4:]), run(data))


@pytest.mark.parametrize("where", ["before", "after", "module"])
def test_a_users_own_swap_nests_within_it(where):
    class Show:
        def on_validation_start(self, *_):
            self.kept = flat(model)
            vector_to_parameters(torch.full_like(self.kept, 0.25), model.parameters())

        def on_validation_end(self, *_):
            vector_to_parameters(self.kept, model.parameters())

    (row,) = [row for row in METHODS if str(row) == "ReflectedAdam"]
    model = type("Model", (Show, Automatic) if where == "module" else (Automatic,), {})(row)
    own = type("Own", (Show, Callback), {})()
    order = {"before": [own, IterateSwap()], "after": [IterateSwap(), own]}
    fit = trainer(*order.get(where, [IterateSwap()]), val_check_interval=2)
    fit.fit(model, loader(batches(6)), loader(batches(1)))
    assert torch.stack(model.seen).unique().tolist() == [0.25]
    same(flat(model), iterates(row, batches(6))[0][-1])


def test_two_weight_swappers_are_refused():
    with pytest.raises(ValueError, match="both swap"):
        trainer(IterateSwap(), StochasticWeightAveraging(0.1)).fit(Automatic(FastRFBAdam), [0])
    model = Regression(lambda params: Minimax(params).keep_average(model))
    with pytest.raises(ValueError, match="both swap"):
        trainer(WeightAveraging()).fit(model, [0])


def test_lightnings_own_average_is_left_in_charge_if_it_is_the_only_one():
    data, model = batches(3), Automatic(ReflectedAdam)
    trainer(WeightAveraging()).fit(model, loader(data), loader(data[:1]))
    expected = sum(iterates(ReflectedAdam, data[:n])[1] for n in (1, 2, 3)) / 3
    close([model.seen[-1], flat(model)], [expected] * 2)


@pytest.mark.parametrize(
    ("label", "keep", "explicit"),
    [
        ("ReflectedAdam", "keep_average", False),
        ("ReflectedAdam", "attach", True),
        ("AroundAdam", "keep_average", True),
        ("AroundAdam", "attach", False),
    ],
)
def test_an_averaged_model_is_evaluated_and_saved_at_its_average(label, keep, explicit):
    (row,), data = [row for row in METHODS if str(row) == label], batches(6)

    class Averaged(Automatic):
        def configure_optimizers(self):
            return getattr(row(self.nets.groups()), keep)(self.nets)

    def saver(folder, **options):
        return ModelCheckpoint(folder, "{step}", every_n_train_steps=3, save_top_k=-1, **options)

    points, _ = iterates(row, data)
    expected = {n: formulas.lengthening_average(points[1 : n + 1]) for n in (3, 6)}
    swap = [IterateSwap()] * explicit
    fit = trainer(saver("saved"), *swap, val_check_interval=3)
    fit.fit(model := Averaged(), loader(data), loader(batches(1)))
    fit.save_checkpoint("after/step=6.ckpt", weights_only=False)
    close(model.seen[1:], list(expected.values()))
    close([flat(model), *fit.predict(model, loader(data[:1]))], [expected[6]] * 2)

    without_the_swap(saver("plain"), max_steps=3).fit(Averaged(), loader(data))
    for path in ("saved/step=3.ckpt", "plain/step=3.ckpt"):
        run, rest = trainer(saver("weights", save_weights_only=True), *swap), data[3:] + data[:3]
        run.fit(resumed := Averaged(), loader(rest), ckpt_path=path, weights_only=True)
        same([flat(resumed), resumed.state_dict()], [flat(model), model.state_dict()])
    for path in ("saved/step=3", "saved/step=6", "weights/step=6", "after/step=6"):
        close(flat(Automatic.load_from_checkpoint(f"{path}.ckpt")), expected[int(path[-1])])

    run = trainer(*swap, max_steps=6)  # a resume with no steps left
    run.fit(done := Averaged(), loader(data), ckpt_path="after/step=6.ckpt", weights_only=True)
    close(flat(done), expected[6])
    for n in (6, 3):
        run.test(done, loader(data[:1]), ckpt_path=f"saved/step={n}.ckpt", verbose=False)
        close(done.seen[-1], expected[n])


def test_on_eval_needs_no_callback():
    data = batches(6)

    class Attached(Automatic):
        def configure_optimizers(self):
            return ReflectedAdam(self.nets.groups()).attach(self, on_eval=True)

    fit = without_the_swap(val_check_interval=3)
    fit.fit(model := Attached(), loader(data), loader(batches(1)))
    points, _ = iterates(ReflectedAdam, data)
    close(model.seen[1:], [formulas.lengthening_average(points[1 : n + 1]) for n in (3, 6)])
