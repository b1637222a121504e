"""``keep_average`` leaves the model alone, and the average survives what scripts do to models."""

import copy
import gc
import pickle
import signal
import types
from unittest import mock

import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests import formulas
from tests.games import close, flat, same
from tests.optim.test_attach import Around, few, file, fit, live, network
from tests.optim.test_formats import save_or_load
from tests.optim.test_saving import INPUT, picklable, unpickled
from torch_fastrfb import prox
from torch_fastrfb.optim import numbers

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:torch.distributed is dis")
ways = pytest.mark.parametrize("way", ["keep_average", "attach"])


def trained(way="keep_average", row=lib.Minimax, build=picklable, steps=15):
    model = build()
    opt = row(model.parameters(), lr=0.05)
    if way:
        assert getattr(opt, way)(model) is opt
    fit(model, opt, steps)
    return model, opt


def scriptable():
    return picklable()[:3].append(nn.Linear(6, 2).double())


def average(model):
    return lib.averaged_copy(model).state_dict()


@few
def test_the_model_is_as_without_it_and_the_average_as_under_attach(row):
    model, plain, attached = (trained(way, row)[0] for way in ("keep_average", None, "attach"))
    same([model.state_dict(), unpickled(model).state_dict()], [plain.state_dict()] * 2)
    same(average(model), attached.state_dict())
    assert b"torch_fastrfb" not in pickle.dumps(model)
    assert model.state_dict()["0.weight"].data_ptr() == model[0].weight.data_ptr()


def test_the_model_can_be_scripted_and_exported_while_it_trains_on():
    (model, opt), plain = trained(build=scriptable), trained(build=scriptable)
    scripted, expected = torch.jit.script(model), copy.deepcopy(model).eval()(INPUT)
    same(scripted.eval()(INPUT), expected)
    torch.export.export(model, (INPUT,))
    fit(model, opt, 2), fit(*plain, 2)
    same(average(model), average(plain[0]))


def test_a_decay_limits_its_length():
    model = nn.Linear(5, 2).double()
    opt, mean = lib.GDA(model.parameters(), 0.05).keep_average(model, decay=0.4), 0
    for k in range(1, 21):
        fit(model, opt, 1, k)
        mean = mean + max(16 / (k + 15), 0.6) * (flat(model) - mean)
    close(flat(lib.averaged_copy(model)), mean)
    with pytest.raises(ValueError, match="decay"):
        opt.keep_average(model, decay=1)


@few
@pytest.mark.parametrize(
    "how", ["model first", "optimizer first", "pickle", "copy", "dcp", "attached", "to attach"]
)
def test_it_resumes_exactly(row, how):
    (model, opt), twin = (
        trained("attach" if how == "attached" else "keep_average", row),
        picklable(1),
    )
    twin_opt = getattr(row(twin.parameters()), "attach" if "to " in how else "keep_average")(twin)
    if how == "pickle":
        twin, twin_opt = unpickled((model, opt))
    elif how == "copy":
        model[3].weight = model[3].weight.detach()  # torch cannot copy what spectral norm keeps
        twin, twin_opt = copy.deepcopy((model, opt))
    elif how == "dcp":
        save_or_load(model, opt, "saved", "run"), save_or_load(twin, twin_opt, "saved", "run")
    else:
        for source, target in [(model, twin), (opt, twin_opt)][:: 1 if "model" in how else -1]:
            target.load_state_dict(file(source.state_dict()))
    fit(model, opt, 3, 15), fit(twin, twin_opt, 3, 15)
    close([live(twin), average(twin)], [live(model), average(model)], 1e-13 * (how == "dcp"))


@ways
def test_a_reload_or_further_training_is_not_lost(way):
    (model, _), other = trained(way), picklable(1)
    for tensor in other.state_dict().values():
        tensor.add_(9)
    model.load_state_dict(other.state_dict())
    same(average(model), other.state_dict())
    model, _ = trained(way)
    fit(model, torch.optim.Adam(model.parameters(), 1e-4), 12)
    same(average(model), model.state_dict(keep_vars=True))
    model[1].reset_running_stats()
    same(average(model)["1.running_var"], torch.ones(6).double())


@pytest.mark.parametrize("how", ["one layer", "a new head", "LBFGS"])
def test_the_whole_model_follows_fine_tuning(how):
    model, _ = trained(build=scriptable)
    if how == "a new head":
        model[3] = nn.Linear(6, 2).double()
    if how == "LBFGS":
        opt = torch.optim.LBFGS(model.parameters(), lr=1e-3, max_iter=2)
        opt.step(lambda: (loss := model(INPUT).sum(), loss.backward())[0])
    else:
        fit(model, torch.optim.SGD(model[3].parameters(), 1e-3), 11)
    same(average(model), model.state_dict(keep_vars=True))


