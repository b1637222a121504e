"""An attached model saves the weights to use, and its run goes on as if it were not attached."""

import copy
import io
import itertools
import pickle
import random

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

import torch_fastrfb as lib
from tests import formulas
from tests.devices import seed
from tests.games import Nets, batches, close, flat, same
from tests.optim.test_formats import save_or_load
from tests.optim.test_launches import Launches
from tests.table import ROWS

FEW = [ROWS[name] for name in ("Minimax", "ReflectedAdam", "AroundAdam", "ExtraGradient")]
FIXED = ROWS["ReflectedAdam"]
"""Its strength is fixed, so it does not matter which parameters share an optimizer."""
few = pytest.mark.parametrize("row", FEW, ids=str)
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def network(number=0, dtype=torch.float64):
    seed(number)
    hidden = nn.Linear(5, 6, bias=False), nn.BatchNorm1d(6), nn.Dropout(0.1), nn.Tanh()
    normed = spectral_norm(nn.Linear(6, 4)), nn.utils.spectral_norm(nn.Linear(4, 2))
    return nn.Sequential(*hidden, *normed).to(dtype)


def fit(model, opt, steps, start=0):
    like = next(model.parameters())
    for k in range(start, start + steps):
        seed(k)
        batch = (torch.randn(64, 5) + 1).to(like)
        opt.zero_grad()
        (model(batch) - batch[:, :2]).square().mean().backward()
        opt.step()


class Around(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x)


def live(model):
    return [tensor.detach().clone() for tensor in (*model.parameters(), *model.buffers())]


def file(value):
    torch.save(value, written := io.BytesIO())
    return torch.load(io.BytesIO(written.getvalue()), weights_only=True)


@pytest.mark.parametrize("average", [True, False])
def test_the_file_holds_the_average_of_the_iterates(representative, average):
    nets, plain, points = Nets(), Nets(), []
    opt, reference = representative(nets.groups()), representative(plain.groups())
    assert opt.attach(nets.generator, average) is opt
    for batch in batches(12):
        same(nets.fit(opt, [batch]), plain.fit(reference, [batch]))
        with reference.at_iterate():
            points.append(flat(plain.generator))
        (fresh := Nets()).load_state_dict(nets.state_dict())
        close(
            flat(fresh.generator), formulas.lengthening_average(points) if average else points[-1]
        )
        same(flat(fresh.discriminator), flat(plain.discriminator))
        with opt.at_average(), opt.at_iterate(), opt.at_average():
            same(flat(nets.generator), flat(fresh.generator))
            same(nets.generator.state_dict(), fresh.generator.state_dict())
            close(opt.velocity(), reference.velocity())


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize("steps", [1, 10, 700])
def test_statistics_and_spectral_norms_belong_to_the_saved_weights(steps, average):
    """The weights rattle, so that the live statistics are far from those of the saved ones."""
    model, data = network(), torch.randn(20_000, 5, dtype=torch.float64) + 1
    opt = lib.ReflectedAdam(model.parameters(), lr=0.1, betas=(0.9, 0.99), reflection=1)
    opt.attach(model, average)
    fit(model, opt, steps)
    (fresh := network(1)).load_state_dict(file(model.state_dict()))
    fresh.eval()(data[:1])
    hidden = fresh[0](data)

    def misfit(norm):
        mean = (norm.running_mean - hidden.mean(0)) / hidden.std(0)
        return max(mean.abs().max(), (norm.running_var / hidden.var(0)).log().abs().max() / 2)

    noise = 0.3 if steps < 100 else 0.12  # of a batch of 64, and of nine of them
    assert misfit(fresh[1]) < noise < misfit(model[1])
    for layer in fresh[4:]:
        assert abs(torch.linalg.matrix_norm(layer.weight, 2) - 1) < 0.03


@few
def test_training_and_random_numbers_are_untouched(row):
    (model, plain) = network(), network()
    fit(model, opt := row(model.parameters()).attach(model), 6)
    state = torch.get_rng_state()
    with opt.at_average(), torch.inference_mode():
        model(torch.ones(3, 5).double())
    fit(plain, row(plain.parameters()), 6)
    same(state, torch.get_rng_state())
    same(live(model), live(plain))


