"""Every way of saving, copying and scoring an attached model gives what its file holds."""

import copy
import gc
import io
import pickle
import subprocess
import sys
import weakref

import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests.games import close, same
from tests.optim.test_attach import file, fit, live, network
from tests.table import METHODS

ROWS = [
    row for row in METHODS if str(row) in ("Minimax", "ReflectedAdam", "AroundAdam", "ExtraAdam")
]
rows = pytest.mark.parametrize("row", ROWS, ids=str)
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
INPUT = torch.linspace(-1, 1, 15, dtype=torch.float64).view(3, 5)


def picklable(seed=0):
    """torch refuses to pickle a parametrized layer."""
    torch.manual_seed(seed)
    last = nn.utils.spectral_norm(nn.Linear(6, 2))
    return nn.Sequential(nn.Linear(5, 6), nn.BatchNorm1d(6), nn.Tanh(), last).double()


def trained(row=lib.Minimax, build=picklable, **options):
    model = build()
    opt = row(model.parameters(), lr=0.05).attach(model, **options)
    fit(model, opt, 15)
    return model, opt


def saved_output(model, build=picklable):
    (fresh := build(1)).load_state_dict(model.state_dict())
    return fresh.eval()(INPUT)


def unpickled(value):
    torch.save(value, written := io.BytesIO())
    return torch.load(io.BytesIO(written.getvalue()), weights_only=False)


@rows
def test_a_pickled_model_is_plain_and_holds_the_saved_weights(row):
    model, _ = trained(row)
    before = live(model)
    assert b"torch_fastrfb" not in pickle.dumps(model)
    same(unpickled(model).state_dict(), model.state_dict())
    same(unpickled(model[1]).state_dict(), model[1].state_dict())
    same(live(model), before)
    assert not torch.equal(model.state_dict()["0.weight"], model[0].weight)


def test_the_pickle_loads_without_this_library():
    model, _ = trained()
    torch.save([model, INPUT, saved_output(model)], "whole.pt")
    code = "import sys, torch; sys.modules['torch_fastrfb'] = None; "
    code += "model, x, y = torch.load('whole.pt', weights_only=False); "
    code += "assert torch.allclose(model.eval()(x), y)"
    subprocess.run([sys.executable, "-c", code], check=True)


@rows
@pytest.mark.parametrize("layout", ["model first", "optimizer first", "optimizer within"])
def test_a_model_pickled_with_its_optimizer_resumes_exactly(row, layout):
    model, opt = trained(row)
    if layout == "model first":
        twin, twin_opt = unpickled((model, opt))
    elif layout == "optimizer first":
        twin_opt, twin = unpickled((opt, model))
    else:
        model.opt = opt
        twin_opt = (twin := unpickled(model)).opt
    same(twin.state_dict(), model.state_dict())
    fit(model, opt, 4, 15), fit(twin, twin_opt, 4, 15)
    same([live(twin), twin.state_dict()], [live(model), model.state_dict()])


def test_an_optimizer_pickles_even_if_its_model_cannot():
    model, opt = trained(build=network)
    same(unpickled(opt).param_groups[0]["params"], list(model.parameters()))


def test_a_pickle_keeps_what_another_optimizer_has_trained_since():
    model, _ = trained(lib.ReflectedAdam)
    fit(model, torch.optim.Adam(model.parameters(), 0.1), 12)
    same(live(unpickled(model)), live(model))


def test_a_deep_copy_is_plain_and_has_the_weights_of_that_moment():
    model, opt = trained(build=lambda: picklable()[:3].append(nn.Linear(6, 2).double()))
    twin = copy.deepcopy(model)
    same(live(twin), live(model))
    assert b"torch_fastrfb" not in pickle.dumps(twin)
    with opt.at_average():
        twin = copy.deepcopy(model)
    same(torch.jit.script(twin).state_dict(), model.state_dict())
    wrapped = copy.deepcopy(compiled := torch.compile(model, backend="eager"))
    assert type(wrapped) is type(compiled)
    with pytest.raises(AttributeError, match="averaged_copy"):
        torch.jit.script(model)


@rows
@pytest.mark.parametrize("build", [picklable, network])
def test_an_averaged_copy_outlives_the_training(row, build):
    (model, opt), plain = trained(row, build), trained(row, build)
    twin, stored = lib.averaged_copy(model), file(model.state_dict())
    fit(model, opt, 3), fit(*plain, 3)
    same(twin.state_dict(), stored)
    same(live(model), live(plain[0]))
    hooks = [each._state_dict_hooks for each in twin.modules()]
    assert "torch_fastrfb" not in repr([hooks, *map(vars, twin.modules())])