def test_loaded_weights_win_but_a_swap_or_a_rounding_does_not():
    (model, opt), plain = trained(), trained()
    best, own = average(model), file(model.state_dict())
    for weights in (picklable(1).state_dict(), own):
        model.load_state_dict(weights)
    same(average(model), best)
    model.load_state_dict({name: value.float() for name, value in own.items()})
    fit(model, opt, 5), fit(*plain, 5)
    close(average(model)["3.weight_orig"], average(plain[0])["3.weight_orig"], 1e-3)
    model.load_state_dict(best)
    same(flat(lib.averaged_copy(model)), flat(model))
    opt.zero_grad(), opt.step()
    same(flat(lib.averaged_copy(model)), flat(model))


@pytest.mark.parametrize("key", ["0.weight", "1.running_mean"])
def test_a_write_into_an_attached_state_dict_is_refused(key):
    model, _ = trained("attach")
    for write in (torch.Tensor.zero_, lambda tensor: tensor.data.mul_(2)):
        with pytest.raises(RuntimeError, match=r"read-only.*load_state_dict"):
            write(model.state_dict()[key])
    copy.deepcopy(model.state_dict())[key].zero_()


@ways
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_a_cast_keeps_the_average_and_training_goes_on(way, dtype):
    (model, opt), plain = trained(way, build=scriptable), trained(way, build=scriptable)
    expected, tol = average(model), 4 * torch.finfo(dtype).eps
    model.to(dtype)
    close(average(model), lib.averaged_copy(plain[0]).to(dtype).state_dict(), tol)
    close(average(model.double()), expected, tol)
    fit(model.to(dtype), opt, 1), fit(*plain, 1)
    close(average(model)["3.weight"].double(), average(plain[0])["3.weight"], 0.02)


@ways
def test_the_state_follows_a_model_to_another_device(way, representative):
    model, opt = trained(way, representative, scriptable, 3)
    with mock.patch("torch.__future__._swap_module_params_on_conversion", True):
        model.zero_grad(), model.to("meta")
    with opt.at_iterate():
        found = [*average(model).values(), *model.state_dict().values(), opt.velocity()]
    assert all(tensor.is_meta for tensor in found)


@ways
def test_what_is_made_within_at_average_keeps_the_average(way):
    (model, opt), plain = trained(way), trained(way)
    expected, output = average(model), lib.averaged_copy(model).eval()(INPUT)
    with opt.at_average():
        stored = model.eval().state_dict()
        made = torch.jit.trace(model, INPUT), torch.export.export(model, (INPUT,)).module()
    fit(model.train(), opt, 2), fit(*plain, 2)
    same([stored, live(model)], [expected, live(plain[0])])
    close([each(INPUT) for each in made], [output] * 2)


def test_within_at_average_a_cast_is_kept_and_a_write_refused():
    model, opt = trained()
    before = live(model)
    for write in (
        model[0].reset_parameters,
        lambda: model[0].weight.data.mul_(2),
        lambda: model.load_state_dict(picklable().state_dict()),
    ):
        with pytest.raises(RuntimeError, match="leave the block"), opt.at_average():
            write()
    with pytest.raises(RuntimeError, match="leave the block"), opt.at_average():
        pickle.dumps((model, opt))
    same(live(model), before)
    with opt.at_average():
        model.float()
    same(model[0].weight, before[0].float())


class Busy(Around):
    """Its forward changes all manner of attributes."""

    def __init__(self, inner):
        super().__init__(inner)
        self.calls, self.history, self.total = 0, {"sizes": []}, torch.zeros(())
        self.stream, self.schedule = torch.Generator().manual_seed(0), types.SimpleNamespace(k=0)
        self.codes = nn.Parameter(torch.zeros(2).double())

    def forward(self, x):
        self.calls, self.schedule.k = self.calls + 1, self.schedule.k + 1
        self.history["sizes"].append(len(x))
        self.total += 1
        self.codes.data += 1
        self.output = self.inner(x + torch.rand(5, generator=self.stream))
        return self.output


