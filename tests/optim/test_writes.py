"""A write to the parameters between steps disturbs the run by no more than its own size."""

import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests import formulas
from tests.games import Game, close, same
from tests.table import METHODS, FindsItsStep
from torch_fastrfb import prox
from torch_fastrfb.optim import numbers
from torch_fastrfb.prox import _batched

SHIFT = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)


def iterate(opt, x):
    with opt.at_iterate():
        return x.detach().clone()


@pytest.mark.parametrize("box", [None, prox.Box(-99.0, 99.0)], ids=["free", "prox"])
@pytest.mark.parametrize("when", [6, 7])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_under_a_plain_fixed_step_a_write_moves_the_whole_run_by_itself(
    unanchored, box, when, mode
):
    """The gradients are fixed in advance, so the truth is the undisturbed run plus the write."""
    if box and not unanchored.kind.takes_prox:
        pytest.skip("no prox")
    if unanchored.scaled:
        pytest.skip("it follows the rule for writes")
    if unanchored.kind is FindsItsStep:
        pytest.skip("its step follows the distance between two points; see test_step_search.py")
    options = {"prox": box}
    plain, written = (torch.zeros(3, dtype=torch.float64) for _ in range(2))
    opts = unanchored([plain], **options), unanchored([written], **options)
    for step, grad in enumerate(torch.randn(14, 3, dtype=torch.float64)):
        if step == when:
            opts[1].train(mode == "train")
            written += SHIFT
            opts[1].train()
        close(written, plain + SHIFT * (step >= when))
        close(iterate(opts[1], written), iterate(opts[0], plain) + SHIFT * (step >= when))
        close(opts[1].velocity(), opts[0].velocity())
        plain.grad = written.grad = grad
        for opt in opts:
            opt.step()


def averaged(method, steps=9, keep=True):
    """Return a parameter, its model and its optimizer, after some steps on exact gradients."""
    x = nn.Parameter(torch.linspace(-1, 1, 40, dtype=torch.float64))
    model, opt = nn.ParameterList([x]), method([x])
    if keep:
        opt.keep_average(model)
    advance(x, opt, steps)
    return x, model, opt


def advance(x, opt, steps, after_step=lambda: None):
    for _ in range(steps):
        x.grad = (x.detach() - torch.arange(40).cos()).tanh()
        opt.step()
        after_step()


@pytest.mark.parametrize("mode", ["train", "eval"])
def test_the_iterate_and_the_average_follow_the_rule(method, mode):
    x, model, opt = averaged(method)
    live, z, mean = x.detach().clone(), iterate(opt, x), lib.averaged_copy(model)[0].detach()
    opt.train(mode == "train")
    before = x.detach().clone()
    x.data += torch.logspace(-6, 0, 40) * torch.randn(40) * (torch.arange(40) % 5 > 0)
    x.data[1::10] = 0
    now = x.detach().clone()
    for _ in range(2):
        close(lib.averaged_copy(model)[0], formulas.after_a_write(mean, before, now))
        if mode == "train":
            close(iterate(opt, x), formulas.after_a_write(z, before, now))
        opt.train()
    if mode == "eval":
        close([iterate(opt, x), x], [now, formulas.after_a_write(live, before, now)])


@pytest.mark.parametrize("write", ["decay", "cast"])
def test_a_slight_write_changes_almost_nothing(method, write):
    """Both runs get one's gradients, or a step that is too long would magnify any difference."""
    (x, model, opt), (y, plain, reference) = averaged(method), averaged(method)
    writes = {"decay": lambda: x.data.mul_(1 - 1e-8), "cast": lambda: model.float().double()}
    for _ in range(10):
        advance(y, reference, 1)
        x.grad = y.grad.clone()
        opt.step(), writes[write]()
    close([x, *lib.averaged_copy(model)], [y, *lib.averaged_copy(plain)], 2e-6)


@pytest.mark.parametrize("keep", [False, True])
def test_a_mask_and_a_clamp_hold_for_the_iterate_and_the_average(method, keep):
    if not (keep or method.scaled):
        pytest.skip("without an average, a write may shift the point")
    x, model, opt = averaged(method, keep=keep)
    mask = torch.arange(40) % 2
    advance(x, opt, 30, lambda: x.data.mul_(mask).clamp_(-0.2, 0.2))
    for found in (iterate(opt, x), lib.averaged_copy(model)[0]):
        same(found != 0, mask.bool())
        assert found.abs().max() < 0.21


@pytest.mark.parametrize("kind", [lib.Minimax, lib.ExtraAdam, lib.FastRFBAdam])
def test_an_accelerators_few_launches_give_the_same(kind, monkeypatch):
    def run():
        torch.manual_seed(0)
        model = nn.ParameterList(torch.randn(n).double() for n in (7, 9))
        opt = kind(model.parameters(), lr=0.1, prox=prox.Box(-1.0, 1.0)).keep_average(model)
        for step in range(12):
            for x in model:
                x.grad = torch.randn_like(x)
            opt.step()
            opt.train(step % 3 > 0)
            for x in model:
                x.data.mul_(torch.rand_like(x) < 0.9).add_(0.1 * x.data.sin())
            opt.train()
        return [*model, *lib.averaged_copy(model)]

    expected = run()
    monkeypatch.setattr(_batched, "worthwhile", lambda parts: True)
    monkeypatch.setattr(numbers, "on_host", lambda tensor: False)
    close(run(), expected)