@pytest.mark.parametrize(
    "order", list(itertools.permutations(["model", "opt", "attach"])), ids=" ".join
)
@pytest.mark.parametrize(
    ("row", "average", "dtype"),
    [
        *((row, True, torch.bfloat16) for row in FEW),
        (ROWS["Minimax"], True, torch.float32),
        (ROWS["AroundAdam"], True, torch.float32),
        (ROWS["Minimax"], False, torch.bfloat16),
        (ROWS["ExtraGradient"], False, torch.bfloat16),
    ],
    ids=str,
)
def test_a_resume_is_exact_in_any_order(row, average, order, dtype):
    model, twin = network(0, dtype), network(1, dtype)
    opt, twin_opt = row(model.parameters()).attach(model, average), row(twin.parameters())
    fit(model, opt, 5)
    stored = file({"model": model.state_dict(), "opt": opt.state_dict()})
    for name in order:
        if name == "attach":
            twin_opt.attach(twin, average)
        else:
            (twin if name == "model" else twin_opt).load_state_dict(stored[name])
    same(twin.state_dict(), model.state_dict())
    fit(model, opt, 3, 5), fit(twin, twin_opt, 3, 5)
    same([live(twin), twin.state_dict()], [live(model), model.state_dict()])


ACTIONS = ["step", "step", "resume", "roll back", "reload", "save within", "eval", "copy"]


@few
@given(actions=st.lists(st.sampled_from(ACTIONS), max_size=9), average=st.booleans())
def test_any_sequence_equals_the_plain_run(row, actions, average):
    def build(number):
        model = network(number)
        return model, row(model.parameters()).attach(model, average)

    (model, opt), done = build(0), 0
    for action in actions:
        stored = [model.state_dict(), opt.state_dict()]
        if action == "step":
            opt.train()
            fit(model, opt, 1, done)
            done += 1
        elif action == "eval":
            opt.eval()
        elif action == "reload":  # as Accelerate does
            opt.load_state_dict(opt.state_dict())
        elif action == "copy":
            model[0].state_dict(), copy.deepcopy(model[0]).state_dict()
        else:
            if action == "save within":
                with opt.at_average():
                    stored = file([model.state_dict(), opt.state_dict()])
            else:
                stored = file(stored)
            if action == "roll back" and done:
                opt.train()
                fit(model, opt, 2, 99)
            else:
                model, opt = build(1)
            pairs = list(zip((model, opt), stored, strict=True))
            for target, state in pairs[:: 1 if done % 2 else -1]:
                target.load_state_dict(state)
    opt.train()
    fit(model, opt, 1, done)
    fit(*(plain := build(0)), done + 1)
    same([live(model), model.state_dict()], [live(plain[0]), plain[0].state_dict()])


@few
@pytest.mark.parametrize("flatten", [False, True])
def test_a_distributed_checkpoint_resumes(row, flatten):
    models = network(0), network(1)
    pairs = [(model, row(model.parameters()).attach(model)) for model in models]
    fit(*pairs[0], 5)
    for pair in pairs:
        save_or_load(*pair, "saved", "run", flatten_optimizer_state_dict=flatten)
        fit(*pair, 3, 5)
    close(*([live(model), model.state_dict()] for model in models), 1e-13)


def test_loaded_weights_are_what_the_model_holds_and_saves():
    model, other = network(), network(1)
    fit(model, opt := lib.ReflectedAdam(model.parameters(), lr=1e-4).attach(model), 50)
    own, before = file(model.state_dict()), flat(model)
    for stored in (other.state_dict(), own, own):
        model.load_state_dict(stored)
        same(model.state_dict(), stored)
        same(model[0].weight, stored["0.weight"])
    opt.zero_grad(), opt.step()
    same(flat(model), before)  # its own file cost the run nothing
    model.load_state_dict(other.state_dict())
    fit(model, opt, 1)
    close(model.state_dict()["0.weight"], other[0].weight, 3e-3)