def test_an_averaged_copy_can_be_traced_and_exported():
    model, opt = trained()
    expected, twin = saved_output(model), lib.averaged_copy(model).eval()
    traced, program = torch.jit.trace(twin, INPUT), torch.export.export(twin, (INPUT,))
    fit(model, opt, 3)
    close([traced(INPUT), program.module()(INPUT)], [expected] * 2)


def set_flags(model):
    """Lightning leaves eval mode in this way."""
    for module in model.modules():
        module.training = True


@rows
@pytest.mark.parametrize("back", [nn.Module.train, lambda model: model.train(), set_flags])
def test_on_eval_shows_what_is_saved_and_training_is_untouched(row, back):
    (model, opt), plain = trained(row, on_eval=True), trained(row)
    expected = saved_output(model)
    nn.Sequential(model).eval().eval()
    opt.eval()  # as Hugging Face's Trainer does
    same(model(INPUT), expected)
    same(model.state_dict(), plain[0].state_dict())
    back(model), opt.train()
    fit(model, opt, 3), fit(*plain, 3)
    same([live(model), model.state_dict()], [live(plain[0]), plain[0].state_dict()])


@pytest.mark.parametrize("order", [1, -1])
def test_a_resume_in_eval_mode_is_shown_and_exact(order):
    (model, opt), twin = trained(on_eval=True), picklable(1).eval()
    twin_opt = lib.Minimax(twin.parameters()).attach(twin, on_eval=True)
    stored = file([model.eval().state_dict(), opt.state_dict()])
    for target, state in list(zip((twin, twin_opt), stored, strict=True))[::order]:
        target.load_state_dict(state)
    same(twin(INPUT), saved_output(model))
    fit(model.train(), opt, 3), fit(twin.train(), twin_opt, 3)
    same([live(twin), twin.state_dict()], [live(model), model.state_dict()])


def test_on_eval_refuses_a_step_at_the_average_and_allows_another_players():
    model, other = picklable(), picklable(1)
    opt = lib.Minimax([*model.parameters(), *other.parameters()]).attach(model, on_eval=True)
    fit(model, opt, 9)
    before, stored = live(model), model.state_dict()
    with pytest.raises(RuntimeError, match=r"model\.train\(\)"):
        fit(model.eval(), opt, 1)
    fit(other, opt, 2)
    same(model[0].weight, stored["0.weight"])
    same(model.train()[0].weight, before[0])


def test_weights_that_are_loaded_start_at_rest(unanchored):
    """After a reload a tiny step stays at the loaded weights, as Adam's does."""
    if str(unanchored) in ("FindsItsStep", "GoldenRatio"):
        pytest.skip("it chooses its own step")
    torch.manual_seed(0)
    model = nn.Linear(5, 2).double()
    opt = unanchored(model.parameters(), lr=0.05).attach(model)
    best = copy.deepcopy(model.state_dict())
    fit(model, opt, 8)
    model.load_state_dict(best)
    opt.param_groups[0]["lr"] = 1e-9
    fit(model, opt, 8)
    close([model.state_dict(), dict(model.named_parameters())], [best] * 2, 1e-6)


@pytest.mark.parametrize("kind", [lib.Minimax, lib.ReflectedAdam])
@pytest.mark.parametrize("both", [False, True])
def test_two_optimizers_over_one_model_save_one_average(kind, both):
    model = picklable()
    first, second = (kind(model.parameters(), lr=0.05) for _ in range(2))
    for opt in (first, second)[: 1 + both]:
        opt.attach(model)
    path = []
    for k in range(100):
        fit(model, first, 1, k), fit(model, second, 1, 100 + k)
        path.append(model.state_dict()["0.weight"]), path.append(model[0].weight.detach().clone())
    saved, raw = (torch.stack(path[start::2]).diff(dim=0).norm() for start in (100, 101))
    assert saved < 0.6 * raw
    stored = model.state_dict()
    for opt, other in ((first, second), (second, first)):
        with opt.at_average(), pytest.raises(RuntimeError, match="leave the block"):
            same(model[0].weight, stored["0.weight"]), other.step()
    first.detach(model)
    same(model.state_dict(), stored)