def test_measuring_the_statistics_leaves_no_trace():
    def run(way):
        model, seen = Busy(picklable()), []
        model.register_forward_pre_hook(lambda *_: seen.append(0))
        model.inner[0].register_forward_hook(lambda _, x, y: seen.append(y.sum().item()))
        trained(way, build=lambda: model, steps=5)
        counts = model.calls, model.schedule.k, model.history, model.total
        return live(model), seen, counts, model.output

    same(run("keep_average"), run(None))


def test_arguments_global_hooks_and_unreached_hooks_see_nothing_either():
    class Noisy(Around):
        def forward(self, x, stream):
            return self.inner(x + torch.rand(5, generator=stream))

    model, stream, seen = Noisy(picklable()), torch.Generator().manual_seed(0), []
    model.spare = nn.Tanh()
    model.spare.register_forward_hook(print)
    opt = lib.Minimax(model.parameters()).keep_average(model)
    model(INPUT, stream).sum().backward()
    state = stream.get_state()
    assert list(unpickled(model.spare)._forward_hooks.values()) == [print]
    with nn.modules.module.register_module_forward_hook(lambda *_: seen.append(0)):
        opt.step()
    assert not seen
    same(stream.get_state(), state)


@pytest.mark.parametrize("kind", ["returns", "in place", "before the model"])
def test_a_hook_that_changes_the_result_counts_once_in_the_statistics(kind):
    def in_place(module, args, output):
        output.mul_(100)

    model = picklable()
    opt = lib.GDA(model.parameters(), 1e-9).keep_average(model)
    if kind == "before the model":
        model.register_forward_pre_hook(lambda _, args: 100 * args[0])
    else:
        model[0].register_forward_hook(in_place if kind == "in place" else lambda _, x, y: 100 * y)
    fit(model, opt, 40)
    close(average(model)["1.running_var"].log(), model[1].running_var.log(), 0.05)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, OSError])
def test_a_passing_error_does_not_stop_the_statistics(error):
    (model, opt), plain = trained(), trained()
    for pair in ((model, opt), plain):
        pair[1].zero_grad(), pair[0](INPUT).sum().backward()
    with mock.patch("torch.nn.functional.linear", side_effect=error):
        opt.step()
    plain[1].step()
    fit(model, opt, 15), fit(*plain, 15)
    close(average(model), average(plain[0]), 1e-6)


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@few
def test_a_step_that_is_not_finite_stays_out(row, bad, on_host, monkeypatch):
    model, opt = trained(row=row, build=lambda: nn.Linear(5, 2).double(), steps=4)
    before = average(model)
    monkeypatch.setattr(numbers, "on_host", lambda tensor: on_host)
    model.bias.grad[0] = bad
    opt.step(), fit(model, opt, 3)
    assert not flat(model).isfinite().all()
    same(average(model), before)
    model.load_state_dict(other := nn.Linear(5, 2).double().state_dict())
    same(average(model)["bias"][0], other["bias"][0])


@pytest.mark.parametrize("penalty", [prox.L1(0.5), prox.GroupL2(0.5, dim=0)], ids=["L1", "group"])
def test_what_a_penalty_has_long_held_at_zero_is_zero(penalty):
    model, points = nn.Linear(5, 2, bias=False).double(), []
    opt = lib.FastRFB(model.parameters(), 0.1, prox=penalty).keep_average(model)
    for k in range(80):
        fit(model, opt, 1, k)
        points.append(opt.iterates()[model.weight].clone())
    held, found = (torch.stack(points[60:]) == 0).all(0), average(model)["weight"]
    assert held.any()
    assert not found[held].any()
    close(found, formulas.lengthening_average(points), 2e-3)


class Interrupting(torch.overrides.TorchFunctionMode):
    """Presses Ctrl-C before some tensor operations."""

    def __init__(self, *moments):
        self.moments, self.count = moments, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += 1
        if self.count in self.moments:
            signal.raise_signal(signal.SIGINT)
        return function(*args, **kwargs or {})


def test_ctrl_c_lets_a_step_finish_unless_it_is_pressed_twice():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for moments in ((20,), (90,), (300,), (20, 21)):
            pairs = trained(steps=3), trained(steps=3)
            with pytest.raises(KeyboardInterrupt), Interrupting(*moments):
                pairs[0][1].step()
            pairs[1][1].step()
            finished = torch.equal(*(flat(lib.averaged_copy(each)) for each, _ in pairs))
            assert finished == (len(moments) == 1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_average_outlives_its_optimizer():
    model = trained(build=network)[0]
    gc.collect()
    assert not torch.equal(average(model)["0.weight"], model[0].weight)