def test_two_optimizers_may_share_a_model_and_one_may_have_two():
    one, two, three = network(), network(), network()
    parts = [FIXED(part.parameters()).attach(one) for part in (one[:1], one[1:])]
    both = FIXED([*two.parameters(), *three.parameters()]).attach(two).attach(three)
    for k in range(5):
        for model in (one, two, three):
            torch.manual_seed(k)
            model.zero_grad()
            model(torch.randn(9, 5).double()).sum().backward()
        for opt in (*parts, both):
            opt.step()
    same(one.state_dict(), two.state_dict())
    same(three.state_dict(), two.state_dict())


def test_a_model_that_is_called_by_its_parts_or_grows():
    model = nn.ModuleDict({"first": network()})
    opt = lib.ReflectedAdam(model.parameters(), lr=0.1).attach(model)
    model["second"] = network()
    opt.add_param_group({"params": model["second"].parameters()})
    fit(model["second"], opt, 9)
    fit(alone := network(), lib.ReflectedAdam(alone.parameters(), lr=0.1).attach(alone), 9)
    same(model.state_dict()["second.0.weight"], alone.state_dict()["0.weight"])
    close(model["second"].state_dict(), alone.state_dict(), 0.05)


def test_frozen_statistics_are_saved_as_they_are():
    model = network()
    fit(model, opt := lib.ReflectedAdam(model.parameters()).attach(model), 3)
    model[1].eval()
    fit(model, opt, 3)
    same(model.state_dict()["1.running_var"], model[1].running_var)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_compiled_model_is_compiled_once(in_place):
    torch.compiler.reset()
    graphs, counts, (model, plain) = [], set(), (Around(network()[:4]), Around(network()[:4]))
    options = {"backend": lambda graph, _: graphs.append(graph) or graph, "fullgraph": True}
    compiled = (model.compile(**options) or model) if in_place else torch.compile(model, **options)
    for net, runner in ((model, compiled), (plain, plain)):
        opt = lib.ReflectedAdam(net.parameters()).attach(runner)
        for batch in batches(5):
            torch.manual_seed(0)
            opt.zero_grad(), runner(batch).sum().backward(), opt.step()
            counts.add(len(graphs))
    assert counts in ({1}, {2})  # the outermost hook may have a graph of its own
    close(model.state_dict(), plain.state_dict())


def test_a_forward_that_cannot_be_repeated_warns_and_trains_on():
    class Penalised(nn.Sequential):
        def forward(self, x):
            output = super().forward(x.requires_grad_())
            return output + torch.autograd.grad(output.sum(), x, create_graph=True)[0].norm()

    model, plain = Penalised(network()), Penalised(network())
    with pytest.warns(UserWarning, match="could not be called again") as caught:
        fit(model, lib.ReflectedAdam(model.parameters()).attach(model), 4)
    fit(plain, lib.ReflectedAdam(plain.parameters()), 4)
    same(live(model), live(plain))
    assert len(caught) == 1


def test_a_deep_copy_and_a_new_optimizer_give_the_live_weights():
    model = network()[:4]
    opt = lib.ReflectedAdam(model.parameters()).attach(model)
    model(batches(1)[0]).sum().backward()
    opt.step(), opt.step()
    assert not torch.equal(model.state_dict()["0.weight"], model[0].weight)
    assert model.state_dict(keep_vars=True)["0.weight"] is model[0].weight
    same(copy.deepcopy(model).state_dict()["0.weight"], model[0].weight)
    later = lib.FastRFB(model.parameters(), lr=0.1).attach(model)
    same(model.state_dict()["0.weight"], model[0].weight)
    later.step(), later.step(), later.detach(model), later.step()
    same(model.state_dict()["0.weight"], model[0].weight)
    assert "average" not in later.state[model[0].weight]


def test_a_forward_that_draws_and_updates_a_codebook_trains_as_it_did():
    class Quantiser(Around):
        def forward(self, x):
            output = self.inner(x) * (1 + random.random() + np.random.rand())
            self.codes.data.lerp_(output.detach().mean(0), 0.5)
            return output + self.codes

    found = []
    for attached in (False, True):
        random.seed(0), np.random.seed(0)
        model = Quantiser(network())
        model.codes = nn.Parameter(torch.zeros(2).double(), requires_grad=False)
        opt = lib.ReflectedAdam(model.parameters())
        fit(model, opt.attach(model) if attached else opt, 4)
        found.append(live(model))
    same(*found)