def test_an_optimizer_that_takes_over_unattached_is_followed():
    model, _ = trained(lib.ReflectedAdam)
    fit(model, lib.ReflectedAdam(model.parameters()), 30)
    same(model.state_dict(), model.state_dict(keep_vars=True))


def test_a_save_looks_at_each_group_a_fixed_number_of_times():
    class Counted(lib.GDA):
        def _options(self, group):
            seen.append(group)
            return group

    seen, model = [], nn.Sequential(*(nn.Linear(2, 2) for _ in range(50)))
    opt = Counted([{"params": layer.parameters()} for layer in model], 0.1).attach(model)
    model(torch.ones(2)).sum().backward()
    opt.step(), seen.clear(), model.state_dict()
    assert 0 < len(seen) <= 2 * 50


def shared(kind, seed=0, **options):
    """Return a model and two optimizers, of which the one that steps last is attached."""
    model = picklable(seed)
    opts = [kind(model.parameters(), lr=0.05) for _ in range(2)]
    opts[1].attach(model, **options)
    return model, opts


def rounds(model, opts, n):
    for k in range(n):
        fit(model, opts[0], 1, k), fit(model, opts[1], 1, 100 + k)


def test_two_optimizers_resume_and_validate_without_a_trace():
    (model, opts), (twin, twin_opts) = shared(lib.Minimax), shared(lib.Minimax, 1, on_eval=True)
    rounds(model, opts, 15)
    for source, target in zip((model, *opts), (twin, *twin_opts), strict=True):
        target.load_state_dict(file(source.state_dict()))
    for _ in range(2):
        rounds(model, opts, 2), rounds(twin.eval().train(), twin_opts, 2)
    same([live(twin), twin.state_dict()], [live(model), model.state_dict()])


def test_a_reload_brings_both_optimizers_to_rest():
    model, opts = shared(lib.ReflectedAdam)
    best = file(model.state_dict())
    rounds(model, opts, 15)
    model.load_state_dict(best)
    for opt in opts:
        opt.param_groups[0]["lr"] = 1e-9
    rounds(model, opts, 2)
    close(model[0].weight, best["0.weight"], 1e-6)


def test_a_model_that_began_with_its_checkpoints_weights_resumes_exactly():
    (model, opt), twin = trained(), picklable(1)
    twin.load_state_dict(model.state_dict())
    twin_opt = lib.Minimax(twin.parameters()).attach(twin)
    twin_opt.load_state_dict(opt.state_dict()), twin.load_state_dict(model.state_dict())
    fit(model, opt, 3), fit(twin, twin_opt, 3)
    same([live(twin), twin.state_dict()], [live(model), model.state_dict()])


def test_a_model_that_only_the_optimizer_holds_stays_attached():
    x = nn.Parameter(torch.ones(2))
    opt = lib.Minimax([x]).attach(nn.ParameterList([x]))
    gc.collect()
    x.sum().backward(), opt.step()
    assert opt.state[x]["average"] is not None


def test_a_dropped_model_is_freed():
    model = weakref.ref(trained()[0])
    gc.collect()
    assert model() is None


def test_attaching_again_changes_nothing():
    (model, opt), plain = trained(on_eval=True), trained()
    opt.attach(model.eval()), opt.attach(model.train(), on_eval=True)
    same([live(model), model.state_dict()], [live(plain[0]), plain[0].state_dict()])


def test_a_parametrization_comes_off_the_copy_alone_or_off_the_model():
    model, _ = trained(build=network)
    expected = saved_output(model, network)
    nn.utils.parametrize.remove_parametrizations(lib.averaged_copy(model)[4], "weight")
    same(lib.averaged_copy(model).eval()(INPUT), expected)
    nn.utils.parametrize.remove_parametrizations(model[4], "weight")
    same(copy.deepcopy(model[4]).weight, model[4].weight)


def test_on_eval_compiles_whole_and_hides_no_change():
    model, opt = trained(
        lib.ReflectedAdam, lambda: network()[:4].append(nn.Linear(6, 2).double()), on_eval=True
    )
    expected = lib.averaged_copy(model).eval()(INPUT)
    same(torch.compile(model, fullgraph=True, backend="eager").eval()(INPUT), expected)
    model.train()[0].weight.data.fill_(7)
    opt.detach(model)
    assert (model[0].weight == 7).all()
