"""What must hold for every optimizer under a Trainer."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from torch.nn.utils import vector_to_parameters

from tests import formulas
from tests.games import Nets, batches, close, flat, same
from tests.lightning.helpers import Automatic, Manual, loader, trainer
from tests.table import METHODS
from torch_fastrfb import FastRFBAdam, ReflectedAdam
from torch_fastrfb.lightning import IterateSwap


def iterates(method, data):
    """The iterate after each step of a plain loop, and the last query point."""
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
    same(flat(model), iterates(representative, batches(9)[:5])[1])


def test_accumulation(representative):
    model, halves = (
        Automatic(representative),
        [half for batch in batches(3) for half in batch.chunk(2)],
    )
    trainer(accumulate_grad_batches=2).fit(model, loader(halves))
    close(flat(model), iterates(representative, batches(3))[1], 1e-8)


def test_16_mixed_with_its_scaler(representative):
    model, nets, data = (
        Automatic(representative, torch.float32),
        Nets(torch.float32),
        batches(4, torch.float32),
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
    model, fit = Automatic(representative), trainer(IterateSwap(), *savers, val_check_interval=3)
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
        trainer(IterateSwap()).fit(model, rest, ckpt_path=path, weights_only=True)
        same(flat(model), expected[6])


def test_the_swap_under_manual_optimization():
    plain, swapped = Manual(FastRFBAdam), Manual(FastRFBAdam)
    (reference := trainer()).fit(plain, loader(batches(4)))
    trainer(IterateSwap()).fit(swapped, loader(batches(4)))
    assert not torch.equal(flat(swapped), flat(plain))
    for opt in reference.optimizers:
        opt.eval()
    same(flat(swapped), flat(plain))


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


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("label", ["ReflectedAdam", "AroundAdam"])
def test_an_attached_model_is_saved_at_its_average_and_resumes(label, swap):
    (row,), data = [row for row in METHODS if str(row) == label], batches(6)

    class Attached(Automatic):
        def configure_optimizers(self):
            return row(self.nets.groups()).attach(self.nets)

    def fit(data, **options):
        saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=3, save_top_k=-1)
        run = trainer(saver, *[IterateSwap()] * swap, val_check_interval=3)
        run.fit(model := Attached(), loader(data), loader(batches(1)), **options)
        return model

    points, query = iterates(row, data)
    expected = {n: formulas.lengthening_average(points[1 : n + 1]) for n in (3, 6)}
    model = fit(data)
    for n, average in expected.items():
        close(flat(Automatic.load_from_checkpoint(f"saved/step={n}.ckpt")), average)
    close(flat(model), expected[6] if swap else query)
    if swap:
        close(model.seen[1:], list(expected.values()))
    resumed = fit(data[3:] + data[:3], ckpt_path="saved/step=3.ckpt", weights_only=True)
    same([flat(resumed), resumed.state_dict()], [flat(model), model.state_dict()])

    for path in ("saved/step=6.ckpt", "saved/step=3.ckpt"):  # after a resume with no steps left
        run = trainer(*[IterateSwap()] * swap, max_steps=6)
        run.fit(done := Attached(), loader(data), ckpt_path="saved/step=6.ckpt", weights_only=True)
        if swap:
            close(flat(done), expected[6])
        run.test(done, loader(batches(1)), ckpt_path=path, weights_only=True)
        close(done.seen[-1], expected[int(path[11])])


def test_on_eval_needs_no_callback():
    data = batches(6)

    class Attached(Automatic):
        def configure_optimizers(self):
            return ReflectedAdam(self.nets.groups()).attach(self, on_eval=True)

    trainer(val_check_interval=3).fit(model := Attached(), loader(data), loader(batches(1)))
    points, _ = iterates(ReflectedAdam, data)
    close(model.seen[1:], [formulas.lengthening_average(points[1 : n + 1]) for n in (3, 6)])