CHANGES = {
    "write": lambda model: model[0].weight.data.mul_(1.001),
    "remove a hook": lambda model: nn.utils.remove_spectral_norm(model[5]),
    "remove a parametrization": lambda m: nn.utils.parametrize.remove_parametrizations(
        m[4], "weight"
    ),
    "train on": lambda model: fit(model, torch.optim.SGD(model.parameters(), 0.1), 2),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_after_the_last_step_is_not_lost(change):
    model = network()
    fit(model, opt := lib.ReflectedAdam(model.parameters(), lr=0.1).attach(model), 5)
    average = model.state_dict()
    before = {p: (average[name], p.clone()) for name, p in model.named_parameters()}
    change(model)
    expected = {
        name: formulas.after_a_write(*before[p], p) if p in before else p
        for name, p in model.named_parameters()
    }
    close({name: model.state_dict()[name] for name in expected}, expected)
    opt.state_dict()
    opt.detach(model)
    close(dict(model.named_parameters()), expected)


@few
def test_detach_leaves_a_plain_model_with_the_saved_weights(row):
    model, plain = (network()[:4] for _ in range(2))
    opts = [row(each.parameters()).attach(each) for each in (model, plain)]
    for net, opt in zip((model, plain), opts, strict=True):
        for batch in batches(4):
            torch.manual_seed(0)
            opt.zero_grad(), net(batch).sum().backward(), opt.step()
    opts[0].detach(model)
    assert b"torch_fastrfb" not in pickle.dumps(model)
    same(model.state_dict(), plain.state_dict())
    for opt in opts:
        opt.step()
    same(flat(model), flat(plain))


def test_tied_weights_stay_tied_in_the_file():
    def build():
        model = nn.Sequential(nn.Linear(5, 5), nn.Linear(5, 5), nn.Linear(5, 2))
        model[1].weight = model[0].weight
        return model

    fit(model := build(), lib.ReflectedAdam(model.parameters()).attach(model), 3)
    safetensors.torch.save_model(model, "tied")
    safetensors.torch.load_model(fresh := build(), "tied")
    same(fresh.state_dict(), model.state_dict())


def test_a_loop_that_calls_forward_itself_is_warned():
    model = network()
    opt = lib.ReflectedAdam(model.parameters()).attach(model)
    model.forward(batches(1)[0]).sum().backward()
    with pytest.warns(UserWarning, match=r"outside Sequential.*model\(x\)"):
        opt.step()


def test_mistakes():
    model = network()
    opt = lib.ReflectedAdam(model.parameters())
    with pytest.raises(RuntimeError, match=r"keep_average\(model\)"), opt.at_average():
        pass
    for call, message in [
        (lambda: opt.attach(model.parameters()), "torch.nn.Module"),
        (lambda: opt.attach(network()), "trains no parameter"),
        (lambda: opt.attach(model, 0.999), "True or False"),
        (lambda: opt.detach(model), "has no average"),
        (lambda: opt.attach(model).attach(model[0]), "detach that first"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    fit(model, opt, 3)
    before, stored = live(model), opt.state_dict()
    for call in (opt.step, lambda: opt.load_state_dict(stored), lambda: model.load_state_dict({})):
        with pytest.raises(RuntimeError, match="leave the block"), opt.at_average():
            call()
    same(live(model), before)


def test_launches_do_not_grow_with_the_number_of_tensors():
    def launches(n):
        model = nn.ParameterList(torch.empty(i + 1, device="meta") for i in range(n))
        opt = lib.ReflectedAdam(model.parameters()).attach(model)
        for param in model:
            param.grad = torch.empty_like(param)
        opt.step()
        with Launches() as counted:
            opt.step()
            with opt.at_average():
                pass
        return counted.count

    assert launches(3) == launches(9)