@pytest.mark.parametrize("method", [row for row in METHODS if row.anchored], ids=str)
@pytest.mark.parametrize("factor", [0.3, 0.01])
def test_a_cut_of_lr_does_not_send_an_anchored_method_back(method, factor):
    x, y = torch.ones(2, 1, dtype=torch.float64).unbind()
    opt, distances = method(lib.paired_groups(x, y, zero_sum=True), lr=0.1), []
    for _ in range(2):
        for _ in range(200):
            x.grad, y.grad = y.clone(), x.clone()
            opt.step()
        distances.append(torch.hypot(iterate(opt, x), iterate(opt, y)))
        for group in opt.param_groups:
            group["lr"] *= factor
    assert distances[1] < 1.1 * distances[0] < 0.4


@pytest.mark.parametrize("size", [5000, 5001, 600_000])
def test_one_written_entry_of_a_large_tensor_is_found(size):
    x = torch.ones(size)
    opt = lib.FastRFBAdam([x], lr=0.01)
    for written in (False, True, False):
        x.grad = torch.ones(size)
        opt.step()
        x[-1] *= not written
    assert x[-1].abs() < 0.02 < 0.9 < x[0]
    assert opt.state[x]["z"][-1] != opt.state[x]["z"][0] == opt.state[x]["z"][-2]


def test_no_method_magnifies_a_write(method):
    x = torch.zeros(1, dtype=torch.float64)
    opt = method([x], lr=2e-4, **({"weight_decay": 0} if method.scaled else {}))
    x.grad = torch.zeros_like(x)
    for _ in range(200):
        opt.step()
    x += 1
    close(iterate(opt, x), torch.ones_like(x))
    for _ in range(100):
        opt.step()
    assert x == 1


def test_two_optimizers_may_share_parameters(scaled):
    x = torch.ones(4)
    opts = [scaled([x], lr=5e-3, betas=(0.5, 0.999), weight_decay=0) for _ in range(2)]
    for _ in range(600):
        for opt, target in zip(opts, (0.0, 0.1), strict=True):
            x.grad = 2 * (x - target)
            opt.step()
    assert ((x > -0.05) & (x < 0.15)).all()


def test_lookahead_converges(scaled):
    x, slow = torch.ones(1), torch.ones(1)
    opt = scaled([x], lr=1e-2, weight_decay=0)
    for step in range(1, 1201):
        x.grad = 2 * x
        opt.step()
        if step % 6 == 0:
            x.copy_(slow.lerp_(x, 0.5))
    assert x.abs() < 0.05


def test_weights_loaded_in_eval_mode_are_the_iterate_exactly(proximal):
    game, box = Game(torch.float32), prox.Box(-0.25, 0.35)
    game.play(opt := proximal(game.groups(box, box)), 6)
    with opt.at_iterate(), torch.no_grad():
        game.x.fill_(0.35), game.y.fill_(-0.25)
    same(game.iterate(opt), torch.tensor([0.35] * 3 + [-0.25] * 2))


def test_the_iterate_is_exactly_feasible_and_exactly_sparse(proximal):
    x, y = torch.zeros(500), torch.zeros(500)
    opt = proximal(
        [{"params": [x], "prox": prox.Box(-0.1, 0.1)}, {"params": [y], "prox": prox.L1(9)}]
    )
    on_the_boundary = 0
    for _ in range(30):
        if str(proximal) == "FindsItsStep":  # which needs exact gradients
            torch.manual_seed(0)
        x.grad, y.grad = 3 * torch.randn(500), torch.rand(500)
        opt.step()
        z = opt.iterates()
        with opt.at_iterate():
            same(z[x], x)
            assert x.abs().max() <= torch.tensor(0.1)
            assert not y.any()
            on_the_boundary += (x.abs() == 0.1).sum()
    assert on_the_boundary > 100


def test_clipping_after_extrapolation_projects_the_look_ahead_as_in_cooper():
    cooper = pytest.importorskip("cooper")

    def run(build):
        game = Game()
        opt = build([game.x, game.y], lr=0.05, betas=(0.5, 0.9), eps=1e-14)
        for half in [opt.extrapolation, opt.step] * 10:
            game.backward()
            half()
            game.x.data.clamp_(min=0.0)
        return game.point

    close(run(lib.ExtraAdam), run(cooper.optim.ExtraAdam), 1e-9)


@pytest.mark.parametrize("tighter", [1.0, 0.5])
def test_a_clamp_on_top_of_a_box_stays_in_the_box(proximal, tighter):
    x = torch.zeros(100)
    opt = proximal([x], lr=0.025, prox=prox.Box(-0.1, 0.1))
    for _ in range(200):
        x.grad = torch.randn(100)
        opt.step()
        assert x.abs().max() < 10
        x.clamp_(-0.1 * tighter, 0.1 * tighter)
        assert opt.iterates()[x].abs().max() <= 0.1
